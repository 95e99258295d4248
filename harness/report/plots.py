"""Offline pages that plot a profile, a capture's streams, or a value across runs."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...profiles import Profile
from ...profiles.profile import FRAME_MS, LOST, FloatArray
from ...rtp.capture.statistics import StreamStatistics
from ...rtp.capture.streams import Stream
from ...scenarios.quantities import QUANTITIES
from ..errors import InputError
from ..files import write_atomically
from .page import listed, render_page
from .stream_facts import HEADINGS, remarks, row, title

_MOST_POINTS = 30_000
_MOST_STREAMS = 24
_CASE = ("test", "condition", "path", "device", "codec", "scorer")


def network_chart(
    times_s: FloatArray, delays_ms: FloatArray, lost_s: FloatArray, axis: str, most_points: int = _MOST_POINTS
) -> dict[str, Any]:
    """Each packet's delay, and the losses.

    A long series keeps the least and the greatest delay of each group of packets, so that no peak is missed.
    """
    group = math.ceil(2 * len(times_s) / most_points)
    if group > 2:
        groups = np.pad(delays_ms, (0, -len(delays_ms) % group), "edge").reshape(-1, group)
        kept = np.unique(group * np.arange(len(groups)) + [groups.argmin(axis=1), groups.argmax(axis=1)])
        times_s, delays_ms = times_s[kept], delays_ms[kept]
    lost_s = lost_s[:: 1 + len(lost_s) // most_points]
    return {
        "kind": "network",
        "axis": axis,
        "packet_s": listed(times_s, 2),
        "packet_ms": listed(delays_ms, 2),
        "lost_s": listed(lost_s, 2),
    }


def check_page_name(path: Path, what: str) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: the {what} is a web page, so give a name that ends in .html.")


def _write(path: Path, name: str, sections: list[dict[str, Any]], table: Sequence[Sequence[str]] = ()) -> None:
    check_page_name(path, "plot")
    charts = [section["chart"] for section in sections]
    write_atomically(path, render_page("plot.html", title=name, table=table, sections=sections, charts=charts))


def write_profile_plot(path: Path, profile: Profile, facts: Sequence[str]) -> None:
    """Plots a profile's delays and losses, with `facts` below."""
    times_s = np.arange(len(profile)) * FRAME_MS / 1000
    lost = profile.delays_ms == LOST
    chart = network_chart(times_s[~lost], profile.delays_ms[~lost], times_s[lost], "Delay, ms")
    _write(path, profile.name, [{"title": profile.description, "facts": facts, "chart": chart}])


def write_capture_plot(path: Path, name: str, streams: Sequence[tuple[Stream, StreamStatistics]]) -> None:
    """Lists a capture's streams, and plots the delays and losses of those with the most packets."""
    sections = []
    for stream, figures in sorted(streams, key=lambda entry: -entry[1].packets)[:_MOST_STREAMS]:
        chart = None
        if line := stream.timeline:
            delays_ms = 1000 * (line.arrivals_s - line.media_s)
            lost_s = (line.media_s + line.durations_s)[line.missing_after > 0]
            delays_ms -= delays_ms.min()
            chart = network_chart(line.media_s, delays_ms, lost_s, "Delay above the fastest packet, ms")
        sections.append({"title": title(figures), "facts": remarks(figures), "chart": chart})
    _write(path, name, sections, [HEADINGS, *(row(figures) for _, figures in streams)])


def write_trend_plot(path: Path, name: str, points: Sequence[dict[str, Any]]) -> None:
    """Plots a value across runs, with a line for each case. Another speech or scorer starts another line."""
    runs = {point["folder"]: (point["label"] or point["started"])[:40] for point in points}
    varying = [key for key in _CASE if len({point[key] for point in points}) > 1]
    speeches = list(dict.fromkeys(point["speech"] for point in points))
    lines: dict[str, dict[str, float | None]] = {}
    for point in points:
        words = [point[key] for key in varying]
        if len(speeches) > 1:
            words.append(f"speech {speeches.index(point['speech']) + 1}")
        lines.setdefault(", ".join(filter(None, words)) or name, {})[point["folder"]] = point["value"]
    series = [(words, list(map(values.get, runs))) for words, values in lines.items()]
    quantity = QUANTITIES[name]
    axis = f"{quantity.title}, {quantity.unit}"
    chart = {"kind": "trend", "runs": list(runs.values()), "series": series, "axis": axis}
    _write(path, f"{quantity.title} across runs", [{"title": name, "facts": [quantity.method], "chart": chart}])
