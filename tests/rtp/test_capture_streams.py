"""What is read from a stream."""

import struct

import numpy as np
import pytest
from captures import ADDRESSES, ETHERNET, every_20_ms, measured, rtp, sdp, udp, write
from scapy.layers.l2 import Dot1Q

AMR_WB_EFFICIENT, AMR_WB_ALIGNED = b"\xf1\x40" + bytes(31), b"\xf0\x14" + bytes(32)


def stream_of(frames, *codecs):
    (stream,) = measured(write(frames), *codecs)
    return stream


@pytest.mark.parametrize(
    ("sequences", "expected"),
    [([65533, 65534, 65537, 65538], (4, 2, 0, 0)), ([1, 2, 4, 3, 3, 6], (5, 1, 1, 1)), ([2, 1, 3, 4], (4, 0, 1, 0))],
)
def test_loss_reordering_and_duplicates_are_told_apart(sequences, expected):
    stream = stream_of(every_20_ms(rtp(number, 160 * number) for number in sequences))
    assert (stream.packets, stream.lost, stream.reordered, stream.duplicates) == expected
    assert stream.pauses == 0


@pytest.mark.parametrize(("sequences", "frames"), [([1, 2, 3, 4], 0), ([1, 2, 4, 5, 9, 10], 3), ([1, 2, 6, 4, 7], 1)])
def test_the_longest_burst_of_loss_counts_only_what_never_came(sequences, frames):
    assert stream_of(every_20_ms(rtp(number, 160 * number) for number in sequences)).longest_loss_burst == frames


@pytest.mark.parametrize("first", [0, 2**32 - 200])
def test_jitter_is_that_of_rfc_3550(first):
    stream = stream_of(every_20_ms(rtp(number, first + 160 * number) for number in (0, 2, 1, 3)))
    assert stream.max_jitter_ms == pytest.approx(4.7, abs=0.05)


@pytest.mark.parametrize(("skew_ppm", "jitter_s"), [(0, 0), (80, 0), (-150, 0.005)])
def test_a_step_in_delay_is_not_skew(skew_ppm, jitter_s):
    times_s = 0.02 * np.arange(3000) * (1 + skew_ppm * 1e-6) + np.random.default_rng(0).exponential(jitter_s, 3000)
    times_s[1500:] += 0.02
    stream = stream_of([(time_s, rtp(number, 160 * number)) for number, time_s in enumerate(times_s)])
    assert stream.skew_ppm == pytest.approx(skew_ppm, abs=5 if jitter_s else 0.1)
    assert [(step.time_s, step.size_ms) for step in stream.delay_steps] == [pytest.approx((30, 20), abs=0.3)]


def test_a_congested_network_shows_no_skew():
    times_s = 0.02 * np.arange(1500) + 0.3 * np.abs(np.sin(np.arange(1500) / 130))
    stream = stream_of([(time_s, rtp(number, 160 * number)) for number, time_s in enumerate(times_s)])
    assert (stream.skew_ppm, "varies too much" in stream.reasons["skew_ppm"]) == (None, True)


@pytest.mark.parametrize("described", [[], [(-1, sdp("rtpmap:101 telephone-event/8000"))]], ids=["no SDP", "SDP"])
def test_telephone_events_are_neither_loss_nor_jitter_nor_a_codec(described):
    events = [rtp(6 + n, 960, struct.pack("!BBH", 11, (n > 4) << 7 | 10, 160 * min(n + 1, 6)), 101) for n in range(7)]
    audio = [rtp(number, 160 * number) for number in range(1, 20)]
    stream = stream_of(described + every_20_ms(audio[:5] + events + audio[12:]))
    assert (stream.lost, stream.digits, stream.telephone_events[0].duration_ms) == (0, "#", 120)
    assert (stream.max_jitter_ms, stream.codec, stream.codec_changes, stream.pauses) == (0, "PCMU", [], 0)


@pytest.mark.parametrize("noise_at", [[], [11, 20, 40]], ids=["silent", "with comfort noise"])
def test_a_pause_is_counted_once_and_never_as_loss(noise_at):
    frames = [*range(1, 11), *noise_at, *range(60, 70)]
    packets = [
        (0.02 * frame, rtp(number, 160 * frame, *((b"\x40", 13) if frame in noise_at else ()), marker=frame == 60))
        for number, frame in enumerate(frames, 1)
    ]
    stream = stream_of(packets)
    assert (stream.lost, stream.pauses, stream.pause_s, stream.comfort_noise_packets) == (0, 1, 0.98, len(noise_at))
    assert (stream.codec, stream.codec_changes) == ("PCMU", [])


def test_changes_of_codec_and_source_are_named():
    packets = [rtp(n, 160 * n, kind=8 if n >= 50 else 0) for n in range(100)] + [
        rtp(n, 160 * n, ssrc=7) for n in range(9)
    ]
    first, second = measured(write(every_20_ms(packets)))
    assert [(change.time_s, change.codec) for change in first.codec_changes] == [(1, "PCMA")]
    assert (first.follows_ssrc, second.follows_ssrc, second.start_s) == (None, 0xABCD, 2)


def test_a_sender_that_starts_counting_anew_has_lost_nothing():
    stream = stream_of(every_20_ms(rtp(n + 20000 * (n >= 50), 160 * n + 10**9 * (n >= 50)) for n in range(100)))
    assert (stream.lost, stream.max_jitter_ms, len(stream.notes)) == (0, 0, 2)


@pytest.mark.parametrize("copy", ["on another VLAN", "from a mirror port"])
def test_capture_copies_are_told_from_duplicates(copy):
    frames = every_20_ms(ETHERNET / ADDRESSES / udp(rtp(number, 160 * number)) for number in range(50))
    frames += [(time_s + 0.001, frame) for time_s, frame in frames[10:13]]
    tagged = copy == "on another VLAN"
    frames += [
        (time_s + (0.005 if tagged else 2e-5), ETHERNET / Dot1Q() / f.payload if tagged else f) for time_s, f in frames
    ]
    stream = stream_of(frames)
    assert (stream.packets, stream.lost, stream.duplicates, stream.capture_copies, stream.max_jitter_ms) == (
        50,
        0,
        3,
        53,
        0,
    )


def test_g722_timestamps_at_the_wrong_rate_are_flagged():
    stream = stream_of(every_20_ms(rtp(n, 160 * (n + min(n, 15)), kind=9) for n in range(100)))
    assert (stream.clock_rate, stream.pauses, stream.max_jitter_ms) == (8000, 0, 0)
    assert stream.notes[0].startswith("15 G.722 timestamps step at 16 kHz, from packet 1")


@pytest.mark.parametrize(
    ("parameters", "payload", "fault"),
    [
        ("mode-set=2", AMR_WB_EFFICIENT, None),
        ("octet-align=1", AMR_WB_ALIGNED, None),
        ("mode-set=2", AMR_WB_ALIGNED, "is octet-aligned, but bandwidth-efficient was agreed"),
        ("mode-set=2; octet-align=1", AMR_WB_EFFICIENT, "is bandwidth-efficient, but octet-aligned was agreed"),
    ],
)
def test_amr_packing_follows_the_sdp_and_a_mismatch_is_named(parameters, payload, fault):
    described = sdp("rtpmap:96 AMR-WB/16000/1", f"fmtp:96 {parameters}")
    stream = stream_of(every_20_ms([described, *(rtp(n, 320 * n, payload, 96) for n in range(20))]))
    assert (stream.codec, stream.clock_rate) == ("AMR-WB", 16000)
    assert stream.notes == ([f"Payload type 96: the AMR payload {fault}."] if fault else [])


@pytest.mark.parametrize("size", [33, 61])
def test_evs_and_amr_wb_look_alike_so_the_users_word_counts(size):
    frames = every_20_ms(rtp(n, 320 * n, b"\xf1\x40".ljust(size, b"\0"), 96) for n in range(100))
    stream = stream_of(frames)
    assert (stream.codec, stream.clock_rate, "could be EVS or AMR-WB" in stream.notes[0]) == ("unknown", 16000, True)
    assert (stream_of(frames, "96=evs").codec, stream_of(frames, "amr-wb").codec) == ("EVS", "AMR-WB")


@pytest.mark.parametrize(("described", "kind", "size"), [(True, 96, 60), (False, 96, 60), (False, 0, 170)])
def test_encrypted_media_is_named(described, kind, size):
    random = np.random.default_rng(0)
    packets = [rtp(n, 160 * n, random.bytes(size), kind) for n in range(50) if n != 9]
    stream = stream_of(every_20_ms([sdp("rtpmap:96 AMR/8000", protocol="RTP/SAVP")] * described + packets))
    assert (stream.encrypted, stream.lost, "encrypted" in stream.notes[-1]) == (True, 1, True)


def test_other_udp_is_not_taken_for_rtp():
    random = np.random.default_rng(0)
    noise = [random.bytes(80) for _ in range(2000)]
    queries = [random.bytes(2) + bytes.fromhex("0100 0001 0000 0000 0000") + b"\x07example\0" for _ in range(2000)]
    assert measured(write(every_20_ms(noise + queries))) == []
