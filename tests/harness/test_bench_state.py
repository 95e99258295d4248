"""Each test runs in a whole, recorded state of the bench, whatever ran before it."""

import json
import sys
from pathlib import Path

import pytest
from command_line import refusal, voipbench_json

from voipbench.harness import run

KEYS = {"volume": "{level}", "place": "{position}", "shift": "{z_mm},{y_mm}", "mode": "{name}"}
DELAY = 'procedure = "call-delay"\ncalls = 1\n'


def bench():
    """Its commands write down what they are asked for, and when each call is made."""
    Path("note.py").write_text("import sys\nprint(*sys.argv[1:], file=open('log.txt', 'a'))\n")
    actions = {name: f"{sys.executable} -S note.py {name} {key}" for name, key in (KEYS | {"before-call": "-"}).items()}
    Path("bench.toml").write_text(
        "".join(f"actions.{name}.command = {json.dumps(text)}\n" for name, text in actions.items())
    )
    return "--bench", "bench.toml"


def states_of_calls():
    state, states = {}, []
    for name, value in map(str.split, Path("log.txt").read_text().splitlines()):
        if name == "before-call":
            states.append(dict(state))
        state[name] = value
    return [(each["volume"], each["place"], each["shift"]) for each in states]


def plan(*tests):
    Path("plan.toml").write_text("".join(f'[[test]]\nid = "t{n}"\n{test}\n' for n, test in enumerate(tests, 1)))
    return "plan.toml"


def test_jitter_after_stability_runs_at_rest_and_says_so():
    options = "--codec", "g722", "--profile", "reference", "--sentences", 2, "--calls", 1
    stability, jitter = voipbench_json("run", "ts26132:8.6", "jitter", *bench(), *options)["results"]
    assert states_of_calls() == [("maximum", "surface", "0,0"), *[("nominal", "standard", "0,0")] * 2]
    assert (stability["settings"]["volume"], stability["settings"]["place"]) == ("maximum", "surface")
    assert jitter["settings"] == {"shift": "0, 0", "place": "standard", "volume": "nominal"}


@pytest.mark.long
def test_the_phone_is_put_back_after_the_search_for_its_position():
    search = 'procedure = "ear-position"\npreset = "handset"\nsentences = 1\nparameters.volume_steps = 0'
    found = voipbench_json("run", plan(search, DELAY), *bench(), "--codec", "pcmu", "--sentences", 1, status=(0, 3))
    assert [shift for _, _, shift in states_of_calls()[-2:]] == ["-10,0", "0,0"]
    assert [each["settings"]["shift"] for each in found["results"]] == ["each in turn", "0, 0"]


def test_what_an_action_of_the_users_own_left_behind_is_recorded():
    tests = plan(f'{DELAY}actions = {{ mode.name = "speaker", volume.level = "7" }}', DELAY)
    first, second = (each["settings"] for each in voipbench_json("run", tests, *bench())["results"])
    assert (first["mode"], first["volume"]) == ("speaker", "7")
    assert (second["mode"], second["volume"]) == ("speaker (left by t1)", "nominal")


def test_both_terminals_of_a_pair_have_a_recorded_state():
    found = run("ts103189:QoS_Voice_el_04", calls=1).results[0]
    assert found.settings["enhancement"] == found.settings["other terminal's enhancement"] == "off"


@pytest.mark.parametrize("has_bench", [False, True])
@pytest.mark.parametrize(
    ("action", "words"),
    [
        ('volume.level = "nomnal"', "Choose from nominal"),
        ('volume.levle = "nominal"', "needs level"),
        ('volum.level = "nominal"', 'Did you mean "volume"'),
        ('place.position = "surfce"', "Choose from standard"),
        ('enhancement.processing = "of"', "Choose from on, off"),
        ('echo-path.loss_db = "loud"', "off, a number"),
    ],
)
def test_a_mistyped_action_is_bad_input(action, words, has_bench):
    assert words in refusal("run", plan(f"{DELAY}actions.{action}"), *(bench() if has_bench else ()))
    assert not Path("log.txt").exists()
