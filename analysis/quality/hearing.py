"""The auditory model of the quality score: two aligned signals in, audible differences per 10 ms out.

Every constant here is part of version 1 of the score. Changing one makes a new version.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from ..alignment import STEP_S
from ..signal import FloatArray, excerpt, remembering

_WINDOW_S = 0.032
_BANDS, _LOWEST_HZ, _HIGHEST_HZ = 32, 120, 7000
# Thresholds of hearing in a band, in dB against the speech's whole power, from the lowest band to the highest.
_STEADY_FLOOR_DB, _CHANGE_FLOOR_DB = (-42, -57), (-25, -45)
_UNHEARD_STEADY_DB, _UNHEARD_CHANGE_DB, _UNHEARD_FLUTTER_DB, _UNHEARD_COLOUR_DB = 2.5, 1.0, 0.5, 3.0
_LARGEST_DIFFERENCE_DB, _LARGEST_FLUTTER_DB, _LARGEST_COLOUR_DB = 40.0, 4.0, 20.0
_UNMISSED_FRAMES = 4
_FRAMES_AT_ONCE = 60  # small enough to stay in the cache


@dataclass(frozen=True)
class Differences:
    """The arrays are in dB and have one entry per compared frame. Speech that a device inserts adds frames."""

    reference_frames: NDArray[np.intp]
    in_speech: NDArray[np.bool_]
    flutter: FloatArray
    """How fast the level difference changes in speech: the edges of gaps, splices and concealment."""
    added: FloatArray
    lost: FloatArray
    restless: FloatArray
    """How much the sound added in pauses fluctuates: echo, other talkers, noise."""
    colouration: float
    """The steady difference in frequency response, which the other terms leave out."""
    is_silent: bool
    """Whether nothing at all plays while the reference speaks."""


def hear(reference: FloatArray, degraded: FloatArray, sample_rate: int, delays_s: FloatArray) -> Differences:
    """Compares signals at 8 or 16 kHz along a delay track."""
    frames, centres, skipped = _pair_frames(delays_s, sample_rate)
    wanted = _frame_powers(reference, len(delays_s), sample_rate)[frames]
    heard = _band_powers(degraded, centres, sample_rate)

    totals = wanted.sum(axis=1)
    wanted /= totals[totals >= 0.03 * totals.mean()].mean()
    levels = wanted.sum(axis=1)
    # Level and response are taken from frames that were played, so that gaps do not pass as attenuation.
    gains = heard.sum(axis=1) / (levels + 1e-12)
    played = gains > 0.01 * np.quantile(gains[levels > 0.3], 0.95)
    is_silent = not np.any(played & (levels > 0.3))
    response_db = np.zeros(wanted.shape[1], np.float32)
    if not is_silent:
        heard /= np.median(gains[played & (levels > 0.3)])
        response_db = _response_db(wanted[played & (levels > 0.03)], heard[played & (levels > 0.03)])
    wanted *= 10 ** (response_db / 10)

    steady_db, change_db = (_difference_db(wanted, heard, floor) for floor in (_STEADY_FLOOR_DB, _CHANGE_FLOOR_DB))
    change_db = (np.sign(change_db) * _above(np.abs(change_db), _UNHEARD_CHANGE_DB)).mean(axis=1)
    flutter = _above(np.abs(np.diff(change_db, prepend=change_db[0])), _UNHEARD_FLUTTER_DB)
    surplus_db = np.maximum(steady_db, 0) * (skipped == 0)[:, None]
    restless = np.abs(surplus_db - np.roll(surplus_db, 3, axis=0)).mean(axis=1)

    in_speech = np.convolve(levels > 0.001, np.ones(11))[5:-5] > 0
    # Listeners hear a short cut only by its splice. Of a longer one they miss the speech.
    counted = in_speech & (skipped == 0)
    missed = in_speech & (skipped > _UNMISSED_FRAMES)
    steady_db[missed] = _difference_db(wanted[missed], 0 * heard[missed], _STEADY_FLOOR_DB)
    return Differences(
        reference_frames=frames,
        in_speech=in_speech,
        flutter=np.minimum(flutter, _LARGEST_FLUTTER_DB) * counted,
        added=_rms(_above(steady_db, _UNHEARD_STEADY_DB)) * counted,
        lost=_rms(_above(-steady_db, _UNHEARD_STEADY_DB)) * (counted | missed),
        restless=restless * ~in_speech,
        colouration=float(_above(np.minimum(np.abs(response_db), _LARGEST_COLOUR_DB), _UNHEARD_COLOUR_DB).mean()),
        is_silent=is_silent,
    )


def _pair_frames(delays_s: FloatArray, sample_rate: int) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.intp]]:
    """For each comparison: the reference's frame, its centre in the degraded signal, and how far into a cut it is.

    Where the delay grows, the reference holds its frame, so that the inserted sound is judged too.
    """
    step = round(STEP_S * sample_rate)
    centres = np.arange(len(delays_s)) * step + step // 2 + np.rint(delays_s * sample_rate).astype(int)
    repeats = np.maximum(np.rint(np.diff(centres, append=centres[-1]) / step).astype(int), 1)
    frames = np.repeat(np.arange(len(centres)), repeats)
    every = np.arange(len(frames))
    centres = centres[frames] + step * (every - (np.cumsum(repeats) - repeats)[frames])
    is_new = np.concatenate([[True], centres[1:] > np.maximum.accumulate(centres)[:-1] + step // 4])
    return frames, centres, every - np.maximum.accumulate(every * is_new)


@cache
def _filters(sample_rate: int) -> tuple[FloatArray, FloatArray]:
    """The analysis window, and triangular bands evenly spaced on the ERB scale, as far as the sample rate reaches."""

    def erb(frequency_hz: FloatArray | float) -> FloatArray:
        return np.asarray(21.4 * np.log10(1 + 0.00437 * frequency_hz))

    size = round(_WINDOW_S * sample_rate)
    centres, spacing = np.linspace(erb(_LOWEST_HZ), erb(_HIGHEST_HZ), _BANDS, retstep=True)
    centres = centres[centres < erb(0.46 * sample_rate)]
    bands = np.maximum(1 - np.abs(erb(fft.rfftfreq(size, 1 / sample_rate))[:, None] - centres) / spacing, 0)
    return np.hanning(size + 2)[1:-1].astype(np.float32), bands.astype(np.float32)


@remembering
def _frame_powers(reference: FloatArray, frames: int, sample_rate: int) -> FloatArray:
    step = round(STEP_S * sample_rate)
    return _band_powers(reference, np.arange(frames) * step + step // 2, sample_rate)


def _band_powers(signal: FloatArray, centres: NDArray[np.intp], sample_rate: int) -> FloatArray:
    window, bands = _filters(sample_rate)
    first, size = int(centres.min()), len(window)
    reached = excerpt(signal, first - size // 2, int(centres.max()) - first + size).astype(np.float32, copy=False)
    frames, powers = sliding_window_view(reached, size), []
    for start in range(0, len(centres), _FRAMES_AT_ONCE):
        spectra = fft.rfft(frames[centres[start : start + _FRAMES_AT_ONCE] - first] * window)
        powers.append((spectra.real**2 + spectra.imag**2) @ bands)
    return np.concatenate(powers)


def _response_db(wanted: FloatArray, heard: FloatArray) -> FloatArray:
    """Each band's gain while the reference is strong in it, where added noise matters least."""
    strong = wanted >= np.quantile(wanted, 0.7, axis=0)
    floor = 1e-6 * strong.sum(axis=0, dtype=np.float32)
    response_db = 10 * np.log10(((heard * strong).sum(axis=0) + floor) / ((wanted * strong).sum(axis=0) + floor))
    return np.minimum(response_db, _LARGEST_COLOUR_DB)


def _difference_db(wanted: FloatArray, heard: FloatArray, floor_db: tuple[int, int]) -> FloatArray:
    floor = 10 ** (np.linspace(*floor_db, _BANDS, dtype=np.float32)[: wanted.shape[1]] / 10)
    return np.clip(10 * np.log10((heard + floor) / (wanted + floor)), -_LARGEST_DIFFERENCE_DB, _LARGEST_DIFFERENCE_DB)


def _above(values: FloatArray, threshold: float) -> FloatArray:
    return np.maximum(values - threshold, 0)


def _rms(bands: FloatArray) -> FloatArray:
    return np.sqrt(np.mean(np.square(bands), axis=1))
