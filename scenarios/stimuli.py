"""The test signals of TS 26.132 8.10, at a codec's sample rate."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Literal

import numpy as np

from ..analysis.css import CSS_PERIOD_S, composite_source_signal
from ..analysis.delay import WINDOW_S, Delay, find_delay
from ..analysis.level import at_active_level
from ..analysis.signal import FloatArray, band_limit, excerpt, resample
from .bench import NOMINAL_DBOV

CSS_LEAD_S = 3.0
"""Silence for the device to start in, then three CSS."""
LONGEST_DEVICE_DELAY_S = 2.0
TAIL_S = 1.5

Band = Literal["narrowband", "wideband", "super-wideband", "fullband"]
# By sample rate: the band's name, and its limits from TS 26.132 5.4.
BANDS: dict[int, tuple[Band, int, int]] = {
    8000: ("narrowband", 100, 4000),
    16000: ("wideband", 100, 8000),
    32000: ("super-wideband", 50, 16000),
    48000: ("fullband", 20, 20000),
}
LIMITS_HZ = {band: (low_hz, high_hz) for band, low_hz, high_hz in BANDS.values()}


def sentence_window(sentence: FloatArray, from_rate: int, sample_rate: int) -> FloatArray:
    """A sentence centred in 4 s, band-limited, at an active level of -16 dBm0."""
    sentence, size = resample(sentence, from_rate, sample_rate), round(WINDOW_S * sample_rate)
    window = band_limit(excerpt(sentence, (len(sentence) - size) // 2, size), sample_rate, *BANDS[sample_rate][1:])
    return at_active_level(window, sample_rate, NOMINAL_DBOV).astype(np.float32)


def speech(sentences: Sequence[FloatArray], count: int) -> FloatArray:
    return np.concatenate([sentences[index % len(sentences)] for index in range(count)])


@lru_cache(maxsize=16)
def css_lead(sample_rate: int, first_repeat: int = 0) -> FloatArray:
    """Three CSS at -16 dBm0 that end at `CSS_LEAD_S`."""
    three = np.concatenate([composite_source_signal(sample_rate, first_repeat + repeat) for repeat in range(3)])
    three = band_limit(three, sample_rate, *BANDS[sample_rate][1:])
    three *= 10 ** (NOMINAL_DBOV / 20) / np.sqrt(np.mean(three**2))
    lead = np.pad(three, (round(CSS_LEAD_S * sample_rate) - len(three), 0)).astype(np.float32)
    lead.flags.writeable = False
    return lead


def after_silence(signal: FloatArray, silence_s: float, sample_rate: int) -> FloatArray:
    return np.pad(signal, (round(silence_s * sample_rate), 0))


def third_css_delay(played: FloatArray, recorded: FloatArray, sample_rate: int, end_s: float, from_s: float) -> Delay:
    """The delay, from `from_s` upwards, of the CSS that ends at `end_s`."""
    search_s = (from_s, from_s + LONGEST_DEVICE_DELAY_S)
    return find_delay(played, recorded, sample_rate, end_s - CSS_PERIOD_S, CSS_PERIOD_S, search_s)
