"""What the bench needs from a device."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass

from ...analysis.signal import FloatArray
from ...netem.pacer import Address, Node
from ...rtp.codecs import Codec, Pcm
from ...scenarios.bench import RECEIVING, Point


@dataclass(frozen=True)
class CallSetup:
    codec: Codec
    duration_s: float
    """On the host's clock."""
    seed: str
    microphone: FloatArray | None
    microphone_rate: float
    """Samples per second of the host's clock."""


@dataclass(frozen=True)
class DeviceOutput:
    """What the device played, from the start of the call."""

    pcm: Pcm
    sample_rate: float
    """Samples per second of the host's clock."""
    time_base_error_ms: float | None = None
    gaps: int = 0


@dataclass(frozen=True)
class Endpoint:
    """A device that is ready for one call in real time."""

    rtp_address: Address
    rtcp_address: Address | None
    record: Callable[[float], Awaitable[DeviceOutput]]
    """Takes the call's start on the monotonic clock, and returns when the call is over."""


class Device(ABC):
    points: frozenset[Point] = RECEIVING
    has_own_clock = False
    """Whether its audio runs on another clock than this host's."""
    notes: tuple[str, ...] = ()
    """What a reader of its results should know."""

    def negotiate(self, codec: Codec) -> Codec:
        """The codec in the form that the device takes. Raises `InputError` if there is none."""
        return codec

    def virtual_node(self, setup: CallSetup) -> Node[DeviceOutput] | None:
        """The device as a node, if it can run in virtual time."""
        return None

    @abstractmethod
    def connect(self, setup: CallSetup, peer: Address) -> AbstractAsyncContextManager[Endpoint]:
        """Starts the device for one call with `peer`, and stops it afterwards."""
