"""The two ends of a call, and the network that joins them.

The near end is always the device under test. The far end is the reference client or a second terminal.
"""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from ...analysis.signal import FloatArray
from ...netem.detour import Detour, Stage
from ...netem.link import LinkLog
from ...netem.pacer import Address, Arrivals, Node, OnEntry
from ...rtp.client import Terms
from ...rtp.codecs import Codec
from ...scenarios.bench import Call, Point, Recording, Values
from ..devices.base import CallSetup, Device
from ..lab.audio.port import DeviceOutput
from ..lab.call_log import CallLog
from ..lab.lab import Lab

Audio = dict[Point, FloatArray]
Route = tuple[Node[Any], Node[Any]]
"""A sender, and the node that gets its datagrams at once."""


@dataclass(frozen=True)
class DeviceEnd:
    """A device on its bench, with the codec that it has agreed to."""

    device: Device
    codec: Codec
    lab: Lab = field(default_factory=Lab)
    name: str = "A"

    async def act(self, action: str, values: Values) -> None:
        """Carries out an action between calls: on the device if it can, and on the bench if that can."""
        if action in self.device.controls:
            self.device.act(action, dict(values))
        await self.lab.set(action, values)


@dataclass(frozen=True)
class Party:
    """A device in one call."""

    end: DeviceEnd
    setup: CallSetup


@dataclass(frozen=True)
class PartyLog:
    """All that was seen of one party in a call."""

    link: LinkLog
    """The packets that reached it and left it."""
    output: DeviceOutput
    our_address: Address
    rtp_address: Address
    rtcp_address: Address | None
    start_unix_s: float
    steal_percent: float | None = None
    start_s: float = 0.0
    """When the call began, on the clock of `noted`."""
    noted: CallLog = field(default_factory=CallLog)
    our_rtcp_address: Address | None = None
    """Where our RTCP has a port of its own. It is used while the device's RTCP has one too."""
    moves: Sequence[tuple[float, Address, Address | None]] = ()
    """The device's addresses for RTP and RTCP after each later agreement, with its time on the clock of `noted`."""
    held_s: float = 0.0
    """For how long the device had the call on hold, and so got no audio."""
    remarks: Sequence[str] = ()
    """What SRTP refused."""


class CallNetwork(ABC):
    """What lies between the devices in one call. It has one node for each party.

    That node takes the party's packets, and sends to the other party, or to the same one if it is alone.
    """

    parties: Sequence[Party]
    """The device under test comes first."""
    has_downlink: bool
    """Whether the device under test has anything but silence to play, and so may have an echo."""
    on_entry: OnEntry | None = None
    """Set if a stage lies in front of each node, and not behind it. See `netem.pacer.Job`."""
    driver: Callable[[Stage | None, Callable[[float], None]], Awaitable[list[PartyLog]]] | None = None
    """Set if it runs the call itself, on the wall clock. That takes the stage, and what to tell of the progress."""

    @abstractmethod
    def detours(self, stage: Stage) -> list[Detour]:
        """For each node, how a stage would take its impairment over."""

    @abstractmethod
    def node_makers(
        self, settled: Sequence[Terms | None], can_change: bool, detours: Sequence[Detour]
    ) -> list[Callable[[], Node[LinkLog]]]:
        """What makes each node, here or in a pacer. `settled` has each party's terms, if signalling gave any."""

    @abstractmethod
    def routes(self, devices: Sequence[Node[DeviceOutput]], nodes: Sequence[Node[LinkLog]]) -> list[Route]:
        """How all the nodes are joined in virtual time. Of two that are due at once, the earlier one goes first."""

    @abstractmethod
    def follow(self, party: int, terms: Terms) -> list[Callable[[Any, float], None]]:
        """For each node, what to do to it now that this party has agreed on new terms."""

    def recoded(self, terms: Terms, now_s: float) -> Iterator[Callable[[Any, float], None]]:
        """What gives the first node its speech on new terms, piece by piece, where the node cannot code it itself.

        Each step is slow. The first must be carried out before `follow`'s.
        """
        return iter(())

    @abstractmethod
    def link_logs(self, logs: Sequence[LinkLog], exits: Sequence[Arrivals]) -> list[LinkLog]:
        """What each party sent and got, from each node's log and from what came out of its detour."""

    @abstractmethod
    def completed(self, recording: Recording, logs: Sequence[PartyLog]) -> Recording:
        """The recording of the device under test, with what the far end heard and noted."""


class FarEnd(ABC):
    """Whatever the device under test talks to."""

    def adjusted(self, call: Call) -> Call:
        """The call as it is made with this end."""
        return call

    @abstractmethod
    def join(self, near: Party, call: Call, audio: Audio) -> CallNetwork:
        """The network for one call. `audio` has the signals to play, by their points."""
