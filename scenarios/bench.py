"""What a procedure asks of the bench, and what it gets back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ..analysis.signal import FloatArray
from ..profiles.profile import NO_IMPAIRMENT, Profile
from ..rtp.codecs import Codec


class Point(StrEnum):
    """Where a signal enters or leaves the device."""

    NETWORK_IN = "network_in"
    NETWORK_OUT = "network_out"
    DEVICE_IN = "device_in"
    DEVICE_OUT = "device_out"
    CODED = "coded"
    """Not an access point: what went into the network, decoded with no loss."""


RECEIVING = frozenset({Point.NETWORK_IN, Point.DEVICE_OUT})
SENDING = frozenset({Point.DEVICE_IN, Point.NETWORK_OUT})


@dataclass(frozen=True)
class Call:
    """One call. Times are on the rig's clock, which is `clock_ppm` slower than the host's."""

    name: str
    duration_s: float
    profile: Profile = NO_IMPAIRMENT
    profile_start_s: float = 0.0
    loopback_s: float | None = None
    clock_ppm: float = 0.0
    marks: Mapping[str, float] = field(default_factory=dict)
    """The procedure's notes on where things lie in its signals."""


@dataclass(frozen=True)
class PacketLog:
    """One entry per copy of a packet sent to the device. Times are on the host's clock.

    A packet that the profile lost has NaN for its planned time, and one that never left has NaN for its actual time.
    """

    frames: NDArray[np.int64]
    sequences: NDArray[np.int64]
    offered_s: FloatArray
    planned_s: FloatArray
    actual_s: FloatArray
    is_duplicate: NDArray[np.bool_]

    @classmethod
    def from_table(cls, table: FloatArray) -> "PacketLog":
        """From one row per packet, with the columns in the order of the fields."""
        frames, sequences, offered_s, planned_s, actual_s, is_duplicate = table.T
        return cls(frames.astype(int), sequences.astype(int), offered_s, planned_s, actual_s, is_duplicate.astype(bool))


@dataclass(frozen=True)
class RigLog:
    """What the rig noted about a call besides its audio. None stands for what did not apply."""

    realtime: bool = False
    steal_percent: float | None = None
    time_base_error_ms: float | None = None
    output_gaps: int = 0
    buffer_delay_s: float | None = None
    buffer_underruns: int = 0
    buffer_overruns: int = 0
    received_lost: int = 0
    received_undecodable: int = 0
    rtcp_lost: int | None = None
    rtcp_jitter_ms: float | None = None


@dataclass(frozen=True)
class Recording:
    """A finished call. All its audio, played and recorded, starts at time 0 and is at the codec's sample rate."""

    call: Call
    audio: Mapping[Point, FloatArray]
    packets: PacketLog
    rig: RigLog


class Bench(Protocol):
    @property
    def codec(self) -> Codec: ...

    @property
    def points(self) -> frozenset[Point]: ...

    @property
    def has_own_clock(self) -> bool: ...

    async def call(self, call: Call, signals: Mapping[Point, FloatArray]) -> Recording:
        """Sets up a call, plays `signals` into their points, and records the device's outputs."""
