"""No password, token or key reaches what a run stores, shows or publishes."""

import json
import shutil
import sqlite3
import sys
import zipfile
from pathlib import Path

import pytest
from command_line import refusal, voipbench, voipbench_json

from voipbench.harness.config.secret_words import Redactor
from voipbench.harness.config.specs import without_secrets

QUICK = "run", "--sentences", 2, "--calls", 1, "--codec", "pcmu", "--profile", "reference"
BUFFER = """
class Buffer:
    def __init__(self, token, wait=3, fails=False):
        if fails:
            raise RuntimeError(f"the server turned {token} down")
        self.packets, self.wait = [], wait + 2 * token.endswith("b")

    def push(self, packet, now_s):
        self.packets.append(packet)

    def pull(self, now_s):
        self.wait -= bool(self.packets)
        return self.packets.pop(0) if self.packets and self.wait < 0 else None
"""
DEVICE = "python:mine.py:Buffer,token="
FAILING = f'{sys.executable} -c "import sys; sys.exit(str(sys.argv[1:]))"'


@pytest.fixture(autouse=True)
def buffer(outside_the_checkout):
    Path("mine.py").write_text(BUFFER)


def holders(path):
    """The files that hold the secret, which is always hunter2 and perhaps a letter more."""
    files = [file for file in (Path(path), *Path(path).rglob("*")) if file.is_file()]
    assert files
    return [str(file) for file in files if b"hunter2" in content(file)]


def content(file):
    if file.suffix != ".xlsx":
        return file.read_bytes()
    with zipfile.ZipFile(file) as book:
        return b"".join(map(book.read, book.namelist()))


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("exec:phone --password hunter2 -p {port}", "exec:phone --password ... -p {port}"),
        ("exec:phone --password=hunter2,a=b -v", "exec:phone --password=... -v"),
        ("exec:phone -password 'hunter2 and more' -v", "exec:phone -password ... -v"),
        ("exec:phone '--sip-pass=hunter2 and more' -v", "exec:phone --sip-pass=... -v"),
        ('exec:phone --token="hunter2 \\" more" -v', "exec:phone --token=... -v"),
        ("exec:phone --authToken -hunter2", "exec:phone --authToken ..."),
        ("exec:env API_KEY=hunter2 PGPASSWORD=1 phone", "exec:env API_KEY=... PGPASSWORD=... phone"),
        ("exec:sh -c 'TOKEN=hunter2 phone --pin 1234 -v'", "exec:sh -c 'TOKEN=... phone --pin ... -v'"),
        ("exec:ssh lab \"phone --secret 'a hunter2' -v\"", "exec:ssh lab 'phone --secret ... -v'"),
        ("exec:phone <sip:me@lab>;auth_pass=a;hunter2;regint=0", "exec:phone <sip:me@lab>;auth_pass=...;regint=0"),
        ("exec:phone me:hunter2@lab sip:me:hunter2@lab", "exec:phone me:...@lab sip:me:...@lab"),
        ("exec:phone rtsp://me:a@b:hunter2@lab/x", "exec:phone rtsp://me:...@lab/x"),
        ("exec:phone srt://lab:9?passphrase=hunter2&mode=1", "exec:phone srt://lab:9?passphrase=...&mode=1"),
        ("exec:curl -u me:hunter2 https://hunter2@lab/x?y=hunter2", "exec:curl -u me:... https://...@lab/x?..."),
        ("exec:curl -H 'Authorization: Bearer hunter2' x", "exec:curl -H 'Authorization: ...' x"),
        ("""exec:phone '{"password": "hunter2", "a": 1}'""", """exec:phone '{"password": "...", "a": 1}'"""),
        ("plug-in:phone --password hunter2 -p 1,2", "plug-in:phone --password ... -p 1,2"),
        ("exec:sshpass -p hunter2 ssh -p 22 lab", "exec:sshpass -p ... ssh -p 22 lab"),
        ("python:mine:Buffer,token=a hunter2;b=c,depth_ms=40", "python:mine:Buffer,token=...,depth_ms=40"),
        ("python:mine:Buffer,server=me:hunter2@lab,apiKey=hunter2", "python:mine:Buffer,server=me:...@lab,apiKey=..."),
        ("polqa:polqa --license-key hunter2 {reference}", "polqa:polqa --license-key ... {reference}"),
        (
            "webrtc:whip=https://lab/a?key=hunter2,whep=https://lab/b",
            "webrtc:whip=https://lab/a?...,whep=https://lab/b",
        ),
    ],
)
def test_a_secret_is_masked_and_the_rest_stays(given, shown):
    assert without_secrets(given) == shown == without_secrets(shown)


@pytest.mark.parametrize(
    "spec",
    [
        "exec:phone --passband 300-3400 --bypass echo --keyboard us --high-pass 300 --lowpass=3400 low_pass_hz=7000",
        "exec:ffmpeg  -pass 1 -af 'highpass=f=200' -keyint 250 key-int-max=300 --monkey see --compass north",
        "exec:phone --password-file /run/x --token-bucket-rate 6400 password_env=PHONE --no-password {port}",
        "exec:phone sip:me@lab:5060;outbound=sip:proxy@lab --to=sip:you@lab http://lab:80/a@b -u sip:me@lab",
        "exec:phone --ask-password --port {port} it's",
        "python:mine:Buffer,bypass=echo,passes=300,dtmf_key=5,auth=false,max_tokens=100",
        "sip:me@127.0.0.1:5060",
        "sim:buffer=fixed,depth_ms=60",
    ],
)
def test_innocent_words_stay(spec):
    assert without_secrets(spec) == spec


def test_a_secret_is_found_where_a_quotation_escapes_it_or_cuts_it_short():
    redactor = Redactor()
    redactor.spec(r"python:mine:Buffer,token=hunter2\word")
    assert redactor.quotation(r"It raised KeyError('hunter2\\word').") == "It raised KeyError('...')."
    assert redactor.quotation("usage: " * 30 + "hunter2.") == "usage: " * 30 + "...."


def test_devices_that_differ_in_a_swept_secret_stay_apart_and_resume():
    command = *QUICK, "--device", DEVICE + "{word}", "--sweep", "device.wait=3", "--anonymous", "--out", "out"
    whole = voipbench_json(*command, "--sweep", "word=hunter2a,hunter2b")
    first, second = whole["results"]
    assert [first["device"], second["device"]] == [f"{DEVICE}...#{number},wait=3" for number in (1, 2)]
    assert second["values"]["delay_ms"] - first["values"]["delay_ms"] == pytest.approx(40, abs=0.5)
    assert json.loads(Path("out/run.json").read_text())["swept"][first["device"]] == {"device.wait": "3", "word": "..."}
    shutil.rmtree(max(Path("out/calls").iterdir()))
    assert "differs in a device's secret" in refusal(*command, "--sweep", "word=hunter2b,hunter2a", "--resume")
    assert voipbench_json(*command, "--sweep", "word=hunter2a,hunter2b", "--resume") == whole
    voipbench("history", "add", "out")
    assert len(voipbench_json("history", "trend", "delay_ms")) == 2
    assert holders("out") == holders("voipbench-history.sqlite") == []


@pytest.mark.parametrize(
    "device", [f"{DEVICE}hunter2,fails=true", f"exec:{FAILING} --password hunter2"], ids=["python", "exec"]
)
def test_a_device_that_repeats_its_secret_in_an_error(device):
    done = voipbench(*QUICK, "--device", device, "--out", "out", "--json", status=2)
    assert "turned ... down" in done.stderr or "['--password', '...']" in done.stderr
    assert "hunter2" not in done.stdout and holders("out") == []


@pytest.mark.long
def test_a_scorer_that_repeats_its_secret():
    scorer = f"command:{FAILING} {{reference}} {{degraded}} --token"
    for command in ((*QUICK, "--out", "out"), ("report", "out")):
        secret = "hunter2" if command[0] == "run" else "other-hunter2-word"
        done = voipbench(*command, "--scorer", f"{scorer} {secret}", "--json", status=(0, 1, 3))
        assert "'--token', '...'" in json.loads(done.stdout)["results"][0]["reasons"]["mos"]
        assert holders("out") == []


def test_a_password_that_is_also_a_verdict_changes_none():
    voipbench(*QUICK, "--device", f"{DEVICE}pass", "--out", "out")
    stored = json.loads(Path("out/result.json").read_text())
    assert (stored["verdict"], stored["results"][0]["verdict"]) == ("pass", "pass")


def test_the_set_up_keeps_all_but_its_secrets():
    Path("bench.toml").write_text(
        '[setup]\n"Wi-Fi password" = "hunter2"\nsim_pin = 4711\nadmin = "http://me:hunter2@phone"\n'
        'passband = "wide"\nkeyboard = "none"\nwireless_delay_ms = 30\n[actions.before-call]\ncommand = "false"'
    )
    voipbench(*QUICK, "--bench", "bench.toml", "--out", "out", status=2)
    assert json.loads(Path("out/run.json").read_text())["bench"]["setup"] == {
        "Wi-Fi password": "...",
        "sim_pin": "...",
        "admin": "http://me:...@phone",
        "passband": "wide",
        "keyboard": "none",
        "wireless_delay_ms": 30,
    }
    assert holders("out") == [] and "passband = wide" in Path("out/report.html").read_text(encoding="utf-8")


def test_a_run_that_was_stored_with_its_secrets():
    """An early release stored the device, the scheduler and the set-up as they were given."""
    command = *QUICK, "--out", "out", "--device"
    whole = voipbench_json(*command, f"{DEVICE}hunter2")
    voipbench("history", "add", "out", "--archive", "old.sqlite")
    with sqlite3.connect("old.sqlite") as archive:
        archive.execute("UPDATE figures SET device = ?", [f"{DEVICE}hunter2"])
    archive.close()
    for path in (Path("out/run.json"), Path("out/result.json")):
        path.write_text(path.read_text().replace("token=...", "token=hunter2"))
    shutil.copytree("out", "other")
    manifest = json.loads(Path("other/run.json").read_text())
    manifest["settings"]["scheduler"] = "tls://me:hunter2@127.0.0.1:1"
    manifest["bench"] = {"setup": {"password": "hunter2"}}
    Path("other/run.json").write_text(json.dumps(manifest))

    voipbench("history", "add", "other")
    (point,) = voipbench_json("history", "trend", "delay_ms", "--archive", "old.sqlite")
    assert point["device"] == f"{DEVICE}..."
    assert voipbench_json("report", "other")["results"] == whole["results"]
    assert "hunter2" not in voipbench("compare", "out", "other", "--json").stdout
    assert "differs in a device's secret" in refusal(*command, f"{DEVICE}hunter2b", "--resume")
    assert voipbench_json(*command, f"{DEVICE}hunter2", "--resume") == whole
    assert [holders(path) for path in ("out", "other", "old.sqlite", "voipbench-history.sqlite")] == [[]] * 4
