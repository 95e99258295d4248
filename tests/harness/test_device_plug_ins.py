"""The manual's example devices, installed with pip as another package would be."""

import importlib
import re
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pytest
from command_line import refusal, voipbench, voipbench_json

from voipbench.harness import DeviceOutput, RunStopped, run

DOCS = Path(__file__).parents[2] / "docs"
QUICK = "--codec", "pcmu", "--sentences", 2, "--calls", 1
LIVE = {"live": "voipbench_live:Live"}
BROKEN = {
    "absent": "fifo_absent:Device",
    "function": "os:getcwd",
    "sim": "os:getcwd",
    "abstract": "voipbench.harness:VirtualReceiver",
}


def example(language, page="architecture.md"):
    section = (DOCS / page).read_text(encoding="utf-8").partition("## A device")[2]
    return re.search(rf"^```{language}\n(.*?)^```", section, re.DOTALL | re.MULTILINE)[1]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plug-in")
    ((group, entries),) = tomllib.loads(example("toml"))["project"]["entry-points"].items()
    entries |= LIVE | BROKEN
    info = "voipbench_fifo-1.0.dist-info"
    wheel = folder / "voipbench_fifo-1.0-py3-none-any.whl"
    with zipfile.ZipFile(wheel, "w") as file:
        file.writestr("voipbench_fifo.py", example("python"))
        file.writestr("voipbench_live.py", example("python", "plug-ins.md"))
        file.writestr(f"{info}/METADATA", "Metadata-Version: 2.1\nName: voipbench-fifo\nVersion: 1.0\n")
        file.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        file.writestr(f"{info}/entry_points.txt", "\n".join([f"[{group}]", *map("=".join, entries.items())]))
        file.writestr(f"{info}/RECORD", "")
    pip = [sys.executable, "-m", "pip", "install", "--no-index", "--disable-pip-version-check"]
    subprocess.run([*pip, "--target", folder / "site", wheel], check=True, capture_output=True)
    return folder / "site"


@pytest.fixture(autouse=True)
def installed(site, monkeypatch):
    monkeypatch.syspath_prepend(site)


def test_a_plug_in_is_measured_in_workers():
    devices = "--device", "fifo:{ms}", "--sweep", "ms=40,90", "--profile", "constant:delay_ms=25"
    results = voipbench_json("run", *devices, *QUICK, "--jobs", 2, "--out", "out")["results"]
    assert [result["values"]["delay_ms"] for result in results] == pytest.approx([40, 40, 90, 90], abs=0.1)
    assert {result["verdict"] for result in results} <= {"pass", "measured"}
    assert "Give its whole command again" in refusal("run", "--resume", "--out", "out")


@pytest.mark.long
def test_a_plug_in_is_measured_on_the_wall_clock(timing):
    results = timing.run("--device", "live:90", "--profile", "constant:delay_ms=25", *QUICK)
    assert len(results) == 2 and all(result["values"]["mos"] > 3.5 for result in results)
    if timing.holds:
        for result in results:
            timing.assert_delay(result["values"]["delay_ms"], 90, within_ms=3)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda audio: audio * 32768, "full scale is 1"),
        (lambda audio: (audio * 32768).astype(np.int16), "array of floats"),
        (lambda audio: np.stack([audio, audio], axis=1), "one channel"),
        (lambda audio: np.append(audio[1:], np.nan), "not numbers"),
        (lambda audio: None, "NumPy array"),
    ],
)
def test_audio_in_the_wrong_form_is_not_measured(spoil, words, monkeypatch):
    fifo = importlib.import_module("voipbench_fifo").Fifo
    monkeypatch.setattr(fifo, "play", lambda *arguments, play=fifo.play: spoil(play(*arguments)))
    with pytest.raises(RunStopped, match=words):
        run(device="fifo:40", codec="pcmu", profile="reference", sentences=1, calls=1)


def test_a_call_with_no_recording_is_not_measured(monkeypatch):
    monkeypatch.setattr("voipbench.harness.devices.virtual_receiver._Collector.finish", lambda *_: DeviceOutput())
    with pytest.raises(RunStopped, match="no recording"):
        run(device="fifo:40", codec="pcmu", profile="reference", sentences=1, calls=1)


def test_it_is_listed_beside_those_that_are_broken():
    listed = {each["name"]: each["problem"] for each in voipbench_json("devices")["devices"]}
    assert listed["fifo:MS"] is None and listed["sim"] is None
    assert "No module named 'fifo_absent'" in listed["absent"] and "no subclass" in listed["function"]
    assert "fifo_absent" in voipbench("doctor").stdout


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--device", "fifo:soon"), "fifo:MS"),
        (("--device", "fifi"), 'Did you mean "fifo"'),
        (("--device", "abstract"), "lacks play"),
        (("--device", "absent"), "could not be loaded"),
        (("--device", "fifo:40", "--realtime"), "virtual time only"),
    ],
)
def test_what_a_plug_in_cannot_do_is_one_line(options, words):
    assert words in refusal("run", *options, *QUICK)
