"""The tests in background noise read back what was set on `sim`. L16 keeps the codec out of it."""

import json
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import rig
import soundfile
from plans import PLAIN, plain, result, results, sim, verdicts
from pytest import approx

from voipbench.harness import run
from voipbench.harness.devices.sim import acoustics
from voipbench.harness.planning.catalogue import select_tests

QUIET_ECHO = {"canceller_db": 100}
ONE_LOUDSPEAKER = "one loudspeaker plays the noise, where the standard has four or more"
NOISE_PLAN = """
[[test]]
id = "noise"
procedure = "ambient-noise"
terminals = ["handset"]
parameters = { noises = [["Fan", "car", 60]], n_mos_line = [2, -1] }
"""


def in_car(clause, **parameters):
    return results(f"p1100:{clause}", codec="l16:128", **PLAIN | parameters)


def plan_like(clause, *levels_dba):
    """Writes a test of P.1100 with fewer noises, and gives its file."""
    ((test, _),) = select_tests([f"p1100:{clause}.car"])
    noises = json.dumps([[f"noise-{level}", "car", level] for level in levels_dba or [70]])
    lines = ["[[test]]", 'id = "few"', 'procedure = "background"', 'terminals = ["car"]', "signals.averaged = true"]
    lines += [f'parameters = {{ finds = "{test.parameters["finds"]}", noises = {noises} }}']
    for limit in test.limits_for("scenario-1"):
        given = {key: getattr(limit, key) for key in ("value", "min", "max", "lower", "upper")}
        lines += ["[[test.limit]]", *(f"{key} = {json.dumps(value)}" for key, value in given.items() if value)]
    Path("plan.toml").write_text("\n".join(lines))
    return "plan.toml"


def values(name, found):
    return [each.values[name] for each in found]


def comfort(codec="l16:128", options=None, level_dba=70, **parameters):
    return result(plan_like("11.13.6", level_dba), codec=codec, options=options, **parameters)


@pytest.mark.long
def test_comfort_noise_is_held_against_the_real_noise(each_bench):
    gate = QUIET_ECHO | {"suppressor_db": 60, "comfort_noise_db": -3}
    found = results(plan_like("11.13.6", 48, 72), codec="l16:128", **PLAIN | gate)
    assert values("comfort_noise_db", found) == approx([-3] * 2, abs=0.2)
    assert [each.verdict for each in found] == ["pass"] * 2


@pytest.mark.parametrize(
    "parameters",
    [
        {"suppressor_db": 15},
        rig.long({"suppressor_db": 15, "codec": "amr:12.2", "bench": "unkind"}),
        rig.long({"suppressor_db": 80, "send_noise_db": -50, "codec": "pcmu"}),
        rig.long({"suppressor_db": 15, "canceller_db": 10}),
        rig.long({"suppressor_db": 0}),
        rig.long({"suppressor_db": 15, "codec": "pcmu", "level_dba": 48}),
    ],
    ids=["attenuates", "through-a-codec", "only-its-own-noise", "only-echo", "passes-the-noise", "rounding"],
)
def test_a_device_with_no_comfort_noise_is_not_judged(parameters):
    rig.codec(parameters.get("codec", "l16").partition(":")[0])
    found = comfort(comfort_noise_db="none", **parameters)
    assert verdicts(found) == {"comfort_noise_db": "skipped", "comfort_margin_db": "skipped"}
    assert all("only for a device that inserts comfort noise" in check.reason for check in found.checks)
    assert found.verdict == "measured"


@pytest.mark.long
@pytest.mark.parametrize(
    "parameters",
    [
        {"comfort_noise_db": -15},
        {"comfort_noise_db": -12, "codec": "amr:12.2", "bench": "unkind"},
        {"comfort_noise_db": -25, "suppressor_db": 60, "send_noise_db": "none"},
        {"comfort_noise_db": 6},
        {"comfort_noise_tilt_db": -9},
        {"comfort_noise_db": -15, "level_dba": 48},
        {"comfort_noise_db": -22},
    ],
    ids=["soft", "through-a-codec", "faint", "loud", "dull", "in-soft-noise", "under-the-real-noise"],
)
def test_wrong_comfort_noise_fails(parameters):
    rig.codec(parameters.get("codec", "l16").partition(":")[0])
    assert comfort(**parameters).verdict == "fail"


@pytest.mark.long
@pytest.mark.parametrize(("declared", "level_db", "verdict"), [("true", "none", "fail"), ("false", -1, "measured")])
def test_the_bench_file_can_say_whether_there_is_comfort_noise(declared, level_db, verdict):
    Path("bench.toml").write_text(f"[setup]\ncomfort_noise = {declared}")
    assert comfort(options={"bench": "bench.toml"}, comfort_noise_db=level_db).verdict == verdict


@pytest.mark.long
@pytest.mark.parametrize(("clause", "name"), [(4, "suppressor_db"), (5, "noise_reduction_db")])
def test_noise_that_follows_the_speech_varies_by_that_much(clause, name, each_bench):
    plan = plan_like(f"11.13.{clause}", 48, 72)
    for found in results(plan, codec="l16:128", **PLAIN | QUIET_ECHO | {name: 12}):
        if each_bench == "unkind" and found.values["noise_variation_db"] is None:
            least, most = found.bounds["noise_variation_db"]
            assert least <= 12 <= most and "the noise in the room" in found.reasons["noise_variation_db"]
            assert found.verdict == "fail" or found.condition == "noise-48"
        else:
            assert found.values["noise_variation_db"] == approx(12, abs=0.1)
        assert found.verdict != "pass"


@pytest.mark.long
def test_the_talker_is_louder_in_noise_by_clause_7_1_3(each_bench):
    found = in_car("11.13.3.car", sentences=2)[:-1]
    assert [each.settings["Lombard gain, dB"] for each in found] == [0, 3.9, 6, 6.6]  # at 48, 63, 70 and 72 dB(A)


@pytest.mark.long
def test_convergence_begins_with_the_call_and_the_noise_reduction_before_it(each_bench):
    """A noise reduction that had not had its 4 s would still sink through the call, and flatter the echo."""
    device = sim(**PLAIN | QUIET_ECHO | {"echo_loss_db": "none", "noise_reduction_db": 12, "convergence_s": 4})
    outcome = run(plan_like("11.11.5"), device=device, codec="l16:128", jobs=1, out="out")
    (alone,), (talk,) = (outcome.calls(name=f"{kind}-noise-70") for kind in ("alone", "talk"))
    assert np.flatnonzero(np.abs(talk.recordings["network_in"]) > 0.01)[0] < 0.25 * 48000
    around, sent = (alone.recordings[point] for point in ("unprocessed", "network_out"))
    early_db, late_db = (level_db(sent, at_s) - level_db(around, at_s) for at_s in (0.2, 6))
    assert early_db == approx(late_db, abs=0.5)
    assert outcome.results[0].settings["noise before the call, s"] == 5


def level_db(signal, start_s):
    return 10 * np.log10(np.var(signal[round(start_s * 48000) :][:48000]))


@pytest.mark.long
def test_the_call_set_up_is_heard_with_the_noise_already_on():
    found = result("p1100:11.13.2.car", codec="l16:128")
    assert found.settings["noise before the call, s"] == 5 and found.values["first_surprise_db"] > 10


@pytest.mark.long
def test_the_rating_in_noise_shows_the_boost_and_not_the_noise(each_bench):
    quiet = results("ts26132:8.2.2.2", **PLAIN)[0].values["rlr_db"]
    noisy = plain("ts26132:8.2.2.3", max_volume_db=6, noise_boost_db=4).values
    assert noisy["rlr_db"] == approx(quiet - 6 - 4, abs=0.1) and noisy["noise_cancelled_db"] > 30


@pytest.fixture
def fan():
    Path("plan.toml").write_text(NOISE_PLAN)
    soundfile.write("fan.wav", np.random.default_rng(0).normal(0, 0.1, 96000), 16000)


@pytest.mark.long
def test_noise_reduction_is_read_and_the_licensed_scores_are_absent(fan, each_bench):
    off, on = (plain("plan.toml", noise_reduction_db=cut_db, options={"noise": "."}) for cut_db in (0, 8))
    assert (off.values["noise_reduction_db"], on.values["noise_reduction_db"]) == approx((0, 8), abs=0.5)
    assert on.values["s_mos"] is None and "--noise-scorer" in on.reasons["s_mos"] and on.verdict == "measured"
    assert ONE_LOUDSPEAKER in on.caveats
    assert any("the noise's spectrum" in caveat for caveat in on.caveats) == (each_bench == "unkind")


@pytest.mark.long
def test_the_users_scorer_gets_the_three_signals_with_the_users_noise_at_its_level(each_bench):
    Path("plan.toml").write_text(NOISE_PLAN)
    Path("noises").mkdir()
    soundfile.write("noises/fan 1.wav", 0.1 * np.sin(2 * np.pi * 1000 * np.arange(96_960) / 48000), 48000)
    Path("score.py").write_text(
        "import json, sys, numpy, soundfile\n"
        "clean, unprocessed, processed = (soundfile.read(path)[0] for path in sys.argv[1:4])\n"
        "powers = 2 * abs(numpy.fft.rfft(unprocessed - clean) / len(clean)) ** 2\n"
        "levels = [10 * numpy.log10(powers[4 * 900 : 4 * 1100].sum()), len(processed), sys.argv[4]]\n"
        "json.dump(levels, open('seen.json', 'w'))\n"
        "print('4.1 2.5 3.3')"
    )
    command = shlex.join([sys.executable, "score.py", "{clean}", "{unprocessed}", "{processed}", "{band}"])
    found = plain("plan.toml", options={"noise": "noises", "noise_scorer": command})
    assert [found.values[name] for name in ("s_mos", "n_mos", "g_mos")] == approx([4.1, 4.0, 3.3])
    # 60 dB(A) is -34 dBPa, and full scale is +30 dBPa. The room's rumble is beside the tone.
    assert json.loads(Path("seen.json").read_text()) == [approx(-64, abs=0.1), 4 * 48000, "wideband"]
    assert not any("generated noise" in caveat for caveat in found.caveats)


@pytest.mark.parametrize(("gain", "verdict"), [(0.8, "measured"), rig.long(0.5, "invalid"), rig.long(0, "invalid")])
def test_a_noise_that_is_too_soft_shows_at_the_measuring_microphone(gain, verdict, fan, monkeypatch):
    monkeypatch.setattr(acoustics, "through_the_loudspeaker", lambda signal, *_: gain * signal)
    found = plain("plan.toml", sentences=2, options={"noise": "."})
    assert found.verdict == verdict
    said = f"{-20 * np.log10(gain):.1f} dB too soft" if gain else "too soft"
    assert any(said in text for text in (*found.caveats, found.reason or ""))


def test_four_loudspeakers_play_their_tracks_and_sum_to_the_plans_level():
    """A-weighting is 0 dB at 1 kHz and +1.2 dB at 2 kHz. The delays are whole periods of both tones."""
    Path("plan.toml").write_text(NOISE_PLAN)
    tones = np.sin(2 * np.pi * np.outer(np.arange(96_960) / 48000, [1000, 2000]))
    soundfile.write("fan.wav", tones * [0.2, 0.1], 48000)
    outcome = run("plan.toml", device="sim:loudspeakers=4", codec="l16", sentences=2, noise=".", jobs=1, out="out")
    (call,) = outcome.calls(name="noise-Fan")
    feeds = [call.recordings[point][:48000] for point in ("ambient", "ambient_2", "ambient_3", "ambient_4")]
    assert [np.abs(np.fft.rfft(feed)).argmax() for feed in feeds] == [1000, 2000, 1000, 2000]
    around = call.recordings["unprocessed"][:48000] - call.recordings["device_in"][:48000]
    powers = 2 * np.abs(np.fft.rfft(around)[[1000, 2000]] / 48000) ** 2
    full_scale_db = 94 - 4.7 + 16 + 6.15  # nominal speech has -4.7 dBPa, and -22.15 dBov
    assert 10 * np.log10(powers @ [1, 10**0.12]) + full_scale_db == approx(60, abs=0.1)
    assert powers[0] / powers[1] == approx(4, rel=0.01)
    found = outcome.results[0]
    assert found.settings["noise tracks"] == "1, 2 after 11 ms, 1 after 22 ms, 2 after 33 ms"
    assert not any("loudspeaker" in caveat or "track" in caveat for caveat in found.caveats)


@pytest.mark.long
def test_a_recording_with_too_few_tracks_says_so(fan):
    found = plain("plan.toml", sentences=2, loudspeakers=2, options={"noise": "."})
    assert "the noise lacks track 2, so another part of its first one stands in" in found.caveats
    assert "2 loudspeakers play the noise, where the standard has four or more" in found.caveats
