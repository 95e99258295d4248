"""`pcap --device`: a capture's own packets through a buffer."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rig
import soundfile
from captured_calls import arriving, loud, spoken, toned
from captures import every_20_ms, rtp, sdp, write
from command_line import refusal, voipbench, voipbench_json

from voipbench.harness import run
from voipbench.rtp.redundancy import RedBlock, pack
from voipbench.rtp.srtp import SUITES, MasterKey, Protector

FIXED = "sim:buffer=fixed,depth_ms=60"
SOUND = f"python:{Path(__file__).parents[1]}/support/faulty_buffers.py"
LOGGER = """
import json
class Logger:
    def push(self, packet, now_s):
        with open("log", "a") as log:
            print(json.dumps([round(now_s, 6), packet.payload_type, packet.sequence, packet.timestamp]), file=log)
    def pull(self, now_s):
        return None
"""


def played(frames, device=FIXED, *options):
    return voipbench_json("pcap", write(frames), "--device", device, *options)["streams"][0]["device"]


def damage(device):
    found = [glitch for glitch in device["glitches"] if glitch["kind"] in ("concealed", "dropout")]
    return [(glitch["cause"], glitch["lost_sequences"] + glitch["late_sequences"]) for glitch in found]


@pytest.mark.parametrize(
    ("spec", "packet_ms", "device"),
    [
        ("pcmu", 20, FIXED),
        ("pcmu", 30, FIXED),
        ("pcmu", 20, f"{SOUND}:Sound,depth_ms=60"),
        *(rig.long("pcma", packet_ms, FIXED) for packet_ms in (10, 40, 60, 80)),
        *(rig.long(spec, 20, FIXED) for spec in ("g722", "g729", "opus", "amr", "amr-wb:octet-align=1")),
    ],
)
def test_a_fixed_buffer_misses_the_packets_that_are_later_than_its_depth(spec, packet_ms, device):
    codec, packets = rig.codec(spec), spoken(spec, 2, packet_ms)
    late, in_time, lost = loud(packets, 3, spec)
    kind = codec.payload_type if codec.payload_type < 96 else 117
    frames = arriving(packets, {late: 0.065, in_time: 0.055, lost: None}, kind, codec.clock_rate)
    heard = played(frames, device, "--codec", f"{kind}={spec}")
    assert (heard["basis"], heard["late_packets"]) == ("audio", 1)
    assert damage(heard) == [("late", [late]), ("lost", [lost])] and len(heard["glitches"]) == 2
    for glitch, number in zip(heard["glitches"], (late, lost), strict=True):
        assert glitch["time_s"] == pytest.approx(packets[number - 1000][0] / codec.clock_rate, abs=0.021)
        assert glitch["played_s"] == pytest.approx(glitch["time_s"] + 0.06, abs=0.002)
        assert packet_ms <= glitch["duration_ms"] <= packet_ms + (30 if spec.startswith("pcm") else 200)
    assert [heard["min_delay_ms"], heard["max_delay_ms"]] == pytest.approx([60, 60], abs=0.2)


def test_the_audio_is_what_the_device_played_and_the_terminal_tells_the_glitches():
    packets = spoken()
    (late,) = loud(packets, 1)
    path = write(arriving(packets, {late: 0.1}))
    voipbench("pcap", path, "--audio", "sent.wav")
    text = voipbench("pcap", path, "--audio", "heard.wav", "--device", f"{FIXED},concealment=none").stdout
    sent, heard = (soundfile.read(name, dtype="int16")[0] for name in ("sent.wav", "heard.wav"))
    sent[160 * (late - 1000) :][:160] = 0
    assert len(heard) >= len(sent) and np.array_equal(heard[480:][: len(sent)], sent)
    assert f"late {late}." in text and "dropout" in text and "delay is 60 ms" in text
    assert "G.711 without loss concealment" in text


def test_the_device_gets_the_senders_own_timestamps_times_and_duplicates():
    Path("logger.py").write_text(LOGGER)
    packets = [
        (0.0, rtp(7, 1000, kind=96)),
        (0.02, rtp(8, 1160, b"\x01\x0a\x00\xa0", 101)),
        (0.04, rtp(9, 1320, b"\x40", 13)),
        (0.111, rtp(10, 1480, kind=96)),
        (0.1, rtp(12, 41_800, kind=96)),
        (0.13, rtp(12, 41_800, kind=96)),
        *((0.02 * n, rtp(7 + n, 41_000 + 160 * n, kind=96)) for n in range(6, 60)),
    ]
    played([(-1, sdp("rtpmap:96 PCMA/8000", "rtpmap:101 telephone-event/8000")), *packets], "python:logger:Logger")
    assert list(map(json.loads, Path("log").read_text().splitlines()))[:5] == [
        [0, 8, 7, 1000],
        [0.1, 8, 10, 41_800],
        [0.111, 8, 8, 1480],
        [0.12, 8, 11, 41_960],
        [0.13, 8, 10, 41_800],
    ]


@pytest.mark.parametrize("frames", [-100, 7 * 10**6])
def test_what_a_jump_of_the_timestamps_does_is_the_senders(frames):
    packets = spoken(sentences=3)
    first = loud(packets, 3)[1] - 1000
    heard = played(arriving(packets, jump=lambda number: 160 * frames * (number >= first)))
    assert {cause for cause, _ in damage(heard)} == {"sender"} and heard["late_packets"] == 0
    assert heard["glitches"][0]["time_s"] == pytest.approx(0.02 * first, abs=0.03)


@pytest.mark.long
def test_speech_that_a_buffer_holds_up_is_a_break():
    packets = spoken(sentences=3)
    first = loud(packets, 3)[1] - 1000
    heard = played(arriving(packets, jump=lambda number: 160 * 25 * (number >= first)), "sim")
    assert damage(heard) == [("sender", [])] and heard["glitches"][0]["change_ms"] > 300


@pytest.mark.long
@pytest.mark.parametrize("spec", ["pcmu", "g722", "opus", "amr-wb"])
def test_late_packets_are_counted_under_jitter_and_loss(spec):
    codec, packets, random = rig.codec(spec), spoken(spec, 8), np.random.default_rng(0)
    delays_s = {
        1001 + n: None if random.random() < 0.01 else random.exponential(0.018) for n in range(len(packets) - 2)
    }
    late = {n for n, delay_s in delays_s.items() if (delay_s or 0) > 0.06 and len(packets[n - 1000][1]) > 8}
    heard = played(arriving(packets, delays_s, codec.payload_type, codec.clock_rate), FIXED, "--codec", spec)
    assert len(late) > 25 and heard["late_packets"] == pytest.approx(len(late), abs=1)
    assert len({n for glitch in heard["glitches"] for n in glitch["late_sequences"]} - late) <= 1
    assert {glitch["cause"] for glitch in heard["glitches"]} <= {"lost", "late", "lost and late"}


def test_a_late_packet_in_a_pause_is_counted_but_is_no_glitch():
    heard = played(arriving(spoken(), {1197: 0.1}))
    assert (heard["glitches"], heard["late_packets"], heard["concealed_percent"]) == ([], 1, 0)


@pytest.mark.parametrize(("depth_ms", "is_recovered"), [(30, True), (10, False)])
def test_a_red_copy_stands_in_if_it_comes_in_time(depth_ms, is_recovered):
    packets = spoken()
    (lost,) = loud(packets, 1)
    with_copies = [
        (ticks, pack([RedBlock(0, 160, before[1]), RedBlock(0, 0, payload)]), False)
        for before, (ticks, payload, _) in zip([(0, b""), *packets], packets, strict=False)
    ]
    frames = [(-1, sdp("rtpmap:96 red/8000")), *arriving(with_copies, {lost: None}, 96)]
    heard = played(frames, f"sim:buffer=fixed,depth_ms={depth_ms}")
    assert [numbers for _, numbers in damage(heard)] == ([] if is_recovered else [[lost]])


def test_the_device_follows_a_change_of_codec():
    frames = arriving(spoken())[:200] + arriving(spoken("g722"), kind=9)[200:]
    heard = played(frames, FIXED, "--audio", "heard.wav")
    samples, rate = soundfile.read("heard.wav")
    assert not damage(heard) and heard["delay_ms"] == pytest.approx(60, abs=0.2) and "anew" in heard["notes"][0]
    assert rate == 16000 and min(samples[: 4 * rate].std(), samples[4 * rate :].std()) > 0.01


@pytest.mark.parametrize("packet_ms", [10, 20, rig.long(30)])
def test_a_tone_is_told_by_the_devices_own_reports(packet_ms):
    frames = arriving(toned(packet_ms=packet_ms), {1100: 0.07, 1150: 0.05, 1200: None, 1201: None})
    heard = played(frames)
    assert (heard["basis"], heard["delay_ms"]) == ("reports", 60)
    assert damage(heard) == [("late", [1100]), ("lost", [1200, 1201])]
    assert [glitch["duration_ms"] for glitch in heard["glitches"]] == [packet_ms, 2 * packet_ms]
    assert played(arriving(toned(packet_ms=packet_ms)), "sim")["glitches"] == []


def test_what_cannot_be_measured_is_null_with_a_reason():
    noise = np.random.default_rng(0).bytes
    for reason, device, frames in [
        ("repeats itself", f"{SOUND}:Sound", arriving(toned(2))),
        ("no sound", FIXED, every_20_ms(rtp(n, 160 * n) for n in range(99))),
        ("multiples of 10 ms", FIXED, arriving(toned(1, packet_ms=5))),
        ("--codec 99=NAME", FIXED, every_20_ms(rtp(n, 160 * n, b"abc" * 9, 99) for n in range(99))),
        ("encrypted", FIXED, every_20_ms([sdp(protocol="RTP/SAVP"), *(rtp(n, 160 * n, noise(170)) for n in range(9))])),
    ]:
        heard = played(frames, device)
        assert heard["glitches"] is None and heard["delay_ms"] is None
        assert reason in heard["reasons"]["glitches"] == heard["reasons"]["delay_ms"]
    assert "encrypted" in refusal("pcap", "call.pcap", "--device", "sim", "--audio", "heard.wav")
    assert not Path("heard.wav").exists()


def test_noise_is_not_played():
    noise = np.random.default_rng(0).bytes
    packets = [
        (ticks, noise(160) if 200 <= number < 330 else payload, False)
        for number, (ticks, payload, _) in enumerate(spoken())
    ]
    heard = played(arriving(packets), FIXED, "--audio", "heard.wav")
    samples, rate = soundfile.read("heard.wav")
    assert not samples[round(4.3 * rate) : 6 * rate].any() and "do not decode to sound" in " ".join(heard["notes"])
    write(every_20_ms(rtp(n, 160 * n, noise(160)) for n in range(200)))
    assert "cannot be played" in refusal("pcap", "call.pcap", "--device", "sim", "--audio", "noise.wav")


@pytest.mark.long
@pytest.mark.parametrize("device", [FIXED, "speexdsp:margin_ms=40"])
def test_a_codec_that_is_only_decoded_is_played(device):
    soundfile.write("speech.gsm", rig.speech(8000, 2), 8000, "GSM610", format="RAW")
    coded = Path("speech.gsm").read_bytes()
    packets = [(160 * number, coded[33 * number :][:33], False) for number in range(len(coded) // 33)]
    (lost,) = loud(spoken(), 1)
    heard = played(arriving(packets, {lost: None}, kind=3), device)
    assert heard["basis"] == "audio" and damage(heard) == [("lost", [lost])]


def test_a_plug_in_plays_a_capture(monkeypatch):
    example = (Path(__file__).parents[2] / "docs/architecture.md").read_text().split("```python")[1].partition("```")[0]
    Path("captured_fifo.py").write_text(example)
    (info := Path("fifo-1.dist-info")).mkdir()
    (info / "METADATA").write_text("Name: fifo\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[voipbench.devices]\nfifo = captured_fifo:Fifo\n")
    monkeypatch.syspath_prepend(Path.cwd())
    (late,) = loud(spoken(), 1)
    heard = played(arriving(spoken(), {late: 0.05}), "fifo:45")
    assert damage(heard) == [("late", [late])] and heard["delay_ms"] == 45


def test_a_device_that_cannot_play_a_capture_is_refused():
    path = write(arriving(toned(1)))
    for device in ("gstreamer", "exec:cat", "sip:bob@127.0.0.1"):
        assert "wall clock" in refusal("pcap", path, "--device", device)
    assert 'Did you mean "depth_ms"' in refusal("pcap", path, "--device", "sim:depth=3")
    assert "not a kind of device" in refusal("pcap", path, "--device", "")


@pytest.mark.long
def test_a_codec_that_the_device_lacks_is_named():
    heard = played(arriving(spoken("g729", 1), kind=18), "neteq")
    assert heard["glitches"] is None and "no decoder for g729" in heard["reasons"]["glitches"]


@pytest.mark.long
def test_programs_play_a_capture():
    source = Path(__file__).parents[2] / "examples/fixed_buffer.c"
    subprocess.run([rig.program("cc"), "-O2", "-o", "fixed_buffer", source], check=True)
    (late,) = loud(spoken(), 1)
    frames = arriving(spoken(), {late: 0.1})
    heard = played(frames, "step:./fixed_buffer 70")
    assert damage(heard) == [("late", [late])] and heard["delay_ms"] == pytest.approx(70, abs=0.2)
    heard = played(frames, f"offline:start_ms=120 {sys.executable} -m voipbench.harness pcap {{pcap}} --audio {{wav}}")
    assert heard["glitches"] == [] and heard["delay_ms"] == pytest.approx(120, abs=0.2)


@pytest.mark.long
@pytest.mark.parametrize(
    ("device", "spec"), [(FIXED, "pcmu"), ("sim", "pcmu"), ("sim", "amr-wb"), ("neteq", "opus"), ("speexdsp", "g722")]
)
def test_a_runs_own_capture_gives_that_runs_result(device, spec):
    profile = "gaussian:sigma_ms=25,loss_percent=1,duplicate_percent=2"
    result = run(device=device, codec=spec, profile=profile, sentences=6, calls=1, out="out").results[-1]
    (path,) = Path("out").glob("calls/*/*gaussian*/call.pcap")
    (stream,) = voipbench_json("pcap", path, "--device", device, "--codec", spec)["streams"]
    heard = stream["device"]
    # The run counts from the end of its 3 s of test signal, and from the delay that the profile gives that signal.
    ours = [glitch for glitch in heard["glitches"] if glitch["time_s"] > 3]
    theirs = [event for event in result.events if event.kind in ("concealed", "dropout") and event.lost_frames]
    found = [any(abs(glitch["time_s"] - 3 - event.time_s) < 0.1 for glitch in ours) for event in theirs]
    assert len(found) > 2 and np.mean(found) >= 0.8
    assert heard["concealed_percent"] == pytest.approx(result.values["concealed_percent"], abs=1, rel=0.25)
    by_sentence = [[ms for ms in heard["delays_ms"][3 + 4 * at :][:4] if ms is not None] for at in range(6)]
    for own_ms, delay_ms in zip(by_sentence, result.values["sentence_delays_ms"], strict=True):
        assert min(own_ms) - 5 <= delay_ms <= max(own_ms) + 5


@pytest.mark.parametrize(
    "name",
    ["volte_open5gs_amrwb_7s.pcapng", "sip-rtp-g722.pcap", "sipp_g711a.pcap", rig.long("pcmu_no_jitter_sll.pcap")],
)
def test_a_deep_buffer_plays_real_calls_with_no_glitch(name):
    streams = voipbench_json("pcap", rig.test_data(f"captures/{name}"), "--device", "sim:buffer=fixed,depth_ms=100")
    for stream in streams["streams"]:
        assert (stream["device"]["basis"], stream["device"]["glitches"]) == ("audio", [])


def test_packets_that_do_not_authenticate_are_left_out_and_that_is_said():
    key = MasterKey(SUITES[0], bytes(range(30)))
    protect = Protector(key).protect
    frames = [(time_s, protect(packet)) for time_s, packet in arriving(spoken())]
    frames[100:120] = [(time_s, packet[:-4] + bytes(4)) for time_s, packet in frames[100:120]]
    found = voipbench_json("pcap", write(frames), "--device", FIXED, "--srtp-key", key.secret.hex())
    (stream,), (call,) = found["streams"], found["calls"]
    assert (stream["device"]["delay_ms"], stream["device"]["unreadable_packets"]) == (60, 20)
    assert "leaves out 20 packets" in call["heard"][0] and "unreadable" in [each["kind"] for each in call["findings"]]
    assert stream["e_model"]["whole"] is None


def test_a_slow_sender_is_played_and_gets_no_score_without_a_device():
    path = write([(1.55 * time_s, packet) for time_s, packet in arriving(spoken())])
    (stream,) = voipbench_json("pcap", path, "--device", FIXED)["streams"]
    assert {cause for cause, _ in damage(stream["device"])} == {"sender"}
    (stream,) = voipbench_json("pcap", path, "--report", "out.html")["streams"]
    assert stream["e_model"]["worst"] is None and "pace is wrong" in stream["e_model"]["reasons"]["worst"]


def test_the_end_of_a_long_loss_does_not_show_a_lack_of_concealment():
    quiet = [(ticks, b"\xff" * 160 if 100 <= ticks // 160 < 150 else own, False) for ticks, own, _ in spoken()]
    packets = [(160 * number, payload, False) for number, (_, payload, _) in enumerate(quiet[:150] + quiet[60:])]
    path = write(arriving(packets, {1000 + number: 0.02 * (156 - number) for number in range(130, 156)}))
    (stream,) = voipbench_json("pcap", path, "--device", FIXED)["streams"]
    assert "dropout" in [glitch["kind"] for glitch in stream["device"]["glitches"]]
    assert "Bpl 25.1" in " ".join(stream["e_model"]["assumptions"])
