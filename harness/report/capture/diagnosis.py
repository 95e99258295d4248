"""The calls of a capture with their faults."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from ....rtp.capture.calls import CapturedCall, find_calls
from ....rtp.capture.model.discontinuities import Cause
from ....rtp.capture.reader import Capture
from ....rtp.capture.statistics import StreamStatistics
from ....rtp.capture.streams import Stream
from .faults import Gravity, StreamFault, Trouble, percent, stream_faults, unreadable
from .summary import CallSummary, direction_name, summarise

if TYPE_CHECKING:  # it needs the devices and the analysis, which are slow to load
    from .study import StreamStudy

_MOST_STREAMS_TOLD = 4
_SHORTEST_SILENCE_S = 3.0


@dataclass(frozen=True)
class Diagnosis:
    """A stream is known by its place in `streams`, which are all that the capture has."""

    streams: Sequence[Stream]
    figures: Sequence[StreamStatistics]
    chosen: Sequence[int]
    """The streams that the user asked about."""
    calls: list[CapturedCall]
    """Those that the chosen streams are in. The other streams of such a call count too."""
    faults: dict[int, list[StreamFault]]

    def worst_first(self) -> list[int]:
        """The chosen streams. Of those that fared alike, the longest comes first."""

        def rank(at: int) -> tuple[bool, float, int]:
            is_faulty = any(fault.gravity is Gravity.FAULT for fault in self.faults[at])
            return not is_faulty, -sum(fault.affected_s for fault in self.faults[at]), -self.figures[at].packets

        return sorted(self.chosen, key=rank)


def diagnose(
    capture: Capture, streams: Sequence[Stream], figures: Sequence[StreamStatistics], chosen: Collection[int] | None
) -> Diagnosis:
    """With None for `chosen` it takes all the calls, also those that have no stream."""
    calls = find_calls(capture, figures)
    if chosen is not None:
        calls = [call for call in calls if any(at in chosen for path in call.paths for at in path.streams)]
    paths = (path for call in calls for path in call.paths)
    faults = {at: stream_faults(streams[at], figures[at], path.is_video) for path in paths for at in path.streams}
    return Diagnosis(streams, figures, range(len(streams)) if chosen is None else sorted(chosen), calls, faults)


def summaries(diagnosis: Diagnosis, studies: Mapping[int, "StreamStudy"]) -> list[CallSummary]:
    """The calls in words, the worst first. `studies` is empty if the packets' headers and times are all there is."""
    found = []
    for call in diagnosis.calls:
        faults = {at: diagnosis.faults[at] for path in call.paths for at in path.streams}
        for at in faults:
            if at in studies and (share := studies[at].garbled_share):
                text = f"Of its payloads, {percent(share)} are malformed, or decode to noise."
                faults[at] = [*faults[at], unreadable(text, share, diagnosis.figures[at])]
        for path in call.paths:
            length_s = path.end_s - path.start_s
            if length_s >= _SHORTEST_SILENCE_S and all(at in studies and studies[at].is_silent for at in path.streams):
                text = "The packets come, but all that they hold is silence, as from a muted microphone."
                silence = StreamFault(Trouble.SILENCE, Cause.SENDER, Gravity.FAULT, None, length_s, text)
                faults[path.streams[0]] = [*faults[path.streams[0]], silence]
        summary = summarise(call, diagnosis.figures, faults)
        found.append(replace(summary, heard=_heard(call, diagnosis.figures, studies)))
    return sorted(found, key=lambda summary: summary.rank)


def _heard(call: CapturedCall, figures: Sequence[StreamStatistics], studies: Mapping[int, "StreamStudy"]) -> list[str]:
    """The sentences on the device and the E-model, for the call's longest streams."""
    paths = {at: path for path in call.paths if not path.is_video for at in path.streams if at in studies}
    sentences = []
    for at in sorted(sorted(paths, key=lambda at: -figures[at].packets)[:_MOST_STREAMS_TOLD]):
        name = direction_name(call, paths[at])
        name += f", source 0x{figures[at].ssrc:08X}" if len(paths[at].streams) > 1 else ""
        sentences += [f"{name}: {each}" for each in studies[at].sentences(figures[at].start_s, " into the capture")]
    return sentences
