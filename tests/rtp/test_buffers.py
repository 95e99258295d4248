import numpy as np
import pytest

from voipbench.rtp import RtpPacket, get_codec
from voipbench.rtp.clock import Clock
from voipbench.rtp.codecs import to_pcm
from voipbench.rtp.concealment import decode_all
from voipbench.rtp.pitch import lengthen, pitch_period, shorten
from voipbench.rtp.static_buffer import StaticBuffer

L16 = get_codec("l16")
TONE = 8000 * np.sin(2 * np.pi * np.arange(3200) / 100, dtype=np.float32)


def play(arrivals_s):
    """Frame n holds the value n + 1. Returns the playout, and the value in the middle of each 20 ms."""
    buffer = StaticBuffer(L16, Clock(), depth_s=0.06)
    for frame, time_s in sorted(arrivals_s.items(), key=lambda item: item[1]):
        payload = np.full(320, frame + 1, ">i2").tobytes()
        buffer.push(RtpPacket(L16.payload_type, (65534 + frame) % 65536, 320 * frame, 1, payload), time_s)
    playout = buffer.play(0.3)
    return playout, playout.pcm[160::320].tolist()


def test_the_static_buffer_evens_out_jitter_and_conceals_nothing():
    playout, played = play({0: 0.0, 1: 0.07, 2: 0.04, 4: 0.08})
    assert played[:9] == [0, 0, 0, 1, 2, 3, 0, 5, 0]
    assert (playout.underruns, playout.overruns, playout.lost) == (0, 0, 1)


def test_an_underrun_is_reported_and_discards_nothing():
    playout, played = play({0: 0.0, 1: 0.12, 2: 0.14})
    assert played[:11] == [0, 0, 0, 1, 0, 0, 0, 0, 0, 2, 3]
    assert (playout.underruns, playout.overruns) == (1, 0)


def test_an_overrun_is_reported_and_the_buffer_starts_again_from_it():
    # The fifth packet would wait 140 ms. It plays after 60, over the first two.
    playout, played = play(dict.fromkeys(range(6), 0.0))
    assert played[:9] == [0, 0, 0, 5, 6, 3, 4, 0, 0]
    assert (playout.underruns, playout.overruns) == (0, 1)


def test_concealment_continues_a_periodic_sound_and_then_fades():
    payloads = [frame.payload for frame in L16.encode(to_pcm(TONE / 32768))]
    concealed = decode_all(L16, [*payloads[:3], *[None] * 5])
    assert concealed[960:1120] == pytest.approx(TONE[960:1120], abs=3)
    assert not concealed[-320:].any()
    assert not decode_all(L16, [*payloads[:3], None], "none")[960:].any()


def test_time_scaling_adds_or_takes_one_period_and_leaves_no_seam():
    period, likeness = pitch_period(TONE[:640], 16000)
    assert (period % 100, likeness) == (0, pytest.approx(1))
    assert lengthen(TONE[:320], TONE[320:640], period) == pytest.approx(TONE[320 : 640 + period], abs=1)
    assert shorten(TONE[320:640], period) == pytest.approx(TONE[320 : 640 - period], abs=1)
