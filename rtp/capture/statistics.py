"""The figures of a captured stream."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from .digits import TelephoneEvent, telephone_events
from .drift import DelayStep, Drift, Floats, find_drift
from .formats import COMFORT_NOISE, EVENTS, KEEPALIVE
from .model.discontinuities import Break, Cause, Discontinuity
from .model.timeline import Timeline
from .reader import Endpoint
from .streams import Stream

_JITTER_BLOCK = 128
_HANDING_OVER_S = 0.5


@dataclass(frozen=True)
class CodecChange:
    time_s: float
    codec: str


@dataclass(frozen=True)
class StreamStatistics:
    """`start_s` counts from the start of the capture, and the other times from the stream's first packet."""

    ssrc: int
    src_address: str
    src_port: int
    dst_address: str
    dst_port: int
    start_s: float
    duration_s: float
    codec: str
    clock_rate: int | None
    payload_types: dict[str, str]
    encrypted: bool
    packets: int
    lost: int
    loss_percent: float
    longest_loss_burst: int
    reordered: int
    duplicates: int
    capture_copies: int
    mean_jitter_ms: float | None
    max_jitter_ms: float | None
    pauses: int
    pause_s: float
    comfort_noise_packets: int
    digits: str
    telephone_events: list[TelephoneEvent]
    codec_changes: list[CodecChange]
    follows_ssrc: int | None
    """The source that this one took over from, between the same addresses and ports."""
    skew_ppm: float | None
    skew_error_ppm: float | None
    delay_steps: list[DelayStep]
    discontinuities: list[Discontinuity]
    reasons: dict[str, str]
    notes: list[str]


def drift_of(timeline: Timeline) -> Drift:
    if not timeline.keeps_time:
        return Drift(None, None, (), "the sender's pace follows no clock")
    times_s = np.maximum.accumulate(timeline.media_s)
    return find_drift(times_s, timeline.arrivals_s - timeline.media_s, timeline.bridges_s)


def measure_streams(streams: Iterable[Stream], first_ns: int) -> list[StreamStatistics]:
    measured = []
    latest: dict[tuple[Endpoint, Endpoint], StreamStatistics] = {}
    for stream in streams:
        measured.append(_measure(stream, first_ns, latest.get((stream.source, stream.destination))))
        latest[stream.source, stream.destination] = measured[-1]
    return measured


def _measure(stream: Stream, first_ns: int, previous: StreamStatistics | None) -> StreamStatistics:
    rows, timeline = stream.rows, stream.timeline
    began_ns, expected = int(rows["time_ns"].min()), int(stream.sequences[-1]) + 1
    start_s, times_s = (began_ns - first_ns) / 1e9, (rows["time_ns"] - began_ns) / 1e9
    longest_burst = int(np.diff(stream.sequences).max(initial=1)) - 1
    no_clock = "the stream has no sound or picture with a known clock rate"
    jitter_ms = _jitter_ms(timeline) if timeline else np.empty(0)
    drift = drift_of(timeline) if timeline else Drift(None, None, (), no_clock)
    reasons = {} if jitter_ms.size else dict.fromkeys(("mean_jitter_ms", "max_jitter_ms"), no_clock)
    pauses_s = timeline.pauses_s if timeline else np.empty(0)
    events, event_notes = telephone_events(stream, times_s)
    codecs = _codecs(stream, times_s)
    takes_over = previous is not None and previous.start_s + previous.duration_s < start_s + _HANDING_OVER_S
    return StreamStatistics(
        stream.ssrc,
        *stream.source,
        *stream.destination,
        start_s=round(start_s, 6),
        duration_s=round(float(times_s.max()), 6),
        codec=codecs[0].codec,
        clock_rate=stream.clock_rate or None,
        payload_types={str(number): known.name for number, known in stream.identity.formats.items()},
        encrypted=stream.identity.is_encrypted,
        packets=len(rows),
        lost=expected - len(rows),
        loss_percent=round(100 * (expected - len(rows)) / expected, 4),
        longest_loss_burst=longest_burst,
        reordered=stream.reordered,
        duplicates=stream.duplicates,
        capture_copies=stream.capture_copies,
        mean_jitter_ms=round(float(jitter_ms.mean()), 4) if jitter_ms.size else None,
        max_jitter_ms=round(float(jitter_ms.max()), 4) if jitter_ms.size else None,
        pauses=len(pauses_s),
        pause_s=round(float(pauses_s.sum()), 3),
        comfort_noise_packets=int(timeline.is_silence.sum()) if timeline else 0,
        digits="".join(event.digit or "" for event in events),
        telephone_events=events,
        codec_changes=codecs[1:],
        follows_ssrc=previous.ssrc if previous and takes_over else None,
        skew_ppm=None if drift.skew_ppm is None else round(drift.skew_ppm, 2) + 0.0,
        skew_error_ppm=None if drift.error_ppm is None else round(drift.error_ppm, 2),
        delay_steps=list(drift.steps),
        discontinuities=[*_taking_over(previous if takes_over else None, start_s), *stream.discontinuities],
        reasons=reasons | ({"skew_ppm": drift.reason} if drift.reason else {}),
        notes=stream.notes + event_notes,
    )


def _taking_over(previous: StreamStatistics | None, start_s: float) -> list[Discontinuity]:
    if previous is None or previous.start_s > start_s - _HANDING_OVER_S:  # two that begin together are side by side
        return []
    return [
        Discontinuity(
            0.0, Break.SOURCE_CHANGE, Cause.SENDER, 0.0, 0, f"It takes over from source 0x{previous.ssrc:08X}."
        )
    ]


def _jitter_ms(timeline: Timeline) -> Floats:
    """RFC 3550's estimate after each packet but the first, in the order of arrival."""
    order = np.argsort(timeline.arrivals_s, kind="stable")
    changes_ms = 1000 * np.abs(np.diff((timeline.arrivals_s - timeline.media_s)[order]))
    # The estimate is a one-pole filter. Within a short block that is a weighted running sum, plus what is carried in.
    decay = (15 / 16) ** np.arange(1, _JITTER_BLOCK + 1)
    blocks = np.pad(changes_ms, (0, -len(changes_ms) % _JITTER_BLOCK)).reshape(-1, _JITTER_BLOCK)
    within = np.cumsum(blocks / 16 / decay, axis=1) * decay
    carried = list(accumulate(within[:, -1].tolist(), lambda before, end: before * decay[-1] + end, initial=0.0))
    return (within + np.outer(carried[:-1], decay)).ravel()[: len(changes_ms)]


def _codecs(stream: Stream, times_s: Floats) -> list[CodecChange]:
    """The first codec and each change. Events and comfort noise are not codecs, unless the stream has no other."""
    types = stream.rows["type"].astype(int)
    chosen = np.flatnonzero(~np.isin(types, stream.identity.types_named(EVENTS, COMFORT_NOISE, KEEPALIVE)))
    changes = chosen[np.diff(types[chosen], prepend=-1) != 0].tolist() or [0]
    return [CodecChange(round(float(times_s[row]), 3), stream.identity.formats[types[row]].name) for row in changes]
