"""Echo loss (TS 26.132 8.7), stability loss (8.6) and sidetone delay (8.5.4)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from .curves import to_db
from .delay import find_delay, peak_offset
from .response import Response, band_gains, weighted_loss_db
from .signal import FloatArray, SignalError, as_signal, excerpt, resample

RATE, PN_SAMPLES = 48000, 4096
CONVERGENCE_S, EARLIEST_LAG_S = 17.0, 0.002

_LONGEST_ECHO_S = 2.0
_PEAK_OVER_MEDIAN = 8.0
# A second peak counts from this share of the first, and if it is further away than the first one's own ripples.
_LEAST_SECOND_PEAK, _NEAREST_SECOND_PEAK_S = 0.1, 0.0005


@dataclass(frozen=True)
class Loss:
    """What `echo_loss` or `stability_loss` found.

    `loss_db` is None if the reference lacks a part of the range. `response` is the echo path's gain.
    """

    loss_db: float | None
    response: Response


def echo_loss(
    reference: ArrayLike,
    echo: ArrayLike,
    sample_rate: int,
    *,
    skip_s: float = CONVERGENCE_S,
    low_hz: float = 300,
    high_hz: float = 6700,
) -> Loss:
    """Terminal coupling loss from `low_hz` to `high_hz`, which is 3400 for narrowband's TCLw.

    Both signals start together, and their first `skip_s` are left to the echo canceller. Noise counts as echo.

    Args:
        reference: What the device received.
        echo: What it sent back.
        sample_rate: Of both signals, in Hz.
        skip_s: How much of the start is left out.
        low_hz: The lower end of the range.
        high_hz: The upper end of the range.

    Returns:
        The weighted loss, and the echo path's gain in thirds of an octave.

    Raises:
        SignalError: A signal does not last 1 s more than `skip_s`.

    Example:
        >>> import numpy as np
        >>> played = np.random.default_rng(0).normal(0, 0.1, 2 * 16000)
        >>> round(echo_loss(played, played / 100, 16000, skip_s=0).loss_db)
        40
    """
    reference, echo = as_signal(reference, "reference"), as_signal(echo, "echo")
    start = round(skip_s * sample_rate)
    if len(reference) - start < sample_rate or len(echo) - start < sample_rate:
        raise SignalError(f"The signals must last at least 1 s more than the {skip_s:g} s that are left out.")
    length_s = (len(reference) - start) / sample_rate
    delay_s = find_delay(reference, echo, sample_rate, skip_s, length_s, (0, _LONGEST_ECHO_S)).delay_s or 0.0
    heard = echo[start + round(delay_s * sample_rate) :][: len(reference) - start]
    response = band_gains(reference[start:][: len(heard)], heard, sample_rate, 3, (low_hz / 1.25, 1.25 * high_hz))
    return Loss(weighted_loss_db(response, (low_hz, high_hz)), response)


def _period(reference: FloatArray) -> tuple[int, FloatArray]:
    """Where the middle period of a burst of pseudo-noise begins, and that period."""
    loud = np.flatnonzero(np.abs(reference) > 0.1 * np.abs(reference).max())
    start = (loud[0] + loud[-1] - PN_SAMPLES) // 2 if loud.size else -1
    period = excerpt(reference, start, PN_SAMPLES)
    again = excerpt(reference, start + PN_SAMPLES, PN_SAMPLES // 4)
    if start < 0 or np.sum(np.square(again - period[: len(again)])) >= 0.01 * (again @ again):
        raise SignalError("The reference must be a burst of 150 ms or more of noise that repeats every 85.33 ms.")
    return int(start), period


def stability_loss(reference: ArrayLike, echo: ArrayLike, sample_rate: int) -> Loss:
    """The least loss at any frequency of a burst of pseudo-noise, 4096 samples long at 48 kHz.

    The echo's delay need not be known: its loudest 85 ms are taken.

    Args:
        reference: The burst that was played, which repeats its period for 150 ms or more.
        echo: What the device sent back.
        sample_rate: Of both signals, in Hz.

    Returns:
        The least loss, and the echo path's gain at each frequency of the burst.

    Raises:
        SignalError: The reference is not such a burst.

    Example:
        >>> import numpy as np
        >>> period = np.fft.irfft(np.exp(2j * np.pi * np.random.default_rng(0).random(2049)))
        >>> burst = np.tile(period, 4)
        >>> round(stability_loss(burst, burst / 10, 48000).loss_db)
        20
    """
    reference = resample(as_signal(reference, "reference"), sample_rate, RATE)
    echo = resample(as_signal(echo, "echo"), sample_rate, RATE)
    played = np.abs(fft.rfft(_period(reference)[1])) ** 2
    energies = np.cumsum(np.square(np.pad(echo, (1, PN_SAMPLES)), dtype=float))
    energies = energies[PN_SAMPLES:] - energies[:-PN_SAMPLES]
    # The middle of the steady part, clear of the burst's edges.
    loudest = int(np.argmax(energies))
    near = np.arange(max(loudest - 2 * PN_SAMPLES, 0), min(loudest + 2 * PN_SAMPLES, len(energies)))
    start = int(np.median(near[energies[near] >= 0.9 * energies[loudest]]))
    heard = np.abs(fft.rfft(excerpt(echo, start, PN_SAMPLES))) ** 2
    excited = played > 0.1 * played.max()
    response = Response(fft.rfftfreq(PN_SAMPLES, 1 / RATE)[excited], to_db(heard[excited] / played[excited]))
    return Loss(-float(response.gains_db.max()), response)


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
    peak's. It must be under 42 ms.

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
    start, period = _period(resample(as_signal(reference, "reference"), sample_rate, RATE))
    heard = excerpt(resample(as_signal(recording, "recording"), sample_rate, RATE), start, PN_SAMPLES)
    played = fft.rfft(period)
    # A band with sharp edges gives each peak side lobes, which could pass for a sidetone.
    excited = np.flatnonzero(np.abs(played) > 0.1 * np.abs(played).max())
    taper = np.zeros(len(played))
    taper[excited[0] : excited[-1] + 1] = np.hanning(excited[-1] - excited[0] + 1)
    early = round(EARLIEST_LAG_S * RATE)
    circle = np.roll(np.abs(fft.ifft(fft.rfft(heard) * played.conj() * taper, PN_SAMPLES)), early)
    envelope = circle[: PN_SAMPLES // 2 + early] / (circle.max() or 1)
    inner = envelope[1:-1]
    peaks = 1 + np.flatnonzero((inner > envelope[:-2]) & (inner >= envelope[2:]))
    peaks = peaks[envelope[peaks] > max(_PEAK_OVER_MEDIAN * np.median(envelope), _LEAST_SECOND_PEAK)]
    if not peaks.size:
        return SidetoneDelay(None, "the test signal is not in the recording", envelope)

    def lag_ms(peak: int) -> float:
        return 1000 * (peak + peak_offset(*envelope[peak - 1 : peak + 2]) - early) / RATE

    if not has_direct_sound:
        return SidetoneDelay(lag_ms(peaks[np.argmax(envelope[peaks])]), None, envelope)
    later = peaks[peaks >= peaks[0] + _NEAREST_SECOND_PEAK_S * RATE]
    if not later.size:
        return SidetoneDelay(
            None, "only one peak was found, so there is no delayed sidetone or no direct sound", envelope
        )
    return SidetoneDelay(lag_ms(later[np.argmax(envelope[later])]) - lag_ms(peaks[0]), None, envelope)
