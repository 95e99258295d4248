"""How closely the sound played for each packet's frame matches a clean decoding of that packet."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from .signal import FloatArray

RATE = 8000

# The first 5 ms of a frame are left out, since a device blends them with the concealment of the frame before.
_FRAME, _SKIPPED = 160, 40
_SIZE = _FRAME - _SKIPPED
_WINDOW = np.sqrt(np.hanning(_SIZE + 2)[1:-1]).astype(np.float32)
_BINS = np.arange(200 * _SIZE // RATE, 3400 * _SIZE // RATE + 1)
_FRAMES_AT_ONCE = 2000


@dataclass(frozen=True)
class FrameMatches:
    """The arrays have one entry for each 20 ms frame, which is NaN where the frame has no speech."""

    matches_db: FloatArray
    """The power played over the part of it that the reference does not explain, up to 30 dB.

    The device's gain and frequency response do not count. Silence has 0 dB, and concealment seldom more than 5 dB.
    """
    expected_db: FloatArray
    """The level that the frame would have if it were played as the others are."""
    played_db: FloatArray


def match_frames(
    reference: FloatArray,
    recording: FloatArray,
    has_speech: NDArray[np.bool_],
    delays_s: FloatArray,
    others_s: FloatArray,
) -> FrameMatches:
    """Takes two signals at 8 kHz. Each frame is tried at both of its delays, and the better match counts."""
    once = np.flatnonzero(has_speech)
    twice = np.flatnonzero(has_speech & (delays_s != others_s))
    order = np.argsort(np.concatenate([once, twice]))
    frames = np.concatenate([once, twice])[order]
    tried = _compare(reference, recording, frames, np.concatenate([delays_s[once], others_s[twice]])[order])
    best_first = np.argsort(-tried[0])
    chosen = best_first[np.unique(frames[best_first], return_index=True)[1]]
    found = np.full((3, len(has_speech)), np.nan)
    found[:, once] = tried[:, chosen]
    return FrameMatches(*found)


def _compare(
    reference: FloatArray, recording: FloatArray, frames: NDArray[np.intp], delays_s: FloatArray
) -> FloatArray:
    """A row for each field of `FrameMatches`."""
    ratios = np.zeros((3, len(frames)))
    for first in range(0, len(frames), _FRAMES_AT_ONCE):
        part = slice(first, first + _FRAMES_AT_ONCE)
        starts = frames[part] * _FRAME + _SKIPPED
        wanted = _spectra(reference, starts)
        heard = _spectra(recording, starts + delays_s[part] * RATE)
        response = np.sum(heard * wanted.conj(), axis=0) / (np.sum(np.abs(wanted) ** 2, axis=0) + 1e-20)
        wanted = wanted * response
        powers = np.abs(wanted).astype(float) ** 2
        # Concealment gets the strong low harmonics nearly right, so the weak parts of the spectrum count as much.
        weights = 1 / (powers + 0.1 * powers.mean(axis=1, keepdims=True) + 1e-20)
        shared = np.abs(np.vecdot(wanted, weights * heard)) ** 2
        heard_powers = np.abs(heard) ** 2
        explained = shared / (np.vecdot(weights, powers) * np.vecdot(weights, heard_powers) + 1e-30)
        ratios[:, part] = 1 / np.maximum(1 - explained, 0.001), powers.sum(axis=1), heard_powers.sum(axis=1)
    return 10 * np.log10(ratios + 1e-20)


def _spectra(signal: FloatArray, starts: NDArray[np.intp] | FloatArray) -> NDArray[np.complex64]:
    """In the telephone band, with the tilt of speech taken out. A start may lie between two samples."""
    if len(signal) <= _SIZE:
        return np.zeros((len(starts), len(_BINS)), np.complex64)
    whole = np.rint(starts).astype(int)
    blocks = sliding_window_view(signal, _SIZE + 1)[np.clip(whole - 1, 0, len(signal) - _SIZE - 1)]
    spectra = fft.rfft((blocks[:, 1:] - 0.9 * blocks[:, :-1]) * _WINDOW)[:, _BINS]
    turns = (2 * np.pi / _SIZE * np.outer(starts - whole, _BINS)).astype(np.float32)
    return spectra * (np.cos(turns) + 1j * np.sin(turns))
