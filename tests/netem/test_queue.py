import math

import pytest

from voipbench.netem import ImpairmentQueue
from voipbench.netem.link import Link
from voipbench.profiles import Profile
from voipbench.rtp import RtpPacket, get_codec
from voipbench.rtp.clock import Clock
from voipbench.rtp.codecs import Frame
from voipbench.rtp.sender import Sender
from voipbench.rtp.session import Session


def through(profile, frames):
    queue = ImpairmentQueue(profile)
    for frame in frames:
        queue.push(frame, frame, 0.02 * frame)
    return [(release.packet, round(1000 * release.due_s, 6)) for release in queue.pop_due(math.inf)]


def test_a_faster_packet_overtakes():
    assert through(Profile("p", [60, 20]), [0, 1]) == [(1, 40), (0, 60)]


def test_packets_that_are_due_together_keep_their_order():
    assert [frame for frame, _ in through(Profile("p", range(980, -1, -20)), range(50))] == list(range(50))


def test_losses_duplicates_and_the_wrap_at_the_end():
    profile = Profile("p", [10, -1, 10], [-1, -1, 11])
    assert through(profile, range(5)) == [(0, 10), (2, 50), (2, 51), (3, 70)]


def test_frames_before_the_start_get_the_least_delay():
    assert through(Profile("p", [-1, 50, 30]), [-2, -1]) == [(-2, -10), (-1, 10)]


def test_nothing_leaves_early():
    queue = ImpairmentQueue(Profile("p", [30]))
    queue.push(b"x", 0, 1.0)
    assert queue.next_deadline_s() == pytest.approx(1.03)
    assert (len(queue.pop_due(1.029)), len(queue.pop_due(1.031)), queue.next_deadline_s()) == (0, 1, None)


def test_a_second_of_delay_at_1500_packets_a_second_drops_none():
    queue, released = ImpairmentQueue(Profile("p", [1000])), []
    for index in range(4500):
        queue.push(index, index // 30, index / 1500)
        released += queue.pop_due(index / 1500)
    assert [release.packet for release in released + queue.pop_due(4)] == list(range(4500))


def test_a_dtx_pause_uses_up_entries_across_the_timestamp_wrap():
    frames = [Frame(b"a"), *[Frame(None, False)] * 49, Frame(b"b"), Frame(b"c")]
    session = Session(Sender(get_codec("pcmu"), 1, 10, 2**32 - 1600, Clock()), frames, rtcp=False)
    link, arrived = Link(session, Profile("p", [*range(51), -1])), []
    while (now_s := link.next_deadline_s()) < math.inf:
        arrived += [(RtpPacket.parse(data).payload, round(1000 * now_s)) for data in link.pop_due(now_s)]
        link.sent(now_s)
    assert arrived == [(b"a", 0), (b"b", 1050)]
    assert [sent.frame for sent in link.finish(2).sent if math.isnan(sent.planned_s)] == [51]
