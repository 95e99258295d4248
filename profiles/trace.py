"""A profile that is the record of a real network, and where a call has played it."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from .profile import FRAME_MS, Profile

TraceTiming = Literal["placed", "as-is"]
"""`placed` moves a trace so that its events meet speech. `as-is` starts it with the speech, like any other profile."""


class Span(NamedTuple):
    """Frames that follow each other in the call as they do in the trace."""

    call_frame: int
    trace_frame: int
    frames: int


@dataclass(frozen=True)
class Placement:
    """What became of a trace in one call."""

    spans: tuple[Span, ...]
    """In the order of the call. All other frames are copies of calm ones."""
    trace_frames: int
    events: int
    """In the whole trace."""
    events_played: int
    events_on_speech: int
    """An event that a loop repeats counts once."""
    worst_call_frame: int
    """Where the worst event begins."""
    played_frames: int
    """The distinct frames of the trace that were played."""
    is_looped: bool
    is_padded: bool
    """Whether the trace is too short for the call, and its calm frames fill the rest."""
    is_cut_short: bool = False
    """Whether only a part of some event was played."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Trace(Profile):
    """A capture, a log or a Mahimahi file, or a profile file that is to be played like one."""

    timing: TraceTiming = "placed"
    """What the user has asked for."""
    origin_s: float = 0.0
    """The time in its file at which the trace begins."""
    placement: Placement | None = None
    """Set once the frames are those of a call. Until then they are the trace itself."""

    def file_time_s(self, frame: int) -> float | None:
        """When one of these frames was in the trace's file. None for a copy of a calm frame."""
        spans = self.placement.spans if self.placement else (Span(frame - frame % len(self), 0, len(self)),)
        for span in spans:
            if 0 <= frame - span.call_frame < span.frames:
                return self.origin_s + (span.trace_frame + frame - span.call_frame) * FRAME_MS / 1000
        return None
