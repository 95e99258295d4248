"""The two ways through a device."""

from dataclasses import dataclass
from typing import Literal

from .bench import Point

Way = Literal["send", "receive"]


@dataclass(frozen=True)
class Direction:
    name: Way
    played: Point
    recorded: Point
    sign: int
    """A slow device makes the delay grow in receiving, and shrink in sending."""

    @property
    def points(self) -> frozenset[Point]:
        return frozenset({self.played, self.recorded})

    @property
    def opposite(self) -> "Direction":
        return RECEIVE if self is SEND else SEND

    @property
    def prefix(self) -> str:
        """Of the values that both directions have."""
        return "send_" if self.name == "send" else ""


SEND = Direction("send", Point.DEVICE_IN, Point.NETWORK_OUT, -1)
RECEIVE = Direction("receive", Point.NETWORK_IN, Point.DEVICE_OUT, 1)
DIRECTIONS = {direction.name: direction for direction in (SEND, RECEIVE)}
