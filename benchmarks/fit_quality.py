"""Fits the quality score's mapping to listeners, and validates it across talkers and across conditions.

    python benchmarks/fit_quality.py LISTENING_DIR [--write COEFFICIENTS.json]

LISTENING_DIR holds clips of TCD-VoIP (N. Harte, E. Gillen and A. Hines, QoMEX 2015), named as there, and
`scores.csv` with the columns degraded, reference, kind, listener_mos, pesq_wb and visqol.
"""

import argparse
import csv
import json
from pathlib import Path

import numpy as np
import soundfile
from numpy.typing import NDArray
from scipy.optimize import least_squares

from voipbench.analysis.quality.score import Mapping, compare, pooled_terms
from voipbench.analysis.signal import FloatArray

TERMS = ("flutter", "added", "lost", "restless", "colouration")
# The clips are all of one bandwidth, so this weight cannot be fitted. It is set so that a 4 kHz low-pass alone
# scores about 3.7, which is where G.107.1 puts a perfect narrowband call on its wideband scale.
COLOURATION_WEIGHT = 0.09
# No clip lacks more than a syllable, so the data hardly bind this weight. Below this, a missing word would be free.
LEAST_LOST_WEIGHT = 0.3
# Loss is what the score is for.
CHOP_WEIGHT = 1.4


def terms_of(folder: Path, row: dict[str, str]) -> FloatArray:
    (reference, rate), (degraded, _) = (soundfile.read(folder / row[role]) for role in ("reference", "degraded"))
    return pooled_terms(compare(reference, degraded, rate))


def fit(terms: FloatArray, listeners: FloatArray, kinds: NDArray[np.str_]) -> Mapping:
    best = round(float(listeners[terms.max(axis=1) < 0.001].mean()), 2)  # what listeners gave the undamaged clips

    def as_mapping(values: FloatArray) -> Mapping:
        return Mapping(best, float(values[0]), (*values[1:].tolist(), COLOURATION_WEIGHT))

    emphasis = np.where(kinds == "chop", CHOP_WEIGHT, 1)
    start = [1.0, 5.0, 0.5, 0.5, 0.5]
    fitted = least_squares(
        lambda values: emphasis * (as_mapping(values)(terms) - listeners),
        start,
        bounds=([0, 0, 0, LEAST_LOST_WEIGHT, 0], np.inf),
    )
    return as_mapping(np.round(fitted.x, 4))


def held_out(terms: FloatArray, listeners: FloatArray, kinds: NDArray[np.str_], groups: NDArray[np.str_]) -> FloatArray:
    """Each clip's score from a mapping that was fitted without the clip's group."""
    scores = np.zeros(len(terms))
    for group in set(groups):
        out = groups == group
        scores[out] = fit(terms[~out], listeners[~out], kinds[~out])(terms[out])
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--write", type=Path)
    arguments = parser.parse_args()
    with (arguments.folder / "scores.csv").open() as file:
        rows = list(csv.DictReader(file))
    terms = np.array([terms_of(arguments.folder, row) for row in rows])
    listeners, pesq, visqol = (
        np.array([float(row[key]) for row in rows]) for key in ("listener_mos", "pesq_wb", "visqol")
    )
    kinds = np.array([row["kind"] for row in rows])
    conditions, talkers = np.array([Path(row["degraded"]).stem.rsplit("_", 1) for row in rows]).T
    folds = (np.unique(conditions, return_inverse=True)[1] % 8).astype(str)

    final = fit(terms, listeners, kinds)
    print(
        f"{'Pearson r with listeners':32}{'all':>9}"
        + "".join(f"{kind:>9}" for kind in sorted(set(kinds)))
        + "     RMSE"
    )
    for name, scores in {
        "talker held out": held_out(terms, listeners, kinds, talkers),
        "conditions held out, 8 folds": held_out(terms, listeners, kinds, folds),
        "kind of fault held out": held_out(terms, listeners, kinds, kinds),
        "fitted to all": final(terms),
        "PESQ": pesq,
        "ViSQOL": visqol,
    }.items():
        subsets = [np.full(len(rows), True), *(kinds == kind for kind in sorted(set(kinds)))]
        correlations = "".join(f"{np.corrcoef(scores[subset], listeners[subset])[0, 1]:9.3f}" for subset in subsets)
        print(f"{name:32}{correlations}{np.sqrt(np.mean((scores - listeners) ** 2)):9.2f}")
    print(final)
    if arguments.write:
        document = {
            "fitted_to": f"{len(rows)} clips of TCD-VoIP (N. Harte, E. Gillen and A. Hines, QoMEX 2015)",
            "best": final.best,
            "exponent": final.exponent,
            "weights": dict(zip(TERMS, final.weights, strict=True)),
        }
        arguments.write.write_text(json.dumps(document, indent=2) + "\n")


if __name__ == "__main__":
    main()
