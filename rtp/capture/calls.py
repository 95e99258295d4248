"""Groups a capture's streams into calls: by SIP where the capture has it, and else by addresses, ports and time."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..sdp import VIDEO_CLOCK_RATE
from .dialogs import Role, SeenDialog, find_dialogs
from .reader import Capture, Endpoint
from .statistics import StreamStatistics

# Media may begin a little before the SDP that announces it is seen, and go on a little after the BYE.
_LEEWAY_S = 2.0
_LONGEST_SILENCE_S = 30.0
_TOGETHER_S, _HANDING_OVER_S = 5.0, 1.0
_NEIGHBOURS = 16


@dataclass(frozen=True)
class MediaPath:
    """One direction of a call: all that one address sent to another."""

    source: Endpoint
    destination: Endpoint
    speaker: Role | None
    """None in a call with no SIP."""
    is_video: bool
    streams: tuple[int, ...]
    """Their places in the list of all streams."""
    start_s: float
    end_s: float

    def is_reverse_of(self, other: "MediaPath") -> bool:
        is_between_the_same = (self.source[0], self.destination[0]) == (other.destination[0], other.source[0])
        return self is not other and self.is_video == other.is_video and is_between_the_same


@dataclass(frozen=True)
class CapturedCall:
    """Times count from the start of the capture. A call that was answered may have no paths."""

    dialog: SeenDialog | None
    paths: tuple[MediaPath, ...]
    start_s: float
    end_s: float
    answered_s: float | None = None
    ended_s: float | None = None
    """When the BYE came. This and the answer's time are None unless the capture has that SIP."""


class _Member(NamedTuple):
    """A stream, as far as grouping needs it."""

    number: int
    source: Endpoint
    destination: Endpoint
    start_s: float
    end_s: float
    is_video: bool


def find_calls(capture: Capture, streams: Sequence[StreamStatistics]) -> list[CapturedCall]:
    """The calls in the order of their starts. Each stream is in exactly one."""
    dialogs = find_dialogs(capture.sip)
    announcers = defaultdict(list)
    for place, dialog in enumerate(dialogs):
        for endpoint in dialog.announced:
            announcers[endpoint].append(place)
    by_dialog: dict[int | None, list[_Member]] = defaultdict(list)
    in_use: set[int] = set()
    for member in sorted(map(_member, range(len(streams)), streams), key=lambda member: member.start_s):
        places = {*announcers.get(member.source, ()), *announcers.get(member.destination, ())}
        fitting = [place for place in places if _is_during(member, dialogs[place], capture.first_ns)]
        in_use.update(fitting)
        best = max(fitting, key=lambda place: (_fit(member, dialogs[place], capture.first_ns), place), default=None)
        by_dialog[best].append(member)

    calls = [_call(None, members) for members in _without_sip(by_dialog.pop(None, []))]
    for place, dialog in enumerate(dialogs):
        if place in by_dialog:
            answered_s, ended_s = (ns and (ns - capture.first_ns) / 1e9 for ns in (dialog.answered_ns, dialog.ended_ns))
            calls.append(replace(_call(dialog, by_dialog[place]), answered_s=answered_s, ended_s=ended_s))
        elif dialog.answered_ns and place not in in_use:  # a server may pass one call's SDP on under another Call-ID
            times_s = ((ns - capture.first_ns) / 1e9 for ns in (dialog.answered_ns, dialog.ended_ns or capture.last_ns))
            calls.append(CapturedCall(dialog, (), *times_s))
    return sorted(calls, key=lambda call: call.start_s)


def _member(number: int, stream: StreamStatistics) -> _Member:
    ends = (stream.src_address, stream.src_port), (stream.dst_address, stream.dst_port)
    end_s = stream.start_s + stream.duration_s
    return _Member(number, *ends, stream.start_s, end_s, stream.clock_rate == VIDEO_CLOCK_RATE)


def _is_during(member: _Member, dialog: SeenDialog, first_ns: int) -> bool:
    is_over = dialog.ended_ns is not None and (dialog.ended_ns - first_ns) / 1e9 + _LEEWAY_S < member.start_s
    return not is_over and (dialog.began_ns - first_ns) / 1e9 <= member.end_s + _LEEWAY_S


def _fit(member: _Member, dialog: SeenDialog, first_ns: int) -> tuple[bool, int, float]:
    """Ports are used again, so of the calls that name the stream's ends, the last to begin before it fits best."""
    lead_s = member.start_s - (dialog.began_ns - first_ns) / 1e9
    return lead_s >= 0, (member.source in dialog.announced) + (member.destination in dialog.announced), -abs(lead_s)


def _grouped(members: Iterable[_Member], keys: Iterable[Hashable]) -> list[list[_Member]]:
    groups = defaultdict(list)
    for member, key in zip(members, keys, strict=True):
        groups[key].append(member)
    return list(groups.values())


def _without_sip(members: list[_Member]) -> list[list[_Member]]:
    """Takes the streams in the order of their starts. A call is between two addresses."""
    calls = []
    for between in _grouped(members, (frozenset((each.source[0], each.destination[0])) for each in members)):
        flows: list[list[_Member]] = []
        for flow in sorted(_flows(between), key=lambda flow: flow[0].start_s):
            if earlier := next((each for each in reversed(flows[-_NEIGHBOURS:]) if _belongs(flow, each)), None):
                earlier += flow
            else:
                flows.append(flow)
        calls += flows
    return calls


def _flows(members: list[_Member]) -> list[list[_Member]]:
    """The streams between each two ports, in both directions, split where nothing was sent for long."""
    flows: list[list[_Member]] = []
    for same_ports in _grouped(members, (frozenset((each.source, each.destination)) for each in members)):
        end_s = -float("inf")
        for member in same_ports:
            if member.start_s > end_s + _LONGEST_SILENCE_S:
                flows.append([])
            flows[-1].append(member)
            end_s = max(end_s, member.end_s)
    return flows


def _belongs(flow: list[_Member], earlier: list[_Member]) -> bool:
    """Whether a flow takes over from an earlier one on one port, or is its way back on other ports."""
    first, known = flow[0], earlier[0]
    end_s = max(member.end_s for member in earlier)
    ports = {end for member in earlier for end in (member.source, member.destination)}
    shares_a_port = first.source in ports or first.destination in ports
    for member in earlier[-_NEIGHBOURS:]:
        is_next = (
            member.start_s + _HANDING_OVER_S < first.start_s and abs(first.start_s - member.end_s) < _HANDING_OVER_S
        )
        if is_next and (first.source == member.source or first.destination == member.destination):
            return True
    if any(len({member.source for member in each}) > 1 for each in (flow, earlier)) or first.start_s > end_s:
        return False
    if known.source[0] == known.destination[0]:  # within one host, only the ports show the direction
        return first.source == known.destination or first.destination == known.source
    return first.source[0] == known.destination[0] and (shares_a_port or first.start_s - known.start_s < _TOGETHER_S)


def _call(dialog: SeenDialog | None, members: list[_Member]) -> CapturedCall:
    def speaker(member: _Member) -> Role | None:
        if dialog is None:
            return None
        listener = dialog.announced.get(member.destination)
        return listener.other if listener else dialog.announced[member.source]

    def key(member: _Member) -> Hashable:
        is_within_a_host = dialog is None and member.source[0] == member.destination[0]
        way = member.destination if is_within_a_host else (member.source[0], member.destination[0])
        return way, speaker(member), member.is_video

    paths = []
    for group in _grouped(members, map(key, members)):
        first, numbers = group[0], tuple(member.number for member in group)
        span_s = first.start_s, max(member.end_s for member in group)
        paths.append(MediaPath(first.source, first.destination, speaker(first), first.is_video, numbers, *span_s))
    return CapturedCall(dialog, tuple(paths), min(path.start_s for path in paths), max(path.end_s for path in paths))
