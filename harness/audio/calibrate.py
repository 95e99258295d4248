"""Measures a sound card through a cable from its output to its input."""

import time
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from ...analysis.signal import excerpt
from ..bench_file import AudioSettings
from ..errors import DeviceError, RigError
from .calibration import Calibration, wiring
from .card import CLIPPING, card_job, running
from .pilot import find_pilot, pilot
from .port import DeviceOutput
from .time_base import place

_STARTS, _SHORT_S, _PILOT_AT_S = 3, 2.5, 1.0


async def calibrate(settings: AudioSettings, clock_s: float, on_progress: Callable[[str, float], None]) -> Calibration:
    """Starts the card three times, the last time for `clock_s`. The cable takes the device's place."""
    rate, latencies_ms, gains_db, unreported_ms = settings.sample_rate, [], [], []
    signal, output = np.pad(pilot(rate), (round(_PILOT_AT_S * rate), 0)), DeviceOutput()
    for start, duration_s in enumerate([*[_SHORT_S] * (_STARTS - 1), max(clock_s, _SHORT_S)]):
        on_progress("measuring the sound card", start / _STARTS)
        job = replace(card_job(settings, duration_s, signal), loopback=None)
        if job.output is None or job.input is None:  # a card that is wired one way only may have a loopback channel
            if not settings.loopback:
                raise DeviceError("Calibration needs device_in and device_out, or a loopback channel.")
            job = replace(job, output=settings.loopback.output - 1, input=settings.loopback.input - 1)
        async with running(job) as run:
            take = await run(time.monotonic() + 0.1)
        heard = excerpt(take.recorded, take.signal_position + round(_PILOT_AT_S * rate), 2 * rate)
        if not (found := find_pilot(heard, rate)):
            ends = f"output {(job.output or 0) + 1} to input {(job.input or 0) + 1}"
            raise DeviceError(f"Nothing came through. Join {ends} with a cable.")
        if np.abs(heard).max() >= CLIPPING:
            raise DeviceError("The input is clipped at a level of -20 dBov. Lower the card's gain.")
        output = place(take.recorded, rate, take.positions, take.stamps_s, duration_s)
        if take.overruns or output.gaps:
            raise RigError("The sound card lost audio. Raise latency_ms in the bench file, or quieten the host.")
        latencies_ms.append(1000 * found.delay_samples / rate)
        unreported_ms.append(latencies_ms[-1] - 1000 * take.reported_loop_s)
        gains_db.append(found.gain_db)
    assert output.played
    return Calibration(
        date=datetime.now(UTC).date().isoformat(),
        wiring=wiring(settings),
        latency_ms=round(float(np.median(latencies_ms)), 4),
        spread_ms=round(float(np.ptp(latencies_ms)), 4),
        unreported_ms=round(max(min(unreported_ms), 0), 4),
        gain_db=round(float(np.median(gains_db)), 3) + 0.0,
        clock_ppm=round(1e6 * (rate / output.played.sample_rate - 1), 2),
    )
