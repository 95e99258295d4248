"""A sender that can be made to misbehave, and a network of known delays for its packets."""

from dataclasses import dataclass, field

from captures import ADDRESSES, ETHERNET, rtp, write
from scapy.layers.inet import UDP

OPUS_20_MS = b"\x78" + bytes(59)


@dataclass
class Sender:
    """Sends PCMU by default. `sent` holds each packet with the true time at which it left, and its source port."""

    sequence: int = 5000
    timestamp: int = 70_000
    ticks: int = 160
    payload: bytes = b"\xff" * 160
    kind: int = 0
    ssrc: int = 0xABCD
    port: int = 4000
    every_s: float = 0.02
    time_s: float = 0.0
    marker: bool = False
    sent: list = field(default_factory=list)

    def talk(self, count):
        for _ in range(count):
            self.send(self.payload, self.kind)
            self.timestamp += self.ticks
            self.time_s += self.every_s
        return self

    def send(self, payload, kind):
        self.sent.append(
            (self.time_s, rtp(self.sequence, self.timestamp, payload, kind, self.marker, self.ssrc), self.port)
        )
        self.sequence += 1
        self.marker = False
        return self

    def pause(self, frames, stamped=True, marked=True, counted=False):
        self.time_s += frames * self.every_s
        self.timestamp += frames * self.ticks * stamped
        self.sequence += frames * counted
        self.marker = marked
        return self

    def jump(self, frames=0, numbers=0):
        self.timestamp += round(frames * self.ticks)
        self.sequence += numbers
        return self


def captured(sent, delay_s=lambda time_s: 0.0, name="call.pcap", beside=()):
    """Writes what arrives. `delay_s` gives the delay for a time of sending, or None for a lost packet."""
    headers, frames = {}, list(beside)
    for time_s, packet, port in sent:
        if (late_s := delay_s(time_s)) is not None:
            if (key := (port, len(packet))) not in headers:
                headers[key] = bytes(ETHERNET / ADDRESSES / UDP(sport=port, dport=6000, chksum=0) / packet)[:42]
            frames.append((time_s + late_s, bytearray(headers[key] + packet)))
    return write(frames, name)
