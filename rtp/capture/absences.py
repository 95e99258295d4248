"""The audio that a call should have and lacks, which no single stream shows."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from .calls import CapturedCall, MediaPath
from .model.discontinuities import Break
from .reader import Endpoint
from .statistics import StreamStatistics

LONGEST_ABSENCE_S = 5.0

_Span = tuple[float, float]


class Absence(NamedTuple):
    """A time with no stream. Times count from the start of the capture."""

    path: MediaPath | None
    """None if no direction has one."""
    from_s: float
    length_s: float


def absences(call: CapturedCall, streams: Sequence[StreamStatistics]) -> Iterator[Absence]:
    """The longest in each direction before its last stream, and the longest in all of them at once."""
    by_speaker = defaultdict(list)
    for path in call.paths:
        if not path.is_video:
            by_speaker[path.speaker or path.source].append(path)
    spans = {
        speaker: [(streams[at].start_s, streams[at].start_s + streams[at].duration_s) for at in _numbers(paths)]
        for speaker, paths in by_speaker.items()
    }
    if not spans:
        return
    every = [span for own in spans.values() for span in own]
    shared = _holes(every, call.answered_s, call.ended_s if call.answered_s is not None else None)
    yield from _longest(None, shared)
    for speaker, own in spans.items():
        holes = _holes(own, call.answered_s, None)
        yield from _longest(by_speaker[speaker][0], [hole for hole in holes if _beyond(hole, shared)])


def stray_destination(call: CapturedCall, path: MediaPath, streams: Sequence[StreamStatistics]) -> Endpoint | None:
    """Where a party's audio goes, if that is neither where the other asked for it nor where the other sends from."""
    if not (call.dialog and path.speaker) or path.is_video:
        return None
    asked = {end for end, role in call.dialog.announced.items() if role is path.speaker.other}
    answers = _numbers(other for other in call.paths if other.speaker is path.speaker.other)
    sources = {(streams[at].src_address, streams[at].src_port) for at in answers}
    # Only a party that sends from the port that it asked for is known to be seen with no NAT or relay between.
    is_seen_directly = any(address == path.destination[0] for address, _ in asked & sources)
    own = _numbers(other for other in call.paths if other.speaker is path.speaker)
    destinations = {(streams[at].dst_address, streams[at].dst_port) for at in own}
    has_moved = any(each.kind is Break.ADDRESS_CHANGE for at in own for each in streams[at].discontinuities)
    return path.destination if is_seen_directly and not destinations & (asked | sources) and not has_moved else None


def _numbers(paths: Iterable[MediaPath]) -> list[int]:
    return [at for path in paths for at in path.streams]


def _holes(spans: list[_Span], from_s: float | None, to_s: float | None) -> list[_Span]:
    """What the spans leave open. With no `from_s` or `to_s`, the spans' own ends are the limits."""
    holes = []
    reached_s = min(spans)[0] if from_s is None else from_s
    for start_s, end_s in sorted(spans if to_s is None else [*spans, (to_s, float("inf"))]):
        if start_s - reached_s > LONGEST_ABSENCE_S:
            holes.append((reached_s, start_s))
        reached_s = max(reached_s, end_s)
    return holes


def _beyond(hole: _Span, shared: list[_Span]) -> bool:
    """Whether another direction goes on for long enough within a hole."""
    overlap_s = sum(max(min(hole[1], end_s) - max(hole[0], start_s), 0) for start_s, end_s in shared)
    return hole[1] - hole[0] - overlap_s > LONGEST_ABSENCE_S


def _longest(path: MediaPath | None, holes: list[_Span]) -> Iterator[Absence]:
    if holes:
        from_s, to_s = max(holes, key=lambda hole: hole[1] - hole[0])
        yield Absence(path, round(from_s, 3), round(to_s - from_s, 3))
