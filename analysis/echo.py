"""Echo loss (TS 26.132 8.7) and stability loss (8.6)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from .curves import to_db
from .delay import find_delay, window_delays
from .response import Response, band_gains, weighted_loss_db
from .signal import FloatArray, SignalError, as_signal, excerpt, resample

RATE, PN_SAMPLES = 48000, 4096
CONVERGENCE_S, EARLIEST_LAG_S = 17.0, 0.002

_LONGEST_ECHO_S = 2.0
_LEAD_INS_TRIED, _MOST_SPREAD_DB, _LEAST_SHARE = 9, 0.5, 0.9
_TOO_LITTLE = "the reference has too little in some bands"


@dataclass(frozen=True)
class Loss:
    """What `echo_loss` or `stability_loss` found.

    `loss_db` is None, with a `reason`, if the signals do not show it. `response` is the echo path's gain.
    """

    loss_db: float | None
    response: Response
    reason: str | None = None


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

    The reference's first `skip_s` are left to the echo canceller. Noise counts as echo. The recording may start at any
    time. If it has no echo to show when that was, and is longer than the reference, the loss is given only if it is
    the same for any lead-in.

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

    def loss_at(lag: int) -> Loss:
        first, last = max(start, -lag), min(len(reference), len(echo) - lag)
        played, heard = (
            excerpt(signal, at, max(last - first, 1)) for signal, at in ((reference, first), (echo, first + lag))
        )
        response = band_gains(played, heard, sample_rate, 3, (low_hz / 1.25, 1.25 * high_hz))
        # A recording that is as long as the reference lacks as much as the echo's delay.
        if last - first < _LEAST_SHARE * (len(reference) - start) - min(max(lag, 0), _LONGEST_ECHO_S * sample_rate):
            held = f"{max(last - first, 0) / sample_rate:.1f} s of the {(len(reference) - start) / sample_rate:.1f} s"
            return Loss(None, response, f"the recording holds only {held} that are measured")
        loss_db = weighted_loss_db(response, (low_hz, high_hz))
        return Loss(loss_db, response, _TOO_LITTLE if loss_db is None else None)

    if (delay_s := _echo_delay_s(reference, echo, sample_rate, skip_s)) is not None:
        return loss_at(round(delay_s * sample_rate))
    lags = np.unique(np.linspace(0, max(len(echo) - len(reference), 0), _LEAD_INS_TRIED).astype(int))
    losses = sorted((loss_at(lag) for lag in lags), key=lambda loss: loss.loss_db or 0.0)
    least_db, most_db = losses[0].loss_db, losses[-1].loss_db
    if least_db is None or most_db is None or most_db - least_db <= _MOST_SPREAD_DB:
        return losses[0]
    reason = (
        f"the loss is {least_db:.1f} to {most_db:.1f} dB, depending on where the reference begins in the recording, "
        "which no echo shows: cut the recording to the reference's start and length"
    )
    return Loss(None, losses[0].response, reason)


def _echo_delay_s(reference: FloatArray, echo: FloatArray, sample_rate: int, skip_s: float) -> float | None:
    """From any window with a clear echo, as before the canceller has converged, or else from all that is measured."""
    if np.ptp(reference) == 0:
        return None
    clearest = max(window_delays(reference, echo, sample_rate), key=lambda found: (not found.reason, found.confidence))
    if clearest.delay_s is not None:
        return clearest.delay_s
    longest_s = _LONGEST_ECHO_S + max(len(echo) - len(reference), 0) / sample_rate
    return find_delay(
        reference, echo, sample_rate, skip_s, len(reference) / sample_rate - skip_s, (0, longest_s)
    ).delay_s


def burst_period(reference: FloatArray) -> tuple[int, FloatArray]:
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
    played = np.abs(fft.rfft(burst_period(reference)[1])) ** 2
    energies = np.cumsum(np.square(np.pad(echo, (1, PN_SAMPLES)), dtype=float))
    energies = energies[PN_SAMPLES:] - energies[:-PN_SAMPLES]
    # The middle of the steady part, clear of the burst's edges.
    loudest = int(np.argmax(energies))
    near = np.arange(max(loudest - 2 * PN_SAMPLES, 0), min(loudest + 2 * PN_SAMPLES, len(energies)))
    start = int(np.median(near[energies[near] >= 0.9 * energies[loudest]]))
    heard = np.abs(fft.rfft(excerpt(echo, start, PN_SAMPLES))) ** 2
    excited = played > 0.1 * played.max()
    response = Response(fft.rfftfreq(PN_SAMPLES, 1 / RATE)[excited], to_db(heard[excited] / played[excited]))
    if len(echo) <= np.flatnonzero(np.abs(reference) > 0.1 * np.abs(reference).max())[-1] - PN_SAMPLES // 4:
        return Loss(None, response, "the recording ends before the burst does")
    return Loss(-float(response.gains_db.max()), response)
