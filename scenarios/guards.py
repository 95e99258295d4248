"""Our own checks, which no standard thought to ask for. They hold in every test and plan that gives their value."""

from dataclasses import dataclass
from typing import get_args

from .bench import Interface, Loudspeaking
from .plan import Limit


@dataclass(frozen=True)
class Guard:
    """It can fail a device, but earns no pass. A plan's own limit on the same value takes its place."""

    limit: Limit
    fault: str
    """What it means when it is broken."""


_MISSING_SPEECH = Guard(
    Limit(value="missing_speech_s", max=0.5, source="voipbench"), "speech is missing that the network does not explain"
)
_POOR = "with no impairment, the device scores far below its codec"
GUARDS = (_MISSING_SPEECH, Guard(Limit(value="kept_quality_percent", min=40, source="voipbench"), _POOR))
# The score also counts the room between a loudspeaker and the ear, which is no fault of the device.
_IN_A_ROOM = (_MISSING_SPEECH, Guard(Limit(value="kept_quality_percent", min=10, source="voipbench"), _POOR))


def guards_for(interface: Interface) -> tuple[Guard, ...]:
    return _IN_A_ROOM if interface.terminal in get_args(Loudspeaking) else GUARDS
