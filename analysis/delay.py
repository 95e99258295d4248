"""Delay from the envelope of the cross-correlation (TS 26.132 8.10.4.2)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from .signal import FloatArray, SignalError, as_signal, block_powers, excerpt, remembering, resample

WINDOW_S = 4.0
SILENT_REFERENCE = "the reference is silent here"
SEARCH_RATE = 8000
REACH_S = 1.9
"""Less than half a window, because test signals repeat one sentence."""

_BAND_HZ = (150, 3700)
# A peak counts if it is high and stands clear of its surroundings, or, as in strong noise, is low but has no
# rival. Another sentence by the same talker reaches a confidence of 0.15.
_LEAST_CONFIDENCE = 0.2
_LEAST_PROMINENCE = 7.0
_UNRIVALLED = 2.5
_SILENT_POWER = 1e-13


@dataclass(frozen=True)
class Delay:
    """The delay in one window, as from `sentence_delays`.

    `delay_s` is None, with a `reason`, where the recording does not hold the reference.
    """

    delay_s: float | None
    confidence: float
    """The normalised correlation at the peak: 1 for a perfect copy."""
    reason: str | None = None


def find_delay(
    reference: FloatArray,
    recording: FloatArray,
    sample_rate: int,
    start_s: float,
    length_s: float,
    search_s: tuple[float, float],
) -> Delay:
    """The delay, within `search_s`, of the reference's window that begins at `start_s`.

    The standard correlates the signals as they are. Here both are first weighted, with no phase shift, towards a
    flat spectrum from 150 to 3700 Hz. A pure delay reads the same. But the strongest low harmonics no longer
    decide alone, so a high-pass filter's phase or a neighbouring pitch period cannot move the peak.
    """
    # Lags outside the search give the peak's surroundings even where the search is narrow.
    guard = round(0.25 * sample_rate)
    start, length = round(start_s * sample_rate), round(length_s * sample_rate)
    first_lag, last_lag = round(search_s[0] * sample_rate) - guard, round(search_s[1] * sample_rate) + guard
    heard = resample(excerpt(recording, start + first_lag, length + last_lag - first_lag), sample_rate, SEARCH_RATE)
    size = fft.next_fast_len(len(heard), real=True)
    if not (weighted := _weighted(excerpt(reference, start, length), sample_rate, size)):
        return Delay(None, 0.0, SILENT_REFERENCE)
    if np.mean(np.square(heard - heard.mean())) < _SILENT_POWER:
        return Delay(None, 0.0, "the recording is silent here")

    window_length, window_spectrum, weights = weighted
    heard_spectrum = fft.rfft((heard - heard.mean()).astype(np.float32), size)
    heard_spectrum *= weights
    envelope = np.abs(fft.ifft(heard_spectrum * window_spectrum.conj(), size)[: len(heard) - window_length + 1])

    margin = round(guard * SEARCH_RATE / sample_rate)
    peak = margin + int(np.argmax(envelope[margin : len(envelope) - margin + 1]))
    matched = fft.irfft(heard_spectrum, size)[peak : peak + window_length].astype(float)
    window_energy = 2 * float(np.vdot(window_spectrum, window_spectrum).real) / size
    confidence = min(1.0, 2 * float(envelope[peak]) / np.sqrt(window_energy * (matched @ matched) + 1e-30))
    if not _is_credible(envelope, peak, confidence):
        return Delay(None, float(confidence), "the reference was not found in the recording")
    lag = peak + peak_offset(*np.log(envelope[peak - 1 : peak + 2] + 1e-30))
    return Delay(first_lag / sample_rate + lag / SEARCH_RATE, float(confidence))


@remembering
def _weighted(window: FloatArray, sample_rate: int, size: int) -> tuple[int, np.ndarray, FloatArray] | None:
    """A window's length at the rate of the search, its flattened spectrum and the weights. None if it is silent."""
    window = resample(window, sample_rate, SEARCH_RATE)
    if np.mean(np.square(window - window.mean())) < _SILENT_POWER:
        return None
    spectrum = fft.rfft((window - window.mean()).astype(np.float32), size)
    weights = flattening_gains(spectrum, SEARCH_RATE)
    return len(window), spectrum * weights, weights


def _is_credible(envelope: FloatArray, peak: int, confidence: float) -> bool:
    near, far = round(0.03 * SEARCH_RATE), round(0.25 * SEARCH_RATE)  # neighbouring pitch periods lie within `near`
    before, after = envelope[: peak - near], envelope[peak + near :]
    if envelope[peak] < envelope[peak - near : peak + near].max():  # the flank of a peak outside the search
        return False
    if confidence < _LEAST_CONFIDENCE:
        return bool(envelope[peak] > _UNRIVALLED * max(before.max(), after.max()))
    surroundings = np.concatenate([before[-far:], after[:far]])
    return bool(envelope[peak] > _LEAST_PROMINENCE * np.sqrt(np.mean(np.square(surroundings))))


def peak_offset(before: float, peak: float, after: float) -> float:
    """Where the parabola through three neighbouring values has its top, in steps from the middle one."""
    curvature = before - 2 * peak + after
    return float(min(max(0.5 * (before - after) / curvature, -0.5), 0.5)) if curvature < 0 else 0.0


def flattening_gains(spectrum: np.ndarray, sample_rate: int) -> FloatArray:
    """Gains that take most of the tilt and the formants out of a one-sided spectrum, within the telephone band."""
    frequencies_hz = np.linspace(0, sample_rate / 2, len(spectrum), dtype=np.float32)
    size = max(1, len(spectrum) * 200 // sample_rate)  # 100 Hz
    powers = block_powers(np.abs(spectrum), size)
    centres_hz = frequencies_hz[size // 2 :: size][: len(powers)]
    edges = np.clip(np.minimum(centres_hz - _BAND_HZ[0], _BAND_HZ[1] - centres_hz) / 200, 0, 1)
    gains = edges * (powers / (powers.max() + 1e-30) + 1e-4) ** -0.35
    return np.interp(frequencies_hz, centres_hz, gains).astype(np.float32)


def overall_delay_s(reference: FloatArray, recording: FloatArray, sample_rate: int) -> float:
    """A rough delay, of any size, from how loudness rises and falls."""
    step = round(0.004 * sample_rate)
    contours = []
    for signal in (reference, recording):
        loudness = block_powers(np.ediff1d(signal, to_begin=np.zeros(1, signal.dtype)), step) ** 0.25
        contours.append(loudness - np.median(loudness[loudness <= np.mean(loudness)]) if loudness.size else np.zeros(1))
    size = fft.next_fast_len(len(contours[0]) + len(contours[1]), real=True)
    spectrum = fft.rfft(contours[1], size) * fft.rfft(contours[0], size).conj()
    lag = int(np.argmax(fft.irfft(spectrum, size)))
    return (lag if lag < len(contours[1]) else lag - size) * step / sample_rate


def at_search_rate(reference: ArrayLike, recording: ArrayLike, sample_rate: int) -> tuple[FloatArray, FloatArray]:
    """Checks two signals from outside, and brings them to `SEARCH_RATE`."""
    reference, recording = as_signal(reference, "reference"), as_signal(recording, "recording")
    if all(np.var(part) < _SILENT_POWER for part in np.array_split(reference, 1 + len(reference) // 2**20)):
        raise SignalError("The reference is silent.")
    reference, recording = resample(reference, sample_rate, SEARCH_RATE), resample(recording, sample_rate, SEARCH_RATE)
    if len(reference) < SEARCH_RATE // 10:
        raise SignalError("The reference is shorter than 0.1 s.")
    return reference, recording


def window_delays(
    reference: ArrayLike, recording: ArrayLike, sample_rate: int, reach_s: float = REACH_S
) -> list[Delay]:
    """The delay in each 4 s window, within `reach_s` of the overall delay.

    That is enough to line two signals up. For the delays themselves, `sentence_delays` also minds skew and repeats.
    """
    reference, recording = at_search_rate(reference, recording, sample_rate)
    count = max(1, int(len(reference) / SEARCH_RATE / WINDOW_S + 0.5))

    def search(centre_s: float) -> list[Delay]:
        around_s = (centre_s - reach_s, centre_s + reach_s)
        return [
            find_delay(reference, recording, SEARCH_RATE, index * WINDOW_S, WINDOW_S, around_s)
            for index in range(count)
        ]

    centre_s = overall_delay_s(reference, excerpt(recording, 0, max(len(recording), SEARCH_RATE)), SEARCH_RATE)
    if abs(centre_s) < 1.0 or reach_s < REACH_S:
        return search(centre_s)
    # A repeated signal fits at several delays. The one near zero stands unless the far one finds more.
    return max(search(0.0), search(centre_s), key=lambda delays: sum(delay.delay_s is not None for delay in delays))
