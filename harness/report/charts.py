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
from .summary import grouped

_DISTORTION_STEPS = 4
_VARYING = ("Time, s", "Call")
"""The titles of the x axes along which a value varies over time or over calls."""


def jitter_chart(result: Result, recording: Recording) -> dict[str, Any]:
    """A long call's packets, playout and scores. Times count from the speech, delays from the compensation value."""
    assert result.curves
    log, call = recording.packets, recording.call
    sentences = round(call.marks["sentences"])
    times_s = log.frames * FRAME_S - call.profile_start_s
    inside = (times_s > -FRAME_S / 2) & (times_s < sentences * WINDOW_S)
    lost = np.isnan(log.planned_s)
    delays_ms = 1000 * (log.actual_s - log.offered_s) - call.profile.compensation_ms
    track_ms = result.curves.delays_ms
    if recording.rig.is_start_unknown:  # only its changes are known
        track_ms = track_ms - np.nanmin(track_ms, initial=np.inf)
    return {
        "kind": "jitter",
        "is_start_unknown": recording.rig.is_start_unknown,
        "packet_s": listed(times_s[inside & ~lost], 2),
        "packet_ms": listed(delays_ms[inside & ~lost], 1),
        "lost_s": listed(times_s[inside & lost], 2),
        "step_s": STEP_S,
        "track_ms": listed(track_ms, 1),
        "distortion_step_s": STEP_S * _DISTORTION_STEPS,
        "distortion": listed(result.curves.distortion.reshape(-1, _DISTORTION_STEPS).mean(axis=1), 2),
        "window_s": WINDOW_S,
        "first_counted": converged(sentences).start,
        "sentence_ms": result.values["sentence_delays_ms"],
        "reported_ms": result.values.get("reported_sentence_delays_ms") or result.values.get("reported_delays_ms"),
        "pair_scores": result.values["pair_scores"],
        "pair_losses": result.values["pair_quality_losses"],
        "events": [[event.kind, event.time_s + event.duration_ms / 2000] for event in result.events],
    }


def skew_chart(result: Result) -> dict[str, Any] | None:
    """Each sentence's delay in either direction. None if the result is not of the skew test."""
    lines = {way: result.values.get(f"{way}_sentence_delays_ms") for way in ("send", "receive")}
    lines = {way: delays_ms for way, delays_ms in lines.items() if delays_ms}
    return {"kind": "skew", "window_s": WINDOW_S, "lines": lines} if lines else None


def _panel(plot: Plot, name: str = "measured") -> dict[str, Any]:
    """One graph of a chart of curves. `name` stands for its main curve in the legend."""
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
    """A graph for each of the result's plots. None if it has none."""
    return {"kind": "curves", "panels": list(map(_panel, result.plots))} if result.plots else None


def both_ways_charts(results: Sequence[Result]) -> dict[tuple[str, ...], dict[str, Any]]:
    """Variation over time or over calls, with both directions in one graph (TS 103 189 7.3).

    The charts are keyed by test, condition, device and codec.
    """
    one_way = [result for result in results if " to " in result.path]
    charts = {}
    for key, group in grouped(one_way, "test", "condition", "device", "codec").items():
        if len(group) == 2:
            first, second = group
            back = {plot.y_title: (second.path, plot.x, plot.y) for plot in second.plots if plot.x_title in _VARYING}
            if plots := [replace(plot, others=(back[plot.y_title],)) for plot in first.plots if plot.y_title in back]:
                charts[key] = {"kind": "curves", "panels": [_panel(plot, first.path) for plot in plots]}
    return charts
