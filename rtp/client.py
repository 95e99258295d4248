"""A session whose codec, bit rate and packet time can change during the call."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from .clock import Clock
from .codecs import Codec, Frame, Pcm
from .codecs.base import FRAME_MS
from .late_frames import Piece
from .packet import PacketError, RtpPacket
from .redundancy import retyped, unpack
from .sdp import Format
from .sender import Frames, Sender
from .session import Session

_USUAL_EVENT_TYPE, _USUAL_RED_TYPE = 101, 121


class SideTypes(NamedTuple):
    """The payload types of a format that goes beside the codec, on the codec's clock."""

    send_type: int
    receive_type: int


@dataclass(frozen=True)
class Terms:
    """What both ends have agreed on."""

    codec: Codec
    send_type: int
    receive_type: int
    packet_frames: int = 1
    bitrates: frozenset[int] = frozenset()
    """Those that the peer may ask for."""
    packet_ms: int | None = None
    """How much audio each of our packets holds, if `packet_frames` does not say: a multiple of 10."""
    redundancy: SideTypes | None = None
    """Those of redundant audio (RFC 2198), if it is agreed."""
    events: SideTypes | None = None
    """Those of telephone events (RFC 4733), if they are agreed."""
    may_send: bool = True
    """False while the peer wants no RTP from us. RTCP goes on (RFC 3264 5.1)."""
    others: tuple[tuple[int, Format], ...] = ()
    """The other payload types that the peer may send, each with what it stands for."""

    def __post_init__(self) -> None:
        # A codec that codes each packet as a whole has to know the agreed packet time.
        if not self.codec.joins_frames and self.packet_ms in self.codec.packet_times_ms:
            object.__setattr__(self, "codec", replace(self.codec, packet_ms=self.packet_ms))

    @classmethod
    def usual(cls, codec: Codec) -> "Terms":
        """The terms of a call with no signalling."""

        def beside(number: int) -> SideTypes:
            free = number + 1 if number == codec.payload_type else number
            return SideTypes(free, free)

        return cls(
            codec,
            codec.payload_type,
            codec.payload_type,
            packet_ms=None if codec.packet_ms == FRAME_MS else codec.packet_ms,
            redundancy=beside(_USUAL_RED_TYPE) if codec.redundancy else None,
            events=beside(_USUAL_EVENT_TYPE),
        )

    @property
    def sent_ms(self) -> int:
        """How much audio each of our packets holds."""
        if not self.codec.joins_frames:
            return self.codec.coded_ms
        return self.packet_ms if self.packet_ms and self.packet_frames == 1 else FRAME_MS * self.packet_frames

    def sender(self, sender: Sender) -> Sender:
        """The source as it sends on these terms. We send RED only if the codec asks for it too."""
        return replace(
            sender,
            codec=self.codec,
            payload_type=self.send_type,
            packet_frames=self.sent_ms / FRAME_MS,
            red_type=self.redundancy.send_type if self.redundancy and self.codec.redundancy else None,
            sends_rest=self.codec.is_from_file,  # a call ends in silence, and a short packet would be a change of mode
        )


@dataclass(frozen=True)
class Speech:
    """What a client has to say."""

    coded: Mapping[Codec, Sequence[Frame]] = field(default_factory=dict)
    """The whole signal, for each codec that the call is planned to use."""
    pcm: Mapping[int, Pcm] = field(default_factory=dict)
    """By sample rate, for the codecs and modes that the peer may ask for."""
    dtx: bool = True
    """Whether those use DTX, where they have it."""


class _LiveFrames:
    """Codes each frame when it is first read."""

    def __init__(self, codec: Codec, speech: Speech) -> None:
        self._pcm = speech.pcm[codec.sample_rate]
        self._size = codec.coded_samples
        self.encoder = codec.encoder(speech.dtx and codec.has_dtx)

    def __len__(self) -> int:
        return len(self._pcm) // self._size

    def __getitem__(self, index: int) -> Frame:
        return self.encoder.encode(self._pcm[index * self._size : (index + 1) * self._size])


class Client(Session):
    """Follows new terms, whether `planned` by frame or agreed on the way, and its peer's mode requests.

    Another codec gets another SSRC, since its clock may differ (RFC 7160 4.1).
    """

    def __init__(
        self,
        terms: Terms,
        speech: Speech,
        seed: str,
        clock: Clock,
        *,
        planned: Sequence[tuple[int, Terms]] = (),
        start_s: float = 0.0,
        epoch_s: float = 0.0,
    ) -> None:
        self._terms, self._speech, self._seed, self._planned = terms, speech, seed, list(planned)
        self._frames: Frames = speech.coded.get(terms.codec, ())
        self._request: int | None = None
        sender = terms.sender(Sender.seeded(terms.codec, seed, clock, start_s))
        super().__init__(sender, self._frames if terms.may_send else (), rtcp=True, epoch_s=epoch_s)

    @property
    def may_send(self) -> bool:
        return self._terms.may_send

    def next_deadline_s(self) -> float:
        return min(super().next_deadline_s(), self._next_change_s())

    def pop_packets(self, now_s: float) -> list[tuple[float, RtpPacket]]:
        due = []
        while (change_s := self._next_change_s()) <= now_s:
            due += super().pop_packets(change_s - 1e-6)
            self.agree(self._planned.pop(0)[1], change_s)
        return due + super().pop_packets(now_s)

    def agree(self, terms: Terms, now_s: float) -> None:
        """Takes effect with the first frame that has not been sent."""
        before, self._terms, sender = self._terms, terms, replace(self.sender, first_sequence=self._next_sequence)
        if terms == before:
            return
        if terms.codec != before.codec:
            self._frames, self._request = self._frames_in(terms.codec), None
        if not terms.codec.is_mode_of(before.codec):
            sender = Sender.seeded(terms.codec, f"{self._seed} {sender.ssrc}", sender.clock, sender.start_s)
            self._packets = self._octets = 0
        self._resume(terms.sender(sender), now_s)

    def supply(self, piece: Piece) -> None:
        """Takes frames that were coded during the call, for terms that are to come or have come."""
        self._speech = replace(self._speech, coded=piece.added_to(self._speech.coded))

    def receive(self, data: bytes, now_s: float) -> RtpPacket | None:
        packet, terms = super().receive(data, now_s), self._terms
        if packet and len(terms.bitrates) > 1 and terms.codec.is_live:
            with contextlib.suppress(PacketError):
                payload_type, payload = packet.payload_type, packet.payload
                if payload_type in (terms.redundancy or ()) and payload_type != terms.receive_type:
                    payload_type, _, payload = unpack(payload)[-1]
                if payload_type == terms.receive_type:
                    self._follow(terms.codec.inspect(payload).requested_bitrate, now_s)
        return packet

    def adopt(self, packet: RtpPacket) -> RtpPacket:
        terms = self._terms
        if packet.payload_type == terms.receive_type:
            packet = replace(packet, payload_type=terms.send_type)
        elif terms.redundancy and packet.payload_type == terms.redundancy.receive_type:
            with contextlib.suppress(PacketError):
                payload = retyped(packet.payload, [terms.receive_type], terms.send_type)
                packet = replace(packet, payload_type=terms.redundancy.send_type, payload=payload)
        return super().adopt(packet)

    def _follow(self, request: int | None, now_s: float) -> None:
        """A request sets the highest bit rate. It holds until another comes (RFC 4867 4.3.1)."""
        codec = self._terms.codec
        if request not in self._terms.bitrates or request == self._request or codec.sample_rate not in self._speech.pcm:
            return
        before, self._request = min(self._request or codec.bitrate, codec.bitrate), request
        if (bitrate := min(request, codec.bitrate)) != before:
            if isinstance(self._frames, _LiveFrames):
                self._frames.encoder.switch(replace(codec, bitrate=bitrate))
            else:
                self._frames = _LiveFrames(replace(codec, bitrate=bitrate), self._speech)
                self._resume(replace(self.sender, first_sequence=self._next_sequence), now_s)

    def _frames_in(self, codec: Codec) -> Frames:
        if codec in self._speech.coded:
            return self._speech.coded[codec]
        return _LiveFrames(codec, self._speech) if self._speech.pcm else ()

    def _resume(self, sender: Sender, now_s: float) -> None:
        frame = sender.frame_at(now_s)
        first = max(self._next_frame, frame + (sender.time_of(frame) < now_s - 1e-6))
        self._send_from(sender, self._frames if self.may_send else (), first)

    def _next_change_s(self) -> float:
        return self.sender.time_of(self._planned[0][0]) if self._planned else math.inf
