"""The data behind the report's charts. `report.js` draws them."""

from typing import Any

import numpy as np

from ...analysis.alignment import STEP_S
from ...analysis.delay import WINDOW_S
from ...rtp.codecs import FRAME_S
from ...scenarios import Result
from ...scenarios.bench import Recording
from ...scenarios.jitter.delays import converged
from .page import listed

_DISTORTION_STEPS = 4


def jitter_chart(result: Result, recording: Recording) -> dict[str, Any]:
    """Times count from the start of the speech, and delays from the compensation value."""
    assert result.curves
    log, call, values = recording.packets, recording.call, result.values
    sentences = round(call.marks["sentences"])
    times_s = log.frames * FRAME_S - call.profile_start_s
    inside = (times_s > -FRAME_S / 2) & (times_s < sentences * WINDOW_S)
    lost = np.isnan(log.planned_s)
    delays_ms = 1000 * (log.actual_s - log.offered_s) - call.profile.compensation_ms
    return {
        "kind": "jitter",
        "packet_s": listed(times_s[inside & ~lost], 2),
        "packet_ms": listed(delays_ms[inside & ~lost], 1),
        "lost_s": listed(times_s[inside & lost], 2),
        "step_s": STEP_S,
        "track_ms": listed(result.curves.delays_ms, 1),
        "distortion_step_s": STEP_S * _DISTORTION_STEPS,
        "distortion": listed(result.curves.distortion.reshape(-1, _DISTORTION_STEPS).mean(axis=1), 2),
        "window_s": WINDOW_S,
        "first_counted": converged(sentences).start,
        "sentence_ms": values["sentence_delays_ms"],
        "pair_scores": values["pair_scores"],
        "pair_losses": values["pair_quality_losses"],
        "events": [[event.kind, event.time_s + event.duration_ms / 2000] for event in result.events],
    }


def skew_chart(result: Result) -> dict[str, Any] | None:
    lines = {way: result.values.get(f"{way}_sentence_delays_ms") for way in ("send", "receive")}
    lines = {way: delays_ms for way, delays_ms in lines.items() if delays_ms}
    return {"kind": "skew", "window_s": WINDOW_S, "lines": lines} if lines else None
