"""`step:` and `offline:`, with real programs."""

import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import programs
import pytest
import rig
from command_line import refusal, voipbench, voipbench_json
from traffic import VOIPBENCH

from voipbench.harness import open_run, run

SHORT = "--codec", "pcmu", "--sentences", 1, "--calls", 1, "--profile", "reference", "--jobs", 1
FIXED = """
import numpy as np

class Fixed:
    def __init__(self, codec, depth_ms):
        self.decoder, self.wait, self.held, self.next = codec.decoder(), round(8 * depth_ms), {}, None

    def push(self, packet, now_s):
        self.next = packet.timestamp if self.next is None else self.next
        self.held[packet.timestamp] = packet.payload

    def pull(self, now_s):
        if self.wait:
            self.wait, count = 0, self.wait
            return np.zeros(count, np.int16)
        payload, self.next = self.held.pop(self.next, None), (self.next + 160) % 2**32
        return self.decoder.decode(payload) if payload else np.zeros(160, np.int16)
"""


def test_a_fixed_buffer_reads_the_same_through_every_way_in():
    """The network's least delay lies between two samples, and every twentieth packet is late."""
    Path("fixed.py").write_text(FIXED)
    Path("net.dat").write_text("30.3\n55\n" * 9 + "80.3\n130\n")
    devices = [
        "python:fixed.py:Fixed,depth_ms=60",
        programs.step(60),
        programs.offline("pcap", 60),
        programs.offline("rtpdump", 60, lead_ms=500, options="start_ms=-500"),
    ]
    done = run(device=devices, codec="pcmu", profile="net.dat", sentences=2, calls=1, jobs=1)
    impaired = [result.values for result in done.results if result.condition == "net"]
    assert len(impaired) == len(devices)
    for values in impaired:
        assert values["sentence_delays_ms"] == pytest.approx([60, 60], abs=0.1)
        assert values["late_loss_percent"] == pytest.approx(5, abs=1)
        assert values["mos"] == pytest.approx(impaired[0]["mos"], abs=0.01)
        assert values["dropouts"] == impaired[0]["dropouts"] > 5

    told = impaired[1]
    assert told["reported_sentence_delays_ms"] == pytest.approx([60, 60], abs=0.01)
    assert told["reported_delay_error_ms"] < 0.1
    assert told["reported_concealed_percent"] == pytest.approx(5, abs=1)
    assert not any(name.startswith("reported") for name in impaired[2])
    assert [result.values for result in open_run(done.folder).results] == [result.values for result in done.results]
    assert "Device&#39;s own: concealed share" in (done.folder / "report.html").read_text()


@pytest.mark.long
def test_a_program_may_choose_its_own_rate_and_block_and_need_report_nothing():
    Path("doubler.py").write_text("""
import sys
import numpy as np
from scipy.signal import resample_poly

input()
print("ready 1 32000 640", flush=True)
lines = [line.split() for line in sys.stdin]
pcm = np.frombuffer(b"".join(bytes.fromhex(line[2])[12:] for line in lines if line[0] == "packet"), ">i2")
pulls = sum(line[0] == "pull" for line in lines)
audio = np.pad(resample_poly(pcm, 2, 1), (32 * 45, 32000)).astype("<i2")
for block in audio[: 640 * pulls].reshape(-1, 640):
    sys.stdout.buffer.write(b"audio\\n" + block.tobytes())
""")
    options = {"codec": "l16", "profile": "reference", "sentences": 2, "calls": 1}
    (result,) = run(device=f"step:{VOIPBENCH[0]} doubler.py", **options).results
    assert result.values["delay_ms"] == pytest.approx(45, abs=0.1) and result.values["mos"] > 4


READY = "read start; echo ready 1 8000 80; "
BLOCK = "head -c 160 /dev/zero"
STEP_FAULTS = {
    "echo no licence >&2; exit 3": "exited with status 3 before it was ready: no licence.",
    "echo Hello; cat": 'wrote "Hello" where "ready 1',
    "echo ready 2 8000 80": "speaks version 2",
    "echo ready 1 8000 0": "offered blocks of 0 samples",
    "echo refuse only Opus": "does not take pcmu: only Opus.",
    "sleep 60": 'hangs: it did not answer "start"',
    f"{READY} sleep 60": "hangs: it did not answer the next pull",
    f"{READY} echo audio; {BLOCK}; kill -SEGV $$": "killed by signal 11 after 0.01 s of audio",
    f"{READY} sleep 60 & exit 1": "exited with status 1",
    f"{READY} cat /dev/zero": 'where "audio" was due',
    f"{READY} echo audio; head -c 320 /dev/zero; echo": "Write 160 bytes after each such line",
    f"{READY} echo audio timestamp=-1": 'reported "timestamp=-1"',
    f"{READY} for n in 9 8; do echo audio added=$n; {BLOCK}; done": "reported added=8 after 9",
    f"{READY} while :; do printf 'audio\\n%160s' ''; done": "where nothing was due",
    f"{READY} grep pull | while read _; do printf 'audio\\n%160s' ''; done; exit 4": "exited with status 4",
}
OFFLINE_FAULTS = {
    "echo cannot parse; exit 1": "exited with status 1: cannot parse.",
    "true": "ended without writing {wav}",
    "echo text > $2": "wrote a {wav} that cannot be used",
    ": > $2": "wrote a {wav} that cannot be used",
    "mkfifo $2": "ended without writing {wav}",
    "sleep 60": "hangs: it did not end within 0.5 s",
}


def _cases(faults):
    return [rig.long(text) if "sleep" in text and text != "sleep 60" else text for text in faults]


@pytest.mark.parametrize("text", _cases(STEP_FAULTS))
def test_a_step_program_that_misbehaves_gets_one_line(text):
    device = programs.script("step", text, "timeout_s=0.5" if text.endswith("sleep 60") else "")
    assert STEP_FAULTS[text] in refusal("run", "--device", device, *SHORT)


@pytest.mark.parametrize("text", _cases(OFFLINE_FAULTS))
def test_an_offline_program_that_misbehaves_gets_one_line(text):
    device = programs.script("offline", text, "timeout_s=0.5" if "sleep" in text else "", "{pcap} {wav}")
    assert OFFLINE_FAULTS[text] in refusal("run", "--device", device, *SHORT)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--device", "step:"], "the command is empty"),
        (["--device", "step:timeout_s=3"], "the command is empty"),
        (["--device", "step:timeout=3 cat"], 'Did you mean "timeout_s"'),
        (["--device", "step:DEPTH=3 cat"], "Write env before DEPTH"),
        (["--device", "step:cat {depth}"], "nothing fills in {depth}"),
        (["--device", "step:./absent"], 'no program "./absent"'),
        (["--device", "offline:cat {pcap}"], "must contain {wav}"),
        (["--device", "offline:cat {wav}"], "must contain {pcap} or {rtpdump}"),
        (["--device", "step:cat 60", "--sweep", "device.depth_ms=20,40"], "Put {depth_ms} into it"),
    ],
)
def test_a_wrong_command_is_refused(options, message):
    assert message in refusal("run", *options)


def test_audio_from_before_its_packets_is_invalid():
    done = voipbench("run", "--device", programs.offline("pcap", 20, options="start_ms=-50"), *SHORT, status=3)
    assert "30 ms before its packet came" in done.stdout


def test_tshark_reads_the_capture_that_a_program_gets():
    device = programs.script("offline", "cp $1 got.pcap", arguments="{pcap} {wav}")
    refusal("run", "--device", device, *SHORT)
    fields = "-T", "fields", "-e", "frame.time_epoch", "-e", "rtp.p_type"
    argv = [rig.program("tshark"), "-r", "got.pcap", "-d", "udp.port==40002,rtp", *fields]
    table = np.loadtxt(subprocess.run(argv, capture_output=True, text=True, check=True).stdout.splitlines())
    assert len(table) > 400 and table == pytest.approx(np.outer(np.arange(len(table)), [0.02, 0]), abs=1e-6)


@pytest.mark.long
def test_an_interruption_ends_the_program():
    device = programs.script("step", f"{READY} read first && echo $$ > pid && exec sleep 60")
    with subprocess.Popen([*VOIPBENCH, "run", "--device", device, *map(str, SHORT)], stderr=subprocess.PIPE) as running:
        while running.poll() is None and not (Path("pid").exists() and Path("pid").read_text()):
            time.sleep(0.05)
        running.send_signal(signal.SIGTERM)
        assert running.wait(10) == 130
    assert not Path("/proc", Path("pid").read_text().strip()).exists()


@pytest.mark.long
@pytest.mark.parametrize("kind", ["step", "offline"])
def test_a_program_can_be_swept_compared_and_searched(kind):
    device = programs.step("{depth}") if kind == "step" else programs.offline("rtpdump", "{depth}")
    options = "--codec", "pcmu", "--sentences", 4, "--calls", 1, "--profile", "reference"
    swept = voipbench_json("run", "--device", device, "--sweep", "depth=20,45", *options, "--jobs", 2)
    assert [result["values"]["delay_ms"] for result in swept["results"]] == pytest.approx([20, 45], abs=0.1)
    for depth in "20", "45":
        voipbench("run", "--device", device.replace("{depth}", depth), *options, "--out", depth)
    assert voipbench_json("compare", "20", "45", status=1)["outcome"] == "regression"
    search = "search", "--device", device.replace("{depth}", "40"), "--codec", "pcmu"
    found = voipbench_json(*search, "--threshold", "jitter", "--value", "dropouts", "--limit", 0)
    assert found["threshold"] == pytest.approx(40, abs=3)


@pytest.mark.long
def test_a_codec_that_only_a_skipped_test_would_change_to_does_not_stop_the_run():
    done = run("tr26954", device=programs.step(60), codec="pcmu", sentences=2, calls=1)
    assert not done.error and any(result.skipped_reason for result in done.results)


@pytest.mark.parametrize("test", ["jitter", rig.long("ts26114")])
def test_a_program_that_plays_late_packets_in_their_places_is_invalid(test):
    Path("net.dat").write_text("0\n" * 9 + "100\n")
    device = programs.offline("pcap", 200, lead_ms=-160)  # it waits for 200 ms, but claims to have played after 40
    result = run(test, device=device, codec="pcmu", profile="net.dat", sentences=2, calls=1, jobs=1).result("net")
    assert result.verdict == "invalid" and "up to 60 ms before its packet came" in result.reason


@pytest.mark.long
def test_a_run_is_not_resumed_with_another_build():
    program = programs.step(60).partition(":")[2]
    options = "--device", programs.script("step", f"exec {program}"), *SHORT, "--out", "out"
    voipbench("run", *options)
    voipbench("run", *options, "--resume")
    programs.script("step", f"exec {program}0")
    assert "differs in a device's program" in refusal("run", *options, "--resume")
