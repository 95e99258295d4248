import pytest
import rig
from plans import sim

from voipbench.harness import run


@pytest.mark.parametrize(
    ("skew_ppm", "buffer", "spec"),
    [
        (-200, "fixed,depth_ms=20", "pcmu"),
        rig.long(200, "fixed,depth_ms=20", "g722"),
        (45, "adaptive", "amr"),
        rig.long(150, "adaptive", "pcmu"),
        (0, "fixed", "pcma"),
    ],
)
@pytest.mark.usefixtures("each_bench")
def test_skew_is_read_in_both_directions_through_buffer_jumps(skew_ppm, buffer, spec):
    rig.codec(spec)
    (result,) = run("skew", device=sim(buffer=buffer, skew_ppm=skew_ppm), codec=spec).results
    values = result.values
    assert [values["skew_ppm"], values["receive_skew_ppm"], -values["send_skew_ppm"]] == pytest.approx(
        [skew_ppm] * 3, abs=0.5
    )
    assert (values["receive_jumps"] > 0) == (skew_ppm != 0)
    assert any("two steps" in note for note in result.notes) == (abs(skew_ppm) > 50)
    assert result.verdict == ("fail" if abs(skew_ppm) > 50 else "pass")


@pytest.mark.parametrize(("setting", "drift_ms"), [("auto", 0), (150, 0), (0, 4.8)])
@pytest.mark.usefixtures("each_bench")
def test_our_clock_is_trimmed_to_the_devices(setting, drift_ms):
    device = sim(buffer="fixed", skew_ppm=150)
    (result,) = run(device=device, codec="pcmu", profile="reference", sentences=10, calls=1, skew_ppm=setting).results
    delays_ms = result.values["sentence_delays_ms"]
    assert delays_ms[8] - delays_ms[0] == pytest.approx(drift_ms, abs=0.05)  # the same sentence, 32 s on
    assert result.values["clock_trim_ppm"] == pytest.approx(0 if drift_ms else 150, abs=1)
    assert any("drifts by" in note for note in result.notes) == bool(drift_ms)


@pytest.mark.parametrize(("depth_ms", "verdict"), [(70, "pass"), (170, "fail")])
@pytest.mark.parametrize("spec", ["pcmu", "amr-wb"])
@pytest.mark.usefixtures("each_bench")
def test_the_round_trip_is_send_plus_receive_delay(spec, depth_ms, verdict):
    device = sim(buffer="fixed", depth_ms=depth_ms, send_delay_ms=33)
    (result,) = run("round-trip", device=device, codec=spec, sentences=2).results
    assert result.values["loopback_delays_ms"] == [0, 4, 8, 12, 16]
    assert result.values["round_trips_ms"] == pytest.approx([depth_ms + 33 + 1000 * rig.codec(spec).lag_s] * 5, abs=0.2)
    assert result.values["round_trip_ms"] == max(result.values["round_trips_ms"])
    assert result.verdict == verdict


def test_a_round_trip_within_the_sidetone_window_is_not_measured_and_not_failed():
    (result,) = run("round-trip", device="sim:buffer=fixed,depth_ms=0,send_delay_ms=20", codec="pcmu", calls=1).results
    assert (result.values["round_trip_ms"], result.verdict, "50 ms" in result.reason) == (None, "invalid", True)
