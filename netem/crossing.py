"""One direction of the network between two terminals."""

import math
from dataclasses import replace

from ..profiles import Profile
from ..rtp import PacketError, RtpPacket
from ..rtp.client import Terms
from ..rtp.jitter_buffer import TIE_S
from ..rtp.packet import is_rtcp
from ..rtp.wrap import SEQUENCE_BITS, TIMESTAMP_BITS, Unwrapper
from .link import Datagram, LinkLog, Sent
from .queue import ImpairmentQueue, Release
from .transcoder import Transcoder

_Held = tuple[int, int, float, RtpPacket]  # frame, number, when it was offered, content


class Crossing:
    """A node (see `pacer.Node`) that passes one terminal's packets to the other, by a profile that starts with them.

    Where the two have different codecs, a gateway stands behind the network, and RTCP ends there. Otherwise RTCP passes
    at once. The log's sequence numbers count from 0 and do not wrap.
    """

    def __init__(self, profile: Profile, source: Terms, destination: Terms, seed: str) -> None:
        self._queue: ImpairmentQueue[_Held] = ImpairmentQueue(profile)
        self._source, self._destination, self._log = source, destination, LinkLog([], [])
        is_direct = source.codec.is_mode_of(destination.codec)
        self._gateway = None if is_direct else Transcoder(source.codec, destination, seed)
        self._ssrc: int | None = None
        self._origins = self._next = 0, 0
        self._reports: list[bytes] = []
        self._leaving: list[Release[_Held]] = []
        self._leaving_data: list[bytes] = []

    def receive(self, data: bytes, now_s: float) -> None:
        self._log.datagrams.append(Datagram(now_s, False, data))
        if is_rtcp(data):
            self._reports += [] if self._gateway else [data]
            return
        try:
            packet = RtpPacket.parse(data)
        except PacketError:
            return
        frame, number = self._place(packet)
        if not self._queue.push((frame, number, now_s, packet), frame, now_s):
            self._log.sent.append(Sent(frame, number, now_s, math.nan, math.nan, False))

    def _place(self, packet: RtpPacket) -> tuple[int, int]:
        """Its frame and its number. A new source goes on where the last one ended."""
        if packet.ssrc != self._ssrc:
            self._ssrc, self._origins = packet.ssrc, self._next
            self._ticks, self._sequence = Unwrapper(TIMESTAMP_BITS), Unwrapper(SEQUENCE_BITS)
        frame = self._origins[0] + self._ticks(packet.timestamp) // self._source.codec.frame_ticks
        number = self._origins[1] + self._sequence(packet.sequence)
        self._next = max(self._next, (frame + 1, number + 1))
        return frame, number

    def pop_due(self, now_s: float) -> list[bytes]:
        self._leaving, packets = self._queue.pop_due(now_s), []
        for due_s, (*_, packet), _ in self._leaving:
            is_speech = packet.payload_type in (self._source.receive_type, self._source.send_type)
            if not self._gateway:
                packets.append(replace(packet, payload_type=self._destination.send_type) if is_speech else packet)
            elif is_speech:
                self._gateway.push(packet, due_s)
        packets += self._gateway.pop_due(now_s - TIE_S / 2) if self._gateway else []
        self._leaving_data, self._reports = [packet.to_bytes() for packet in packets] + self._reports, []
        return self._leaving_data

    def sent(self, now_s: float) -> None:
        self._log.sent.extend(Sent(*held[:3], due_s, now_s, is_copy) for due_s, held, is_copy in self._leaving)
        self._log.datagrams.extend(Datagram(now_s, True, data) for data in self._leaving_data)

    def next_deadline_s(self) -> float:
        held_s, gateway_s = (
            self._queue.next_deadline_s(),
            self._gateway.next_deadline_s() if self._gateway else math.inf,
        )
        return min(0.0 if self._reports else math.inf, math.inf if held_s is None else held_s, gateway_s + TIE_S)

    def finish(self, now_s: float) -> LinkLog:
        """Packets that the end of the call cut off have no actual time."""
        self._leaving, self._leaving_data = self._queue.pop_due(math.inf), []
        self.sent(math.nan)
        return self._log
