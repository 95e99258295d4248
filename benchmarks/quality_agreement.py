"""Sets the built-in score beside PESQ on what the listening data lack: codecs, concealment and time scaling.

    python benchmarks/quality_agreement.py [SPEECH_DIR ...]

This shows agreement with PESQ, not with listeners.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

from voipbench.harness import run
from voipbench.harness.config.settings import Judging, Scoring
from voipbench.harness.execution.running import evaluate_again

CODECS = ["pcmu", "g722", "opus", "amr", "amr-wb"]
LOSSES = [f"constant:loss_percent={percent}" for percent in (1, 3, 5, 10, 20)]
JITTER = ["pareto:sigma_ms=15", "pareto:sigma_ms=40", "constant:spike_ms=150,spike_every_s=4"]
CASES = {
    "concealed loss": ("sim:buffer=fixed", LOSSES),
    "zero-filled loss": ("sim:buffer=fixed,concealment=none", LOSSES),
    "time scaling": ("sim:memory_s=1", JITTER),
}


def scores(device: str, profiles: list[str], speech: str | None) -> np.ndarray:
    """By scorer, condition and sentence pair."""
    with tempfile.TemporaryDirectory() as out:
        ours = run(device=device, codec=CODECS, profile=profiles, speech=speech, sentences=8, calls=1, out=out)
        theirs = evaluate_again(Path(out), Scoring(scorer="pesq"), Judging())
    return np.array([[result.values["pair_scores"] for result in done.results] for done in (ours, theirs)], dtype=float)


def main() -> None:
    print(f"{'':18}{'pairs':>7}{'Pearson':>9}{'Spearman':>10}{'Spearman by condition':>23}")
    for name, (device, profiles) in CASES.items():
        both = np.concatenate([scores(device, profiles, speech) for speech in sys.argv[1:] or [None]], axis=1)
        ours, theirs = both.reshape(2, -1)
        by_pair = stats.pearsonr(ours, theirs)[0], stats.spearmanr(ours, theirs)[0]
        print(
            f"{name:18}{len(ours):7}{by_pair[0]:9.2f}{by_pair[1]:10.2f}{stats.spearmanr(*both.mean(axis=2))[0]:23.2f}"
        )


if __name__ == "__main__":
    main()
