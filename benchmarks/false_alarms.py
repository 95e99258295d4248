"""Counts `compare`'s false alarms, of which the target is at most 5 %, and how often it finds a true regression.

Two runs of one device differ by chance in two ways: with other seeds they meet other networks, and in real time the
host holds packets up. The second is made here in virtual time, by stalls that each run draws for itself.
"""

import json
import os
import tempfile
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from itertools import chain, combinations
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from voipbench.harness import run
from voipbench.harness.tools.compare.changes import compare, compare_paired
from voipbench.harness.tools.compare.outcomes import Criteria
from voipbench.harness.tools.compare.pairing import Case, PairedCase, PairedRuns

PAIRS, LOSS_PATTERNS, REPEATS = 100, 34, 3
NETWORK = "pareto:mean_ms=60,sigma_ms=20,loss_percent=2,burst_frames=2"
CRITERIA = {"": Criteria(), ", with no smallest change that matters": Criteria(delay_ms=0, quality=0)}
FRAMES, LOSS = 3500, 0.03
STALLS_PER_MINUTE = {"quiet": 0.5, "busy": 4}


def with_other_seeds(pair: int) -> list[tuple[str, str]]:
    options = {"device": "sim:call_variation_ms=15", "codec": "pcmu", "profile": NETWORK, "sentences": 12, "jobs": 1}
    with tempfile.TemporaryDirectory() as folder:
        runs = [run(out=Path(folder, str(n)), seed=2 * pair + n, **options).folder for n in (0, 1)]
        return [(f"other seeds{words}", compare(*runs, criteria).outcome) for words, criteria in CRITERIA.items()]


def host_delays_ms(draw: np.random.Generator, stalls_per_minute: float) -> np.ndarray:
    """Each stall, of 10 to 150 ms, holds up the packets that are due in it."""
    delays_ms = np.zeros(FRAMES)
    for start in draw.integers(FRAMES, size=draw.poisson(stalls_per_minute * FRAMES / 3000)):
        held_ms = np.arange(round(10 * 15 ** draw.random()), 0, -20)[: FRAMES - start]
        delays_ms[start : start + len(held_ms)] += held_ms
    return delays_ms


def as_if_in_real_time(device: str, repeats: int, is_lost: np.ndarray, draw: np.random.Generator) -> dict[str, dict]:
    """Results on each kind of host, with no loss and with it, under names such as `busy-lossy-0`."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for host, stalls in STALLS_PER_MINUTE.items():
            for repeat in range(repeats):
                lossy_ms = np.where(is_lost, -1, host_delays_ms(draw, stalls))
                np.savetxt(folder / f"{host}-lossy-{repeat}.dat", lossy_ms, "%d")
                np.savetxt(folder / f"{host}-clean-{repeat}.dat", host_delays_ms(draw, stalls), "%d")
        profiles = sorted(folder.iterdir())
        run(out=folder / "run", device=device, codec="pcmu", profile=profiles, sentences=16, calls=1, jobs=1)
        rows = json.loads((folder / "run/result.json").read_text())["results"]
    return {row["condition"]: row | {"values": row["values"] | {"steal_percent": 0.0}} for row in rows}


def outcome(host: str, baseline: tuple[dict, int], other: tuple[dict, int], criteria: Criteria) -> str:
    """Of two runs, each given as results and the number of a repeat among them."""
    pairs = []
    for condition in ("clean", "lossy"):
        before, after = ({0: rows[f"{host}-{condition}-{repeat}"]} for rows, repeat in (baseline, other))
        pairs.append(PairedCase(Case("jitter", condition, "", "pcmu", ""), before, after))
    return compare_paired(PairedRuns(pairs), criteria, "", "").outcome


def with_the_same_losses(pattern: int) -> list[tuple[str, str]]:
    draw = np.random.default_rng(pattern)
    is_lost = draw.random(FRAMES) < LOSS
    rows = as_if_in_real_time("sim", REPEATS, is_lost, draw)
    unconcealed = as_if_in_real_time("sim:concealment=none", 1, is_lost, draw), 0
    runs = [(rows, repeat) for repeat in range(REPEATS)]
    found = []
    for host in STALLS_PER_MINUTE:
        for words, criteria in CRITERIA.items():
            found += [(f"a {host} host{words}", outcome(host, *two, criteria)) for two in combinations(runs, 2)]
        name = f"a true regression on a {host} host: concealment taken away"
        found += [(name, outcome(host, baseline, unconcealed, Criteria())) for baseline in runs]
    return found


if __name__ == "__main__":
    counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
    with ProcessPoolExecutor() as pool:
        for trial, count in ((with_other_seeds, PAIRS), (with_the_same_losses, LOSS_PATTERNS)):
            for name, found in chain.from_iterable(pool.map(trial, range(count))):
                counts[name][found] += 1
    for name, each in counts.items():
        print(f"{name}: of {each.total()} pairs, {each['regression']} regressions and {each['unclear']} unclear")
