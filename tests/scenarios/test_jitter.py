import numpy as np
import pytest
import rig
from plans import BENCH

from voipbench.profiles import Constant, Gaussian, Profile
from voipbench.profiles.annex_e import ANNEX_E_PROFILES
from voipbench.scenarios.jitter.delays import percentile_95

DRX_40 = ANNEX_E_PROFILES["dly_profile_40msDRX_10pct_BLER_e2e"].profile("drx")


def jitter_on_sim(*arguments, **parameters):
    return rig.jitter_on_sim(*arguments, **BENCH | parameters)


def loud_frames(sentences, length=3):
    """In each of these sentences, the first of its loudest `length` frames."""
    powers = (rig.speech(8000, 8).reshape(8, 200, 160) ** 2).mean(axis=2)
    floors = np.lib.stride_tricks.sliding_window_view(powers, length + 2, axis=1).min(axis=2)
    return [200 * sentence + int(np.argmax(floors[sentence])) + 1 for sentence in sentences]


def flat_but(changes, frames=4000):
    delays_ms = np.full(frames, 30.0)
    for frame, values in changes.items():
        delays_ms[frame : frame + len(values)] = values
    return Profile("p", delays_ms)


@pytest.mark.parametrize("spec", [*rig.CODEC_CASES, "amr:4.75", "amr-wb:6.6", "opus:8"])
@pytest.mark.usefixtures("each_bench")
def test_a_fixed_buffer_reads_its_depth_through_every_codec(spec):
    result, _ = jitter_on_sim(DRX_40, spec, 4, buffer="fixed", depth_ms=83, output_delay_ms=7, send_delay_ms=55)
    assert result.values["sentence_delays_ms"] == pytest.approx([90] * 4, abs=0.3)
    assert result.values["compensation_ms"] == 30
    assert result.values["send_delay_ms"] == pytest.approx(55 + 1000 * rig.codec(spec).lag_s, abs=0.3)
    assert result.values["total_delay_ms"] == pytest.approx(result.values["send_delay_ms"] + 90, abs=0.3)


@pytest.mark.parametrize("spec", rig.CODEC_CASES)
@pytest.mark.usefixtures("each_bench")
def test_an_adaptive_buffer_reads_its_true_delay_through_every_codec(spec):
    result, log = jitter_on_sim(DRX_40, spec, 8)
    for sentence, delay_ms in enumerate(result.values["sentence_delays_ms"]):
        true_ms = np.array([log[frame][0] for frame in range(200 * sentence + 50, 200 * sentence + 150)])
        assert np.mean(np.abs(true_ms - delay_ms) < 1) > 0.25
    errors_ms = result.curves.delays_ms[::2] - [log[frame][0] for frame in range(1600)]
    assert np.mean(np.abs(errors_ms[~np.isnan(errors_ms)]) < 1) > 0.95


def test_the_95th_percentile_leaves_out_the_two_largest_of_38():
    assert percentile_95(list(range(38))) == 35
    assert percentile_95([None, None, *range(36)]) == 35
    assert percentile_95([None, None, None, *range(35)]) is None
    assert percentile_95([5, 9, 7]) == 9


@pytest.mark.usefixtures("each_bench")
def test_the_first_two_sentences_do_not_count():
    result, _ = jitter_on_sim(flat_but({0: [-1] * 30 + [130] * 100 + [-1] * 9}), sentences=6, memory_s=4)
    assert max(result.values["sentence_delays_ms"][:2]) > 100
    assert result.values["delay_ms"] < 30
    assert len(result.values["pair_scores"]) == 3
    assert result.values["quality_loss"] == pytest.approx(np.mean(result.values["pair_quality_losses"][1:]), abs=1e-3)


@pytest.mark.usefixtures("each_bench")
def test_ccva_raises_a_lucky_call_to_the_worst_one():
    result, log = jitter_on_sim(DRX_40, sentences=2, calls=12, buffer="fixed", depth_ms=100, call_variation_ms=20)
    values = result.values
    assert np.ptp(values["call_delays_ms"]) > 10
    assert values["constant_delay_ms"] == pytest.approx(log[0][0], abs=0.1)
    assert values["ccva_ms"] == pytest.approx(max(values["call_delays_ms"]) - log[0][0], abs=0.1)
    assert values["ccva_ms"] > 1
    assert values["delay_ms"] == pytest.approx(max(values["call_delays_ms"]), abs=0.1)


@pytest.mark.usefixtures("each_bench")
def test_an_outage_stays_visible():
    result, _ = jitter_on_sim(flat_but({400: [-1] * 400}), rtp_timeout_s=0)
    assert [delay_ms is None for delay_ms in result.values["sentence_delays_ms"]] == [
        False,
        False,
        True,
        True,
        False,
        False,
    ]
    assert (result.values["delay_ms"], result.values["missing_sentences"]) == (None, 2)
    assert "sentence 3, 4" in result.reasons["delay_ms"]
    assert result.values["pair_scores"][1] == 1
    assert {event.kind for event in result.events} == {"dropout"}
    assert sum(event.duration_ms for event in result.events) > 3000
    assert result.values["concealed_percent"] == pytest.approx(100 / 3, abs=5)


@pytest.mark.parametrize("spec", ["pcmu", "g722", "opus", "amr-wb"])
@pytest.mark.parametrize(("concealment", "kind"), [("auto", "concealed"), ("none", "dropout")])
@pytest.mark.usefixtures("each_bench")
def test_each_glitch_is_found_with_the_packets_that_explain_it(spec, concealment, kind):
    lost, late = loud_frames([1, 4])
    result, _ = jitter_on_sim(
        flat_but({lost: [-1, -1], late: [200, 180]}), spec, buffer="fixed", concealment=concealment
    )
    assert [(event.kind, event.lost_frames, event.late_frames) for event in result.events] == [
        (kind, (lost, lost + 1), ()),
        (kind, (), (late, late + 1)),
    ]
    assert [event.time_s for event in result.events] == pytest.approx([0.02 * lost, 0.02 * late], abs=0.031)
    assert all(event.distortion > 0 for event in result.events)
    # Four frames were missing. A decoder may stay silent for a moment longer, but its way back does not count.
    speech_steps = np.count_nonzero(~np.isnan(result.curves.delays_ms))
    assert 8 <= round(result.values["concealed_percent"] / 100 * speech_steps) <= 12


@pytest.mark.usefixtures("each_bench")
def test_a_jump_and_the_times_to_adapt_and_recover():
    # From the pause at 8 s until 14 s, every other packet is 100 ms late.
    result, log = jitter_on_sim(flat_but({390: [130, 30] * 155}), sentences=8, memory_s=3, time_scaling=False)
    up, down = (event for event in result.events if event.kind == "jump")
    assert (up.change_ms, down.change_ms) == pytest.approx((log[500][0] - 20, log[1500][0] - log[500][0]), abs=0.5)
    assert up.late_frames[0] == 390
    assert not down.late_frames
    moved_ms = result.values["time_added_ms"], result.values["time_removed_ms"]
    assert moved_ms == pytest.approx((up.change_ms, -down.change_ms), abs=0.01)
    assert result.values["concealed_percent"] == 0
    # Both show when speech is next heard: in the sentences that follow 8 s and 20 s.
    assert result.values["adapt_time_s"] == pytest.approx(up.time_s + up.duration_ms / 1000 - 7.8, abs=0.02)
    assert 0.2 < result.values["adapt_time_s"] < 1.2
    assert 6 < result.values["recover_time_s"] < 7


@pytest.mark.usefixtures("each_bench")
def test_silence_is_all_concealed_and_loud_noise_leaves_the_share_open():
    result, _ = jitter_on_sim(flat_but({}), sentences=1, wiring="open")
    assert result.values["concealed_percent"] == 100
    assert (result.values["time_added_ms"], result.reasons["time_added_ms"]) == (None, "no speech was heard")
    result, _ = jitter_on_sim(flat_but({}), sentences=2, receive_noise_db=-15)
    assert result.values["concealed_percent"] is None
    assert "noise" in result.reasons["concealed_percent"]


@pytest.mark.usefixtures("each_bench")
def test_a_drifting_clock_is_not_taken_for_concealment():
    result, _ = jitter_on_sim(flat_but({}), sentences=4, buffer="fixed", skew_ppm=80)
    assert result.values["concealed_percent"] < 0.5


@pytest.mark.usefixtures("each_bench")
def test_a_buffer_that_never_shrinks_has_no_recovery_time():
    result, _ = jitter_on_sim(flat_but({390: [130, 30] * 50}), sentences=8, memory_s=1000)
    assert result.values["recover_time_s"] is None
    assert "still up" in result.reasons["recover_time_s"]


@pytest.mark.usefixtures("each_bench")
def test_time_scaling_is_told_from_jumps():
    # In each sentence one packet is only just in time, so the buffer grows in speech and has no gap to fill.
    profile = flat_but({frame: [49] for frame in loud_frames([1, 2])})
    result, log = jitter_on_sim(profile, memory_s=1, sentences=4)
    scaled = [frame for frame, (_, kind) in log.items() if kind == "scaled"]
    stretches = [event for event in result.events if event.kind == "stretch"]
    assert scaled
    assert [event.time_s for event in stretches] == pytest.approx([0.02 * frame for frame in scaled], abs=0.05)
    true_ms = [log[frame + 1][0] - log[frame][0] for frame in scaled]
    assert [event.change_ms for event in stretches] == pytest.approx(true_ms, abs=0.3)
    assert all(event.kind == "jump" and event.change_ms < 0 for event in result.events if event not in stretches)


@pytest.mark.parametrize("depth_ms", [90, 200])
@pytest.mark.usefixtures("each_bench")
def test_the_distance_from_an_all_knowing_buffer(depth_ms):
    profile = Gaussian(mean_ms=70, sigma_ms=15).profile()
    result, _ = jitter_on_sim(profile, sentences=8, buffer="fixed", depth_ms=depth_ms)
    in_speech = ~np.isnan(result.curves.delays_ms).reshape(-1, 2).all(axis=1)
    needed_ms = profile.delays_ms[:1600][in_speech] - profile.compensation_ms
    assert result.values["late_loss_percent"] == pytest.approx(100 * np.mean(needed_ms > depth_ms), abs=0.3)
    assert result.values["excess_delay_ms"] == pytest.approx(depth_ms - needed_ms[needed_ms <= depth_ms].max(), abs=1)


@pytest.mark.usefixtures("each_bench")
def test_swaps_losses_and_duplicates_are_counted_and_the_devices_rtcp_agrees():
    profile = flat_but({100: [60, 20], 200: [-1] * 3, 250: [60, 20]})
    result, _ = jitter_on_sim(profile, sentences=2)
    assert [result.values[f"packets_{name}"] for name in ("sent", "lost", "reordered", "duplicated")] == [400, 3, 2, 0]
    assert result.values["rtcp_lost"] == 3
    result, _ = jitter_on_sim(Constant(duplicate_percent=100).profile(), sentences=2)
    assert (result.values["packets_duplicated"], result.values["quality_loss"], result.events) == (400, 0, ())
