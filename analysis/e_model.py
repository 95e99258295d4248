"""The E-model (ITU-T G.107, G.107.1 and G.107.2): a planning estimate from the codec, the loss and the delay.

It listens to no audio, and so is not comparable with the quality score. All else keeps the standards' defaults, such
as a quiet room and no echo. The figures are in `e_model.json`, each with its standing.
"""

import json
import math
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

_HARMLESS_DELAY_MS = 100.0


@dataclass(frozen=True)
class RatingScale:
    """One band's scale of R. It is `stretch` times as long as the narrowband scale."""

    best: float
    stretch: float
    loss_limit: float
    """What the equipment impairment tends to as the loss grows."""
    counts_bursts: bool
    source: str
    standing: str


@dataclass(frozen=True)
class ModeValues:
    """A codec mode's equipment impairment and its robustness against loss, on the scale of its band."""

    band: str
    ie: float
    bpl: float
    holds_for: str
    source: str
    standing: str


@cache
def _stored() -> dict[str, Any]:
    return json.loads(Path(__file__).with_name("e_model.json").read_text(encoding="utf-8"))


def scale_of(band: str) -> RatingScale:
    return RatingScale(**_stored()["scales"][band])


def values_of(mode: str) -> ModeValues | None:
    """None for a mode that has no values. None are made up."""
    entry = _stored()["modes"].get(mode)
    return entry and ModeValues(**entry)


def burst_ratio(is_lost: NDArray[np.bool_]) -> float:
    """The mean length of a run of lost packets, over what it would be if the loss were random. At least 1."""
    bursts = np.count_nonzero(np.diff(is_lost, prepend=False) & is_lost)
    return max(float(is_lost.sum() / bursts * (1 - is_lost.mean())), 1.0) if bursts else 1.0


def rating(values: ModeValues, loss_percent: float, burstiness: float, mouth_to_ear_ms: float) -> float:
    """R on the scale of the mode's band. `burstiness` is the `burst_ratio`.

    The formula was fitted to moderate loss, and leaves points even if no packet is played. That case gets 0 here.
    """
    if loss_percent >= 100:
        return 0.0
    scale = scale_of(values.band)
    spread_percent = loss_percent / burstiness if scale.counts_bursts else loss_percent
    equipment = values.ie + (scale.loss_limit - values.ie) * loss_percent / (spread_percent + values.bpl)
    return max(scale.best - scale.stretch * _delay_impairment(mouth_to_ear_ms) - equipment, 0.0)


def estimated_mos(r: float, band: str) -> float:
    """The conversational score from 1 to 4.5 that R stands for. Scores of different bands are not comparable."""
    r = min(max(r / scale_of(band).stretch, 0), 100)
    return min(max(1 + 0.035 * r + 7e-6 * r * (r - 60) * (100 - r), 1.0), 4.5)


def _delay_impairment(mouth_to_ear_ms: float) -> float:
    """G.107's Idd."""
    if mouth_to_ear_ms <= _HARMLESS_DELAY_MS:
        return 0.0
    x = math.log2(mouth_to_ear_ms / _HARMLESS_DELAY_MS)
    return 25 * ((1 + x**6) ** (1 / 6) - 3 * (1 + (x / 3) ** 6) ** (1 / 6) + 2)
