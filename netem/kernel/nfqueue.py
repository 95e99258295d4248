"""A client of the kernel's packet queue (NFQUEUE), which pyroute2 lacks."""

import errno
import os
import socket
import struct
from typing import NamedTuple

_NETLINK_NETFILTER, _SO_RCVBUFFORCE = 12, 33
_PACKET, _VERDICT, _CONFIG = 0x300, 0x301, 0x302
_REQUEST, _ACK = 1, 4
_PACKET_HEADER, _TIMESTAMP, _PAYLOAD = 1, 4, 10
_QUEUE_PACKETS, _BUFFER_BYTES = 500_000, 1 << 26
_MESSAGE, _ATTRIBUTE = struct.Struct("=IHHII"), struct.Struct("=HH")


class Queued(NamedTuple):
    queue: int
    number: int
    unix_s: float
    """When it arrived; 0 if the kernel did not say."""
    data: bytes


def attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(4 + len(value), kind) + value + bytes(-len(value) % 4)


def attributes(data: bytes) -> dict[int, bytes]:
    found, at = {}, 0
    while at + 4 <= len(data):
        size, kind = _ATTRIBUTE.unpack_from(data, at)
        found[kind & 0x3FFF] = data[at + 4 : at + size]
        at += max(size + -size % 4, 4)
    return found


class QueueSocket:
    def __init__(self) -> None:
        self.overflows = 0
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_NETFILTER)
        self._socket.bind((0, 0))

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()

    def bind(self, queue: int, copy_bytes: int) -> None:
        """Takes over a queue, which lets packets pass should it ever be full."""
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
        settings = attribute(1, struct.pack("!BxH", 1, 0)) + attribute(2, struct.pack("!IB", copy_bytes, 2))
        settings += (
            attribute(3, _QUEUE_PACKETS.to_bytes(4)) + attribute(4, (1).to_bytes(4)) + attribute(5, (1).to_bytes(4))
        )
        self._send(_CONFIG, _ACK, queue, settings)
        (status,) = struct.unpack_from("=i", self._socket.recv(4096), _MESSAGE.size)
        if status:
            raise OSError(-status, os.strerror(-status))

    def receive(self) -> Queued | None:
        """The next packet, or None if there is none now."""
        while True:
            try:
                message = self._socket.recv(70_000, socket.MSG_DONTWAIT)
            except BlockingIOError:
                return None
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                self.overflows += 1
                continue
            size, kind, *_ = _MESSAGE.unpack_from(message)
            if kind == _PACKET:  # anything else says that a packet went while we held it, with its interface
                found = attributes(message[20:size])
                seconds, microseconds = struct.unpack("!QQ", found.get(_TIMESTAMP, bytes(16)))
                number = int.from_bytes(found[_PACKET_HEADER][:4])
                return Queued(
                    int.from_bytes(message[18:20]), number, seconds + microseconds / 1e6, found.get(_PAYLOAD, b"")
                )

    def decide(self, packet: Queued, accept: bool) -> None:
        self._send(_VERDICT, 0, packet.queue, attribute(2, struct.pack("!II", accept, packet.number)))

    def _send(self, kind: int, flags: int, queue: int, body: bytes) -> None:
        self._socket.send(
            _MESSAGE.pack(20 + len(body), kind, _REQUEST | flags, 0, 0) + struct.pack("!xxH", queue) + body
        )
