"""Whole calls as a capture has them: speech or a tone between any two ends, and the SIP around it."""

import ipaddress
import struct
from functools import cache

import numpy as np
import rig
from captures import rtp

from voipbench.rtp.codecs import to_pcm

ALICE, BOB, RELAY = "192.0.2.1", "192.0.2.2", "192.0.2.9"
TONE = to_pcm(0.25 * np.sin(2 * np.pi * 440 * np.arange(8000) / 8000))


def datagram(source, destination, data):
    """An Ethernet frame. As a `bytearray`, `captures.write` takes it as it is."""
    addresses = b"".join(ipaddress.ip_address(address).packed for address, _ in (source, destination))
    udp = struct.pack("!HHHxx", source[1], destination[1], 8 + len(data)) + data
    if len(addresses) == 32:
        return bytearray(bytes(12) + b"\x86\xdd" + struct.pack("!IHBB", 6 << 28, len(udp), 17, 64) + addresses + udp)
    return bytearray(bytes(12) + b"\x08\0" + struct.pack("!BxH4xBB2x", 0x45, 20 + len(udp), 64, 17) + addresses + udp)


def stream(source, destination, start_s=0.0, count=100, ssrc=1, delay_s=lambda number: 0.0, payload=b"\x90\x10" * 80):
    """PCMU every 20 ms. `delay_s` gives None for a lost packet."""
    return [
        (start_s + 0.02 * n + delay_s(n), datagram(source, destination, rtp(n, 160 * n, payload, ssrc=ssrc)))
        for n in range(count)
        if delay_s(n) is not None
    ]


def message(first, call_id, media=None, lines=(), names=("sip:alice@a.example", "sip:bob@b.example"), method="INVITE"):
    body = ""
    if media:
        family = "IP6" if ":" in media[0] else "IP4"
        body = "\r\n".join(["v=0", f"c=IN {family} {media[0]}", f"m=audio {media[1]} RTP/AVP 0", *lines, ""])
    head = [first, "Via: SIP/2.0/UDP a.example", f"From: <{names[0]}>;tag=1", f"To: <{names[1]}>"]
    head += [f"Call-ID: {call_id}", f"CSeq: 1 {method}", 'Authorization: Digest response="s3cret"']
    return "\r\n".join([*head, f"Content-Length: {len(body)}", "", body]).encode()


def dialog(call_id, offer, answer, start_s=0.0, end_s=None, status="200 OK", hosts=(ALICE, BOB), lines=(), **more):
    """An INVITE at `start_s` and its answer, with `lines` in the offer, and a BYE at `end_s`."""
    there = (hosts[0], 5060), (hosts[1], 5060)
    messages = [
        (start_s, there, message("INVITE sip:bob@b.example SIP/2.0", call_id, offer, lines, **more)),
        (start_s + 0.1, there[::-1], message(f"SIP/2.0 {status}", call_id, answer, **more)),
    ]
    if end_s:
        messages.append((end_s, there, message("BYE sip:bob@b.example SIP/2.0", call_id, method="BYE", **more)))
    return [(time_s, datagram(*ends, data)) for time_s, ends, data in messages]


@cache
def spoken(spec="pcmu", sentences=2, packet_ms=20):
    """Each packet's timestamp, payload and marker, as a sender with DTX has them."""
    codec = rig.codec(spec)
    frames = codec.encode(to_pcm(rig.speech(codec.sample_rate, sentences)))
    if packet_ms != 20:
        ticks, coded = codec.clock_rate * packet_ms // 1000, b"".join(frame.payload for frame in frames)
        return [(at, coded[at : at + ticks], False) for at in range(0, len(coded) - ticks + 1, ticks)]
    return [
        (number * codec.frame_ticks, frame.payload, frame.is_speech and number > 0 and not frames[number - 1].is_speech)
        for number, frame in enumerate(frames)
        if frame.payload
    ]


def toned(seconds=8, packet_ms=20):
    coded = b"".join(frame.payload for frame in rig.codec("pcmu").encode(np.tile(TONE, seconds)))
    return [
        (at, coded[at : at + 8 * packet_ms], False) for at in range(0, len(coded) - 8 * packet_ms + 1, 8 * packet_ms)
    ]


def arriving(packets, delays_s=(), kind=0, clock_rate=8000, jump=lambda number: 0):
    """For `captures.write`. Sequence numbers count from 1000, and `delays_s` has None for a lost packet's."""
    delays_s = dict(delays_s)
    return [
        (ticks / clock_rate + delay_s, rtp(1000 + number, 5000 + ticks + jump(number), payload, kind, marker))
        for number, (ticks, payload, marker) in enumerate(packets)
        if (delay_s := delays_s.get(1000 + number, 0.0)) is not None
    ]


def loud(packets, count, spec="pcmu"):
    """The sequence numbers of so many packets in the midst of loud speech, far apart."""
    decoder = rig.codec(spec).decoder()
    levels = np.array([decoder.decode(payload).astype(float).std() for _, payload, _ in packets])
    levels = np.minimum.reduce([np.roll(levels, shift) for shift in range(-2, 4)])
    found = []
    for number in np.argsort(-levels).tolist():
        if len(found) < count and all(abs(packets[number][0] - packets[other][0]) > 4000 for other in found):
            found.append(number)
    return sorted(1000 + number for number in found)
