"""Each call in a few plain sentences: what went wrong, when, in which direction, and whose fault it was."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

from ....rtp.capture.absences import LONGEST_ABSENCE_S, absences, stray_destination
from ....rtp.capture.calls import CapturedCall, MediaPath
from ....rtp.capture.dialogs import Role
from ....rtp.capture.model.discontinuities import Break, Cause
from ....rtp.capture.reader import Endpoint
from ....rtp.capture.statistics import StreamStatistics
from ....rtp.sip.uri import bracketed
from .faults import NOTICEABLE_DELAY_MS, Gravity, StreamFault, Trouble, counted

_MOST_SENTENCES = 6
_UNKNOWABLE = {Trouble.UNSEEN, Trouble.UNREADABLE}  # the listener may have heard all, or nothing
_CAUSES = {
    Cause.SENDER: "The fault is the sender's.",
    Cause.NETWORK: "The cause lies in the network, before the point of capture.",
    Cause.UNKNOWN: "The capture does not show whether the sender or the network is to blame.",
}
# One point of capture sees no difference between these and the network's doing.
_NETWORK_UNLESS = {
    Trouble.JITTER: "The cause lies in the network before the point of capture, unless the sender sends unevenly.",
    Trouble.UNREADABLE: "The capture does not show whether the listener could play them.",
    Trouble.LOSS: "The cause lies in the network before the point of capture, unless the capture missed them.",
}


class CallState(StrEnum):
    """From the worst to the best."""

    FAULTY = "faulty"
    ONE_WAY = "one-way"
    NO_AUDIO = "no audio"
    NOT_JUDGED = "not judged"
    MINOR_FAULTS = "minor faults"
    CLEAN = "clean"


_STATES = {
    CallState.NO_AUDIO: "with no audio",
    CallState.ONE_WAY: "with audio in one direction only",
    CallState.MINOR_FAULTS: "with minor faults",
}


@dataclass(frozen=True)
class CallFinding:
    kind: Break | Trouble
    cause: Cause
    gravity: Gravity
    time_s: float | None
    """From the start of the capture."""
    direction: str | None
    ssrc: int | None
    affected_s: float
    text: str


@dataclass(frozen=True)
class CallDirection:
    name: str
    src_address: str
    dst_address: str
    is_video: bool
    ssrcs: list[int]


@dataclass(frozen=True)
class CallSummary:
    """As `--json` has it. Times count from the start of the capture."""

    title: str
    call_id: str | None
    caller: str | None
    callee: str | None
    start_s: float
    duration_s: float
    state: CallState
    sentences: list[str]
    heard: list[str]
    """Sentences on what a device played and on the E-model, if those were asked for."""
    directions: list[CallDirection]
    findings: list[CallFinding]
    """All of them, the worst first. The sentences have only the first few."""

    @property
    def rank(self) -> tuple[int, float]:
        """Sorts the worst call first."""
        return list(CallState).index(self.state), -sum(finding.affected_s for finding in self.findings)


def summarise(
    call: CapturedCall, streams: Sequence[StreamStatistics], faults: Mapping[int, Sequence[StreamFault]]
) -> CallSummary:
    """`faults` has those of each of the call's streams, by its place in `streams`."""
    findings = [*_missing_media(call), *_early_ends(call), *_absences(call, streams), *_strays(call, streams)]
    for path in call.paths:
        name = direction_name(call, path)
        findings += [_finding(fault, streams[at], name) for at in path.streams for fault in faults[at]]
    findings.sort(key=lambda each: (list(Gravity).index(each.gravity), each.kind in _UNKNOWABLE, -each.affected_s))
    unjudged = [path for path in call.paths if not _is_timed(path, streams)]
    state = _state(findings, bool(unjudged))

    sentences = [finding.text for finding in findings[:_MOST_SENTENCES]]
    if len(findings) > _MOST_SENTENCES:
        sentences.append(f"{counted(len(findings) - _MOST_SENTENCES, 'lesser finding')} left out here.")
    blamed = {finding.direction for finding in findings if finding.gravity is not Gravity.HARMLESS}
    if state is CallState.CLEAN:
        sentences.insert(0, f"The call is clean: {_all_is_well(call.paths, streams)}")
    for path in call.paths if state is not CallState.CLEAN else ():
        name = direction_name(call, path)
        if path in unjudged:
            sentences.append(f"{name}: The timing is not judged, since no sound with a known clock rate was sent.")
        elif name not in blamed:
            sentences.append(f"{name} is clean: {_all_is_well([path], streams)}")

    names = call.dialog.names if call.dialog and not call.dialog.is_under_way else {}
    return CallSummary(
        title=_title(call),
        call_id=call.dialog.call_id if call.dialog else None,
        caller=names.get(Role.CALLER),
        callee=names.get(Role.CALLEE),
        start_s=round(call.start_s, 3),
        duration_s=round(call.end_s - call.start_s, 3),
        state=state,
        sentences=sentences,
        heard=[],
        directions=[_direction(call, path, streams) for path in call.paths],
        findings=findings,
    )


def overview(summaries: Sequence[CallSummary]) -> str:
    """How many calls there are in each state."""
    counts = Counter(summary.state for summary in summaries)
    states = [f"{counts[state]:,} {_STATES.get(state, state)}" for state in CallState if counts[state]]
    return f"{counted(len(summaries), 'call')}: {', '.join(states)}."


def direction_name(call: CapturedCall, path: MediaPath) -> str:
    speaker, listener = _parties(call, path)
    return f"{speaker} to {listener}{', video' if path.is_video else ''}"


def _parties(call: CapturedCall, path: MediaPath) -> tuple[str, str]:
    """The names of the path's two ends."""
    if not (call.dialog and path.speaker):
        return _shown(path.source), _shown(path.destination)
    names = call.dialog.names
    if names[Role.CALLER] == names[Role.CALLEE] or not all(names.values()):
        if call.dialog.is_under_way:
            return _shown(path.source), _shown(path.destination)
        names = {role: f"the {role.value}" for role in Role}
    return f"{names[path.speaker]} ({path.source[0]})", f"{names[path.speaker.other]} ({path.destination[0]})"


def _shown(endpoint: Endpoint) -> str:
    return f"{bracketed(endpoint[0])}:{endpoint[1]}"


def _title(call: CapturedCall) -> str:
    if call.dialog:
        link = "and" if call.dialog.is_under_way else "calls"
        return f"{call.dialog.names[Role.CALLER]} {link} {call.dialog.names[Role.CALLEE]}"
    return " and ".join(_parties(call, call.paths[0]))


def _direction(call: CapturedCall, path: MediaPath, streams: Sequence[StreamStatistics]) -> CallDirection:
    ssrcs = [streams[at].ssrc for at in path.streams]
    return CallDirection(direction_name(call, path), path.source[0], path.destination[0], path.is_video, ssrcs)


def _is_timed(path: MediaPath, streams: Sequence[StreamStatistics]) -> bool:
    """Whether the delay is known for the path's main stream. Telephone events may have a small one of their own."""
    return max((streams[at] for at in path.streams), key=lambda stream: stream.packets).max_jitter_ms is not None


def _state(findings: Sequence[CallFinding], has_unjudged: bool) -> CallState:
    kinds = {finding.kind for finding in findings if finding.gravity is Gravity.FAULT}
    if Trouble.NO_MEDIA in kinds:
        return CallState.NO_AUDIO
    if sure := kinds - _UNKNOWABLE:
        return CallState.ONE_WAY if sure == {Trouble.ONE_WAY} else CallState.FAULTY
    if kinds or has_unjudged:
        return CallState.NOT_JUDGED
    return CallState.MINOR_FAULTS if any(each.gravity is Gravity.MINOR for each in findings) else CallState.CLEAN


def _all_is_well(paths: Sequence[MediaPath], streams: Sequence[StreamStatistics]) -> str:
    packets = sum(streams[at].packets for path in paths for at in path.streams)
    late = f"none{' with sound' if any(path.is_video for path in paths) else ''}"
    timing = f", and {late} came more than {NOTICEABLE_DELAY_MS:.0f} ms late"
    if all(path.is_video for path in paths):
        timing = ""
    return f"up to the point of capture, none of its {packets:,} packets was lost{timing}."


def _finding(fault: StreamFault, stream: StreamStatistics, direction: str) -> CallFinding:
    time_s = None if fault.time_s is None else round(stream.start_s + fault.time_s, 3)
    text = f"{direction}{when(time_s)}: {fault.text}"
    if fault.gravity is not Gravity.HARMLESS:
        doubtful = _NETWORK_UNLESS.get(fault.kind) if isinstance(fault.kind, Trouble) else None
        text += f" {doubtful or _CAUSES[fault.cause]}"
    affected_s = round(fault.affected_s, 3)
    return CallFinding(fault.kind, fault.cause, fault.gravity, time_s, direction, stream.ssrc, affected_s, text)


def when(time_s: float | None) -> str:
    return "" if time_s is None else f", {time_s:.1f} s into the capture"


def _missing_media(call: CapturedCall) -> Iterator[CallFinding]:
    length_s = round(call.end_s - call.start_s, 3)
    finding = CallFinding(Trouble.NO_MEDIA, Cause.UNKNOWN, Gravity.FAULT, None, None, None, 0.0, "")
    if not call.paths:
        text = "The call was answered, but the capture holds none of its audio. None was sent, or it took another way."
        yield replace(finding, text=text)
    audio = [path for path in call.paths if not path.is_video]
    for path in {path.speaker: path for path in audio if _is_unanswered(call, path, audio)}.values():
        speaker, listener = _parties(call, path)
        missing = replace(finding, kind=Trouble.ONE_WAY, direction=f"{listener} to {speaker}")
        text = f"The capture holds no audio from {listener} to {speaker}."
        if elsewhere := next((other for other in audio if call.dialog and other.speaker != path.speaker), None):
            text += f" That party's audio is seen only on its way to {_shown(elsewhere.destination)}."
        if call.dialog and path.speaker and call.dialog.is_only_to_listen(path.speaker.other):
            yield replace(missing, gravity=Gravity.HARMLESS, text=f"{text} The SDP asks for none.")
        elif call.dialog and call.dialog.is_ringing:
            yield replace(
                missing,
                gravity=Gravity.HARMLESS,
                text=f"{text} That is usual while a call rings, and this one was not answered.",
            )
        else:
            text += " That is one-way audio, unless the capture sees only one direction"
            text += (
                " or the call was on hold, as its SDP says at some time."
                if call.dialog and call.dialog.has_hold
                else "."
            )
            # Many captures are of one direction. SIP makes that less likely, and then this outweighs most faults.
            yield replace(missing, affected_s=length_s / 2 if call.dialog else 0.0, text=text)


def _is_unanswered(call: CapturedCall, path: MediaPath, audio: Sequence[MediaPath]) -> bool:
    if not call.dialog:
        return not any(path.is_reverse_of(other) for other in audio)
    answers = [other for other in audio if other.speaker != path.speaker]
    # A capture at a relay has both legs, and one of them may lack its way back.
    is_a_main_leg = path.source in call.dialog.announced and 2 * (path.end_s - path.start_s) > call.end_s - call.start_s
    is_reached = any(other.destination[0] == path.source[0] for other in answers)
    return not answers or (is_a_main_leg and not is_reached and not call.dialog.has_hold)


def _early_ends(call: CapturedCall) -> Iterator[CallFinding]:
    """A party whose packets stop for good while the other's go on."""
    audio = [path for path in call.paths if not path.is_video]
    lasts = {path.speaker or path.source: path for path in sorted(audio, key=lambda path: path.end_s)}
    end_s = max((path.end_s for path in audio), default=0.0)
    for path in lasts.values():
        if (rest_s := round(end_s - path.end_s, 3)) > LONGEST_ABSENCE_S:
            name, time_s = direction_name(call, path), round(path.end_s, 3)
            text = (
                f"{name}{when(time_s)}: The packets stop, while the other direction goes on for {rest_s:.0f} s. "
                "The capture does not show whether the sender fell silent or the path broke."
            )
            finding = CallFinding(Trouble.EARLY_END, Cause.UNKNOWN, Gravity.FAULT, time_s, name, None, rest_s, text)
            yield _unless_held(finding, call)


def _absences(call: CapturedCall, streams: Sequence[StreamStatistics]) -> Iterator[CallFinding]:
    for path, time_s, length_s in absences(call, streams):
        name = direction_name(call, path) if path else None
        if path:
            text = (
                f"{name}{when(time_s)}: No packets come for {length_s:.0f} s, while the other direction goes on. "
                "The capture does not show whether the sender was silent or the path was broken."
            )
        else:
            text = (
                f"The call{when(time_s)}: No packets come in either direction for {length_s:.0f} s. "
                "None were sent, the path was broken, or they took another way."
            )
        kind = Trouble.GAP if path else Trouble.UNSEEN
        yield _unless_held(CallFinding(kind, Cause.UNKNOWN, Gravity.FAULT, time_s, name, None, length_s, text), call)


def _unless_held(finding: CallFinding, call: CapturedCall) -> CallFinding:
    if not (call.dialog and call.dialog.has_hold):
        return finding
    return replace(finding, gravity=Gravity.MINOR, text=f"{finding.text} The SDP has the call on hold at some time.")


def _strays(call: CapturedCall, streams: Sequence[StreamStatistics]) -> Iterator[CallFinding]:
    for path in call.paths:
        if destination := stray_destination(call, path, streams):
            name, length_s = direction_name(call, path), round(path.end_s - path.start_s, 3)
            text = (
                f"{name}: The packets go to port {destination[1]}, which the listener neither asked for nor sends "
                f"from. {_CAUSES[Cause.UNKNOWN]}"
            )
            yield CallFinding(Trouble.WRONG_PORT, Cause.UNKNOWN, Gravity.FAULT, None, name, None, length_s, text)
