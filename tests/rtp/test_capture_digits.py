"""Telephone events and keep-alives in captures, from senders that keep to RFC 4733 and from some that do not."""

import struct

import pytest
import rig
from captures import measured, rtp, sdp
from heard import Opened

EVENTS = sdp("rtpmap:101 telephone-event/8000")


def press(code=5, frames=6, moves=False):
    """For each 20 ms: the payload, how far the timestamp lies back, and the marker."""
    return [
        (struct.pack("!BBH", code, (n >= frames - 1) << 7 | 10, 160 * min(n + 1, frames)), 0 if moves else n, n == 0)
        for n in range(frames + 2)
    ]


def call(events, *described, lost=(), kind=101):
    """None among the events is a packet of speech."""
    packets = [
        (0.02 * n, rtp(n, 160 * (n - event[1]), event[0], kind, event[2]) if event else rtp(n, 160 * n))
        for n, event in enumerate([None] * 10 + events + [None] * 10)
        if n - 10 not in lost
    ]
    return Opened(packets, *described)


@pytest.mark.parametrize("described", [[EVENTS], []], ids=["SDP", "no SDP"])
@pytest.mark.parametrize("lost", [(), (0,), (1, 2), (5, 6), (1, 2, 3, 4, 5, 6)])
def test_a_timestamp_that_moves_is_one_digit_and_a_note(lost, described):
    opened = call(press(moves=True), *described, lost=lost)
    assert (opened.figures.digits, opened.figures.telephone_events[0].duration_ms) == ("5", 120)
    assert "timestamp moves within 1 of" in opened.notes


@pytest.mark.parametrize("moves", [False, True])
@pytest.mark.parametrize("gap", [0, 3])
@pytest.mark.parametrize("lost", [(), (5, 6, 7), (5, 6, 7, 8, 11), (*range(1, 8), 8, 11, 12), range(8, 13)], ids=str)
def test_a_key_pressed_twice_is_two_digits(lost, gap, moves):
    opened = call([*press(moves=moves), *[None] * gap, *press(moves=moves)], EVENTS, lost=lost)
    assert opened.figures.digits == "55"
    assert moves or "timestamp moves" not in opened.notes


def test_a_second_press_on_the_first_ones_timestamp():
    again = [(payload, back + 18, marker) for payload, back, marker in press()]
    assert call([*press(), *[None] * 10, *again], EVENTS).figures.digits == "55"


def test_an_end_that_is_repeated_within_the_next_digit():
    first, second = press(1), press(2)
    events = [*first[:-1], second[0], (first[-1][0], 8, False), *((p, back + 1, m) for p, back, m in second[1:])]
    assert call(events, EVENTS).figures.digits == "12"


@pytest.mark.parametrize("lost", [(), (408, 409, 410)])
def test_a_long_event_spans_segments(lost):
    packets = []
    for n in range(500):
        segment, ticks = divmod(160 * (n + 1), 0xFFFF)
        payload = struct.pack("!BBH", 9, (n == 499) << 7, ticks)
        packets += [] if n in lost else [(0.02 * n, rtp(n, 0xFFFF * segment, payload, 101, n == 0))]
    opened = Opened(packets, EVENTS)
    assert (opened.figures.digits, opened.figures.telephone_events[0].duration_ms, opened.notes) == ("9", 10_000, "")


def test_the_sdp_may_give_a_static_type_to_events():
    figures = call(press(), sdp("rtpmap:10 telephone-event/8000"), kind=10).figures
    assert (figures.digits, figures.codec, figures.codec_changes) == ("5", "PCMU", [])


@pytest.mark.parametrize(
    ("kind", "line", "codec"), [(9, "G722/16000", "G722"), (18, "G.729a/8000", "G729"), (0, "G711U/8000", "PCMU")]
)
def test_a_slip_in_the_sdp_does_not_change_a_static_type(kind, line, codec):
    packets = [rtp(n, 160 * n, b"\xff" * (20 if kind == 18 else 160), kind) for n in range(10)]
    figures = Opened(packets, sdp(f"rtpmap:{kind} {line}")).figures
    assert (figures.codec, figures.clock_rate) == (codec, 8000)


@pytest.mark.parametrize("described", [[], [sdp("rtpmap:126 telephone-event/8000")]], ids=["unknown", "events"])
@pytest.mark.parametrize("payload", [bytes(4), b"", b"\0"], ids=len)
@pytest.mark.parametrize("places", [(0,), (0, 1, 2, 3), (0, 50)], ids=str)
def test_a_keep_alive_is_no_digit_and_no_codec(places, payload, described):
    packets = [rtp(n, 160 * n, payload, 126) if n in places else rtp(n, 160 * n) for n in range(60)]
    opened = Opened(packets, *described)
    assert (opened.figures.telephone_events, opened.figures.codec, opened.figures.codec_changes) == ([], "PCMU", [])
    assert (opened.notes, opened.audio().warnings) == ("", [])


@pytest.mark.parametrize(
    ("name", "codec", "digits", "notes"),
    [
        ("dtmf_timestamp_moves", "PCMU", "5", 1),
        ("dtmf_on_static_type", "PCMU", "5", 0),
        ("keepalive_first", "OPUS", "", 0),
    ],
)
def test_the_real_files(name, codec, digits, notes):
    (stream,) = measured(rig.test_data(f"cases/{name}.pcap"))
    assert (stream.codec, stream.codec_changes, stream.digits, len(stream.notes)) == (codec, [], digits, notes)
