"""Builds captures with scapy, which shares no code with the reader's fast path."""

import struct
from pathlib import Path

from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether
from scapy.utils import RawPcapWriter

from voipbench.harness.inputs.captures import open_capture
from voipbench.rtp.capture.statistics import measure_streams

EPOCH_S = 1_700_000_000
ETHERNET = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
ADDRESSES = IP(src="192.0.2.1", dst="192.0.2.2")


def rtp(sequence, timestamp, payload=b"\xff" * 160, kind=0, marker=False, ssrc=0xABCD):
    return struct.pack("!BBHII", 0x80, marker << 7 | kind, sequence % 2**16, timestamp % 2**32, ssrc) + payload


def udp(data, port=6000):
    return UDP(sport=4000, dport=port) / data


def write(frames, name="call.pcap", link_type=1, **options):
    """`frames` are (seconds, frame) pairs. Bytes are sent over Ethernet, IPv4 and UDP."""
    headers = {}
    with RawPcapWriter(name, linktype=link_type, **options) as writer:
        writer.write_header(None)
        for time_s, frame in sorted(frames, key=lambda entry: entry[0]):
            if isinstance(frame, bytes):
                if len(frame) not in headers:
                    headers[len(frame)] = bytes(ETHERNET / ADDRESSES / UDP(sport=4000, dport=6000, chksum=0) / frame)[
                        :42
                    ]
                frame = headers[len(frame)] + frame
            seconds, fraction = divmod(round(time_s * (unit := 10**9 if options.get("nano") else 10**6)), unit)
            writer.write_packet(bytes(frame), sec=EPOCH_S + seconds, usec=fraction)
    return Path(name)


def every_20_ms(packets):
    return [(0.02 * index, packet) for index, packet in enumerate(packets)]


def sdp(*lines, protocol="RTP/AVP"):
    body = "\r\n".join(
        ["v=0", "c=IN IP4 192.0.2.2", f"m=audio 6000 {protocol} 96 101", *(f"a={line}" for line in lines), ""]
    )
    return ETHERNET / ADDRESSES / udp(b"SIP/2.0 200 OK\r\nContent-Type: application/sdp\r\n\r\n" + body.encode(), 5060)


def measured(path, *codecs):
    capture, streams = open_capture(Path(path), codecs)
    return measure_streams(streams, capture.first_ns)
