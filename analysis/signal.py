"""Mono signals with full scale at 1.0, and the linear operations that the measurements share.

Filtering uses `scipy.fft` directly: importing `scipy.signal` takes longer than most measurements. For the same reason,
modules reach `ndimage` and `linalg` through `import scipy`, which loads them on first use.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
import soxr
from numpy.typing import ArrayLike, NDArray
from scipy import fft

FloatArray = NDArray[np.floating[Any]]
P = ParamSpec("P")
R = TypeVar("R")

_MOST_REMEMBERED_BYTES = 1 << 20


class SignalError(ValueError):
    """A signal cannot be measured, for a reason that lies in the input."""


def as_signal(samples: ArrayLike, role: str) -> FloatArray:
    """Checks an array from outside. Integers are scaled so that their range is full scale."""
    signal = np.asarray(samples)
    if signal.ndim == 2 and signal.shape[1] == 1:
        signal = signal[:, 0]
    if signal.ndim != 1 or not signal.size:
        raise SignalError(f"The {role} must be one channel with at least one sample, not shape {signal.shape}.")
    if signal.dtype.kind == "i":
        return signal / -float(np.iinfo(signal.dtype).min)
    if signal.dtype.kind != "f" or not np.isfinite([signal.min(), signal.max()]).all():
        raise SignalError(f"The {role} must hold finite floats or signed integers.")
    return signal


def remembering(work: Callable[Concatenate[FloatArray, P], R]) -> Callable[Concatenate[FloatArray, P], R]:
    """Keeps the results for the last short signals, since a test repeats eight sentences. They must not be changed."""

    @lru_cache(maxsize=8)
    def by_content(content: bytes, kind: str, *others: Any) -> R:
        return work(np.frombuffer(content, kind), *others)  # type: ignore[call-arg]

    def remembered(signal: FloatArray, /, *others: P.args, **named: P.kwargs) -> R:
        if named or signal.nbytes > _MOST_REMEMBERED_BYTES:
            return work(signal, *others, **named)
        return by_content(signal.tobytes(), signal.dtype.str, *others)

    return remembered


def resample(signal: FloatArray, from_rate: float, to_rate: float) -> FloatArray:
    """Changes the sample rate, by any ratio, with no delay."""
    if from_rate == to_rate:
        return signal
    return soxr.resample(np.ascontiguousarray(signal, np.float32), from_rate, to_rate)


def resample_steeply(signal: FloatArray, from_rate: int, to_rate: int) -> FloatArray:
    """`resample` between the rates of audio and of codecs, flat up to 98 % of the band where that falls off at 91 %."""
    if from_rate == to_rate or not len(signal):
        return signal
    # Tenths of a second are whole samples at both rates.
    tenths = fft.next_fast_len(10 * len(signal) // from_rate + 3, real=True)
    from_size, to_size = tenths * from_rate // 10, tenths * to_rate // 10
    spectrum = fft.rfft(signal.astype(np.float32), from_size)[: min(from_size, to_size) // 2]
    edge = len(spectrum) // 50
    spectrum[-edge:] *= np.cos(np.linspace(0, np.pi / 2, edge, dtype=np.float32)) ** 2
    return fft.irfft(spectrum, to_size)[: round(len(signal) * to_rate / from_rate)] * np.float32(to_rate / from_rate)


def convolved(signal: FloatArray, response: FloatArray) -> FloatArray:
    """All of the convolution, and some silence after it."""
    size = fft.next_fast_len(len(signal) + len(response), real=True)
    return fft.irfft(fft.rfft(signal, size) * fft.rfft(response.astype(np.float32), size), size)


def excerpt(signal: FloatArray, start: int, length: int) -> FloatArray:
    """`length` samples from `start`, with silence where the signal does not reach."""
    if start >= 0 and start + length <= len(signal):
        return signal[start : start + length]
    part = np.zeros(length, signal.dtype)
    first, last = max(start, 0), min(start + length, len(signal))
    if first < last:
        part[first - start : last - start] = signal[first:last]
    return part


def block_powers(signal: FloatArray, size: int) -> FloatArray:
    """The mean square of each whole block of `size` samples."""
    blocks = signal[: len(signal) // size * size].reshape(-1, size)
    return np.einsum("ij,ij->i", blocks, blocks) / size


def runs(mask: NDArray[np.bool_]) -> list[tuple[int, int]]:
    """The start and end of each stretch of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def apply_gains(signal: FloatArray, sample_rate: int, gains: Callable[[FloatArray], FloatArray]) -> FloatArray:
    """Filters with no phase shift. `gains` maps frequencies in Hz to amplitude factors."""
    size = fft.next_fast_len(len(signal) + sample_rate // 4, real=True)
    spectrum = fft.rfft(signal, size) * gains(fft.rfftfreq(size, 1 / sample_rate))
    return fft.irfft(spectrum, size)[: len(signal)]


def band_limit(signal: FloatArray, sample_rate: int, low_hz: float, high_hz: float) -> FloatArray:
    """A band-pass that falls by 48 dB per octave; TS 26.132 5.4 asks for at least 24."""

    def gains(frequencies_hz: FloatArray) -> FloatArray:
        below = (frequencies_hz / low_hz) ** 16
        above = (frequencies_hz / high_hz) ** 16 if high_hz < sample_rate / 2 else 0
        return np.sqrt(below / (1 + below) / (1 + above))

    return apply_gains(signal, sample_rate, gains)
