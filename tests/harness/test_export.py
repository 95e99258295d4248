"""`voipbench export`, and `report` on recordings that were made from nothing but its files."""

import json
import shutil
import struct
import sys
from pathlib import Path

import numpy as np
import programs
import pytest
import soundfile
import soxr
from command_line import refusal, voipbench, voipbench_json

from voipbench.harness import open_run, run
from voipbench.profiles import read_profile
from voipbench.rtp import RtpPacket, get_codec
from voipbench.scenarios.quantities import QUANTITIES

LOSSY, JITTERY = "constant:delay_ms=30,loss_percent=5", "gaussian:sigma_ms=30"
OPTIONS = ["--codec", "pcmu", "--sentences", 2, "--calls", 1, "--profile", LOSSY, "--profile", JITTERY]
CLEAN, LOSS, JITTER = (
    "001-speech-reference",
    "002-speech-constant_delay_ms_30_loss_percent_5",
    "003-speech-gaussian_sigma_ms_30",
)
SHORT = "004-css-1"
RATE = 8000


def packets_in(pcap):
    data, place = Path(pcap).read_bytes(), 24
    while place < len(data):
        seconds, micros, size, _ = struct.unpack_from("<IIII", data, place)
        yield seconds + micros / 1e6, RtpPacket.parse(data[place + 16 + 42 : place + 16 + size])
        place += 16 + size


def fixed_buffer(pcap, depth_s=0.06):
    """Plays G.711 from the first packet's arrival on, with silence for what is lost or late."""
    packets = list(packets_in(pcap))
    audio, decoder = np.zeros(round((packets[-1][0] + depth_s + 0.1) * RATE)), get_codec("pcmu").decoder()
    for time_s, packet in packets:
        turn = round(depth_s * RATE) + (packet.timestamp - packets[0][1].timestamp) % 2**32
        if time_s <= turn / RATE <= packets[-1][0]:
            audio[turn : turn + 160] = decoder.decode(packet.payload) / 32768
    return audio


def record(folder, depth_s=0.06):
    for pcap in Path(folder).glob("*.pcap"):
        soundfile.write(pcap.with_suffix(".wav"), fixed_buffer(pcap, depth_s), RATE)


def change(name, edit):
    soundfile.write(f"out/{name}.wav", edit(soundfile.read(f"out/{name}.wav")[0]), RATE)


def report(*options, status=0):
    return voipbench_json("report", "out", *options, status=status)["results"]


def verdicts(result):
    return {check["name"]: check["verdict"] for check in result["checks"]}


@pytest.fixture(scope="module")
def recorded_once(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export") / "out"
    voipbench("export", *OPTIONS, "--name", "Phone X", "--out", folder)
    record(folder)
    return folder


@pytest.fixture
def recorded(recorded_once):
    """An export with honest recordings, which has been moved to `out`."""
    shutil.copytree(recorded_once, "out")


def test_the_files_of_a_call_agree_with_each_other(recorded):
    delays_ms = read_profile(f"out/{LOSS}.profile.dat").delays_ms
    signal = soundfile.read(f"out/{LOSS}.signal.wav", dtype="int16")[0]
    packets = [packet for _, packet in packets_in(f"out/{LOSS}.pcap")]
    frames = [(packet.timestamp - packets[0].timestamp) % 2**32 // 160 for packet in packets]
    assert frames == np.flatnonzero(delays_ms >= 0)[: len(frames)].tolist() and frames[-1] > len(frames) + 10
    decoded = get_codec("pcmu").decoder().decode(packets[250].payload)
    assert np.corrcoef(decoded, signal[160 * frames[250] :][:160])[0, 1] > 0.999
    assert "a=rtpmap:0 PCMU/8000" in Path(f"out/{LOSS}.sdp").read_text()
    assert all(f"{name}.wav" in Path("out/README.txt").read_text() for name in (CLEAN, LOSS, JITTER, SHORT))


def test_an_unknown_start_costs_only_the_absolute_delays(recorded):
    known = report("--start-ms", 0, "--limit", "delay_ms<=50", status=1)
    assert [result["values"]["delay_ms"] for result in known] == pytest.approx([60] * 3, abs=0.1)
    change(LOSS, lambda audio: np.pad(audio, (9 * RATE + 3, 0)))
    change(JITTER, lambda audio: audio[round(1.7 * RATE) :])
    unknown = report("--start-ms", "unknown", "--limit", "delay_ms<=500", status=3)
    for before, now in zip(known, unknown, strict=True):
        assert now["device"] == "Phone X" and verdicts(now)["delay_ms"] == "invalid"
        assert now["values"]["delay_ms"] is None and now["values"]["sentence_delays_ms"] == [None, None]
        assert now["reasons"]["delay_ms"] == "the start of the recording is unknown"
        for name, value in before["values"].items():
            if not QUANTITIES[name].needs_time_base:
                assert now["values"][name] == pytest.approx(value, abs=0.02), name
        assert [event["late_frames"] for event in now["events"]] == [event["late_frames"] for event in before["events"]]
    assert known[2]["values"]["late_loss_percent"] > 10


def test_swapped_recordings_are_named_and_the_others_measured(recorded):
    Path(f"out/{LOSS}.wav").rename("spare")
    Path(f"out/{JITTER}.wav").rename(f"out/{LOSS}.wav")
    Path("spare").rename(f"out/{JITTER}.wav")
    clean, loss, jitter = report(status=3)
    assert clean["verdict"] == "pass" and clean["values"]["mos"] > 3.5
    for result, own, other in ((loss, LOSS, JITTER), (jitter, JITTER, LOSS)):
        assert result["verdict"] == "invalid" and not result["values"]
        assert result["reason"].startswith(f"{own}.wav is not this call's") and result["reason"].endswith(other)


def test_nothing_is_reported_before_there_is_a_recording(recorded):
    for name in (CLEAN, LOSS, JITTER, SHORT):
        Path(f"out/{name}.wav").unlink()
    assert f"no recording yet, such as {CLEAN}.wav" in refusal("report", "out")
    assert not list(Path("out").rglob("device_out*")) and not Path("out/result.json").exists()


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("export --out out", "already holds run.json"),
        ("export --out out --overwrite", "holds recordings"),
        ("run --out out --overwrite", "holds recordings"),
        ("run --resume out", "is an export"),
        ("export round-trip --out new", "round-trip cannot be exported: it needs a device that sends"),
        ("export skew --out new", "against the recorder's"),
        ("export --sweep device.depth_ms=20,40 --out new", "has no parameters"),
        ("report out --start-ms soon", "start_ms = soon: give milliseconds"),
        ("report out --raw-rate fast", "is not HZ"),
    ],
)
def test_a_refusal_changes_nothing(recorded, command, words):
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    assert words in refusal(*command.split())
    assert {path: path.read_bytes() for path in Path().rglob("*.*")} == before


def copy(source, name=LOSS):
    return lambda: shutil.copy(f"out/{source}.wav", f"out/{name}.wav")


def cut(first, last):
    return lambda: change(LOSS, lambda audio: audio[first:last])


@pytest.mark.long
@pytest.mark.parametrize("start", ["unknown", "0"])
@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda: Path(f"out/{LOSS}.wav").unlink(), "is missing"),
        (copy(CLEAN), "frames of speech that the call loses"),
        (copy(JITTER), f"follow the packets of {JITTER}"),
        (copy(SHORT), "recording of a short call"),
        (copy(f"{LOSS}.signal"), "is the exported signal itself"),
        (cut(0, 9 * RATE), "is cut: it ends"),
        (cut(4 * RATE, None), "is cut: it begins"),
        (lambda: change(LOSS, lambda audio: 0 * audio), "is silent"),
        (lambda: change(LOSS, lambda audio: np.random.default_rng(0).normal(0, 0.1, len(audio))), "holds nothing"),
        (lambda: Path(f"out/{LOSS}.wav").write_text("no audio"), "not a readable audio file"),
        (lambda: shutil.copy(f"out/{LOSS}.wav", f"out/{LOSS}.flac"), "keep one"),
        (lambda: Path(f"out/{LOSS}.wav").symlink_to(Path(f"out/{LOSS}.wav").rename("away").resolve()), "leads out"),
    ],
)
def test_a_bad_recording_takes_the_place_of_a_good_one_and_spoils_only_its_result(recorded, start, spoil, words):
    report("--start-ms", start)
    spoil()
    clean, loss, jitter = report(status=3)
    assert f"{LOSS}.wav" in loss["reason"] and words in loss["reason"]
    assert (clean["verdict"], loss["verdict"], jitter["verdict"]) == ("pass", "invalid", "measured")
    assert not loss["values"] and "device_out" not in open_run("out").calls(LOSSY)[0].recordings


@pytest.mark.long
@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda: Path(f"out/{CLEAN}.wav").unlink(), f"{CLEAN}.wav is missing"),
        (lambda: Path(f"out/{SHORT}.wav").unlink(), f"{SHORT}.wav is missing"),
        (copy(LOSS, CLEAN), f"{CLEAN}.wav is not this call's"),
        (copy(CLEAN, SHORT), f"{SHORT}.wav has speech"),
    ],
)
def test_all_results_rest_on_the_clean_calls_and_keep_what_is_their_own(recorded, spoil, words):
    honest = report()[1]["values"]
    spoil()
    results = report(status=3)
    assert all(result["verdict"] == "invalid" and words in result["reason"] for result in results)
    values = results[1]["values"]
    assert (values["mos"], values["dropouts"]) == (honest["mos"], honest["dropouts"])
    assert values["quality_loss"] == (None if CLEAN in words else honest["quality_loss"])


@pytest.mark.long
def test_a_start_that_cannot_be_true_is_invalid(recorded):
    assert "would come 40 ms before its packets" in report("--start-ms", -100, status=3)[0]["reason"]
    assert "more than can be measured" in report("--start-ms", 3000, status=3)[0]["reason"]
    # Too early by less than the buffer's depth, which only the packets that came just in time give away.
    clean, _, jitter = report("--start-ms", -30, status=3)
    assert clean["verdict"] == "pass" and "before its packet came" in jitter["reason"]


@pytest.mark.long
def test_the_same_samples_earn_a_pass_only_if_the_start_shows_that_they_can_be_honest(recorded):
    record("out", depth_s=0.3)
    assert report()[2]["verdict"] == "measured"
    jitter = report("--limit", "quality_loss<=0.3", status=3)[2]
    assert jitter["verdict"] == "invalid" and f"same samples as {CLEAN}.wav" in jitter["reason"]
    assert verdicts(report("--start-ms", 0, "--limit", "quality_loss<=0.3", status=1)[2])["quality_loss"] == "pass"
    change(CLEAN, lambda audio: audio + np.random.default_rng(0).normal(0, 0.002, len(audio)))
    copy(CLEAN, JITTER)()
    assert "one is a copy of the other" in report(status=3)[2]["reason"]


@pytest.mark.long
def test_each_recording_may_have_its_own_form_and_start(recorded):
    audio = {name: soundfile.read(f"out/{name}.wav")[0] for name in (CLEAN, LOSS, JITTER)}
    for name in audio:
        Path(f"out/{name}.wav").unlink()
    soundfile.write(f"out/{CLEAN.upper()}.FLAC", soxr.resample(audio[CLEAN], RATE, 44100), 44100)
    early = np.pad(audio[LOSS], (2 * RATE, 0))
    soundfile.write(f"out/{LOSS}.aiff", np.column_stack([early[::-1], early]), RATE)
    (soxr.resample(audio[JITTER], RATE, 16000) * 32767).astype("<i2").tofile(f"out/{JITTER}.pcm")
    Path(f"out/{JITTER}.log").write_text("the recorder's own")
    _, loss, jitter = report("--start-ms", 0, status=3)
    assert "channels differ" in loss["reason"] and "--raw-rate" in jitter["reason"]
    with open("out/recordings.toml", "a") as file:
        file.write(f"[recording.{LOSS}]\nstart_ms = -2000\n")
    report("--channel", 2, "--raw-rate", 16000)
    assert [result["values"]["delay_ms"] for result in report()] == pytest.approx([60] * 3, abs=0.1)
    with open("out/recordings.toml", "a") as file:
        file.write("[recording.001-speech-referense]\n")
    assert f'Did you mean "{CLEAN}"' in refusal("report", "out")


@pytest.mark.long
def test_a_recorders_clock_is_taken_out_and_a_limit_within_its_effect_is_not_judged():
    voipbench("export", "--codec", "pcmu", "--sentences", 10, "--calls", 1, "--profile", LOSSY, "--out", "out")
    record("out")
    for name in (CLEAN, LOSS):
        change(name, lambda audio: soxr.resample(audio, RATE, RATE * (1 + 80e-6)))
    limit = "--limit", "delay_ms<=61"
    for result in report("--start-ms", 0, *limit):
        assert result["values"]["max_delay_ms"] - result["values"]["min_delay_ms"] < 0.1
        assert verdicts(result)["delay_ms"] == "skipped" and "drifts by 80 ppm" in " ".join(result["notes"])
    assert verdicts(report("--clock-ppm", 80, *limit)[1])["delay_ms"] == "pass"


@pytest.mark.long
def test_a_clock_that_is_far_off_is_taken_out_too():
    voipbench("export", "--codec", "pcmu", "--sentences", 8, "--calls", 1, "--profile", "reference", "--out", "out")
    record("out")
    for name in (CLEAN, "002-css-1"):
        change(name, lambda audio: soxr.resample(audio, RATE, RATE * (1 - 900e-6)))
    assert report("--start-ms", 0)[0]["values"]["sentence_delays_ms"] == pytest.approx([60] * 8, abs=1)


@pytest.mark.long
def test_a_noisy_or_faint_recording_earns_no_pass(recorded):
    limit = "--limit", "quality_loss<=4"
    assert verdicts(report(*limit)[1])["quality_loss"] == "pass"
    noise = np.random.default_rng(0)
    for name in (CLEAN, LOSS):
        change(name, lambda audio: audio + noise.normal(0, 10 ** (-45 / 20), len(audio)))
    assert verdicts(report(*limit)[1])["quality_loss"] == "skipped"
    change(LOSS, lambda audio: 0.002 * audio)
    assert f"{LOSS}.wav is too faint" in report(status=3)[1]["reason"]


@pytest.mark.long
def test_a_flag_replaces_a_key_in_quotes(recorded):
    Path("out/recordings.toml").write_text('"start_ms" = 0\n')
    assert report("--start-ms", 10)[0]["values"]["delay_ms"] == pytest.approx(70, abs=0.1)


@pytest.mark.long
def test_an_export_works_with_compare_and_history(recorded):
    report("--start-ms", 0)
    shutil.copytree("out", "timed")
    report("--start-ms", "unknown")
    shutil.copytree("out", "untimed")
    assert voipbench_json("compare", "untimed", "out")["outcome"] == "same"
    comparison = voipbench_json("compare", "timed", "out", status=3)
    assert "--start-ms" in comparison["invalid"][0] and "delay" not in json.dumps(
        [change["name"] for change in comparison["changes"]]
    )
    voipbench("history", "add", "timed", "untimed")
    points = voipbench_json("history", "trend", "delay_ms", "--condition", "reference")
    assert {point["folder"]: point["value"] for point in points} == {
        "timed": pytest.approx(60, abs=0.1),
        "untimed": None,
    }
    record("out", depth_s=0.1)
    report("--start-ms", 0)
    assert voipbench_json("compare", "timed", "out", status=1)["outcome"] == "regression"


@pytest.mark.long
def test_the_chart_of_an_unknown_start_shows_only_the_change_of_delay(recorded):
    import browser

    report()
    with browser.opened("out/report.html") as page:
        chart = json.loads(page.text_content("#charts"))[2]
        assert max(delay for delay in chart["track_ms"] if delay is not None) < 1
        assert "change of device delay" in page.inner_text("#result-2")


@pytest.mark.long
def test_an_export_with_no_recordings_is_replaced_whole_and_a_users_files_never():
    voipbench("export", *OPTIONS, "--out", "out")
    Path("out/notes.txt").write_text("mine")
    again = ["--codec", "pcmu", "--sentences", 1, "--calls", 1, "--profile", "reference", "--seed", 1, "--seed", 2]
    written = voipbench_json("export", "jitter", "round-trip", *again, "--out", "out", "--overwrite")
    assert sorted(path.stem for path in Path("out").glob("*.pcap")) == [call["name"] for call in written["calls"]]
    assert written["calls"][2]["name"] == "003-seed2-speech-reference" and "round-trip" in written["skipped"][0]
    assert Path("out/notes.txt").read_text() == "mine"
    Path("other").mkdir()
    Path("other/README.txt").write_text("mine")
    assert "README.txt is there already" in refusal("export", *again, "--out", "other")


@pytest.mark.long
def test_a_test_of_delay_alone_needs_the_start():
    voipbench("export", "ts26132:7.10.2b", "--codec", "pcmu", "--calls", 2, "--out", "out")
    record("out")
    assert [result["verdict"] for result in report(status=3)] == ["skipped"]
    assert report("--start-ms", 0)[0]["values"]["receive_delay_ms"] == pytest.approx(60, abs=0.1)


def assert_alike(direct, exported):
    for before, now in zip(direct, exported, strict=True):
        assert now["verdict"] == before["verdict"], now["reason"]
        for name in before["values"].keys() & now["values"].keys() - {"send_delay_ms", "total_delay_ms"}:
            assert now["values"][name] == pytest.approx(before["values"][name], abs=0.01), name


@pytest.mark.long
def test_a_fixed_buffer_reads_as_it_does_through_offline(recorded):
    Path("play.py").write_text(
        f"import sys; sys.path[:0] = {sys.path!r}; import runpy, soundfile\n"
        f"soundfile.write(sys.argv[2], runpy.run_path({__file__!r})['fixed_buffer'](sys.argv[1]), {RATE})\n"
    )
    direct = voipbench_json("run", "--device", f"offline:{sys.executable} play.py {{pcap}} {{wav}}", *OPTIONS)
    assert_alike(direct["results"], report("--start-ms", 0))


@pytest.mark.long
@pytest.mark.parametrize(
    ("device", "codec"),
    [("neteq", "g722"), ("neteq", "opus"), ("speexdsp", "pcma"), ("sim", "l16"), ("sim:preset=handset", "g722")],
)
def test_honest_recordings_read_as_the_device_does_and_raise_no_alarm(device, codec):
    device = programs.neteq() if device == "neteq" else device
    profiles = ["dly_profile_40msDRX_22pct_BLER_e2e", JITTERY, "constant:loss_percent=45"]
    profiles += ["constant:spike_ms=400,spike_every_s=5", "handover:at_s=9,outage_ms=2500"]
    direct = run(device=device, codec=codec, profile=profiles, sentences=4, calls=2, jobs=1)
    options = [word for profile in profiles for word in ("--profile", profile)]
    written = voipbench_json("export", "--codec", codec, *options, "--sentences", 4, "--calls", 2, "--out", "out")
    for call, made in zip(written["calls"], direct.calls(), strict=True):
        audio = made.recordings["device_out"][round(call["first_packet_ms"] / 1000 * made.sample_rate) :]
        soundfile.write(f"out/{call['name']}.wav", audio, made.sample_rate, "FLOAT")
    assert [result["reason"] for result in report(status=(0, 1, 3)) if ".wav" in str(result["reason"])] == []
    assert_alike(direct.to_json()["results"], report("--start-ms", 0, status=(0, 1, 3)))
