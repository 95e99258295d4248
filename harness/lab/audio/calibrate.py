"""Measures a sound card through a cable from its output to its input."""

import math
import time
import warnings
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from ....analysis.pilot import FoundPilot, find_pilot, pilot
from ....analysis.signal import excerpt
from ....analysis.time_base import lay_out, least_clock_error_ppm, steady_clock
from ...config.bench_file import AudioSettings
from ...errors import DeviceError, RigError
from ...progress import OnProgress
from .calibration import GREATEST_CLOCK_PPM, Calibration, wiring
from .card import CLIPPING, card_job, running
from .duplex import Take

GREATEST_ERROR_PPM = 25
"""Half of the skew that the standards allow a terminal."""

_SHORT_S = 2.5
_PILOT_AT_S = 1.0
_USUAL_S = 30  # the default of --seconds
_LONGEST_S = 600
_GREATEST_LATENCY_SPREAD_MS = 1
_GREATEST_GAIN_SPREAD_DB = 0.4  # what TS 26.132 5.3 allows for a level


async def calibrate(settings: AudioSettings, clock_s: float, on_progress: OnProgress) -> Calibration:
    """Measures the card's latency, gain and clock, with a cable in the device's place.

    It starts the card three times, the last time for `clock_s` or longer. Raises `DeviceError` if the wiring is wrong,
    and `RigError` if the figures are not fit to be stored.
    """
    least_ppm = least_clock_error_ppm(clock_s)
    if least_ppm > GREATEST_ERROR_PPM:
        warnings.warn(
            f"--seconds {clock_s:g} would leave the card's clock uncertain by {least_ppm:.0f} ppm or more, where "
            f"{GREATEST_ERROR_PPM} is needed. Watching it for {_USUAL_S} s instead.",
            stacklevel=2,
        )
        clock_s = _USUAL_S
    latencies_ms, gains_db, unreported_ms = [], [], []
    durations_s = _SHORT_S, _SHORT_S, max(clock_s, _SHORT_S)
    for done, duration_s in enumerate(durations_s):
        on_progress("measuring the sound card", done / len(durations_s))
        take, found = await _play_pilot(settings, duration_s)
        latencies_ms.append(1000 * found.delay_samples / settings.sample_rate)
        unreported_ms.append(latencies_ms[-1] - 1000 * take.reported_loop_s)
        gains_db.append(found.gain_db)
    clock_ppm, error_ppm = _checked_clock(settings.sample_rate, take)
    if np.ptp(latencies_ms) > _GREATEST_LATENCY_SPREAD_MS and not settings.loopback:
        raise RigError(
            f"The latency varied by {np.ptp(latencies_ms):.1f} ms from start to start, so nothing was stored. "
            "Wire a loopback channel, and name it in the bench file."
        )
    if np.ptp(gains_db) > _GREATEST_GAIN_SPREAD_DB:
        raise RigError(
            f"The gain varied by {np.ptp(gains_db):.1f} dB from start to start, so nothing was stored. "
            "Check the cable, and turn the card's automatic gain off."
        )
    return Calibration(
        date=datetime.now(UTC).date().isoformat(),
        wiring=wiring(settings),
        latency_ms=round(float(np.median(latencies_ms)), 4),
        spread_ms=round(float(np.ptp(latencies_ms)), 4),
        unreported_ms=round(max(min(unreported_ms), 0), 4),
        gain_db=round(float(np.median(gains_db)), 3) + 0.0,  # adding zero turns -0.0 into 0.0
        clock_ppm=round(clock_ppm, 2),
        clock_error_ppm=round(error_ppm, 2),
        gain_spread_db=round(float(np.ptp(gains_db)), 3),
    )


async def _play_pilot(settings: AudioSettings, duration_s: float) -> tuple[Take, FoundPilot]:
    """Starts the card once, sends the pilot through the cable, and checks that the recording is sound."""
    rate = settings.sample_rate
    lead = round(_PILOT_AT_S * rate)
    job = replace(card_job(settings, duration_s, np.pad(pilot(rate), (lead, 0))), loopback=None)
    if job.output is None or job.input is None:  # a card that is wired one way only may have a loopback channel
        if not settings.loopback:
            raise DeviceError("Calibration needs device_in and device_out, or a loopback channel.")
        job = replace(job, output=settings.loopback.output - 1, input=settings.loopback.input - 1)
    async with running(job) as run:
        take = await run(time.monotonic() + 0.1)
    heard = excerpt(take.recorded, take.signal_position + lead, 2 * rate)
    if not (found := find_pilot(heard, rate)):
        ends = f"output {(job.output or 0) + 1} to input {(job.input or 0) + 1}"
        raise DeviceError(f"Nothing came through. Join {ends} with a cable.")
    if np.abs(heard).max() >= CLIPPING:
        raise DeviceError("The input is clipped at a level of -20 dBov. Lower the card's gain.")
    if take.overruns:
        raise RigError(
            "The sound card lost audio, so nothing was stored. Raise latency_ms in the bench file, or quieten the host."
        )
    if lay_out(take.recorded, rate, take.positions, take.stamps_s, duration_s).gaps:
        raise RigError(
            "The card's time stamps jump, so nothing was stored. Lower latency_ms in the bench file if a sound "
            "server is in the way, or quieten the host."
        )
    return take, found


def _checked_clock(sample_rate: int, take: Take) -> tuple[float, float]:
    """The card's clock and its error, in ppm. Raises `RigError` if they are not fit to be stored."""
    is_settled = take.stamps_s >= 0
    clock_ppm, error_ppm = steady_clock(sample_rate, take.positions[is_settled], take.stamps_s[is_settled])
    if error_ppm > GREATEST_ERROR_PPM:
        needed_s = 10 * math.ceil(1.2 * take.stamps_s[-1] * error_ppm / GREATEST_ERROR_PPM / 10)
        longer = f", or give --seconds {needed_s}" if needed_s <= _LONGEST_S else ""
        raise RigError(
            f"The card's time stamps wander, so its clock is known only to {error_ppm:.0f} ppm where "
            f"{GREATEST_ERROR_PPM} is needed, and nothing was stored. Lower latency_ms or quieten the host{longer}."
        )
    if abs(clock_ppm) > GREATEST_CLOCK_PPM:
        raise RigError(
            f"The card's clock reads {clock_ppm:+.0f} ppm, where a sound card is within {GREATEST_CLOCK_PPM}, so "
            "nothing was stored. Lower latency_ms, or use the card with no sound server between."
        )
    return clock_ppm, error_ppm
