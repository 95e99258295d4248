"""RTP packets (RFC 3550 5.1)."""

import struct
from dataclasses import dataclass

_HEADER = struct.Struct("!BBHII")


class PacketError(ValueError):
    """Bytes that are not the packet or payload that was expected."""


@dataclass(frozen=True, slots=True)
class RtpPacket:
    """An RTP packet. Parsing passes over contributing sources, header extensions and padding."""

    payload_type: int
    sequence: int
    timestamp: int
    ssrc: int
    payload: bytes
    marker: bool = False

    def to_bytes(self) -> bytes:
        second = self.marker << 7 | self.payload_type
        return _HEADER.pack(0x80, second, self.sequence, self.timestamp, self.ssrc) + self.payload

    @classmethod
    def parse(cls, data: bytes) -> "RtpPacket":
        if len(data) < _HEADER.size or data[0] >> 6 != 2 or is_rtcp(data):
            raise PacketError("not an RTP packet")
        first, second, sequence, timestamp, ssrc = _HEADER.unpack_from(data)
        start = _HEADER.size + 4 * (first & 0x0F)
        if first & 0x10:
            start += 4 + 4 * int.from_bytes(data[start + 2 : start + 4])
        end = len(data) - (data[-1] if first & 0x20 else 0)
        if start > end:
            raise PacketError("the RTP packet is shorter than its header says")
        return cls(second & 0x7F, sequence, timestamp, ssrc, data[start:end], bool(second >> 7))


def is_rtcp(data: bytes) -> bool:
    """Tells RTCP from RTP on a shared port (RFC 5761 4)."""
    return len(data) >= 2 and 192 <= data[1] <= 223
