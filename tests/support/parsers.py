"""Each parser as a function of any bytes, with valid inputs to start from. Any exception that escapes is a fault."""

import contextlib
import io
import json
import random
import struct
import tempfile
import warnings
import zipfile
from dataclasses import asdict
from pathlib import Path

import carriers
import extended_reports as xr
import logs
import numpy as np
import soundfile

from voipbench.harness.config.bench_file import read_bench_file
from voipbench.harness.config.curve_files import read_curve
from voipbench.harness.errors import is_bad_input
from voipbench.harness.inputs.audio_files import read_audio
from voipbench.harness.inputs.captures import open_capture
from voipbench.harness.inputs.importing.any_file import import_file
from voipbench.harness.inputs.importing.options import ImportOptions
from voipbench.harness.inputs.questionnaire import blank_form, read_answers
from voipbench.harness.planning.catalogue import load_plan
from voipbench.profiles import read_profile, write_profile
from voipbench.rtp import PacketError, RtpPacket, get_codec, redundancy
from voipbench.rtp.capture.contents import what_it_holds
from voipbench.rtp.capture.dialogs import find_dialogs
from voipbench.rtp.capture.files import CaptureError
from voipbench.rtp.capture.formats import Identity, codec_of
from voipbench.rtp.capture.media.lengths import ticks_by_content
from voipbench.rtp.capture.media.modes import packet_modes
from voipbench.rtp.capture.media.srtp_keys import described_keys, users_keys
from voipbench.rtp.capture.reader import SeenSip, read_capture
from voipbench.rtp.capture.statistics import measure_streams
from voipbench.rtp.codecs import amr_payload, evs_files, evs_payload
from voipbench.rtp.negotiation.keying import Keying
from voipbench.rtp.offer_answer import Disagreement, Negotiator, read_answer
from voipbench.rtp.rtcp import Report, ReportBlock, SenderInfo, parse_reports
from voipbench.rtp.rtcp_xr import parse_extended_blocks
from voipbench.rtp.sdp import Format, parse_media
from voipbench.rtp.sip import digest
from voipbench.rtp.sip.identity import LocalParty
from voipbench.rtp.sip.message import Flow, SipError, parse_message, split_stream
from voipbench.rtp.sip.user_agent import UserAgent
from voipbench.rtp.srtp_cipher import ciphers_of
from voipbench.rtp.telephone_events import EventReport

_FOLDER = tempfile.TemporaryDirectory()
_FIXTURES = Path(__file__).parents[1] / "fixtures"
_CODECS = [get_codec(spec) for spec in ("pcmu", "opus", "amr", "amr-wb:octet-align=1", "evs:13.2", "evs:12.65")]
_WORKBOOK = logs.workbook(Log=[("time_s", "delay_ms"), (0, 31.5), (0.02, None), (0.04, 33)])
_FINGERPRINT = "sha-256 " + ":".join(["AB"] * 32)


def _negotiator(srtp="auto"):
    return Negotiator(("127.0.0.1", 4000), 1, Keying(srtp, lambda: _FINGERPRINT))


_OFFERS = [_negotiator().offer([codec]).encode() for codec in _CODECS]


@contextlib.contextmanager
def _as_file(data):
    """What reads it may refuse it, in one line that names the file."""
    (path := Path(_FOLDER.name, "given")).write_bytes(data)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        warnings.simplefilter("error", RuntimeWarning)
        try:
            yield path
        except ValueError as error:
            if not is_bad_input(error) or "given" not in str(error):
                raise


def rtp(data):
    with contextlib.suppress(PacketError):
        packet = RtpPacket.parse(data)
        assert packet.payload in data and RtpPacket.parse(packet.to_bytes()) == packet


def rtcp(data):
    with contextlib.suppress(PacketError):
        for report in parse_reports(data):
            assert parse_reports(report.to_bytes("name")) == [report]
    with contextlib.suppress(PacketError):
        assert len(parse_extended_blocks(data)) <= len(data) // 12


def red_and_events(data):
    with contextlib.suppress(PacketError):
        assert redundancy.pack(redundancy.unpack(data)) == data
    with contextlib.suppress(PacketError):
        for report in EventReport.parse_all(data):
            assert EventReport.parse_all(report.to_bytes()) == [report]


def payloads(data):
    for bits in (amr_payload.AMR_BITS, amr_payload.AMR_WB_BITS):
        for aligned in (False, True):
            with contextlib.suppress(PacketError):
                frames = amr_payload.unpack(data, bits, aligned)
                assert amr_payload.unpack(amr_payload.pack(frames, bits, aligned), bits, aligned) == frames
    for header_full in (False, True):
        with contextlib.suppress(PacketError):
            frames, request = evs_payload.unpack(data, header_full)
            assert evs_payload.unpack(evs_payload.pack(frames, request, True), True)[0] == frames
    for codec in _CODECS:
        with contextlib.suppress(PacketError):
            assert codec.inspect(data).duration_s >= 0
    for read in (evs_files.from_mime, evs_files.from_g192):
        with contextlib.suppress(PacketError):
            frames = read(data)
            assert evs_files.from_mime(evs_files.to_mime(frames)) == frames


def received_payloads(data):
    """The decoders that only captures use, and the lengths that payloads state."""
    heads, sizes = np.array([int.from_bytes(data[:4].ljust(4, b"\0"))]), np.array([len(data)])
    for name, rate in [("SPEEX", 16000), *((name, 8000) for name in ("G726-24", "GSM", "ILBC", "G723", "G729"))]:
        with contextlib.suppress(PacketError):
            assert len(codec_of(Format(name, rate)).decoder().decode(data)) <= 640 * len(data)
    for name in ("AMR", "AMR-WB", "EVS", "OPUS", "G723"):
        assert -1 <= ticks_by_content(Format(name, 16000), heads, sizes)[0] <= 640 * len(data) + 1920


def srtp_keys(data):
    """No error may quote a key."""
    text = data.decode(errors="replace")
    keys = [key for media in parse_media(f"m=audio 4 RTP/AVP 0\na=crypto:{text}") for key in described_keys(media)]
    try:
        keys += users_keys([text])[0]
    except CaptureError as error:
        assert str(error).startswith("SRTP key 1 cannot") and "QUJD" not in str(error)
    for key in keys:
        for cipher in ciphers_of(key):
            assert cipher.plain(b"\x90" + data.ljust(11), 0, key.trailers[0]) is None


def sdp(data):
    text = data.decode(errors="replace")
    for codec in _CODECS:
        with contextlib.suppress(Disagreement):
            read_answer(text, [codec])
        with contextlib.suppress(Disagreement):
            answer, agreed = _negotiator().answer(text, [codec], or_any=True)
            (audio,) = (media for media in parse_media(answer) if media.port)
            assert audio.address == "127.0.0.1" and agreed.terms.send_type in audio.payload_types


class _Media:
    def offer(self):
        return "v=0\r\n"

    answer = accept = lambda self, text: "v=0\r\n"


def sip(data):
    """All that the agent sends must be whole messages, each with one Call-ID."""
    flow, credentials = Flow("udp", "127.0.0.1", 1), digest.Credentials("b", "secret")
    for password in (None, "secret"):
        agent = UserAgent(LocalParty("b", "127.0.0.1", 2, "x", credentials, random.Random(0)), password)
        dialogs = agent.await_call("", _Media()), agent.call("sip:a@127.0.0.1:1", flow, _Media())
        for part in data.split(b"\f"):
            agent.receive(part, flow, 0)
        for dialog in dialogs:
            dialog.hang_up()
        for _, sent in agent.pop_due(1):
            assert list(split_stream(bytearray(sent))) == [sent] or len(sent) > 60_000
    with contextlib.suppress(SipError):
        assert all(message in data for message in split_stream(bytearray(data)))


def capture(data):
    with _as_file(data) as path:
        found, streams = open_capture(path)
        assert what_it_holds(found).isprintable()
        for figures in measure_streams(streams, found.first_ns):
            assert figures.lost >= 0 and 0 < figures.packets <= found.frames * 4
            json.dumps(asdict(figures), allow_nan=False)
        import_file(path, ImportOptions(kind="capture"))


def captured_calls(data):
    """Any bytes as the SIP of a call, and as its payloads, whose first bytes give the E-model the codec's mode."""
    seen = [SeenSip(0, ("::1", 1), ("::2", 2), part) for part in data.split(b"\f")]
    for dialog in find_dialogs(seen):
        assert all(text.isprintable() and len(text) <= 120 for text in (dialog.call_id, *dialog.names.values()))
    head, size = int.from_bytes(data[:4].ljust(4)), len(data)
    rows = np.array([(0, head, size)], [("type", "u1"), ("head", "u4"), ("size", "u4")])
    for name in ("EVS", "AMR-WB"):
        assert len(packet_modes(rows, Identity({0: Format(name, 16000)}, False, []))[0]) == 1


def profile(data):
    """Profile files, delay logs, pings and Mahimahi traces."""
    with _as_file(data) as path:
        read = import_file(path, ImportOptions())[0]
        if len(read) < 10_000:
            write_profile(read, path)
            assert np.array_equal(read_profile(path).delays_ms, read.delays_ms)


def program_logs(data):
    """The output of ping, fping and irtt, and logs whose losses must be inferred. They have seeds of their own."""
    profile(data)


def workbooks(data):
    """Any bytes as a whole file, and as the sheet of a sound workbook."""
    profile(data)
    profile(logs.with_sheet(_WORKBOOK, lambda _: data))


def tables(data):
    for read in (read_curve, read_answers):
        with _as_file(data) as path:
            assert read(path)


def settings(data):
    for read in (load_plan, read_bench_file):
        with _as_file(data) as path:
            read(path)


def audio(data):
    with _as_file(data) as path:
        samples, rate = read_audio(path)
        assert samples.ndim == 1 and np.isfinite(samples).all() and rate >= 1000


def _captures():
    frames = []
    for index in range(-1, 12):
        content = RtpPacket(
            97 * (index > 5), index % 2**16, 3200 * index % 2**32, 7, b"\xf0\x44" + bytes(10)
        ).to_bytes()
        content = content if index >= 0 else _OFFERS[3]
        ip = struct.pack("!BxH4xBB2x8s", 0x45, 28 + len(content), 64, 17, bytes(range(8)))
        frames.append(bytes(12) + b"\x08\0" + ip + struct.pack("!HHHxx", 2152, 4000, 8 + len(content)) + content)
    pcap = struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 65535, 1)
    pcapng = struct.pack("<IIIHHqI", 0x0A0D0D0A, 28, 0x1A2B3C4D, 1, 0, -1, 28)
    pcapng += struct.pack("<IIHxxIHHB3xI", 1, 28, 1, 65535, 9, 1, 3, 28)
    for second, frame in enumerate(frames):
        pcap += struct.pack("<IIII", second, 0, len(frame), len(frame)) + frame
        size = 32 + len(padded := frame + bytes(-len(frame) % 4))
        pcapng += struct.pack("<7I", 6, size, 0, 0, 400 * second, len(frame), len(frame)) + padded
        pcapng += struct.pack("<I", size)
    return [pcap, pcapng, carriers.modified_pcap(pcap, ">"), *_carried_captures(frames)]


def _carried_captures(frames):
    packets, peer = [frame[42:] for frame in frames[1:5]], ("2001:db8::5", 7000)
    relayed = [carriers.indication(packets[0], peer), carriers.channel_bind(0x4000, peer)]
    relayed += map(carriers.channel_data, packets[1:])
    text = carriers.sip(carriers.amr_wb_offer())
    yield carriers.rtpdump(enumerate(packets))
    yield carriers.pcap(enumerate(map(carriers.datagram, relayed)))
    yield carriers.pcap(enumerate(carriers.datagram(carriers.tzsp(carriers.vn_tagged(each))) for each in frames[1:5]))
    yield carriers.pcap(enumerate(map(carriers.pktap, frames[1:5])), link_type=258)
    yield carriers.pcap(enumerate(carriers.nflog(frame[14:], stamp_us=0) for frame in frames[1:5]), link_type=239)
    for messages in (
        relayed,
        map(carriers.counted, packets),
        [text[:200], text[200:], *map(carriers.interleaved, packets)],
    ):
        yield carriers.pcap(
            [(0, carriers.segment(0, b"", flags=carriers.SYN)), *carriers.segments(enumerate(messages))]
        )


def tcp_stream(data):
    """Any bytes in a connection. However they are cut into segments, the messages are parts of them."""
    pieces = [data[at : at + 61] for at in range(0, len(data), 61)]
    with _as_file(carriers.pcap(carriers.segments(enumerate(pieces)))) as path:
        found = read_capture(path, [7])
        assert all(message in data for message in (*found.packets, *(seen.data for seen in found.sip)))
        assert what_it_holds(found).isprintable()


def _tcp_streams():
    packets = [RtpPacket(0, number, 160 * number, 7, b"speech").to_bytes() for number in range(4)]
    for wrap in (carriers.counted, carriers.channel_data, carriers.interleaved):
        yield carriers.sip(carriers.amr_wb_offer()) * (wrap is carriers.interleaved) + b"".join(map(wrap, packets))
    yield carriers.counted(carriers.stun(1)) + b"".join(carriers.indication(each, ("::1", 9)) for each in packets)


def _messages():
    agent = UserAgent(LocalParty("b", "127.0.0.1", 2, "x", None, random.Random(0)))
    agent.await_call("", _Media()), agent.call("sip:a@127.0.0.1:1", Flow("udp", "127.0.0.1", 1), _Media())
    invite = agent.pop_due(0)[0][1]
    parse_message(invite)
    rest, challenge = invite.partition(b"\r\n")[2], b'WWW-Authenticate: Digest realm="x", nonce="1", qop="auth"\r\n'
    register = invite.replace(b"INVITE", b"REGISTER").replace(b"Allow:", b'Authorization: Digest nonce="1",')
    answers = [
        b"SIP/2.0 180 Ringing\r\n" + rest + b"\fSIP/2.0 200 OK\r\n" + rest,
        b"SIP/2.0 401 No\r\n" + challenge + rest,
    ]
    return [invite, register, *answers]


def _sounds():
    for form, subtype in (("WAV", "PCM_16"), ("WAVEX", "PCM_24"), ("RF64", "FLOAT"), ("FLAC", "PCM_16")):
        soundfile.write(file := io.BytesIO(), np.sin(np.arange(40)) / 2, 8000, subtype, format=form)
        yield file.getvalue()


_EVS = [evs_payload.EvsFrame(4, bytes(33)), evs_payload.EvsFrame(0x32, bytes(32))]
SEEDS = {
    rtp: [RtpPacket(0, 1, 2, 3, b"speech").to_bytes(), b"\xb1\0" + bytes(14) + b"\xbe\xde\0\1" + bytes(9) + b"\2"],
    rtcp: [
        Report(1, SenderInfo(2, 3, 4, 5), (ReportBlock(6, 7, -8, 9, 10, 11, 12),)).to_bytes("name"),
        xr.extended(xr.run_lengths(1, 1, 0, 20, [0x4005, 0xAAAA]), xr.statistics(1, 0, 20, 7, 0), xr.voip_metrics(1)),
    ],
    red_and_events: [b"\x80\x02\x80\x04\x00copyown", b"\x05\x8a\x03\x20"],
    payloads: [
        b"\xf7\xc0",
        b"\xf0\x44" + bytes(5),
        evs_payload.pack(_EVS),
        evs_files.to_mime(_EVS),
        evs_files.to_g192(_EVS),
    ],
    received_payloads: [b"\xd8" + bytes(32), b"\x28" + b"\x12" * 37, b"\x08\0\0\0\0\x10\x7f", bytes(24), bytes(12)],
    srtp_keys: [b"1 AEAD_AES_128_GCM inline:" + b"QUJD" * 9 + b"QQ==|2^20|1:4", b"QUJD" * 10, b"a1" * 38],
    sdp: [*_OFFERS, *(_negotiator(srtp).offer([get_codec("pcmu,red=1")]).encode() for srtp in ("sdes", "dtls"))],
    sip: _messages(),
    capture: _captures(),
    captured_calls: [each.replace(b"v=0\r\n", _OFFERS[0]).replace(b"Content-Length", b"X") for each in _messages()],
    tcp_stream: list(_tcp_streams()),
    profile: [
        b"# lte\n30\n-1\n30.5 41\n",
        b"time_s;delay_ms\n0,00;31,5\n0,02;\n0,04;33\n",
        b"sent,rtt (ms),cell\n2024-08-09T12:30:00.5,31,a\n2024-08-09T12:30:01,lost,a\n",
        b"[1.5] 64 bytes from x: icmp_seq=1 time=9.1 ms\n[3.5] 64 bytes from x: icmp_seq=3 time=9 ms\n"
        b"3 packets transmitted",
        "\n".join(map(str, range(0, 1200, 20))).encode(),
    ],
    program_logs: [
        b"Ping h [::1] 32:\r\nA ::1: Zeit<1ms\r\nZeit\x81.\r\nA ::1: Zeit=4ms\r\nS ::1:\r\nG = 3, E = 2, V = 1 (33%)",
        b"PING h (10.0.0.1) 56\n64 von 10.0.0.1: icmp_seq=2 ttl=5 Zeit=9,1 ms\n--- h ---\n2 a, 1 b, 50% c, Zeit 200ms",
        b"[1.5] h : [0], 64 bytes, 9.1 ms\n[1.7] h : [1], timed out\nh : xmt/rcv/%loss = 2/1/50%\nh : 9.1 - 8.0\n",
        b"SEQ HOST SIZE TTL TIME\n0 10.0.0.1 56 64 9ms100us\n1 10.0.0.1 timeout\nsent=2 received=1 packet-loss=50%\n",
        b"3 iterations (warmup 1) ping test:\nReply from ::1: 9.1ms\nReply from ::1: 8.0ms\nRequest timed out.\n",
        b"recv_time,dir,lost,rtt\n59:59.5,up,0,<1\n,up,1,\nrecv_time,dir,lost,rtt\n00:00.5,up,1,3\n",
        logs.irtt_text([(3, 4), "up", (5, 6), "down"], ahead_ms=9).encode(),
        logs.irtt_json([(3, 4), "up", (5, 6), "down"], ahead_ms=9).encode(),
        b"time_s,seq,host,status,rtt\n0,65535,a,ok,31 ms\n0.02,0,a,timeout,0\n0.08,3,a,ok,33\n0.06,2,a,ok,53\n",
        "".join(f"{number} {40 * (number != 3)}\n" for number in range(14) if number != 7).encode(),
    ],
    workbooks: [_WORKBOOK, zipfile.ZipFile(io.BytesIO(_WORKBOOK)).read("xl/worksheets/sheet1.xml")],
    tables: [b"Hz;dB\n100;-1,5\n1000;2\n", b"100, 0\n200, 1e0\n", blank_form(1)[:400].replace(",\r", ",3\r").encode()],
    settings: [path.read_bytes() for path in sorted(_FIXTURES.glob("release-*/*.toml"))],
    audio: list(_sounds()),
}
