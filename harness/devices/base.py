"""What the bench needs from a device."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from typing import ClassVar

from ...netem.link import LinkLog
from ...netem.pacer import Address, Node
from ...rtp.client import Terms
from ...rtp.codecs import Codec
from ...rtp.negotiation.keying import Protection
from ...rtp.offer_answer import Agreement
from ...scenarios.bench import NETWORK, RECEIVING, Cue, Interface, Preset
from ..errors import DeviceError
from ..lab.audio.port import AudioJob, AudioPort, DeviceOutput, Record, Track
from ..lab.call_log import CallLog
from ..lab.lab import Lab
from ..lab.pacing import LOOPBACK
from .codec_schedule import Changes, stretches


@dataclass(frozen=True)
class CallSetup:
    """What a device is told about one call before it begins."""

    codec: Codec
    seed: str
    """For whatever the device does at random, so that the call can be repeated."""
    audio: AudioJob
    """What to speak into the device, and what to record."""
    changes: Changes = ()
    """The changes of codec or mode that the test plans."""
    cues: tuple[Cue, ...] = ()
    rehearsal: Track | None = None
    """What the device played in its `rehearsal`."""
    is_callee: bool | None = None
    """In a call between two terminals, whether the other one calls this one. None in any other call."""
    device_calls: bool = False
    """Whether the test wants the device to originate the call."""

    @property
    def duration_s(self) -> float:
        return self.audio.duration_s

    @property
    def modes(self) -> list[Codec]:
        """The modes of its first codec that the call will use, which an offer must allow."""
        return stretches(self.codec, self.changes)[0].modes


@dataclass(frozen=True)
class Endpoint:
    """A device that is ready for one call in real time."""

    rtp_address: Address
    rtcp_address: Address | None
    record: Record
    """Is awaited with the call's start on the monotonic clock, and returns a `DeviceOutput` when the call is over."""
    terms: Terms | None = None
    """The codec and payload types that signalling has settled. None for a device with no signalling."""
    agreements: asyncio.Queue[Agreement] | None = None
    """Later terms, as they are settled."""
    change_codec: Callable[[Sequence[Codec]], Awaitable[None]] | None = None
    """Offers the device another codec, in these modes, during the call."""
    log: CallLog = field(default_factory=CallLog)
    examine: Callable[[DeviceOutput, LinkLog, Callable[[bytes], object]], Awaitable[DeviceOutput]] | None = None
    """Checks the recording once the call is over, and may send the device more packets for that."""
    protection: Protection = field(default=None, repr=False)
    """SRTP's keys, or the terms of the DTLS handshake that gives them. None for a call in the clear."""


class Device:
    """A kind of device. It has `connect` if it runs on the wall clock, and `virtual_node` if it runs faster.

    Args:
        text: What follows the kind's name and its colon in `--device`. Raise `InputError` if it is wrong.
        lab: The bench that the device is on.
    """

    forms: ClassVar[Mapping[str, str]] = {}
    """Each way to write it after `--device`, with a line on what it is. `voipbench devices` lists them."""
    is_virtual: ClassVar[bool] = False
    """Whether it has a `virtual_node`. Then its calls may be made in any worker process."""
    is_self_contained: ClassVar[bool] = False
    """Whether its text can name no command, module or address, and so is safe to take from anyone's run folder."""
    suits_an_agent: ClassVar[bool] = False
    """Whether it needs no signalling, so that `voipbench agent` can work it for another machine."""
    can_be_doubled: ClassVar[bool] = False
    """Whether each call starts a copy of its own, so that it can be both terminals of a call between two."""
    points = RECEIVING
    """Where the bench can put signals into it, or take them out."""
    interface = Interface()
    controls: frozenset[str] = frozenset()
    """The actions that it carries out itself, in `act`."""
    has_own_clock = False
    """Whether its audio runs on another clock than this host's."""
    notes: tuple[str, ...] = ()
    """What a reader of its results should know."""
    digest = ""
    """Of its program, if the user may rebuild that. A run is resumed only with the same one."""
    address = LOOPBACK
    """The address of this machine at which the device reaches us."""
    answer_delay_s = 0.0
    """How long a virtual device takes to answer, where its signalling is simulated."""
    why_not_caller: str | None = None
    """Why it does not originate a call when a test wants that. None if it does, or has no such thing as a call."""

    def __init__(self, text: str, lab: Lab) -> None:
        pass

    @classmethod
    def parse(cls, text: str, lab: Lab) -> "Device":
        """Makes the device. A kind overrides this only if its text chooses between classes, or the like."""
        return cls(text, lab)

    async def open(self) -> None:
        """Finds or starts what it needs for the whole run. `lab.stack` is the place to have that ended."""

    def for_test(self, preset: Preset | None) -> "Device":
        """The device as one test gets it. `preset` is the kind of terminal to be, if it has the choice."""
        return self

    def negotiate(self, codec: Codec) -> Codec:
        """The codec in the form that the device takes. Raises `CodecRefused` if there is none."""
        return codec

    def act(self, action: str, values: dict[str, str | float]) -> None:
        """Works one of its own `controls` between calls."""

    def rehearsal(self, setup: CallSetup) -> Node[DeviceOutput] | None:
        """For a model that works out its echo in advance: a node that plays what the call will have it play."""
        return None

    def virtual_node(self, setup: CallSetup) -> Node[DeviceOutput]:
        """The device for one call in virtual time."""
        raise DeviceError("This device runs on the wall clock only.")

    def connect(self, setup: CallSetup, peer: Address) -> AbstractAsyncContextManager[Endpoint]:
        """Starts the device for one call on the wall clock, and stops it afterwards. Our RTP is at `peer`."""
        raise DeviceError("This device runs in virtual time only.")


class WiredDevice(Device):
    """A device whose audio the bench's sound card plays and records. With no card, it has only its network side."""

    has_own_clock = True

    def __init__(self, text: str, lab: Lab) -> None:
        self._lab = lab
        self._port: AudioPort | None = None
        self.address = lab.file.address
        self.points = NETWORK

    async def open(self) -> None:
        self._port = await self._lab.audio()
        if self._port:
            self.points |= self._port.points
            self.interface = self._port.interface
            self.notes += self._port.notes

    @contextlib.asynccontextmanager
    async def _audio(self, setup: CallSetup) -> AsyncIterator[Record]:
        async def wait(start_s: float) -> DeviceOutput:
            await asyncio.sleep(start_s + setup.duration_s - time.monotonic())
            return DeviceOutput()

        async with self._port.open(setup.audio) if self._port else contextlib.nullcontext(wait) as record:
            yield record


def broke_off(time_s: float, cause: str) -> DeviceError:
    return DeviceError(f"The call with the device broke off {time_s:.1f} s into the call: {cause}.")


def watched(record: Record, fault: Callable[[], str | None]) -> Record:
    """Records until the call is over, or until `fault` says why it has broken off."""

    async def record_or_fail(start_s: float) -> DeviceOutput:
        recording = asyncio.ensure_future(record(start_s))
        try:
            while not (await asyncio.wait([recording], timeout=0.1))[0]:
                if cause := fault():
                    raise broke_off(max(time.monotonic() - start_s, 0), cause)
            return recording.result()
        finally:
            recording.cancel()

    return record_or_fail
