"""SIP and RTP in TCP connections, however those are cut up."""

import random
import tracemalloc
from itertools import accumulate, pairwise

import pytest
import rig
from captures import every_20_ms, measured, rtp
from carriers import (
    CLIENT,
    SERVER,
    SYN,
    amr_wb_offer,
    channel_data,
    counted,
    datagram,
    indication,
    interleaved,
    saved,
    segment,
    segments,
    sip,
    stun,
    tshark,
)
from scapy.layers.inet import fragment
from scapy.layers.l2 import Ether

from voipbench.rtp.capture import files
from voipbench.rtp.capture.reader import read_capture
from voipbench.rtp.capture.wire import signalling, tcp, tcp_order

FRAMINGS = {
    "RFC 4571": counted,
    "RTSP": interleaved,
    "TURN channel": channel_data,
    "TURN indications": lambda packet: indication(packet, ("203.0.113.5", 7000)),
}
V6 = {"source": ("2001:db8::1", 4000), "destination": ("2001:db8::2", 5000)}
INVITE = sip(amr_wb_offer(), "INVITE sip:b@b SIP/2.0")
REPORT = b"\x80\xc9\0\1\0\0\xab\xcd"


def speech(count, seed=0):
    chance = random.Random(seed)
    return [rtp(number, 160 * number, chance.randbytes(chance.randrange(1, 200))) for number in range(count)]


def unruly_connection(data, chance, has_syn, **ends):
    """Frames in which segments are late, repeated and overlapping, and the time in ms at which each byte first came."""
    first = chance.choice([1, 2**32 - len(data) // 2, chance.randrange(2**32)])
    cuts = sorted({0, len(data), *(chance.randrange(len(data)) for _ in range(len(data) // chance.choice([30, 900])))})
    sent = [(10 * (place + 1), start, stop) for place, (start, stop) in enumerate(pairwise(cuts))]
    sent = [(ms + chance.choice([0, 0, 0, 25]), start, stop) for ms, start, stop in sent]
    sent += [(ms + 33, max(start - 40, 0), stop + 9) for ms, start, stop in chance.sample(sent, len(sent) // 5)]
    came_ms = [0] * len(data)
    for ms, start, stop in sorted(sent, reverse=True):
        came_ms[start:stop] = [ms] * len(data[start:stop])
    frames = [(ms / 1000, segment(first + start, data[start:stop], **ends)) for ms, start, stop in sent]
    return frames + [(0, segment(first - 1, b"", flags=SYN, **ends))] * has_syn, came_ms


def milliseconds(times_ns):
    return [int(time_ns) // 10**6 % 10**6 for time_ns in times_ns]


@pytest.mark.parametrize("framing", FRAMINGS)
@pytest.mark.parametrize("seed", range(8))
def test_each_packet_comes_once_at_the_time_that_it_could_be_delivered(framing, seed, monkeypatch):
    monkeypatch.setattr(files, "_CHUNK_BYTES", 5000)
    packets = speech(120, seed)
    messages = [FRAMINGS[framing](REPORT) * (n % 9 == 1) + FRAMINGS[framing](packets[n]) for n in range(120)]
    frames, came_ms = unruly_connection(b"".join(messages), random.Random(seed), seed % 2, **V6 if seed > 5 else {})
    capture = read_capture(saved(frames), [0xABCD])
    (rows,) = capture.streams.values()
    assert (capture.packets, capture.warnings) == (packets, [])
    in_order_ms = list(accumulate(came_ms, max))
    stops = accumulate(map(len, messages))
    paddings = [-len(packet) % 4 * (framing == "TURN channel") for packet in packets]
    assert milliseconds(rows["time_ns"]) == [in_order_ms[stop - 1 - n] for stop, n in zip(stops, paddings, strict=True)]


@pytest.mark.parametrize("framing", FRAMINGS)
@pytest.mark.parametrize("seed", range(4))
def test_the_place_is_found_in_mid_connection_and_after_what_the_capture_missed(framing, seed):
    packets = speech(200, seed)
    messages = [FRAMINGS[framing](packet) for packet in packets]
    data, bounds = b"".join(messages), [0, *accumulate(map(len, messages))]
    frames = segments(every_20_ms(data[at : at + 500] for at in range(0, len(data), 500)))
    missed = {0, 11, 20, 21}
    capture = read_capture(saved(frame for n, frame in enumerate(frames) if n not in missed), [0xABCD])
    spans = [set(range(start // 500, (stop - 1) // 500 + 1)) for start, stop in pairwise(bounds)]
    assert capture.packets == [packet for packet, span in zip(packets, spans, strict=True) if not span & missed]
    (rows,) = capture.streams.values()
    assert len(set(milliseconds(rows["time_ns"]))) >= len(frames) - 5  # none waited for the missing ones
    assert "lacks bytes of RTP over TCP in 2 places" in capture.warnings[0]


def test_a_retransmission_is_a_delay_and_neither_a_loss_nor_a_duplicate():
    frames = segments(every_20_ms(counted(rtp(n, 160 * n)) for n in range(500)))
    frames[100] = 2.3, frames[100][1]
    path = saved([*frames, (4.2, frames[200][1])])
    (stream,) = measured(path)
    assert (stream.packets, stream.lost, stream.duplicates, stream.capture_copies, stream.reordered) == (
        500,
        0,
        0,
        0,
        0,
    )
    (rows,) = read_capture(path).streams.values()
    assert milliseconds(rows["time_ns"]) == [2300 if 100 <= n < 115 else 20 * n for n in range(500)]


def test_tshark_finds_the_same_packets_and_messages():
    data = b"".join(map(counted, speech(30)))
    frames = segments(every_20_ms(data[at : at + 333] for at in range(0, len(data), 333)))
    frames += segments(every_20_ms([INVITE[:200], INVITE[200:] + sip()]), destination=("192.0.2.2", 5060))
    capture = read_capture(path := saved(frames))
    (rows,) = capture.streams.values()
    theirs = tshark(path, "rtp.seq", "-e", "sip.CSeq.method", "-d", "tcp.port==5000,rtp")
    assert sorted(theirs) == sorted([*map(str, rows["sequence"]), *["INVITE"] * len(capture.sip)])
    assert len(theirs) == 32


def test_many_streams_may_take_turns_in_one_connection():
    packets = [rtp(number, 160 * number, ssrc=ssrc) for number in range(10) for ssrc in range(20)]
    assert read_capture(saved(segments(every_20_ms(map(counted, packets)))), range(20)).packets == packets


def test_a_download_that_repeats_itself_is_not_taken_for_packets():
    assert read_capture(saved(segments(every_20_ms([b"\0\x80" * 700] * 40)))).streams == {}


def test_ice_and_dtls_go_before_the_media_of_a_connection():
    hello = b"\x16\xfe\xff" + bytes(8) + counted(bytes(40))
    messages = [stun(1), hello, b"", *speech(5), stun(1), *speech(10)[5:]]
    capture = read_capture(saved(segments(every_20_ms(map(counted, messages)))), [0xABCD])
    assert capture.packets == speech(10)
    assert capture.handshakes == {(CLIENT, SERVER): (capture.first_ns + 20_000_000, "DTLS")}


@pytest.mark.parametrize("has_syn", [True, False])
def test_a_new_connection_between_the_same_ports_is_read_too(has_syn):
    timed, first = every_20_ms(map(counted, speech(200))), 7 if has_syn else 2**30
    frames = segments(timed[:100], 5000) + segments(timed[100:], first)
    capture = read_capture(saved(frames + [(1.99, segment(first - 1, b"", flags=SYN))] * has_syn), [0xABCD])
    assert (capture.packets, capture.warnings) == (speech(200), [])


def test_rtsp_gives_the_codec_of_the_packets_in_its_connection():
    answer = sip(amr_wb_offer(port=0), "RTSP/1.0 200 OK")
    packets = [interleaved(rtp(n, 320 * n, b"\xf0\x14" + bytes(32), kind=96)) for n in range(20)]
    path = saved(segments(every_20_ms([answer, *packets[:9], sip("", "RTSP/1.0 200 OK"), *packets[9:]])))
    assert [(stream.codec, stream.packets) for stream in measured(path)] == [("AMR-WB", 20)]
    assert read_capture(path).sip == []


def test_an_sdp_is_whole_wherever_its_message_is_cut():
    frames = []
    for cut in range(1, len(INVITE)):
        frames += segments([(cut, INVITE[:cut]), (cut + 0.5, INVITE[cut:])], source=("192.0.2.1", 1000 + cut))
    capture = read_capture(saved(frames))
    assert [(seen.source[1], seen.data) for seen in capture.sip] == [(1000 + n, INVITE) for n in range(1, len(INVITE))]
    assert [time_ns for time_ns, _ in capture.media] == [seen.time_ns for seen in capture.sip]
    assert {media.formats[96].parameters for _, media in capture.media} == {"octet-align=1"}


def test_a_stream_gets_its_codec_from_an_sdp_that_is_split():
    cut = INVITE.index(b"a=rtpmap") + 4
    built = segments([(0, INVITE[:cut]), (0.001, INVITE[cut:])], destination=("192.0.2.2", 5060))
    built += [(0.1 + 0.02 * n, datagram(rtp(n, 320 * n, b"\xf0\x14" + bytes(32), kind=96))) for n in range(50)]
    (stream,) = measured(saved(built))
    assert (stream.codec, stream.notes) == ("AMR-WB", [])


def test_the_reported_split_sdp_is_read():
    (stream,) = measured(rig.test_data("cases/sdp_split_over_tcp.pcap"))
    assert (stream.codec, stream.notes) == ("AMR-WB", [])


@pytest.mark.parametrize("seed", range(10))
def test_sip_messages_come_whole_and_in_order(seed):
    lengths = ["l:", "content-length : ", "Content-Length:\r\n  "]
    messages = [sip(amr_wb_offer(n + 1) * (n % 2), length=lengths[n % 3]) if n % 5 else INVITE for n in range(40)]
    data = INVITE[150:] * (seed > 6) + b"".join(message + b"\r\n\r\n" * (len(message) % 2) for message in messages)
    capture = read_capture(saved(unruly_connection(data, random.Random(seed), has_syn=seed < 4)[0]))
    assert [seen.data for seen in capture.sip] == messages
    assert len(capture.media) == sum(b"\nm=" in message for message in messages)


def test_a_message_with_a_hole_is_left_out_and_the_next_is_read():
    frames = segments(every_20_ms([INVITE[:-30], INVITE[-30:-10], INVITE[-10:] + b"K" + INVITE]))
    capture = read_capture(saved([frames[0], frames[2]]))
    assert [seen.data for seen in capture.sip] == [INVITE]
    assert [media.formats[96].parameters for _, media in capture.media] == ["octet-align=1"]


def test_a_status_line_in_the_body_of_a_missed_message_begins_no_message():
    notify = sip("SIP/2.0 100 Trying\r\n", "NOTIFY sip:a@a SIP/2.0")
    assert [seen.data for seen in read_capture(saved(segments([(0, notify[40:] + INVITE)]))).sip] == [INVITE]


def test_the_whole_lines_of_a_broken_sdp_are_better_than_none():
    capture = read_capture(saved(segments([(0, INVITE[:-4])])))
    assert (capture.sip, [media.formats[96].name for _, media in capture.media]) == ([], ["AMR-WB"])
    capture = read_capture(saved(segments([(0, INVITE[: INVITE.index(b"/16000") + 4])])))
    assert [media.formats for _, media in capture.media] == [{}]


@pytest.mark.parametrize("frame", [datagram(INVITE), segment(1, INVITE)], ids=["UDP", "TCP"])
def test_a_message_in_ip_fragments_is_recorded_once(frame):
    parts = [bytes(part) for part in fragment(Ether(frame), (len(frame) - 50) // 8 * 8)]
    capture = read_capture(saved(every_20_ms(parts)))
    assert (len(parts), [seen.data for seen in capture.sip]) == (2, [INVITE])
    assert [media.formats[96].parameters for _, media in capture.media] == ["octet-align=1"]


def test_sip_messages_beyond_the_limit_are_left_out_with_a_warning(monkeypatch):
    monkeypatch.setattr(signalling, "_MOST_MESSAGES", 3)
    capture = read_capture(saved(every_20_ms([datagram(INVITE)] * 5)))
    assert (len(capture.sip), capture.warnings) == (3, ["Only the first 3 SIP messages are read."])


def test_downloads_are_passed_over_and_a_call_after_them_is_found(monkeypatch):
    added, add = [], tcp_order.SegmentOrder.add
    monkeypatch.setattr(tcp_order.SegmentOrder, "add", lambda *given: added.append(1) or add(*given))
    monkeypatch.setattr(tcp, "_ALL_TRIALS_BYTES", 1 << 16)
    monkeypatch.setattr(files, "_CHUNK_BYTES", 1 << 16)
    chance, frames = random.Random(0), []
    for port in range(20):
        timed = [(port + n / 100, chance.randbytes(1400)) for n in range(100)]
        frames += segments(timed, source=("192.0.2.9", 100 + port))
    frames += segments((30 + time_s, counted(packet)) for time_s, packet in every_20_ms(speech(50)))
    capture = read_capture(saved(frames), [0xABCD])
    assert (len(capture.streams), capture.packets) == (1, speech(50))
    assert len(added) < 200


def test_what_waits_behind_a_gap_is_bounded(monkeypatch):
    monkeypatch.setattr(tcp_order, "_MOST_HELD_BYTES", 1 << 16)
    monkeypatch.setattr(files, "_CHUNK_BYTES", 1 << 16)
    frames = segments((n / 1000, counted(rtp(n, 160 * n, bytes(1400)))) for n in range(3000))
    path = saved(frames[:20] + frames[21:])
    tracemalloc.start()
    try:
        (rows,) = read_capture(path).streams.values()
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(rows) == 2999
    assert peak_bytes < path.stat().st_size / 2


def tone(count):
    """The payload repeats itself, and a channel's number and these lengths look like the start of other framings."""
    return [rtp(1000 + n, 160 * n, b"\xff\x1e\x0b\x0b\x9e\x8b\x8b\x9e" * 20) for n in range(count)]


def noise(count):
    return [rtp(1000 + n, 160 * n, random.Random(n).randbytes(160)) for n in range(count)]


@pytest.mark.parametrize("channel", [0x4000, 0x4001, 0x4002, 0x4005, 0x400F])
@pytest.mark.parametrize("build", [tone, noise])
@pytest.mark.parametrize("missed_bytes", [0, 1, 70])
def test_a_channel_is_read_whole_with_no_stun_before_it(channel, build, missed_bytes):
    packets = build(160)
    messages = [channel_data(packet, channel) for packet in packets]
    capture = read_capture(saved(segments(every_20_ms([messages[0][missed_bytes:], *messages[1:]]))), [0xABCD])
    assert (capture.packets, capture.warnings) == (packets[bool(missed_bytes) :], [])


def test_a_false_start_that_stays_in_doubt_costs_no_packet(monkeypatch):
    monkeypatch.setattr(tcp, "_TRIAL_BYTES", 2000)
    data = b"\x0f\xf0" + rtp(1, 0, ssrc=7)[:12] + b"".join(map(counted, tone(60)))
    frames = segments(every_20_ms(data[at : at + 100] for at in range(0, len(data), 100)))
    assert read_capture(saved(frames), [0xABCD]).packets == tone(60)


def test_a_false_length_that_leads_to_a_true_message_swallows_none():
    messages = list(map(counted, noise(30)))
    false_start = (12 + 5 * len(messages[0])).to_bytes(2) + rtp(1, 0, ssrc=7)[:12]
    assert read_capture(saved(segments(every_20_ms([false_start, *messages]))), [0xABCD]).packets == noise(30)


def test_bytes_that_fit_no_message_get_a_warning():
    messages = [channel_data(packet) for packet in tone(60)]
    messages[30] = b"\xff" * len(messages[30])
    capture = read_capture(saved(segments(every_20_ms(messages))), [0xABCD])
    assert capture.packets == tone(30) + tone(60)[31:]
    assert "garbles or lacks bytes of RTP over TCP in 1 place" in capture.warnings[0]
