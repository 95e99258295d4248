"""What is said of a capture that holds no RTP stream."""

import random

import pytest
from captures import every_20_ms, measured, rtp
from carriers import CLIENT, amr_wb_offer, datagram, ip_frame, saved, segment, sip, stun

from voipbench.rtp.capture.contents import what_it_holds
from voipbench.rtp.capture.reader import read_capture

NOISE = random.Random(0).randbytes(92)
RADIOTAP = b"\0\0\x08\0" + bytes(4)


def to_port(port, data):
    return datagram(data, CLIENT, ("192.0.2.2", port))


@pytest.mark.parametrize(
    ("frame", "options", "kind", "advice"),
    [
        (to_port(5060, sip(amr_wb_offer())), {}, "of SIP", "would go to 192.0.2.2:5000. The media took another way"),
        (to_port(5060, sip()), {}, "of SIP", "announce no media"),
        (datagram(b"\x80\xc8\0\6" + bytes(24)), {}, "of RTCP", "RTCP is there without its RTP"),
        (segment(1, b"\x17\3\3\0\x5c" + NOISE), {}, "of TLS", "inside TLS cannot be read"),
        (ip_frame(50, NOISE), {}, "of IPsec", "the tunnel's own interface"),
        (to_port(4500, b"\xc1\2\3\4" + NOISE), {}, "of IPsec", "the tunnel's own interface"),
        (datagram(b"\4\0\0\0" + NOISE), {}, "of WireGuard", "the tunnel's own interface"),
        (to_port(443, b"\x41" + NOISE), {}, "of QUIC", "inside QUIC cannot be read"),
        (datagram(b"\x16\xfe\xfd" + bytes(30)), {}, "of DTLS", "Keys were being agreed"),
        (datagram(stun(1)), {}, "of STUN or TURN", "ICE failed"),
        (datagram(b"hello"), {}, "of other UDP", "flow is UDP from 192.0.2.1:4000 to 192.0.2.2:5000"),
        (segment(1, b"hello"), {}, "of other TCP", "flow is TCP from 192.0.2.1:4000 to 192.0.2.2:5000"),
        (datagram(rtp(1, 160)), {}, "of UDP that only begins like RTP", "Capture while someone speaks"),
        (datagram(rtp(1, 160)), {"snap": 50}, "of other UDP", "cut off at 50 bytes"),
        (datagram(rtp(1, 160)), {"snap": 36}, "packets in 0.4 s", "cut off at 36 bytes"),
        (NOISE, {"link_type": 201}, "of link type 201", "capture on an Ethernet interface"),
        (RADIOTAP + b"\x88\x41" + NOISE, {"link_type": 127}, "of encrypted Wi-Fi", "Decrypt the Wi-Fi first"),
    ],
    ids=lambda value: value if isinstance(value, str) and value.startswith("of") else "",
)
def test_the_kind_of_traffic_is_named_with_what_to_do(frame, options, kind, advice):
    path = saved(every_20_ms([frame] * 20), **options)
    said = what_it_holds(read_capture(path))
    assert (measured(path), f"20 {kind}" in said, advice in said) == ([], True, True), said


def test_an_empty_capture_is_called_so():
    assert what_it_holds(read_capture(saved([]))).startswith("The capture holds no packets.")


def test_a_mixture_is_told_by_its_largest_parts():
    frames = [to_port(5060, sip(amr_wb_offer(port))) for port in range(1, 10)] + [to_port(53, NOISE)] * 3
    frames += [segment(1, b"\x17\3\3\0\x5c" + NOISE)] + [segment(98, NOISE)] * 4
    assert what_it_holds(read_capture(saved(every_20_ms(frames)))) == (
        "The capture holds 17 packets in 0.3 s, with 9 of SIP, 5 of TLS and 3 of DNS. "
        "The busiest flow is TLS from 192.0.2.1:4000 to 192.0.2.2:5000. "
        "Its SDP says that media would go to 192.0.2.2:1, 192.0.2.2:2, 192.0.2.2:3 and 6 more. "
        "The media took another way, was filtered out, or was never sent: capture at one of those addresses."
    )
