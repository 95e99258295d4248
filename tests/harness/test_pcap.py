import json
import subprocess
from pathlib import Path

import av
import numpy as np
import pytest
import rig
import soundfile
from browser import opened
from captures import every_20_ms, rtp, sdp, write
from command_line import refusal, voipbench, voipbench_json

from voipbench.analysis import quality_score, sentence_delays, speech_level
from voipbench.harness import run


@pytest.mark.parametrize(("spec", "least"), [("pcma", 4), ("g722", 3.8), ("opus", 3.8), ("amr-wb:octet-align=1", 3.3)])
def test_a_streams_audio_is_the_speech_that_was_sent(spec, least):
    codec = rig.codec(spec)
    run(codec=spec, profile="gaussian:sigma_ms=20,duplicate_percent=5", sentences=2, calls=1, out="out")
    (path,) = Path("out").glob("calls/*/*gaussian*/call.pcap")
    (stream,) = voipbench_json("pcap", path, "--audio", "heard.wav", *(["--codec", spec] if "amr" in spec else []))[
        "streams"
    ]
    log = np.genfromtxt(path.with_name("packets.csv"), delimiter=",", names=True)
    log = np.sort(log[~np.isnan(log["actual_s"])], order="actual_s")
    frames = log["frame"][log["duplicate"] == 0]
    overtaken = np.sum(frames < np.maximum.accumulate(frames))
    assert (stream["codec"], stream["lost"]) == (codec.encoding_name, 0)
    assert (stream["reordered"], stream["duplicates"]) == (overtaken, log["duplicate"].sum()) and overtaken > 10
    heard, rate = soundfile.read("heard.wav")
    assert rate == codec.sample_rate
    assert quality_score(rig.speech(rate, 2), heard[3 * rate :], rate) > least


def test_events_and_comfort_noise_do_not_reach_the_decoder():
    payloads = [(b"\x80" * 160, 0), (b"\x01\x0a\x00\xa0", 101), (b"\x00", 13), (b"\x80" * 160, 0)]
    write(every_20_ms(rtp(number, 160 * number, *payload) for number, payload in enumerate(payloads)))
    voipbench("pcap", "call.pcap", "--audio", "heard.wav")
    assert soundfile.read("heard.wav", dtype="int16")[0].tolist() == [32124] * 160 + [0] * 320 + [32124] * 160


@pytest.mark.parametrize(
    ("name", "level_dbov"),
    [
        ("volte_open5gs_amrwb_7s.pcapng", -32.9),
        ("sip_amrwb_octet_aligned.pcap", -7.3),
        ("opus_late_and_loss.pcapng", -36.6),
    ],
)
def test_real_calls_decode_without_a_fault(name, level_dbov):
    rig.codec("amr-wb")
    done = voipbench("pcap", rig.test_data(f"captures/{name}"), "--audio", "heard.flac", "--json")
    assert "not decoded" not in done.stderr
    heard, rate = soundfile.read("heard.flac")
    assert len(heard) / rate == pytest.approx(json.loads(done.stdout)["streams"][0]["duration_s"], abs=0.5)
    # The levels are this decoder's own, kept to show a change: payloads that are misread give loud noise.
    assert speech_level(heard, rate).active_level_dbov == pytest.approx(level_dbov, abs=0.5)


def test_a_real_call_decodes_as_it_does_through_tshark_and_ffmpeg():
    rig.codec("amr-wb")
    path = rig.test_data("captures/sip_amrwb_octet_aligned.pcap")
    voipbench("pcap", path, "--audio", "heard.wav", "--ssrc", "0x4417176A")
    fields = ["-n", "-r", path, "-Y", "rtp.ssrc == 0x4417176A", "-T", "fields", "-e", "rtp.payload"]
    decoder = av.CodecContext.create("amrwb", "r")
    decoder.layout = "mono"
    frames = [
        bytes.fromhex(line)[1:] for line in subprocess.check_output([rig.program("tshark"), *fields], text=True).split()
    ]
    expected = np.concatenate([block.to_ndarray()[0] for frame in frames for block in decoder.decode(av.Packet(frame))])
    heard, rate = soundfile.read("heard.wav")
    assert len(heard) == len(expected)
    assert sentence_delays(expected, heard, rate)[0].confidence > 0.9


def test_the_plots_show_delay_and_loss():
    frames = [(0.02 * n + 0.05 * (n == 30), rtp(n, 160 * n)) for n in range(400) if n != 60]
    write(frames, "<b>call.pcap")
    voipbench("pcap", "<b>call.pcap", "--plot", "capture.html")
    strip = voipbench("profile", "show", "<b>call.pcap", "--plot", "profile.html").stdout.splitlines()[-1]
    assert (strip[:26].strip(), strip[26:].rstrip()) == ("loss over time", " " * 7 + "█")
    for name in ("capture.html", "profile.html"):
        with opened(name) as page:
            delays, losses = page.evaluate("document.querySelector('.chart').data.map(trace => [trace.x, trace.y])")
            assert (set(delays[1]), delays[0][delays[1].index(50)], losses[0]) == ({0, 50, None}, 0.6, [1.2])
            assert page.locator("h1").inner_text().startswith("<b>call")


def test_what_cannot_be_done_is_refused():
    Path("notes.txt").write_text("not a capture, though long enough to be one")
    assert "not a pcap or pcapng file" in refusal("pcap", "notes.txt")
    assert "No such file" in refusal("pcap", "absent.pcap")
    random = np.random.default_rng(0)
    write(every_20_ms([sdp(protocol="RTP/SAVP"), *(rtp(n, 160 * n, random.bytes(170)) for n in range(9))]))
    assert "encrypted" in refusal("pcap", "call.pcap", "--audio", "heard.wav")
    assert "It has 0x0000ABCD" in refusal("pcap", "call.pcap", "--audio", "heard.wav", "--ssrc", "0x1")
    assert ".html" in refusal("pcap", "call.pcap", "--plot", "plot.png")
    write([], "empty.pcap")
    assert voipbench_json("pcap", "empty.pcap")["streams"] == []
    assert "no RTP stream" in refusal("run", "--profile", "empty.pcap")
