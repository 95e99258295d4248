"""Sidetone delay (TS 26.132 8.5.4)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from .delay import peak_offset
from .echo import EARLIEST_LAG_S, PN_SAMPLES, RATE, burst_period
from .signal import FloatArray, as_signal, resample

_LONGEST_S = 0.5
_PEAK_OVER_MEDIAN = 8.0
# A second peak counts from this share of the first, and if it is further away than the first one's own ripples.
_LEAST_SECOND_PEAK, _NEAREST_SECOND_PEAK_S = 0.1, 0.0005


@dataclass(frozen=True)
class SidetoneDelay:
    """What `sidetone_delay` found. `delay_ms` is None, with a `reason`, where there is no sidetone.

    `envelope` is that of the correlation, from a lag of -2 ms in steps of 1/48 ms, with its peak at 1.
    """

    delay_ms: float | None
    reason: str | None
    envelope: FloatArray


def sidetone_delay(
    reference: ArrayLike, recording: ArrayLike, sample_rate: int, *, has_direct_sound: bool = False
) -> SidetoneDelay:
    """The sidetone's delay, from a burst of pseudo-noise, 4096 samples long at 48 kHz, and its recording.

    The two must be on the same time base. With `has_direct_sound`, the delay runs from the first peak of the
    correlation's envelope to the second, which must be 0.5 ms later and within 20 dB. Otherwise it is the highest
    peak's. It must be under 0.5 s.

    Args:
        reference: The burst that was played, which repeats its period for 150 ms or more.
        recording: What was heard at the ear.
        sample_rate: Of both signals, in Hz.
        has_direct_sound: Whether the recording also holds the sound that went straight from the mouth to the ear.

    Returns:
        The delay, or None and a reason, and the correlation's envelope.

    Raises:
        SignalError: The reference is not such a burst.

    Example:
        >>> import numpy as np
        >>> period = np.fft.irfft(np.exp(2j * np.pi * np.random.default_rng(0).random(2049)))
        >>> burst = np.tile(period, 4)
        >>> heard = np.concatenate([np.zeros(240), burst])
        >>> round(float(sidetone_delay(burst, heard, 48000).delay_ms), 1)
        5.0
    """
    played = resample(as_signal(reference, "reference"), sample_rate, RATE)
    heard = resample(as_signal(recording, "recording"), sample_rate, RATE)
    envelope = _envelope(played, heard)
    early = round(EARLIEST_LAG_S * RATE)
    shown = envelope[: PN_SAMPLES // 2 + early]
    inner = envelope[1:-1]
    peaks = 1 + np.flatnonzero((inner > envelope[:-2]) & (inner >= envelope[2:]))
    peaks = peaks[envelope[peaks] > max(_PEAK_OVER_MEDIAN * float(np.median(envelope)), _LEAST_SECOND_PEAK)]
    # The burst repeats, so each path also shows a period before and after its true lag, but less high.
    peaks = peaks[np.array([_is_true_lag(envelope, peak) for peak in peaks.tolist()], bool)]
    if not peaks.size:
        return SidetoneDelay(None, "the test signal is not in the recording", shown)

    def lag_ms(peak: int) -> float:
        return 1000 * (peak + peak_offset(*envelope[peak - 1 : peak + 2]) - early) / RATE

    if not has_direct_sound:
        return SidetoneDelay(lag_ms(peaks[np.argmax(envelope[peaks])]), None, shown)
    later = peaks[peaks >= peaks[0] + _NEAREST_SECOND_PEAK_S * RATE]
    if not later.size:
        return SidetoneDelay(None, "only one peak was found, so there is no delayed sidetone or no direct sound", shown)
    return SidetoneDelay(lag_ms(later[np.argmax(envelope[later])]) - lag_ms(peaks[0]), None, shown)


def _envelope(played: FloatArray, heard: FloatArray) -> FloatArray:
    """Of the correlation with the whole burst, from `EARLIEST_LAG_S` before 0, with its peak at 1."""
    spectrum = np.abs(fft.rfft(burst_period(played)[1]))
    low_hz, high_hz = np.flatnonzero(spectrum > 0.1 * spectrum.max())[[0, -1]] * RATE / PN_SAMPLES
    longest = round(_LONGEST_S * RATE)
    size = fft.next_fast_len(len(played) + longest + PN_SAMPLES)
    # A band with sharp edges gives each peak side lobes, which could pass for a sidetone.
    taper = np.sin(np.pi * np.clip((fft.rfftfreq(size, 1 / RATE) - low_hz) / (high_hz - low_hz), 0, 1)) ** 2
    products = fft.rfft(heard[: len(played) + longest], size) * fft.rfft(played, size).conj() * taper
    envelope = np.roll(np.abs(fft.ifft(products, size)), round(EARLIEST_LAG_S * RATE))[:longest]
    return envelope / (envelope.max() or 1)


def _is_true_lag(envelope: FloatArray, peak: int) -> bool:
    return bool(envelope[peak] >= envelope[peak % PN_SAMPLES :: PN_SAMPLES].max())
