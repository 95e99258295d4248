import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from voipbench.rtp import PacketError, RtpPacket, get_codec
from voipbench.rtp.clock import Clock
from voipbench.rtp.codecs import Frame
from voipbench.rtp.rtcp import Report, ReportBlock, SenderInfo, parse_reports
from voipbench.rtp.sender import Sender
from voipbench.rtp.session import Reception, Session
from voipbench.rtp.wrap import Unwrapper, wrapped_difference

PCMU = get_codec("pcmu")


@pytest.mark.parametrize(
    ("later", "earlier", "difference"), [(0, 65535, 1), (65535, 0, -1), (32767, 0, 32767), (5, 5, 0)]
)
def test_differences_take_the_short_way_round(later, earlier, difference):
    assert wrapped_difference(later, earlier, 16) == difference


def test_a_counter_is_unwrapped_through_reordering():
    assert list(map(Unwrapper(16), [65534, 0, 65535, 1, 65533])) == [0, 2, 1, 3, -1]


def test_a_packet_has_the_layout_of_rfc_3550():
    packet = RtpPacket(9, 0x0102, 0x03040506, 0x0708090A, b"hi", marker=True)
    assert packet.to_bytes() == bytes.fromhex("8089 0102 03040506 0708090a") + b"hi"
    dressed = bytes.fromhex("b189 0102 03040506 0708090a 11111111 bede0001 22222222") + b"hi\0\0\3"
    assert RtpPacket.parse(dressed) == packet


@given(
    st.binary(max_size=60), st.sampled_from([b"", b"\x80\x00", b"\xbf\x00", b"\x81\xc8\x00\x07", b"\x82\xc9\x00\x01"])
)
def test_any_bytes_parse_or_raise_a_packet_error(tail, head):
    with contextlib.suppress(PacketError):
        assert len(RtpPacket.parse(head + tail).payload) <= len(head + tail) - 12
    with contextlib.suppress(PacketError):
        assert all(isinstance(report, Report) for report in parse_reports(head + tail))


def test_dtx_skips_timestamps_but_no_sequence_numbers_and_marks_each_talkspurt():
    frames = [Frame(b"a"), Frame(b"b"), Frame(b"sid", False), Frame(None, False), Frame(b"c")]
    sent = list(Sender(PCMU, 1, 65535, 2**32 - 160, Clock(100)).packets(frames))
    assert [(p.sequence, p.timestamp, p.marker) for _, p in sent] == [
        (65535, 2**32 - 160, True), (0, 0, False), (1, 160, False), (2, 480, True),
    ]  # fmt: skip
    assert sent[-1][0] == pytest.approx(0.08 * 1.0001, abs=1e-12)


def test_reports_come_back_as_they_were_sent():
    report = Report(7, SenderInfo(2**40, 160, 50, 8000), (ReportBlock(9, 12, -3, 70000, 40, 5, 6),))
    assert parse_reports(report.to_bytes("name")) == [report]


@pytest.mark.parametrize("first", [0, 2**32 - 200])
def test_jitter_is_that_of_rfc_3550(first):
    packets = [RtpPacket(0, n, (first + ticks) % 2**32, 1, b"") for n, ticks in [(0, 0), (2, 320), (1, 160), (3, 480)]]
    reception = Reception(packets[0], 8000)
    for index, packet in enumerate(packets):
        reception.add(packet, 0.02 * index)
    assert reception.jitter_ticks / 8 == pytest.approx(4.7, abs=0.05)


def test_a_session_reports_its_own_counts_and_its_peers_losses():
    ours, theirs = (
        Session(Sender(PCMU, ssrc, 65500, 0, Clock()), [Frame(bytes(160))] * 100, rtcp=True) for ssrc in (1, 2)
    )
    for index, (time_s, packet) in enumerate(ours.pop_packets(10)):
        if index % 4 != 1:
            theirs.receive(packet.to_bytes(), time_s)
    sender_report = ours.pop_report(3)
    theirs.receive(sender_report, 3)
    assert theirs.receive(b"junk", 3) is None
    (mine,), (answer,) = parse_reports(sender_report), parse_reports(theirs.pop_report(3.5))
    assert (mine.sender.packets, mine.sender.octets, mine.sender.timestamp) == (100, 16000, 24000)
    assert answer.sender is None
    assert answer.blocks == (ReportBlock(1, 64, 25, 65599, 0, mine.sender.ntp_time >> 16 & 0xFFFFFFFF, 32768),)
