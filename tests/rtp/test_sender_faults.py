"""What a sender does wrong is named, and stays out of the profile. What a network does stays in."""

import struct
import warnings

import numpy as np
import pytest
import rig
import soundfile
from captures import ADDRESSES, ETHERNET, measured, rtp, sdp, udp, write
from command_line import voipbench, voipbench_json
from senders import OPUS_20_MS, Sender, captured

from voipbench.harness.inputs.profile_sources import resolve_profile

OPUS = [(-1, sdp("rtpmap:96 opus/48000/2"))]


def read(path):
    """The first stream, its discontinuities, its profile's delays, and what the import warned of."""
    stream = measured(path)[0]
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        delays_ms = resolve_profile(str(path)).delays_ms
    found = [(round(each.time_s, 1), each.kind, each.cause) for each in stream.discontinuities]
    return stream, found, delays_ms, " ".join(str(warning.message) for warning in warned)


def on_hold(sender, payload=b"", kind=0):
    for _ in range(3):
        sender.pause(250, stamped=False, marked=False).send(payload, kind)
    return sender.pause(250, stamped=False).jump(1000)


def stuck(sender):
    sender.ticks = 0
    sender.talk(100).ticks = 160
    return sender


JUMP, PAUSE, RESTART = ((10, kind, "sender") for kind in ("timestamp jump", "pause", "restart"))
FAULTS = {
    "frozen in a mute": (lambda sender: sender.pause(400, stamped=False), 1400, [JUMP, PAUSE]),
    "frozen with no marker": (lambda sender: sender.pause(400, stamped=False, marked=False), 1400, [JUMP, PAUSE]),
    "frozen in a short pause": (lambda sender: sender.pause(4, stamped=False), 1004, [JUMP]),
    "frozen while packets come": (stuck, 1100, [JUMP]),
    "a jump of 5 s": (lambda sender: sender.pause(0).jump(250), 1000, [JUMP]),
    "a jump of 60 ms": (lambda sender: sender.jump(3), 1000, [JUMP]),
    "a jump back by 300 ms": (lambda sender: sender.jump(-15), 1000, [JUMP]),
    "a jump within a pause": (lambda sender: sender.pause(100).jump(250), 1100, [JUMP, PAUSE]),
    "empty keep-alives": (on_hold, 2000, [PAUSE]),
    "comfort noise as keep-alives": (lambda sender: on_hold(sender, b"\x40", 13), 2000, [PAUSE]),
    "numbers 60 back": (lambda sender: sender.jump(numbers=-60), 1000, [RESTART]),
    "the same number again": (lambda sender: sender.jump(numbers=-1), 1000, [RESTART]),
    "numbers 3 ahead": (lambda sender: sender.jump(numbers=3), 1000, [RESTART]),
    "numbers 2000 ahead": (lambda sender: sender.jump(numbers=2000), 1000, [RESTART]),
    "both 2000 ahead": (lambda sender: sender.jump(2000, 2000), 1000, [RESTART]),
    "both from the start": (lambda sender: sender.jump(-500, -500), 1000, [RESTART]),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_senders_fault_is_named_and_leaves_a_perfect_network_perfect(name):
    fault, frames, expected = FAULTS[name]
    sender = fault(Sender().talk(500)).talk(500)
    stream, found, delays_ms, warned = read(captured(sender.sent))
    assert found == expected
    assert (stream.packets, stream.lost, stream.duplicates, stream.max_jitter_ms) == (len(sender.sent), 0, 0, 0)
    assert delays_ms.tolist() == [0] * frames
    assert stream.pauses == (frames > len(sender.sent))
    assert bool(stream.notes) == ("leaves out" in warned) == (expected != [PAUSE])


@pytest.mark.parametrize(
    ("sender", "length_s"),
    [
        (lambda: Sender().talk(500).pause(400, stamped=False).talk(500), 28),
        (lambda: Sender().talk(500).jump(numbers=-60).talk(500), 20),
        (lambda: Sender(payload=OPUS_20_MS, kind=96, ticks=320).talk(1000), 20),
        (lambda: Sender(every_s=0.031).talk(500), 10),
        (lambda: Sender(every_s=0.01).talk(500), 10),
    ],
    ids=["frozen", "restart", "wrong clock", "slow", "fast"],
)
def test_the_audio_has_its_true_length_and_no_holes(sender, length_s):
    sender = sender()
    sent = [(time_s, packet.replace(b"\xff" * 160, b"\xd0" * 160), port) for time_s, packet, port in sender.sent]
    voipbench("pcap", captured(sent, beside=OPUS), "--audio", "heard.wav")
    heard, rate = soundfile.read("heard.wav")
    assert len(heard) == length_s * rate
    assert sender.kind or np.count_nonzero(heard) == 160 * len(sent)


@pytest.mark.parametrize("protocol", ["RTP/AVP", "RTP/SAVP"])
def test_a_wrong_clock_is_found_with_or_without_the_payloads(protocol):
    random = np.random.default_rng(0)
    sender = Sender(payload=OPUS_20_MS, kind=96, ticks=320).talk(400).pause(100).talk(500)
    if protocol == "RTP/SAVP":
        sender.sent = [(time_s, packet[:12] + random.bytes(70), port) for time_s, packet, port in sender.sent]
    stream, found, delays_ms, _ = read(
        captured(sender.sent, beside=[(-1, sdp("rtpmap:96 opus/48000/2", protocol=protocol))])
    )
    assert (found, delays_ms.tolist()) == ([(0, "wrong clock", "sender"), (8, "pause", "sender")], [0] * 1000)
    assert "16 kHz" in stream.notes[-1] and "48 kHz" in stream.notes[-1]


@pytest.mark.parametrize(("every_s", "scatter_s"), [(0.031, 0), (0.031, 0.002), (0.022, 0.0005), (0.015, 0.001)])
def test_a_sender_that_is_too_slow_or_too_fast_is_no_network(every_s, scatter_s):
    sender, random = Sender(), np.random.default_rng(0)
    for _ in range(650):
        sender.every_s = every_s + random.normal(0, scatter_s)
        sender.talk(1)
    stream, found, delays_ms, warned = read(captured(sender.sent))
    assert (found, stream.skew_ppm, stream.pauses) == ([(0, "wrong clock", "sender")], None, 0)
    assert f"20 ms of audio about every {1000 * every_s:.0f}" in warned.replace("30.9", "31")
    assert 0 <= delays_ms.min() <= delays_ms.max() <= (40 if scatter_s else 0)


@pytest.mark.parametrize("jitter_s", [0, 0.004])
def test_timestamps_that_stand_still_in_every_pause_are_no_slow_sender(jitter_s):
    sender, random = Sender(), np.random.default_rng(0)
    for _ in range(30):
        sender.talk(int(random.integers(30, 90))).pause(int(random.integers(10, 40)), stamped=False)
    stream, found, delays_ms, _ = read(captured(sender.talk(50).sent, lambda _: random.uniform(0, jitter_s)))
    assert ([kind for _, kind, _ in found], stream.pauses, len(stream.notes)) == (["timestamp jump"] * 30, 30, 4)
    assert len(delays_ms) == round(sender.time_s / 0.02) and delays_ms.max() <= 1300 * jitter_s


def test_a_slow_sender_with_honest_timestamps_is_named_too():
    _, found, delays_ms, _ = read(captured(Sender(every_s=0.031, ticks=248).talk(300).sent))
    assert (found, delays_ms.max()) == ([(0, "wrong clock", "sender")], 0)


def test_a_file_played_thrice_is_two_restarts():
    sender = Sender().talk(250).jump(-250, -250).talk(250).jump(-250, -250).talk(250)
    stream, found, delays_ms, _ = read(captured(sender.sent))
    assert (stream.packets, stream.duplicates, delays_ms.tolist()) == (750, 0, [0] * 750)
    assert found == [(5, "restart", "sender"), (10, "restart", "sender")]
    captured(
        sender.sent, lambda time_s: None if round(time_s / 0.02) in (7, 600) else 0.03 + time_s // 5 / 100, "far.pcap"
    )
    expected_ms = [-1 if frame in (7, 600) else 30 + 10 * (frame // 250) for frame in range(750)]
    found_ms = resolve_profile("far.pcap:sent=call.pcap,clock_offset_ms=0").delays_ms
    captured(sender.sent[300:], lambda _: 0.05, "late.pcap")
    assert resolve_profile("late.pcap:sent=call.pcap,clock_offset_ms=0").delays_ms.tolist() == [50] * 450
    assert np.mean(np.abs(found_ms - expected_ms) < 0.01) > 0.995 and np.flatnonzero(found_ms < 0).tolist() == [7, 600]


@pytest.mark.parametrize("number", [0, 20_000, 4000])
def test_one_packet_with_a_stray_number_loses_nothing(number):
    sender = Sender().talk(300).jump(numbers=number - 5300).talk(1).jump(numbers=5300 - number).talk(300)
    stream, _, delays_ms, _ = read(captured(sender.sent))
    assert (stream.packets, stream.lost, delays_ms.tolist()) == (601, 0, [0] * 601)


@pytest.mark.parametrize("port", [4000, 9000], ids=["from the same port", "from a music server"])
def test_a_source_that_counts_on_while_another_stands_in_has_lost_nothing(port):
    sender = Sender().talk(500).pause(250, counted=True).talk(500)
    music = Sender(ssrc=7, time_s=10, port=port).talk(250)
    stream, found, delays_ms, _ = read(captured(sender.sent + music.sent))
    assert (stream.lost, found, delays_ms.tolist()) == (0, [(10, "change of source", "sender")], [0] * 1250)


@pytest.mark.parametrize(
    ("hold_frames", "music", "lost"),
    [(250, [(10.7, 210)], 0), (300, [(10, 150), (13, 150)], 0), (40, [(10, 40)], 0), (350, [(10, 200)], 151)],
    ids=["that starts late", "of two sources", "that is short", "that ends in an outage"],
)
def test_music_on_hold_excuses_the_time_that_it_fills(hold_frames, music, lost):
    sent = Sender().talk(500).pause(hold_frames, counted=True).talk(500).sent
    for ssrc, (start_s, count) in enumerate(music):
        sent += Sender(ssrc=ssrc, time_s=start_s).talk(count).sent
    stream, found, delays_ms, _ = read(captured(sent))
    assert (stream.lost, np.sum(delays_ms < 0)) == (lost, lost)
    assert found == [(10, "change of source", "sender"), (10, "outage", "unknown")][: 1 + bool(lost)]


def test_a_few_packets_lost_before_a_hold_are_no_outage_of_the_whole_hold():
    sender = Sender().talk(500).pause(5, marked=False, counted=True).pause(3000).talk(500)
    stream, found, delays_ms, warned = read(captured(sender.sent))
    assert (stream.lost, np.flatnonzero(delays_ms < 0).tolist()) == (5, [500, 501, 502, 503, 504])
    assert (set(found), "somewhere in 60.1 s" in warned) == ({(10, "outage", "unknown"), PAUSE}, True)


def test_an_outage_that_swallows_events_beside_the_audio_is_no_restart():
    sender = Sender().talk(500).pause(25, marked=False, counted=True).jump(numbers=13).talk(500)
    stream, found, _, _ = read(captured(sender.sent))
    assert (stream.lost, found) == (38, [(10, "outage", "network")])


def test_timestamps_that_count_only_the_frames_that_are_sent():
    sender = Sender()
    for descriptors in (3, 9, 5, 14):
        sender.talk(100)
        for _ in range(descriptors):
            sender.send(b"\x40", 13).jump(1).pause(8, stamped=False, marked=False)
        sender.marker = True
    stream, found, delays_ms, _ = read(captured(sender.talk(100).sent))
    assert [entry for entry in found if entry[1] != "pause"] == [(2, "wrong clock", "sender")]
    assert (stream.pauses, delays_ms.tolist()) == (4, [0] * round(sender.time_s / 0.02))


def test_a_source_that_runs_beside_another_does_not_excuse_its_outage():
    sender = Sender().talk(500).pause(250, marked=False, counted=True).talk(500)
    stream, found, _, _ = read(captured(sender.sent + Sender(ssrc=7, time_s=1).talk(900).sent))
    assert (stream.lost, found) == (250, [(10, "outage", "network")])


def test_a_new_port_is_the_same_stream_and_what_was_lost_there_counts():
    sender = Sender().talk(600).pause(100, marked=False, counted=True)
    sender.port = 1057
    stream, found, delays_ms, _ = read(captured(sender.talk(400).sent))
    assert (len(measured("call.pcap")), stream.packets, stream.lost) == (1, 1000, 100)
    assert found == [(12, "outage", "network"), (14, "change of address", "unknown")]
    assert delays_ms.tolist() == [0] * 600 + [-1] * 100 + [0] * 400


def test_a_stream_whose_receiver_moved_is_found_by_either_port():
    write([(0.02 * n, ETHERNET / ADDRESSES / udp(rtp(n, 160 * n), 6000 + 2 * (n >= 30))) for n in range(60)])
    for port in (6000, 6002):
        (stream,) = voipbench_json("pcap", "call.pcap", "--dst-port", port)["streams"]
        assert (stream["packets"], stream["discontinuities"][0]["kind"]) == (60, "change of address")
        assert len(resolve_profile(f"call.pcap:dst_port={port}")) == 60


@pytest.mark.parametrize("start_s", [0.001, 0.4, 3, 7], ids=["at once", "just after", "midway", "afterwards"])
def test_calls_that_play_one_file_from_other_ports_stay_apart(start_s):
    captured(Sender().talk(300).sent + Sender(port=4002, time_s=start_s).talk(300).sent)
    assert [(stream.packets, stream.lost, stream.duplicates) for stream in measured("call.pcap")] == [(300, 0, 0)] * 2


def test_a_stream_that_lost_nearly_all_is_still_found():
    write([(-0.1, sdp()), *((0.02 * n, rtp(n, 160 * n)) for n in (0, 10, 20, 180, 300))])
    assert [(stream.packets, stream.lost) for stream in measured("call.pcap")] == [(5, 296)]


def frames_of(*parts):
    return np.concatenate([np.asarray(part, float) for part in parts])


CALM = np.zeros(500)
NETWORKS = {
    "an outage": (frames_of(CALM, [-1] * 400, CALM), [(10, "outage", "network")]),
    "a stall": (frames_of(CALM, range(8000, 0, -20), CALM), [(10, "stall", "network")]),
    "a stall that drains slowly": (frames_of(CALM, range(3000, 0, -2), CALM), [(10, "stall", "network")]),
    "a stall at the end": (
        frames_of(CALM, range(3000, 2000, -20)),
        [(10, "undecided", "unknown")],
    ),
    "one slow stall after another": (
        frames_of(*[range(2000, 0, -10)] * 6, [0]),
        [(at_s, "stall", "network") for at_s in (2, 6, 10, 14, 18)],
    ),
    "a standing queue": (frames_of(CALM, [2000] * 500, range(2000, 0, -20), CALM), [(10, "stall", "network")]),
    "a queue that is dropped": (frames_of(CALM, range(0, 3000, 10), [-1] * 150, CALM), [(19, "outage", "network")]),
    "a standing queue that is dropped": (
        frames_of(CALM, [2000] * 300, [-1] * 100, CALM),
        [(10, "stall", "network"), (18, "outage", "network")],
    ),
    "an outage, and a satellite after it": (
        frames_of(CALM, [-1] * 100, CALM + 1200),
        [(10, "outage", "network"), (10, "undecided", "unknown")],
    ),
    "an outage that ends a queue": (
        frames_of(CALM + 2000, [-1] * 250, CALM),
        [(10, "outage", "network"), (10, "undecided", "unknown")],
    ),
    "a detour of minutes": (frames_of(CALM, [1500] * 7000, range(1500, 0, -20), CALM), [(10, "stall", "network")]),
    "a backlog at the start": (frames_of(range(4000, 0, -20), CALM), []),
    "a longer route": (frames_of(CALM, CALM + 150), []),
    "a shorter route": (frames_of(CALM + 200, [-1] * 10, CALM), [(10, "outage", "network")]),
    "packets that are overtaken": (frames_of(CALM, range(4000, 3000, -20), CALM), [(10, "stall", "network")]),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_what_a_network_does_stays_the_networks(name):
    true_ms, expected = NETWORKS[name]

    def delay_s(time_s):
        return None if (delay_ms := true_ms[round(time_s / 0.02)]) < 0 else delay_ms / 1000

    stream, found, delays_ms, _ = read(captured(Sender().talk(len(true_ms)).sent, delay_s))
    assert (sorted(found), stream.lost) == (expected, np.sum(true_ms < 0))
    assert delays_ms == pytest.approx(true_ms, abs=0.01)

    talker = Sender()
    while talker.time_s < 0.02 * len(true_ms) - 1.8:
        talker.talk(60).pause(30)
    with_pauses = measured(captured(talker.sent, delay_s))[0].discontinuities
    assert {each.kind for each in with_pauses if each.cause == "sender"} <= {"pause"}


@pytest.mark.parametrize("lag_s", [0.001, 0.3, 2])
def test_duplicates_that_trail_the_stream_are_no_replay(lag_s):
    sender = Sender().talk(40).pause(200).talk(300).pause(200).talk(300)
    copies = [(time_s + lag_s, packet, port) for time_s, packet, port in sender.sent]
    (stream,) = measured(captured(sender.sent + copies))
    assert (stream.packets, stream.duplicates, stream.notes) == (640, 640, [])


@pytest.mark.parametrize(
    ("delay_s", "words"),
    [
        (lambda time_s: 0.5 * (time_s >= 10), "rises by 500 ms"),
        (lambda time_s: np.clip(time_s - 10, 0, 5) / 2, "rises by 2.5 s"),
        (lambda time_s: 0.2 * np.clip((time_s - 6) // 4, 0, 3), "rises by 600 ms"),
        (lambda time_s: 0.6 - np.clip(time_s - 10, 0, 3) / 5, "falls 600 ms"),
    ],
)
def test_what_cannot_be_decided_is_said_and_enters_the_profile_with_a_warning(delay_s, words):
    stream, found, delays_ms, warned = read(captured(Sender().talk(1200).sent, delay_s))
    assert [(kind, cause) for _, kind, cause in found] == [("undecided", "unknown")] and 9.5 < found[0][0] < 11
    assert words in stream.notes[0] and words in warned and "may not be the network's" in warned
    assert delays_ms.max() >= 500


@pytest.mark.parametrize(("frames", "marked"), [(600, False), (250, True)])
def test_a_gap_that_may_be_a_hold_counts_as_loss_but_is_not_blamed_on_the_network(frames, marked):
    stream, found, _, warned = read(
        captured(Sender().talk(500).pause(frames, marked=marked, counted=True).talk(500).sent)
    )
    assert (stream.lost, found, "may not be the network's" in warned) == (frames, [(10, "outage", "unknown")], True)


def test_lost_ends_of_an_event_are_loss_though_they_took_no_time():
    sender = Sender().talk(100)
    for count in range(1, 6):
        sender.send(struct.pack("!BBH", 5, 10, 160 * count), 101).time_s += 0.02
    (stream,) = measured(captured(sender.jump(5, 3).talk(100).sent))
    assert (stream.lost, stream.discontinuities) == (3, [])


def test_video_keeps_its_losses_and_its_pictures_out_of_order():
    packets = [(picture / 30, 3000 * (picture + (0, 1, -1)[picture % 3])) for picture in range(200) for _ in range(8)]
    write([(time_s, rtp(n, ticks, bytes(900), 34)) for n, (time_s, ticks) in enumerate(packets) if not 401 <= n < 405])
    (stream,) = measured("call.pcap")
    assert (stream.lost, stream.discontinuities) == (4, [])


@pytest.mark.parametrize(
    ("name", "packets", "lost", "frames", "kinds"),
    [
        ("timestamp_frozen_in_mute", 1000, 0, 1400, ["timestamp jump", "pause"]),
        ("timestamp_jump_5", 1000, 0, 1000, ["timestamp jump"]),
        ("empty_keepalives_on_hold", 1003, 0, 2000, ["pause"]),
        ("opus_wrong_clock", 1000, 0, 1000, ["wrong clock"]),
        ("sequence_restart_-60", 1000, 0, 1000, ["restart"]),
        ("sequence_restart_2000", 1000, 0, 1000, ["restart"]),
        ("same_file_played_thrice", 750, 0, 750, ["restart"] * 2),
        ("ssrc_returns_after_hold", 1000, 0, 1250, ["change of source"]),
        ("nat_rebinding", 1000, 100, 1100, ["outage", "change of address"]),
        ("thinned_stream", 5, 296, 301, ["outage"] * 4),
    ],
)
def test_other_peoples_faulty_captures(name, packets, lost, frames, kinds):
    stream, found, delays_ms, _ = read(rig.test_data(f"cases/{name}.pcap"))
    assert (stream.packets, stream.lost, stream.duplicates, [kind for _, kind, _ in found]) == (packets, lost, 0, kinds)
    assert (len(delays_ms), delays_ms.max(), np.sum(delays_ms < 0)) == (frames, 0, lost)
