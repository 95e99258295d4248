"""RTP packets (RFC 3550 5.1)."""

import struct
from dataclasses import dataclass

_HEADER = struct.Struct("!BBHII")


class PacketError(ValueError):
    """Bytes that are not the packet or payload that was expected."""


@dataclass(frozen=True, slots=True)
class RtpPacket:
    """An RTP packet. Parsing passes over contributing sources, header extensions and padding.

    Args:
        payload_type: 0 to 127.
        sequence: The sequence number, of 16 bits.
        timestamp: In ticks of the codec's RTP clock, of 32 bits.
        ssrc: The number of the stream, of 32 bits.
        payload: The coded audio.
        marker: For speech, whether the packet is the first after a pause.

    Example:
        >>> packet = RtpPacket(payload_type=0, sequence=1, timestamp=160, ssrc=7, payload=bytes(160))
        >>> RtpPacket.parse(packet.to_bytes()) == packet
        True
    """

    payload_type: int
    sequence: int
    timestamp: int
    ssrc: int
    payload: bytes
    marker: bool = False

    def to_bytes(self) -> bytes:
        """The packet as it is sent, with a header of 12 bytes."""
        second = self.marker << 7 | self.payload_type
        return _HEADER.pack(0x80, second, self.sequence, self.timestamp, self.ssrc) + self.payload

    @classmethod
    def parse(cls, data: bytes) -> "RtpPacket":
        """Reads a packet.

        Args:
            data: The payload of a UDP datagram.

        Returns:
            The packet.

        Raises:
            PacketError: The data is RTCP, is not RTP, or is shorter than its header says.
        """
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
