"""Placing a trace, on the frames alone."""

import numpy as np
import pytest
import rig
from hypothesis import given, settings
from hypothesis import strategies as st

from voipbench.profiles.trace import Trace
from voipbench.scenarios.replay.placing import placed
from voipbench.scenarios.replay.script import Script
from voipbench.scenarios.server.procedure import SERVER

CALM_MS = 30.0


def network(length_s, stalls_ms=(), lost_s=()):
    delays_ms = np.full(round(50 * length_s), CALM_MS)
    for start_s, stall_ms in dict(stalls_ms).items():
        delays_ms[round(50 * start_s) :][: stall_ms // 20] += np.arange(stall_ms, 0, -20)
    delays_ms[[round(50 * time_s) for time_s in lost_s]] = -1
    return delays_ms


def place(delays_ms, sentences=8, **more):
    return placed(Trace("trace", delays_ms, **more), Script.of([rig.windows(16000)], sentences))


def onsets(trace):
    """The frame at which each stall begins, and its size."""
    frames = np.flatnonzero(np.diff(trace.delays_ms) > 100) + 1
    return {int(frame): trace.delays_ms[frame] - CALM_MS for frame in frames}


def is_spoken(frame, frames=10):
    speech = rig.speech(16000, 40)
    return np.mean(speech[320 * frame :][: 320 * frames] ** 2) > np.mean(speech**2) / 4


@pytest.mark.parametrize("sentences", [4, 5, 8, 40])
@pytest.mark.parametrize("at_s", [0, 3.8, 199.9, 299.7])
def test_a_lone_stall_falls_on_speech_after_the_first_pair(sentences, at_s):
    trace = place(network(300, {at_s: 300}), sentences)
    (frame,) = onsets(trace)
    assert is_spoken(frame) and 400 <= frame < 400 * (sentences // 2)
    assert trace.file_time_s(frame) == pytest.approx(at_s)
    assert (trace.placement.events, trace.placement.events_on_speech) == (1, 1)


def test_stalls_that_would_all_fall_in_pauses_meet_speech_in_their_order():
    trace = place(network(32, {3.8: 200, 11.8: 400, 19.8: 300, 27.8: 240}))
    assert list(onsets(trace).values()) == [200, 400, 300, 240]
    assert all(map(is_spoken, onsets(trace)))
    assert trace.placement.events_on_speech == 4


def test_stalls_close_together_keep_their_spacing_and_one_in_a_pause_is_not_claimed():
    trace = place(network(30, {10: 400, 12.9: 200}))
    first, second = onsets(trace)
    assert second - first == 145
    assert is_spoken(first) and not is_spoken(second)
    assert (trace.placement.events, trace.placement.events_played, trace.placement.events_on_speech) == (2, 2, 1)


@pytest.mark.parametrize("sentences", [8, 40])
@pytest.mark.parametrize("frames", [1, 37, 200])
def test_a_shifted_trace_gives_the_same_call(sentences, frames):
    delays_ms = network(300, {100: 200, 101.5: 300, 111: 400, 250: 260}, lost_s=[104, 120])
    expected = place(delays_ms, sentences).delays_ms
    for shifted in (delays_ms[frames:], np.roll(delays_ms, frames), np.append(np.full(frames, CALM_MS), delays_ms)):
        assert np.array_equal(place(shifted, sentences).delays_ms, expected)


def test_an_event_that_the_ends_cut_in_two_is_played_whole():
    delays_ms = network(32, {10: 600})
    assert np.array_equal(place(np.roll(delays_ms, -510)).delays_ms, place(delays_ms).delays_ms)


@pytest.mark.parametrize("length_s", [7, 60])
def test_steady_jitter_fills_the_call_and_is_the_same_however_it_is_turned(length_s):
    delays_ms = np.random.default_rng(0).normal(100, 25, 50 * length_s).round()
    trace = place(delays_ms)
    assert trace.placement.is_looped == (length_s == 7)
    for pair in trace.delays_ms[:1600].reshape(4, -1):  # the first too, since the buffer is to settle on the jitter
        assert pair.std() == pytest.approx(25, abs=3)
    assert np.array_equal(place(np.roll(delays_ms, 123)).delays_ms[400:1600], trace.delays_ms[400:1600])


@pytest.mark.parametrize("raised", [slice(3000, 5000), slice(9000, None), slice(0, 11_000), slice(2000, None)])
@pytest.mark.parametrize("rise_ms", [150, 450])
def test_a_delay_that_stays_high_does_not_hide_an_outage(raised, rise_ms):
    delays_ms = network(300) + np.random.default_rng(0).exponential(4, 15_000)
    delays_ms[raised] += rise_ms
    delays_ms[10_000:10_100] = -1
    trace = place(delays_ms)
    assert is_spoken(np.flatnonzero(trace.delays_ms == -1)[0])
    assert np.ptp(trace.delays_ms[trace.delays_ms != -1]) < 60  # and the added calm makes no step


def test_a_drift_does_not_hide_a_stall():
    jitter_ms = np.random.default_rng(0).exponential(4, 15_000)
    trace = place(network(300, {40: 300}) + np.linspace(0, 90, 15_000) + jitter_ms)
    assert trace.file_time_s(trace.placement.worst_call_frame) == pytest.approx(40)


@pytest.mark.parametrize("sentences", [8, 40])
@pytest.mark.parametrize("at_s", [20, 60, 180, 280])
def test_a_lasting_rise_of_delay_is_an_event_and_begins_on_speech(at_s, sentences):
    delays_ms = network(300) + np.random.default_rng(0).uniform(0, 8, 15_000)
    delays_ms[50 * at_s :] += 150
    trace = place(delays_ms, sentences)
    frame = min(onsets(trace))
    assert is_spoken(frame) and trace.file_time_s(frame) == pytest.approx(at_s)


def test_a_long_stall_is_worse_than_a_queue_that_lasts_longer():
    delays_ms = network(300, {200: 1500})
    delays_ms[3000:3300] += 450
    trace = place(delays_ms)
    assert trace.file_time_s(trace.placement.worst_call_frame) == pytest.approx(200)


@pytest.mark.parametrize("frames", [33, 107])
def test_a_busy_trace_is_played_in_its_own_order_where_that_has_enough_of_its_harm(frames):
    delays_ms = network(32, {2.5: 1000, 19: 3000} | dict.fromkeys(range(5, 32, 3), 100) | {0: 100})
    trace = place(delays_ms)
    assert len(trace.placement.spans) == 1
    assert onsets(place(np.append(np.full(frames, CALM_MS), delays_ms))) == onsets(trace)


def test_a_loop_keeps_the_rate_of_events_and_puts_each_on_speech():
    trace = place(network(40, {19.9: 300}), 40)
    assert len(onsets(trace)) == 4 and all(map(is_spoken, onsets(trace)))
    assert trace.placement.is_looped and trace.placement.events == 1


def test_through_a_server_a_stall_falls_where_both_ends_talk():
    scripts = SERVER.talkers(rig.windows(16000))
    (frame,) = onsets(placed(Trace("trace", network(60, {3.8: 300})), Script.of(scripts, 8)))
    for sentences in scripts:
        speech = np.concatenate([*sentences, *sentences])
        assert np.mean(speech[320 * frame :][:3200] ** 2) > np.mean(speech**2) / 4


def test_the_silence_after_the_speech_does_not_overtake_it():
    trace = place(network(60, {20: 20_000}), 4)
    assert trace.statistics().reordered == 0


def test_a_trace_that_loses_everything_stays_as_it_is():
    assert place(np.full(100, -1.0)).placement is None


@settings(max_examples=100)
@given(
    st.integers(1, 4000),
    st.sampled_from([0, 3, 30]),
    st.lists(st.tuples(st.floats(0, 1), st.integers(1, 600), st.booleans()), max_size=12),
    st.sampled_from([1, 2, 3, 4, 8, 13, 40]),
)
def test_any_trace_is_played_as_its_spans_say(frames, sigma_ms, events, sentences):
    delays_ms = np.abs(np.random.default_rng(frames).normal(60, sigma_ms, frames))
    for share, count, is_lost in events:
        part = delays_ms[int(share * frames) :][:count]
        part[:] = -1 if is_lost else 60 + 20 * np.arange(len(part), 0, -1)
    delays_ms[frames // 2] = 60
    duplicates_ms = np.where(np.arange(frames) % 7, -1, 70.0)
    trace = place(delays_ms, sentences, duplicate_delays_ms=duplicates_ms)
    placement = trace.placement
    is_own = np.zeros(len(trace), bool)
    for call_frame, trace_frame, count in placement.spans:
        assert np.array_equal(trace.delays_ms[call_frame:][:count], delays_ms[trace_frame:][:count])
        assert np.array_equal(trace.duplicate_delays_ms[call_frame:][:count], duplicates_ms[trace_frame:][:count])
        is_own[call_frame:][:count] = True
    counted_end = 200 * max(sentences - sentences % 2, 1)
    assert not is_own[: 400 * (sentences >= 4)].any() and not is_own[counted_end:].any()
    assert np.all(trace.delays_ms[~is_own] >= 0)
    assert len(trace) > 200 * sentences + 100  # so that it does not wrap within the call
    assert is_own[placement.worst_call_frame]
    assert min(placement.events, 1) <= placement.events_played <= placement.events
    assert placement.events_on_speech <= placement.events_played
