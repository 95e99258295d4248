"""What the bench needs from a device."""

import asyncio
import contextlib
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field

from ...netem.link import LinkLog
from ...netem.pacer import Address, Node
from ...rtp.client import Terms
from ...rtp.codecs import Codec
from ...rtp.offer_answer import Agreement
from ...scenarios.bench import NETWORK, RECEIVING, Cue, Interface, Preset
from ..errors import DeviceError
from ..lab.audio.port import AudioJob, AudioPort, DeviceOutput, Record, Track
from ..lab.call_log import CallLog
from .codec_schedule import Changes, stretches


@dataclass(frozen=True)
class CallSetup:
    codec: Codec
    seed: str
    audio: AudioJob
    changes: Changes = ()
    cues: tuple[Cue, ...] = ()
    rehearsal: Track | None = None
    """What the device played in its `rehearsal`."""
    is_callee: bool | None = None
    """In a call between two terminals, whether the other one calls."""

    @property
    def duration_s(self) -> float:
        return self.audio.duration_s

    @property
    def modes(self) -> list[Codec]:
        """Those of the first codec that the call will use."""
        return stretches(self.codec, self.changes)[0].modes


@dataclass(frozen=True)
class Endpoint:
    """A device that is ready for one call in real time."""

    rtp_address: Address
    rtcp_address: Address | None
    record: Record
    terms: Terms | None = None
    """If signalling has settled them."""
    agreements: asyncio.Queue[Agreement] | None = None
    """Later terms, as they are settled."""
    change_codec: Callable[[Sequence[Codec]], Awaitable[None]] | None = None
    log: CallLog = field(default_factory=CallLog)
    examine: Callable[[DeviceOutput, LinkLog, Callable[[bytes], object]], Awaitable[DeviceOutput]] | None = None
    """Checks the recording once the call is over, and may send the device more packets for that."""


class Device(ABC):
    points = RECEIVING
    interface = Interface()
    controls: frozenset[str] = frozenset()
    is_virtual = False
    """Whether it has a `virtual_node`."""
    has_own_clock = False
    """Whether its audio runs on another clock than this host's."""
    notes: tuple[str, ...] = ()
    """What a reader of its results should know."""
    address = "127.0.0.1"
    """Ours, at which it reaches us."""
    can_be_doubled = False
    """Whether each `connect` starts one of its own."""
    answer_delay_s = 0.0
    """Of a virtual device, whose signalling is simulated."""

    async def open(self) -> None:  # noqa: B027
        """Finds or starts what it needs for the whole run. The lab ends that."""

    def for_test(self, preset: Preset | None) -> "Device":
        """The device as one test gets it. `preset` is the kind of terminal to be, if it has the choice."""
        return self

    def negotiate(self, codec: Codec) -> Codec:
        """The codec in the form that the device takes. Raises `CodecRefused` if there is none."""
        return codec

    def act(self, action: str, values: dict[str, str | float]) -> None:  # noqa: B027
        """Works one of its own `controls` between calls."""

    def rehearsal(self, setup: CallSetup) -> Node[DeviceOutput] | None:
        """For a model whose echo is worked out in advance: a node that plays what the call will have it play."""
        return None

    def virtual_node(self, setup: CallSetup) -> Node[DeviceOutput] | None:
        """The device as a node, if it can run in virtual time."""
        return None

    @abstractmethod
    def connect(self, setup: CallSetup, peer: Address) -> AbstractAsyncContextManager[Endpoint]:
        """Starts the device for one call with `peer`, and stops it afterwards."""


class WiredDevice(Device):
    """A device whose audio is the bench's affair. With none, it has only its network side."""

    has_own_clock = True
    _port: AudioPort | None = None

    def wire(self, port: AudioPort | None) -> None:
        self._port, self.points = port, NETWORK | (port.points if port else frozenset())
        if port:
            self.interface, self.notes = port.interface, (*self.notes, *port.notes)

    @contextlib.asynccontextmanager
    async def _audio(self, setup: CallSetup) -> AsyncIterator[Record]:
        async def wait(start_s: float) -> DeviceOutput:
            await asyncio.sleep(start_s + setup.duration_s - time.monotonic())
            return DeviceOutput()

        async with self._port.open(setup.audio) if self._port else contextlib.nullcontext(wait) as record:
            yield record


def unless(fault: Callable[[], str | None], record: Record) -> Record:
    """Records until the call is over, or until `fault` says why it has broken off."""

    async def watched(start_s: float) -> DeviceOutput:
        recording = asyncio.ensure_future(record(start_s))
        try:
            while not (await asyncio.wait([recording], timeout=0.1))[0]:
                if cause := fault():
                    moment = f"{max(time.monotonic() - start_s, 0):.1f} s into the call"
                    raise DeviceError(f"The call with the device broke off {moment}: {cause}.")
            return recording.result()
        finally:
            recording.cancel()

    return watched
