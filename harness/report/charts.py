"""The data behind the report's charts. `report.js` draws them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...analysis.alignment import STEP_S
from ...analysis.delay import WINDOW_S
from ...rtp.codecs import FRAME_S
from ...scenarios import Result
from ...scenarios.bench import Recording
from ...scenarios.jitter.delays import converged
from ...scenarios.results import Plot
from .page import listed

_DISTORTION_STEPS = 4
_VARYING = ("Time, s", "Call")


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
        "reported_ms": values.get("reported_delays_ms"),
        "pair_scores": values["pair_scores"],
        "pair_losses": values["pair_quality_losses"],
        "events": [[event.kind, event.time_s + event.duration_ms / 2000] for event in result.events],
    }


def skew_chart(result: Result) -> dict[str, Any] | None:
    lines = {way: result.values.get(f"{way}_sentence_delays_ms") for way in ("send", "receive")}
    lines = {way: delays_ms for way, delays_ms in lines.items() if delays_ms}
    return {"kind": "skew", "window_s": WINDOW_S, "lines": lines} if lines else None


def _panel(plot: Plot, name: str = "measured") -> dict[str, Any]:
    lines = {"y": plot.y, "lower": plot.lower, "upper": plot.upper}
    return {
        "name": name,
        "x_title": plot.x_title,
        "y_title": plot.y_title,
        "is_log": plot.is_spectrum,
        "labels": plot.labels,
        "x": listed(plot.x, 4),
        **{key: None if line is None else listed(line, 3) for key, line in lines.items()},
        "others": [{"name": other, "x": listed(x, 4), "y": listed(y, 3)} for other, x, y in plot.others],
    }


def curve_chart(result: Result) -> dict[str, Any] | None:
    return {"kind": "curves", "panels": list(map(_panel, result.plots))} if result.plots else None


def both_ways_charts(results: Sequence[Result]) -> dict[tuple[str, ...], dict[str, Any]]:
    """Variation over time or over calls, with both directions in one graph (TS 103 189 7.3). By test and condition."""
    groups: dict[tuple[str, ...], list[Result]] = {}
    for result in (result for result in results if " to " in result.path):
        groups.setdefault((result.test, result.condition, result.device, result.codec), []).append(result)
    charts: dict[tuple[str, ...], dict[str, Any]] = {}
    for key, (first, second) in (group for group in groups.items() if len(group[1]) == 2):
        back = {plot.y_title: (second.path, plot.x, plot.y) for plot in second.plots if plot.x_title in _VARYING}
        plots = [replace(plot, others=(back[plot.y_title],)) for plot in first.plots if plot.y_title in back]
        charts |= {key: {"kind": "curves", "panels": [_panel(plot, first.path) for plot in plots]}} if plots else {}
    return charts
