"""The names for the places where a captured stream does not simply run on."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

_MOST_NOTES = 3


class Break(StrEnum):
    PAUSE = "pause"
    """The sender sent no speech: silence suppression, mute or hold."""
    OUTAGE = "outage"
    """A run of packets never came."""
    STALL = "stall"
    """Packets were held up, and then came together."""
    RESTART = "restart"
    """The sender began to number its packets anew."""
    TIMESTAMP_JUMP = "timestamp jump"
    """The timestamps leapt, went back or stood still, while the sender went on as before."""
    WRONG_CLOCK = "wrong clock"
    """For a long stretch the timestamps, or the sender's pace, do not fit the audio in the packets."""
    SOURCE_CHANGE = "change of source"
    ADDRESS_CHANGE = "change of address"
    UNDECIDED = "undecided"
    """The sender and the network could each have done it."""


class Cause(StrEnum):
    SENDER = "sender"
    NETWORK = "network"
    UNKNOWN = "unknown"


@dataclass(frozen=True)
class Discontinuity:
    """`time_s` counts from the stream's first packet, on the capture's clock."""

    time_s: float
    kind: Break
    cause: Cause
    duration_s: float
    """How long it lasted, or how far the timestamps jumped. 0 for what takes no time."""
    packets: int
    """How many were lost in it, held up by it, or stamped wrongly."""
    text: str
    """What happened, as a sentence without its time."""

    @property
    def needs_a_note(self) -> bool:
        """Whether the stream's figures rest on how it was read, unlike with a pause or the network's plain faults."""
        return self.cause != Cause.NETWORK and self.kind != Break.PAUSE


def notes_on(found: Sequence[Discontinuity]) -> list[str]:
    """A sentence on each that needs one. Of many of a kind, only the first few have their own."""
    notes = []
    for kind in Break:
        own = [each for each in found if each.kind == kind and each.needs_a_note]
        notes += [f"{each.text} ({kind.capitalize()} at {each.time_s:.1f} s.)" for each in own[:_MOST_NOTES]]
        if len(own) > _MOST_NOTES:
            notes.append(f'There are {len(own) - _MOST_NOTES} more of the kind "{kind}", up to {own[-1].time_s:.1f} s.')
    return notes
