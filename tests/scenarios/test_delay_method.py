"""The steps of TS 26.132 x.10 around the delay itself: conditioning, DTX, the trim, and what the scorer is given."""

import json
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import rig
import soundfile
from command_line import voipbench_json
from faulty_buffers import Sound
from plans import results, sim
from pytest import approx

from voipbench.harness import run
from voipbench.scenarios.procedure import SHORTENED


class Settling(Sound):
    """It begins 120 ms deep, and comes down to 40 after 20 s."""

    def pull(self, now_s):
        self.wait_s = 0.04 if now_s - self.first[1] > 20 else 0.12
        return super().pull(now_s)


def stored_calls(folder="out"):
    return [json.loads(path.read_text()) for path in sorted(Path(folder).glob("calls/*/*/call.json"))]


def test_a_buffer_settles_before_its_delay_is_read():
    options = {"device": Settling, "codec": "pcmu", "calls": 1, "jobs": 1}
    (settled,) = run("ts26132:7.10.2b", **options).results
    assert settled.values["receive_delay_ms"] == approx(40, abs=0.2)
    assert not any("settle" in note for note in settled.notes)
    (hurried,) = run("ts26132:7.10.2b", sentences=4, **options).results
    assert hurried.values["receive_delay_ms"] == approx(120, abs=0.2)
    assert any("settle" in note for note in hurried.notes)
    assert SHORTENED in hurried.caveats


@pytest.mark.long
def test_the_calls_of_the_adjustment_and_of_the_echo_method_are_conditioned_too():
    options = {"device": Settling, "codec": "pcmu", "profile": "reference", "calls": 1, "jobs": 1}
    (shortened,) = run(sentences=12, **options).results
    assert shortened.values["call_delays_ms"] == approx([120], abs=0.2)
    assert any("settle" in note for note in shortened.notes)
    (jitter,) = run(**options).results
    assert (jitter.values["call_delays_ms"], jitter.values["constant_delay_ms"]) == (
        approx([40], abs=0.2),
        approx(120, abs=0.2),
    )
    (trip,) = run(
        "round-trip", device=sim(buffer="fixed", depth_ms=70, send_delay_ms=33), codec="pcmu", calls=1, out="out"
    ).results
    assert trip.values["round_trip_ms"] == approx(103, abs=0.2)
    assert stored_calls()[0]["marks"]["css_end_s"] == approx(35.4 + 3)


@pytest.mark.long
def test_only_the_long_calls_have_dtx_and_the_device_is_to_originate_them():
    rig.codec("amr")
    run("jitter", "skew", codec="amr", profile="reference", sentences=1, calls=1, jobs=1, out="out")
    calls = {call["name"]: call for call in stored_calls()}
    shares = {name: call["packets"] / (50 * call["duration_s"]) for name, call in calls.items()}
    assert shares.pop("speech-reference") < 0.8
    assert shares == approx(dict.fromkeys(["css-1", "skew-send", "skew-receive"], 1), abs=0.01)
    assert calls["speech-reference"]["device_calls"]


@pytest.mark.usefixtures("each_bench")
def test_the_send_clock_is_measured_in_sending_alone():
    (good,) = results("ts26132:7.10.5", codec="pcmu", skew_ppm=30)
    assert good.values["skew_ppm"] == approx(30, abs=0.5)
    assert good.values["receive_skew_ppm"] is None and "send direction only" in good.reasons["receive_skew_ppm"]
    (mute,) = results("ts26132:7.10.5", codec="pcmu", send_gain_db=-200)
    assert (mute.values["skew_ppm"], mute.verdict) == (None, "fail")


def test_a_device_that_only_receives_has_no_send_clock():
    assert run("ts26132:7.10.5", device=Sound, codec="pcmu").results[0].verdict == "skipped"


def missed_trim(result):
    return [caveat for caveat in result.caveats if "1 ppm" in caveat]


@pytest.mark.parametrize(("setting", "caveat"), [("auto", None), (27, "3.0 ppm apart"), rig.long(30, None)])
def test_the_trim_is_held_to_one_ppm(setting, caveat):
    options = {"codec": "pcmu", "profile": "reference", "sentences": 6, "calls": 1, "jobs": 1}
    (result,) = run(device=sim(buffer="fixed", skew_ppm=30), skew_ppm=setting, **options).results
    assert [caveat in each for each in missed_trim(result)] == ([True] if caveat else [])
    assert ("clock_trim_error_ppm" in result.values) == (setting == "auto")
    if setting == "auto":
        assert result.values["clock_trim_ppm"] == approx(30, abs=1)
        assert result.values["clock_trim_error_ppm"] < 1


@pytest.mark.long
def test_a_trim_that_rows_share_keeps_its_inaccuracy(monkeypatch):
    monkeypatch.setattr("voipbench.scenarios.skew.rate_error_ppm", lambda recording: 2.0)  # as from a sound card
    both = results("ts26132:7.10.1b", "ts26132:7.10.2b", codec=None, options={"calls": 1, "out": "out"}, skew_ppm=30)
    assert [call["name"] for call in stored_calls()] == ["skew-send", "css-1", "css-1"]
    assert [each.values["clock_trim_error_ppm"] for each in both] == approx([2, 2], abs=0.1)
    assert "within 2.0 ppm" in missed_trim(both[1])[0]


KEEPER = """
import shutil, sys
for path, name in zip(sys.argv[1:], ("reference.wav", "degraded.wav")):
    shutil.copy(path, name)
open("band.txt", "w").write(sys.argv[3])
print(4.0)
"""


def band_db(name, low_hz, high_hz):
    """The file's power in that band, against that from 400 to 800 Hz."""
    samples, rate = soundfile.read(name)
    powers, hz = np.abs(np.fft.rfft(samples)) ** 2, np.fft.rfftfreq(len(samples), 1 / rate)
    return 10 * np.log10(powers[(hz > low_hz) & (hz < high_hz)].sum() / powers[(hz > 400) & (hz < 800)].sum())


@pytest.mark.usefixtures("each_bench")
def test_p863_gets_the_fullband_reference_a_corrected_ear_and_the_band():
    run(device=sim(preset="handset"), codec="pcmu", profile="reference", sentences=2, calls=1, jobs=1, out="out")
    Path("keeper.py").write_text(KEEPER)
    command = shlex.join([sys.executable, "keeper.py", "{reference}", "{degraded}", "{band}"])
    (result,) = voipbench_json("report", "out", "--scorer", f"polqa:{command}")["results"]
    assert (result["values"]["mos"], Path("band.txt").read_text()) == (4, "narrowband")
    assert band_db("reference.wav", 4500, 7000) > -35
    assert band_db("degraded.wav", 4500, 7000) < -50
    # The unkind bench's ear adds 13 dB there.
    assert band_db("degraded.wav", 2000, 3000) == approx(band_db("reference.wav", 2000, 3000), abs=1)


@pytest.mark.long
@pytest.mark.parametrize(("kind", "is_fullband"), [("polqa", True), ("command", False)])
def test_only_p863_gets_the_fullband_reference_and_a_search_gives_the_same_as_a_run(kind, is_fullband):
    Path("keeper.py").write_text(KEEPER)
    scorer = f"{kind}:" + shlex.join([sys.executable, "keeper.py", "{reference}", "{degraded}", "{band}"])
    options = "--codec", "pcmu", "--sentences", 2, "--scorer", scorer
    for command in (("run", "--profile", "reference", "--calls", 1), ("search", "--trials", 1, "-o", "worst.dat")):
        voipbench_json(*command, *options)
        assert (band_db("reference.wav", 4500, 7000) > -35) == is_fullband
        assert Path("band.txt").read_text() == "narrowband"
        Path("band.txt").unlink()


def impaired(**parameters):
    options = {"profile": "dly_profile_40msDRX_22pct_BLER_e2e", "calls": 1, "limit": "quality_loss<=0.3"}
    return results("jitter", codec="g722", sentences=6, options=options, preset="handset", **parameters)[1]


@pytest.mark.long
def test_a_handset_reads_the_same_through_a_real_ear_and_a_noisy_room_passes_nothing():
    perfect, unkind = impaired(), impaired(bench="unkind")
    names = ("total_delay_ms", "mos", "quality_loss", "missing_speech_s", "concealed_percent", "late_loss_percent")
    assert [unkind.values[name] for name in names] == approx([perfect.values[name] for name in names], abs=0.05)
    assert [event.kind for event in unkind.events] == [event.kind for event in perfect.events]
    assert (perfect.verdict, unkind.verdict, unkind.caveats) == ("fail", "fail", ())

    assert "the bench file has no diffuse_field correction" in impaired(bench="unkind", curves="missing").caveats
    noisy = impaired(bench="unkind", room_noise_dba=52)
    (check,) = (check for check in noisy.checks if check.name == "quality_loss")
    assert (check.value < 0.3, check.verdict, "quieter room" in check.reason) == (True, "skipped", True)


@pytest.mark.long
@pytest.mark.parametrize(("bench", "verdict"), [("perfect", "pass"), ("unkind", "skipped")])
def test_a_devices_own_noise_does_not_keep_its_quality_loss_from_passing_and_the_rooms_does(bench, verdict):
    options = {"profile": "dly_profile_20msDRX_10pct_BLER_e2e", "calls": 1}
    made = results("jitter", codec="g722", sentences=4, options=options, preset="desktop", bench=bench)[1]
    assert [check.verdict for check in made.checks if check.name == "quality_loss"] == [verdict]
