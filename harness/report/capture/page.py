"""The page of `voipbench pcap --report`. `capture/page.js` draws its charts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ....rtp.capture.model.discontinuities import Break, Discontinuity
from ....rtp.capture.sent import SentPackets
from ....rtp.capture.statistics import StreamStatistics
from ...call.captured.outcome import HeardPackets
from ...files import write_atomically
from ..page import listed, render_page
from ..plots import network_chart
from ..stream_facts import HEADINGS, remarks, row, title
from .diagnosis import Diagnosis
from .excerpts import AudioExcerpt
from .rating import EModelScore
from .study import StreamStudy, cause_in_words, device_sentence, e_model_sentence, worst_glitches
from .summary import CallState, CallSummary, direction_name, overview

_MOST_TOLD_CALLS, _MOST_ROWS, _MOST_EVENTS = 10, 300, 200
_MOST_POINTS, _MOST_DEVICE_POINTS = 10_000, 2000
_CONTEXT_S = 1.0
_BADGES = {
    CallState.FAULTY: "fail",
    CallState.ONE_WAY: "invalid",
    CallState.NO_AUDIO: "invalid",
    CallState.NOT_JUDGED: "",
    CallState.MINOR_FAULTS: "missed",
    CallState.CLEAN: "pass",
}


@dataclass(frozen=True)
class _Clip:
    """An excerpt with its number on the page."""

    number: int
    excerpt: AudioExcerpt


def stream_chart(
    sent: SentPackets, figures: StreamStatistics, score: EModelScore, hearing: HeardPackets | None
) -> dict[str, Any]:
    times_s, came = sent.starts_s + sent.offset_s, ~sent.is_lost
    excess_ms = 1000 * (sent.delays_s - sent.floors_s)
    axis = "Delay above the fastest packet, ms"
    chart = network_chart(times_s[came], excess_ms[came], times_s[~came], axis, _MOST_POINTS)
    chart["undecided_s"] = (
        listed(np.array([f(times_s[sent.is_undecided]) for f in (np.min, np.max)]), 2)
        if sent.is_undecided.any()
        else []
    )
    chart["breaks"] = [
        {"kind": each.kind, "cause": each.cause, "time_s": each.time_s, "length_s": _length_s(each), "text": each.text}
        for each in _worst_breaks(figures)
    ]
    chart["intervals"] = [[span.time_s, span.duration_s, span.mos, span.r, span.band] for span in score.intervals]
    if hearing and hearing.delays_s is not None:
        size = max(len(times_s) // _MOST_DEVICE_POINTS, 5)
        blocks = np.pad(hearing.delays_s, (0, -len(times_s) % size), constant_values=np.nan).reshape(-1, size)
        chart["device_s"] = listed(times_s[::size], 2)
        chart["device_ms"] = listed(1000 * np.fmax.reduce(blocks, axis=1), 1)
        worst = worst_glitches(hearing.playout)[:_MOST_DEVICE_POINTS]
        chart["events"] = [[glitch.kind, round(glitch.time_s + glitch.duration_ms / 2000, 2)] for glitch in worst]
    return chart


def _length_s(discontinuity: Discontinuity) -> float:
    """How long it lasted. The size of a jump or of a step in the delay is no such time."""
    is_a_size = discontinuity.kind is Break.UNDECIDED or (
        discontinuity.kind is Break.TIMESTAMP_JUMP and not discontinuity.packets
    )
    return 0.0 if is_a_size else discontinuity.duration_s


def _worst_breaks(figures: StreamStatistics) -> list[Discontinuity]:
    """In the order of time. Pauses are the first to be left out."""
    worst = sorted(figures.discontinuities, key=lambda each: (each.kind is Break.PAUSE, -each.duration_s))
    return sorted(worst[:_MOST_EVENTS], key=lambda each: each.time_s)


def write_capture_report(
    path: Path,
    name: str,
    diagnosis: Diagnosis,
    summaries: Sequence[CallSummary],
    studies: Mapping[int, StreamStudy],
    alerts: Sequence[str],
) -> None:
    """`summaries` and `studies` have the worst first. `alerts` stand at the top."""
    directions = {at: direction_name(call, way) for call in diagnosis.calls for way in call.paths for at in way.streams}
    clips: list[_Clip] = []
    sections = [
        _section(diagnosis.figures[at], directions[at], study, clips)
        for at, study in studies.items()
        if study.has_section
    ]
    rows = [
        {"direction": directions[at], "cells": row(diagnosis.figures[at]), "study": study}
        for at, study in list(studies.items())[:_MOST_ROWS]
    ]
    page = render_page(
        "capture/page.html",
        title=name,
        alerts=alerts,
        overview=overview(summaries) if len(summaries) > 1 else "",
        told_calls=summaries[:_MOST_TOLD_CALLS],
        listed_calls=summaries[_MOST_TOLD_CALLS:][:_MOST_ROWS],
        calls_left_out=max(len(summaries) - _MOST_TOLD_CALLS - _MOST_ROWS, 0),
        badges=_BADGES,
        most_events=_MOST_EVENTS,
        headings=HEADINGS,
        rows=rows,
        stream_count=len(studies),
        sections=sections,
        charts=[section["study"].chart for section in sections],
    )
    write_atomically(path, page)


def _section(figures: StreamStatistics, direction: str, study: StreamStudy, clips: list[_Clip]) -> dict[str, Any]:
    """Adds the stream's audio to `clips`."""
    arrived = [_Clip(len(clips) + place, each) for place, each in enumerate(study.arrived)]
    played = [_Clip(len(clips) + len(arrived) + place, each) for place, each in enumerate(study.played)]
    clips += arrived + played
    glitches = [
        {
            "glitch": glitch,
            "cause": cause_in_words(glitch),
            "played": _place(played, glitch.played_s, glitch.length_ms / 1000),
            "arrived": _place(arrived, glitch.time_s, glitch.length_ms / 1000),
        }
        for glitch in (worst_glitches(study.device)[:_MOST_EVENTS] if study.device else [])
    ]
    return {
        "direction": direction,
        "title": f"{title(figures)} · {figures.codec}",
        "study": study,
        "facts": remarks(figures),
        "breaks": [(each, _length_s(each)) for each in _worst_breaks(figures)],
        "break_count": len(figures.discontinuities),
        "glitches": glitches,
        "on_the_device": device_sentence(study.device) if study.device else "",
        "on_the_e_model": e_model_sentence(study.e_model),
        "arrived": arrived,
        "played": played,
    }


def _place(clips: Sequence[_Clip], time_s: float, length_s: float) -> dict[str, float] | None:
    """What a button needs to play that place."""
    for clip in clips:
        if clip.excerpt.from_s <= time_s <= clip.excerpt.to_s:
            at_s = time_s - clip.excerpt.from_s
            from_s, to_s = max(at_s - _CONTEXT_S, 0), at_s + length_s + _CONTEXT_S
            return {"clip": clip.number, "from": round(from_s, 2), "to": round(to_s, 2)}
    return None
