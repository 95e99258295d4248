import json
from pathlib import Path

import pytest
from command_line import refusal, voipbench, voipbench_json

QUICK = ("run", "round-trip", "--sentences", 1, "--calls", 2, "--bench", "bench.toml")
MOUTH = "[audio]\ndevice_in = { channel = 1, full_scale_dbpa = 20 }\n"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('address = "0.0.0.0"', "give the one address"),
        ('address = "[::1]"', "with no brackets"),
        ('[sip]\nproxy = "sip:host;transport=ws"', "must be udp, tcp or tls"),
        ('[sip]\nkey = "bench.toml"', "key needs certificate"),
        ('[sip]\npasword = "hunter2"', "sip pasword: unknown name"),
        ('[sip]\nregistrar = "sip:me:hunter2@host"', "write it as sip:HOST"),
        ('[mqtt]\npassword = "hunter2', "Unterminated string"),
        ("[audio]\ndevice_in = { channel = 0 }", "audio device_in channel"),
        ("[audio]\ndevice_in.channel = 1\nloopback = { output = 1, input = 2 }", "channels of its own"),
        (MOUTH + "ambient = []", "audio ambient"),
        (MOUTH + "ambient = [{ channel = 2, full_scale_dbpa = 9 }, { channel = 3 }]", "ambient 2 needs full_scale"),
        (MOUTH + "ambient = { channel = 2, full_scale_dbpa = 9, full_scale_dbv = 0 }", "no level in dBV"),
        (MOUTH + "ambient = { channel = 2, full_scale_dbpa = 9, equaliser = [] }", "the equaliser has no points"),
        (MOUTH + "ambient = [2, 3]", "audio ambient: give a table such as"),
        (MOUTH + "ambient = 2", "audio ambient: give a table such as"),
        (MOUTH + "ambient = [" + "{ channel = 2, full_scale_dbpa = 9 }," * 2 + "]", "a channel of its own"),
        (MOUTH + "ambient = [" + "{ channel = 2, full_scale_dbpa = 9 }," * 9 + "]", "at most 8"),
        (MOUTH + "ambient = { channel = 2, full_scale_dbpa = 9, track = 0 }", "track"),
        (MOUTH + "second_ear = { channel = 2, full_scale_dbpa = 9 }", "second_ear needs the first one"),
        (MOUTH + "binaural = true", "binaural is for"),
        ('[actions.dial]\ntopic = "phone"', "needs an [mqtt] table"),
        ('[actions.dial]\ncommand = "a"\nprompt = "b"', "give one of"),
        (
            '[actions.before-call]\ncommand = "false hunter2"',
            "The action before-call failed: false ended with status 1",
        ),
        ('[actions.before-call]\ncommand = "sleep 9"\ntimeout_s = 0.1', "did not end within 0.1 s"),
        ('[actions.before-call]\nprompt = "Hello."\n[sip]\nport = -1', "sip port"),
    ],
)
def test_a_fault_is_named_without_its_secrets(text, cause):
    Path("bench.toml").write_text(text)
    assert cause in (line := refusal(*QUICK)) and "hunter2" not in line


@pytest.mark.parametrize(
    ("device", "cause"),
    [
        ("rtp:192.0.2.1:4000", "we listen on loopback only"),
        ("sip:me:hunter2@127.0.0.1", "A password belongs in the bench file"),
        ("webrtc:whip=http://me:hunter2@127.0.0.1/", "A token belongs in the bench file"),
        ("webrtc:page", "needs a bench file with [audio]"),
        ("mqtt:far", "needs a bench file with an [mqtt] table"),
    ],
)
def test_a_device_that_cannot_be_reached_is_refused(device, cause):
    assert cause in (line := refusal("run", "round-trip", "--device", device)) and "hunter2" not in line


def test_actions_run_around_each_call_and_the_set_up_is_reported():
    Path("bench.toml").write_text(
        '[setup]\n"<b>phone" = "Model ü"\n[actions.before-call]\nprompt = "Lift the handset."\n'
        "[actions.after-call]\ncommand = \"sh -c 'echo hunter2 >> acted'\"",
        encoding="utf-8",
    )
    done = voipbench(*QUICK, "--out", "out", input="\n\n")
    assert (done.stderr, Path("acted").read_text()) == ("Lift the handset. Then press Enter.\n" * 2, "hunter2\n" * 2)
    assert "&lt;b&gt;phone = Model ü" in Path("out/report.html").read_text(encoding="utf-8")
    kept = json.loads(Path("out/run.json").read_text())["bench"]["actions"]
    assert kept == {"before-call": "prompt", "after-call": "command"}
    assert "no one at standard input" in voipbench(*QUICK, input="", status=2).stderr


def test_doctor_says_what_to_install(monkeypatch):
    monkeypatch.setenv("PATH", str(Path().resolve()))
    problems = {finding["name"]: finding["problem"] for finding in voipbench_json("doctor")["findings"]}
    assert problems["sim"] is problems["pcmu"] is None
    assert "baresip-core" in problems["baresip"] and "TS 26.442" in problems["evs"]
    assert "Install the package chromium" in voipbench("devices").stdout
