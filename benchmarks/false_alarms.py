"""Counts `compare`'s regressions in 100 pairs of runs that differ only in their seed. Target: at most 5."""

import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from voipbench.harness import run
from voipbench.harness.compare.changes import Criteria, compare

OPTIONS = {"device": "sim:call_variation_ms=15", "codec": "pcmu", "sentences": 12, "jobs": 1}
NETWORK = "pareto:mean_ms=60,sigma_ms=20,loss_percent=2,burst_frames=2"


def alarms(pair: int) -> list[bool]:
    """With the default thresholds, and with none, so that the intervals alone decide."""
    with tempfile.TemporaryDirectory() as folder:
        runs = [run(out=Path(folder, str(n)), profile=NETWORK, seed=2 * pair + n, **OPTIONS).folder for n in (0, 1)]
        return [
            compare(*runs, criteria).verdict == "fail" for criteria in (Criteria(), Criteria(delay_ms=0, quality=0))
        ]


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        usual, bare = map(sum, zip(*pool.map(alarms, range(100)), strict=True))
    print(f"false alarms in 100 pairs: {usual}; with no smallest change that matters: {bare}")
