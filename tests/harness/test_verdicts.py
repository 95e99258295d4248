"""No limit is dropped, and no empty run or damaged folder ends in status 0."""

import json
import shutil
from pathlib import Path
from xml.etree import ElementTree

import faulty_buffers
import pytest
import rig
from command_line import refusal, voipbench, voipbench_json

from voipbench.harness import run
from voipbench.harness.pytest_plugin import Runner

QUICK = "--sentences", 2, "--calls", 1, "--codec", "pcmu", "--jobs", 1
BUFFER = f"python:{faulty_buffers.__file__}:Sound"
LOSS = "constant:loss_percent=1"
RELEASED = Path(__file__).parents[1] / "fixtures" / "release-2" / "run"
NOISE = 'procedure = "idle-noise"\nparameters.direction = "send"\n'


def plan(limit, test=f'procedure = "jitter"\nconditions = ["{LOSS}"]\n', name="mine"):
    Path("plan.toml").write_text(f'[[test]]\nid = "{name}"\n{test}limit = [{{ {limit} }}]\n')
    return "plan.toml"


def not_judged(folder):
    cases = ElementTree.parse(f"{folder}/junit.xml").iterfind("*/testcase[skipped]")
    return {case.get("name"): case.find("skipped").get("message") for case in cases}


def edit_json(path, change):
    document = json.loads(Path(path).read_text())
    change(document)
    Path(path).write_text(json.dumps(document))


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made") / "run"
    run("jitter", "skew", out=folder, profile=LOSS, codec="pcmu", sentences=2, calls=2, jobs=1)
    return folder


@pytest.fixture
def stored(made):
    return Path(shutil.copytree(made, "run"))


def test_a_run_that_measured_nothing_ends_in_status_3_and_names_the_remedy(tmp_path):
    found = voipbench_json("run", "ts26132:8.3.1", "--device", BUFFER, "--out", "out", status=3)
    reason = found["results"][0]["reason"]
    assert "microphone" in reason and "bench file" in reason and "access point" not in reason
    assert ElementTree.parse("out/junit.xml").find("*/testcase/error") is not None
    with pytest.raises(pytest.fail.Exception, match=r"Nothing was measured.*microphone"):
        Runner(tmp_path, "empty", []).run("ts26132:8.3.1", device=BUFFER)


def test_a_run_that_measured_something_ends_in_status_0_and_says_what_was_judged():
    done = voipbench("run", "jitter", "round-trip", "--device", BUFFER, "--profile", LOSS, *QUICK, "--out", "out")
    words = f"Judged: jitter reference. Only measured: jitter {LOSS}. Skipped: round-trip reference."
    assert done.stdout.splitlines()[-1].startswith(f"Pass. {words} Limits: 1 passed, 2 not judged.")
    assert "--profile replaced them: dly_profile_20msDRX" in done.stdout
    assert words in Path("out/report.html").read_text().partition("<table")[0]
    assert any("total_delay_ms" in name and "70.0 ms for sending" in why for name, why in not_judged("out").items())


def test_a_limit_needs_no_plan(stored):
    device = "--device", "sim:buffer=fixed,depth_ms=60", "--profile", LOSS
    found = voipbench_json(
        "run", *device, *QUICK, "--limit", "delay_ms<=59", "--limit", " mos >= 2", "--out", "out", status=1
    )
    for each in found["results"]:
        given = [(check["name"], check["verdict"]) for check in each["checks"] if check["source"] == "--limit"]
        assert given == [("delay_ms", "fail"), ("mos", "pass")]
    voipbench("report", "out", status=1)
    voipbench("report", "out", "--limit", "delay_ms<=61")
    assert run(limit="mos>=4.6", profile="reference", sentences=2, calls=1).verdict == "fail"


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        *((text, "write NAME<=NUMBER") for text in ("delay_ms<150", "delay_ms", "delay_ms<=nan", "delay_ms<=1,5", "")),
        ("delay<=150", 'Did you mean "delay_ms"'),
        ("skew_ppm<=50", "none of these tests gives"),
        ("sentence_delays_ms<=50", "none of these tests gives"),
    ],
)
def test_a_given_limit_that_cannot_be_judged_is_bad_input(limit, words):
    assert words in refusal("run", "--limit", limit)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (['value = "delay_ms", max = 1, codecs = ["g.722"]'], 'Did you mean "g722"'),
        (['value = "delay_ms", max = 1, codecs = ["amr-wb:12.65"]'], "bare name"),
        (['value = "noise_dbpa", max = -60', NOISE], "never gives"),
        (['value = "noise_dbm0", max = -60, conditions = ["referense"]', NOISE], 'Did you mean "reference"'),
        (['value = "total_delay_ms", max = 1', 'procedure = "call-delay"\n'], "never gives"),
    ],
)
def test_a_plans_limit_that_cannot_be_judged_is_bad_input(arguments, words):
    assert words in refusal("run", plan(*arguments), *QUICK)


def test_a_plans_limits_are_checked_against_a_stored_run(stored):
    def limited(more):
        return "report", stored, "--plan", plan(f'value = "delay_ms", max = 1, {more}', name="jitter")

    voipbench(*limited(f'conditions = ["{LOSS}"]'), status=1)
    assert f'Did you mean "{LOSS}"' in refusal(*limited('conditions = ["constant:los_percent=1"]'))
    assert "bare name" in refusal(*limited('codecs = ["g.711"]'))
    Path("plan.toml").write_text(
        '[[test]]\nid = "skew"\nprocedure = "skew"\n[[test]]\nid = "jiter"\nprocedure = "jitter"\n'
        'limit = [{ value = "delay_ms", max = 1 }]\n'
    )
    last = voipbench_json("report", stored, "--plan", "plan.toml")["results"][-1]
    assert (last["test"], last["verdict"], last["checks"][0]["verdict"]) == ("jiter", "skipped", "skipped")


def test_such_limits_in_a_released_run_are_listed_as_not_judged():
    def mistype(manifest):
        wifi, noise = (cell["test"]["limit"] for cell in manifest["cells"][:2])
        wifi += [wifi[0] | {"codecs": ["g.722"]}, wifi[0] | {"conditions": ["wfi"]}]
        noise += [noise[0] | {"value": "noise_dbpa"}]

    shutil.copytree(RELEASED, "run")
    edit_json("run/run.json", mistype)
    voipbench("report", "run")
    reasons = " ".join(not_judged("run").values())
    assert all(words in reasons for words in ('"g.722"', "a limit names this condition", "measures the noise in dBm0"))


def test_a_released_run_of_a_built_in_test_has_its_advice_put_right():
    def as_released(manifest):
        del manifest["has_advice"], manifest["cells"][0]["test"]["limit"][0]["advice"]

    voipbench("run", "es202740:7.1.9", "--device", "sim:alias_loss_db=30", "--out", "out")
    edit_json("out/run.json", as_released)
    assert voipbench_json("report", "out")["results"][0]["checks"][0]["verdict"] == "missed"


def test_a_released_run_whose_mask_of_convergence_outlasts_its_curve_keeps_its_verdicts():
    def as_released(manifest):
        for cell in manifest["cells"]:
            cell["test"]["limit"][0]["lower"] = [[0, 6], [0.2, 6], [1.2, 40], [6, 40]]

    voipbench("run", "p1100:11.11.4.car", *QUICK, "--out", "out")
    edit_json("out/run.json", as_released)
    assert {result["verdict"] for result in voipbench_json("report", "out")["results"]} == {"pass"}


def test_a_requirement_that_needs_the_wireless_delay_is_listed_without_it():
    voipbench("run", "p1100:11.2.1.car", *QUICK, "--out", "out")
    ((name, reason),) = not_judged("out").items()
    assert "implementation_delay_ms at most 70" in name and "wireless_delay_ms" in reason


def test_the_maximum_volume_is_not_judged_on_a_bench_that_cannot_set_it():
    tone = 'procedure = "harmonics"\nparameters = { direction = "receive", also_at_maximum = true }\n'
    limit = 'value = "harmonic_percent", max = 5'
    found = voipbench_json("run", plan(limit, tone), *QUICK, "--out", "out")["results"]
    assert [(each["condition"], each["verdict"]) for each in found] == [
        ("reference", "pass"),
        ("maximum-volume", "skipped"),
    ]
    assert "[actions.volume]" in " ".join(not_judged("out").values())
    loud = 'procedure = "harmonics"\nparameters.direction = "receive"\nactions.volume.level = "maximum"\n'
    devices = "sim", "sim:preset=electrical", "sim:receive_distortion_percent=20"
    outcome = run(plan(limit, loud), device=devices, codec="pcmu", jobs=1)
    assert [each.checks[0].verdict for each in outcome.results] == ["skipped", "pass", "fail"]


@pytest.mark.parametrize("is_released", [False, True])
@pytest.mark.parametrize(
    "lost",
    [
        "01-*/002-*",
        "01-*/004-*",
        "02-*/002-*",
        *map(rig.long, ("01-*/001-*", "01-*/003-*", "02-*", "02-*/finished.json")),
    ],
)
def test_a_folder_that_lacks_a_call_is_named_as_damaged(stored, lost, is_released):
    for mark in stored.glob("calls/*/finished.json") if is_released else ():
        edit_json(mark, lambda document: document.pop("calls"))
    (path,) = stored.glob(f"calls/{lost}")
    shutil.rmtree(path) if path.is_dir() else path.unlink()
    found = voipbench_json("report", stored, status=3)["results"]
    hurt = [each for each in found if each["test"] == ("jitter" if lost.startswith("01") else "skew")]
    assert hurt and all(each["verdict"] == "invalid" for each in hurt)
    assert all("damaged" in each["reason"] or "unfinished" in each["reason"] for each in hurt)
    assert "pass" in {each["verdict"] for each in found if each not in hurt}


def test_a_lost_call_is_made_again_on_resuming(stored):
    before = json.loads((stored / "result.json").read_text())
    shutil.rmtree(*stored.glob("calls/01-*/002-*"))
    assert voipbench_json("run", "--resume", "--out", stored) == before


@pytest.mark.parametrize("name", ["packets.csv", "device_out.flac"])
def test_a_file_that_is_cut_short_is_named_as_damaged(stored, name):
    (path,) = stored.glob(f"calls/01-*/002-*/{name}")
    half = path.read_bytes()[: path.stat().st_size // 2]
    path.write_bytes(half.rpartition(b"\n")[0])
    assert "damaged" in refusal("report", stored)
