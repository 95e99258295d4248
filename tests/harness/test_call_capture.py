"""`call.pcap` as tshark and `voipbench pcap` read it."""

import json
import re
from dataclasses import replace
from pathlib import Path

import pytest
import wireshark
from command_line import voipbench_json

from voipbench.harness.call.ends import PartyLog
from voipbench.harness.lab.audio.port import DeviceOutput
from voipbench.harness.lab.call_log import CallLog, Signalled
from voipbench.harness.runs.call_capture import write_capture
from voipbench.netem.link import Datagram, LinkLog
from voipbench.rtp import RtpPacket
from voipbench.rtp.redundancy import RedPacker
from voipbench.rtp.rtcp import Report

START_S = 500.0
KEY = "WVNfX19zZW1jdGwgKCkgewkyMjA7fQp9CnVubGVz"


def sip(first_line, cseq, host="", port=0, rtcp_port=0, profile=""):
    body = ""
    if port:
        body = f"v=0\r\no=- 1 {cseq[0]} IN IP4 {host}\r\ns=-\r\nc=IN IP{6 if ':' in host else 4} {host}\r\nt=0 0\r\n"
        body += f"m=audio {port} {profile} 96\r\na=rtpmap:96 PCMA/8000\r\n"
        body += "a=rtcp-mux\r\n" if rtcp_port == port else f"a=rtcp:{rtcp_port}\r\n"
        body += f"a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:{KEY}\r\n" if profile == "RTP/SAVP" else ""
    lines = [first_line, f"Via: SIP/2.0/UDP a;branch=z9hG4bK{cseq[0]}", "From: <sip:a@a>;tag=1", "To: <sip:b@b>"]
    lines += ["Call-ID: c", f"CSeq: {cseq}", f'Authorization: Digest realm="r", response="{KEY}"']
    lines += ["Content-Type: application/sdp"] if body else []
    return "\r\n".join([*lines, f"Content-Length: {len(body)}", "", body]).encode()


def party(host, transport, sip_port, profile, is_multiplexed):
    """A call of 2 s on odd ports. After 1 s, the device moves its media."""
    ours, first, second = ((port, port if is_multiplexed else port + 6) for port in (41001, 42003, 43005))
    exchange = [
        (-0.5, True, sip("INVITE sip:b@b SIP/2.0", "1 INVITE", host, *ours, profile)),
        (-0.4, False, sip("SIP/2.0 200 OK", "1 INVITE", host, *first, profile)),
        (-0.3, True, sip("ACK sip:b@b SIP/2.0", "1 ACK")),
        (0.991, False, sip("INVITE sip:a@a SIP/2.0", "2 INVITE", host, *second, profile)),
        (0.992, True, sip("SIP/2.0 200 OK", "2 INVITE", host, *ours, profile)),
        (2.5, True, sip("BYE sip:b@b SIP/2.0", "3 BYE")),
    ]
    ends = (host, 39999), (host, sip_port)
    messages = [Signalled(START_S + time_s, is_ours, transport, *ends, data) for time_s, is_ours, data in exchange]
    datagrams = [Datagram(0.1, False, b"\0\1\0\0\x21\x12\xa4\x42" + bytes(12))]  # STUN, as linphone sends it
    for frame in range(100):
        for to_device in (True, False):
            packet = RtpPacket(96, frame, 160 * frame, 7 + to_device, bytes([frame]) * 160)
            datagrams.append(Datagram(0.02 * frame, to_device, packet.to_bytes()))
            if frame in (25, 75):
                datagrams.append(Datagram(0.02 * frame, to_device, Report(7 + to_device, None, ()).to_bytes("a")))
    return PartyLog(
        LinkLog([], datagrams),
        DeviceOutput(),
        (host, ours[0]),
        *((host, port) for port in first),
        start_unix_s=1e9,
        start_s=START_S,
        noted=CallLog(messages=messages),
        our_rtcp_address=(host, ours[1]),
        moves=[(START_S + 0.992, (host, second[0]), (host, second[1]))],
    )


@pytest.mark.long
@pytest.mark.parametrize(
    "call",
    [
        ("127.0.0.1", "udp", 15073, "RTP/AVP", False),
        ("127.0.0.1", "udp", 6060, "RTP/SAVP", True),
        ("127.0.0.1", "tcp", 8080, "RTP/AVP", True),
        ("127.0.0.1", "tls", 5061, "RTP/SAVP", False),
        ("::1", "udp", 5061, "UDP/TLS/RTP/SAVPF", True),
        ("::1", "tls", 443, "RTP/SAVP", False),
    ],
    ids=str,
)
def test_tshark_finds_sip_rtp_and_rtcp_with_no_decode_as(call):
    write_capture(Path("call.pcap"), party(*call))
    checks = [word for layer in ("ip", "udp", "tcp") for word in ("-o", f"{layer}.check_checksum:TRUE")]
    names = "frame.time_epoch", "_ws.col.Protocol", "rtp.payload", "udp.srcport", "udp.dstport", "_ws.expert.severity"
    times, protocols, payloads, *ports, severities = zip(
        *wireshark.fields("call.pcap", "", *names, options=checks), strict=True
    )
    assert [protocols.count(name) for name in ("SIP/SDP", "SIP", "RTP", "RTCP")] == [4, 2, 200, 4]
    assert {len(payload) for payload in payloads} == {0, 2 * 160}  # no end is taken for an SRTP tag
    assert list(map(float, times)) == sorted(map(float, times))
    assert [float(times[0]), float(times[-1])] == [1e9 - 0.5, 1e9 + 2.5]
    assert not any(severities)
    shift = 0 if call[-1] else 6
    used = {name: {*pair} for name, *pair in zip(protocols, *ports, strict=True)}  # the last of each protocol
    assert used["RTP"] == {"41001", "43005"}
    assert used["RTCP"] == {str(41001 + shift), str(43005 + shift)}


@pytest.mark.long
def test_no_port_keeps_tshark_from_finding_sip():
    listed = json.loads(Path(__file__).parents[2].joinpath("harness/runs/claimed_ports.json").read_bytes())
    data = sip("OPTIONS sip:b@b SIP/2.0", "1 OPTIONS")
    messages = [
        Signalled(0, True, transport, (f"10.1.{port >> 8}.{port & 255}", 65001), ("10.0.0.1", port), data)
        for transport, ports in listed.items()
        for port in sorted({*ports, *range(5000, 6100)})
    ]
    nowhere = "127.0.0.1", 9
    log = PartyLog(LinkLog([], []), DeviceOutput(), nowhere, nowhere, None, 1e9, noted=CallLog(messages=messages))
    write_capture(Path("call.pcap"), log)
    assert len(wireshark.fields("call.pcap", "sip", "frame.number")) == len(messages)


@pytest.mark.parametrize("call", [("127.0.0.1", "udp", 5060, "RTP/AVP", False), ("::1", "tls", 5061, "RTP/SAVP", True)])
def test_our_own_reader_takes_the_codec_from_the_stored_sdp_and_finds_it_plain(call):
    write_capture(Path("call.pcap"), party(*call))
    assert KEY.encode() not in Path("call.pcap").read_bytes()
    streams = voipbench_json("pcap", "call.pcap")["streams"]
    assert [(each["codec"], each["packets"], each["lost"]) for each in streams] == [("PCMA", 100, 0)] * 2
    assert sorted(note for each in streams for note in each["notes"]) == [
        f"The packets now {way} {call[0]} port 43005. (Change of address at 1.0 s.)" for way in ("come from", "go to")
    ]


def test_the_audio_of_a_call_with_red_is_that_of_each_packets_own_block():
    plain = party("127.0.0.1", "udp", 5060, "RTP/AVP", True)
    packer = RedPacker(121, 1, 160)
    ours = [each for each in plain.link.datagrams if each.to_device and len(each.data) > 100]
    packed = [each._replace(data=packer.packed(RtpPacket.parse(each.data)).to_bytes()) for each in ours]
    offers = [each.data.replace(b"a=rtcp-mux", b"a=rtpmap:121 red/8000") for each in plain.noted.messages]
    messages = [
        each._replace(data=re.sub(b"Content-Length.*\n", b"", data))
        for each, data in zip(plain.noted.messages, offers, strict=True)
    ]
    for name, datagrams in (("plain", ours), ("red", packed)):
        log = replace(plain, link=LinkLog([], datagrams), noted=CallLog(messages=messages), moves=())
        write_capture(Path(f"{name}.pcap"), log)
        (stream,) = voipbench_json("pcap", f"{name}.pcap", "--audio", f"{name}.wav")["streams"]
        assert (stream["packets"], stream["pauses"]) == (100, 0)
    assert Path("red.wav").read_bytes() == Path("plain.wav").read_bytes()
