import json
import shlex
import subprocess
import sys
import time
from pathlib import Path

import cables
import pytest
import rig
from rig import refusal, valid_run

from voipbench.harness.devices.chromium import chromium_argv
from voipbench.harness.pacing import free_rtp_port

pytestmark = pytest.mark.realtime


@pytest.fixture
def server():
    script, port = Path(rig.__file__).with_name("media_server.py"), free_rtp_port()
    with subprocess.Popen([sys.executable, script, str(port)], stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline() == "ready\n"
        process.spec = f"webrtc:whip=http://127.0.0.1:{port}/whip?key=hunter2,whep=http://127.0.0.1:{port}/whep"
        yield process
        process.kill()


@rig.again_if_starved
def test_a_server_is_reached_by_whip_and_whep(server):
    Path("bench.toml").write_text('[webrtc]\ntoken = "hunter2"')
    options = "round-trip", "--calls", 1, "--codec", "pcmu", "--device", server.spec
    (result,) = valid_run(*options, "--bench", "bench.toml")
    # aiortc's buffer holds four packets, and gives out the first when the fifth has come.
    assert result["values"]["round_trip_ms"] == pytest.approx(80, abs=10)
    assert [server.stdout.readline() for _ in range(2)] == ["deleted\n"] * 2
    assert "The WHIP server answered 401" in refusal("run", *options)
    assert not [path for path in Path().glob("voipbench-runs/**/*.*") if b"hunter2" in path.read_bytes()]


def test_a_browser_that_opens_the_page_is_recorded_through_the_sound_card(monkeypatch):
    rig.program("chromium")
    action = json.dumps(shlex.join(["sh", "-c", 'echo "$0" > url', "{url}"]))
    audio = '[audio]\ncard = "pulse"\nlatency_ms = 200\ndevice_out = { channel = 1 }'
    Path("bench.toml").write_text(f"{audio}\n[actions.open-page]\ncommand = {action}")
    options = "--device", "webrtc:page", "--bench", "bench.toml", "--profile", "reference", "--skew-ppm", "0", "--json"
    with cables.wired(monkeypatch, "unused", "ear.monitor", cables.null_sink("ear"), cables.null_sink("unused")) as env:
        argv = [*rig.VOIPBENCH, "run", "--sentences", "1", "--calls", "2", *options]
        with subprocess.Popen(argv, stdout=subprocess.PIPE) as run:
            while not (Path("url").exists() and (url := Path("url").read_text().strip())):
                assert run.poll() is None
                time.sleep(0.1)
            env |= {"PULSE_SINK": "ear"}
            with subprocess.Popen(chromium_argv("profile", url), env=env, stderr=subprocess.DEVNULL) as browser:
                try:
                    document = json.loads(run.communicate(timeout=120)[0])
                finally:
                    browser.terminate()
    assert url.startswith("http://127.0.0.1:") and document["error"] is None
    values = document["results"][0]["values"]
    assert len(values["call_setup_times_ms"]) == 3
    assert 30 < values["sentence_delays_ms"][0] < 600
