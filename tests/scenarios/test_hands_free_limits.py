"""Every limit of ES 202 740 and P.1100 passes a good `sim` and fails a faulty one.

Many clauses share a procedure, its values and the faults that they must catch. Without `--all`, such a fault and the
good device run once, and a test in noise plays one noise. `test_limits.py` judges every bound by itself.
"""

import re
import shlex
import sys
from pathlib import Path

import pytest
import rig
from plans import results

from voipbench.harness.devices.sim import SimParameters
from voipbench.harness.planning import catalogue
from voipbench.harness.planning.catalogue import built_in_tests
from voipbench.scenarios.procedures import PROCEDURES


def both_ways(name, change_db=9):
    return [{name: (change_db,)}, {name: (-change_db,)}]


def printing(text, *files):
    return shlex.join([sys.executable, "-c", f"print({text!r})", *files])


def in_noise(scores):
    return {"sentences": 2, "options": {"noise_scorer": printing(scores, "{clean}", "{unprocessed}", "{processed}")}}


DAMAGE = "import sys, soundfile as s; a, b = (s.read(f)[0] for f in sys.argv[1:]); print(1 + 99 * (a - b).std())"
ECHO = {"canceller_db": 0, "suppressor_db": 0, "echo_loss_db": -15, "comfort_noise_db": "none"}
HUM, SLOW = {"hum_db": -40, "hum_hz": 1000}, {"convergence_s": 30, "echo_loss_db": -5}
COMFORT = [{"suppressor_db": 15, "comfort_noise_db": level_db} for level_db in (-15, 6)]
LOSSY, FLAKY = {"link_loss_percent": 50, "send_noise_db": -10, "receive_noise_db": -10}, {"link_loss_percent": 1.5}
MICROPHONE = [{"microphone_mv_per_pa": 150}, {"microphone_mv_per_pa": 600}]
RANGE = [{"receive_gain_db": (-18,), "min_volume_db": 0, "max_volume_db": 3}, {"receive_gain_db": (9,)}]
LIKES_DAMAGE = shlex.join([sys.executable, "-c", DAMAGE, "{reference}", "{degraded}"])
AT_S1 = {"codec": "pcmu", "options": {"scorer": f"command:{LIKES_DAMAGE}"}}

# A value in a tuple is added to the preset's.
FAULTS = {
    "es202740": {
        "7.1.1": [{"send_low_hz": 700}],
        "7.1.2": both_ways("send_gain_db"),
        "7.1.3": [{"send_distortion_percent": 5}],
        "7.1.4 7.1.9": [{"alias_loss_db": 20}],
        "7.1.5 7.1.10": [HUM],
        "7.1.6": [{"receive_high_hz": 1200}],
        "7.1.7": RANGE,
        "7.1.8": [{"receive_distortion_percent": 15}],
        "7.1.11 7.1.12 8.5.6.2": [ECHO],
        "7.2.1": [{"send_delay_ms": 62}],
        "7.2.2 8.5.7.1": [{"output_delay_ms": 15}],
        "8.5.5.1": [{"send_idle_loss_db": 20, "activation_db": -12, "build_up_ms": 20}],
        "8.5.5.3": COMFORT,
        "8.5.5.4": [in_noise("2 2 2")],
        "8.5.5.5": [{"suppressor_db": 15, "comfort_noise_db": "none"}],
        "8.5.6.1": [SLOW],
        "8.5.7.4": [{"memory_s": 60, "depth_ms": 0, "receive_noise_db": -20}],
    },
    "p1100": {
        "8.2.3 8.2.4": [{"send_noise_db": -5}, AT_S1],
        "10.1.1 10.2.1": MICROPHONE,
        "10.1.2 10.2.3": [{"microphone_low_hz": 1500}],
        "10.1.3": [{"front_to_back_db": 9}],
        "10.1.4": [{"microphone_distortion_percent": 1.2}],
        "10.1.5 10.2.2": [{"microphone_clip_dbpa": -5}],
        "10.1.6 10.2.4": [{"microphone_noise_dbv": -60, "microphone_hum_dbv": -60, "hum_hz": 1000}],
        "10.2.5": [{"directivity_db": 2}],
        "11.2.1 12.1.1": [{"output_delay_ms": 150}],
        "11.3.2 12.2.2": both_ways("send_gain_db"),
        "11.3.3": RANGE,
        "11.3.4 11.3.5 12.2.4 12.2.5": [{"compression": 0.2}],
        "11.4.1 12.3.1": [{"send_low_hz": 1500}],
        "11.4.2 12.3.2": [{"receive_low_hz": 1500}],
        "11.5.1 11.5.2 12.5.1 12.5.3": [LOSSY],
        "11.6.1 11.6.2 12.5.2 12.5.4": [FLAKY],
        "11.7.1 11.7.2": [HUM],
        "11.8.1 11.8.2": [{"alias_loss_db": 30}],
        "11.9": [{"send_distortion_percent": 4}],
        "11.10": [{"receive_distortion_percent": 4}],
        "11.11.1 11.11.3 11.11.4 11.11.5": [ECHO],
        "11.11.2": [SLOW],
        "11.11.6 11.11.7": [{"tracking_db": 0}],
        "11.11.8.1": [{"send_idle_loss_db": 20, "activation_db": -12, "build_up_ms": 60}],
        "11.11.8.2": [{"receive_idle_loss_db": 20, "activation_db": -12, "build_up_ms": 60}],
        "11.11.8.3": [{"suppressor_db": 25, "build_up_ms": 60}],
        "11.11.8.4": [{"receive_suppressor_db": 20, "build_up_ms": 60}],
        "11.13.3": [in_noise("2 2 2")],
        "11.13.4": [{"comfort_noise_db": "none"}],
        "11.13.5": [{"noise_reduction_db": 14}],
        "11.13.6": COMFORT,
        "12.2.3": both_ways("receive_gain_db"),
        "12.4": [{"stops_enhancing": False}],
        "12.5.5": [{"stops_enhancing": False}, {"echo_loss_db": 10}],
    },
}
BINAURAL = {"second_ear_db": 0, "receive_gain_db": (-6,)}
BINAURAL_FAULTS = {
    "11.3.3": [BINAURAL | {"receive_gain_db": (change_db,)} for change_db in (3, -15)],
    "11.4.2": [BINAURAL | {"receive_low_hz": 1500}],
}
# Where the preset itself misses a limit, or has no value for it.
GOOD = {
    "es202740:8.5.5.3": {"suppressor_db": 2, "echo_loss_db": 60},
    "es202740:8.5.5.5": {"suppressor_db": 2, "echo_loss_db": 60},
    "es202740:8.5.5.4": in_noise("4.7 4.7 4.7"),
    "p1100:11.13.3": in_noise("4.7 4.7 4.7"),
    "es202740:8.5.7.4": {"codec": "g722", "depth_ms": 60, "sentences": 1},
    "p1100:8.2.3": {"codec": "pcmu"},
    "p1100:8.2.4": {"codec": "pcmu"},
    "p1100:11.3.3": {"max_volume_db": 16},
    "p1100:11.2.1": {"options": {"bench": "bench.toml"}},
}


def clause_of(test):
    return re.match(r"\w+:[\d.]*\d", test.id)[0]


def distinct_tests():
    """Of the kinds of terminal that share all of a clause's limits, the first stands for the rest."""
    tests = [test for test in built_in_tests() if test.id.partition(":")[0] in FAULTS and test.limit]
    return [*{(clause_of(test), test.limit): test for test in reversed(tests)}.values()][::-1]


def bounds(test):
    """Each with the conditions that it is for."""
    for limit in test.limit:
        if limit.is_mask:
            yield PROCEDURES[test.procedure].masked_values[limit.value], "minimum", 0, limit.conditions
        for side, bound in (("minimum", limit.min), ("maximum", limit.max)):
            if bound is not None:
                yield limit.value, side, bound, limit.conditions


def has_binaural_limits(test):
    return any(limit.binaural for limit in test.limit)


def faults_of(test):
    plan, clause = clause_of(test).split(":")
    (faults,) = (faults for clauses, faults in FAULTS[plan].items() if clause in clauses.split())
    return faults + BINAURAL_FAULTS[clause] if has_binaural_limits(test) else faults


def good_device_of(test):
    return GOOD.get(clause_of(test), {})


def firsts_of_their_kind(devices_of):
    """The tests before which none judges the same values of their procedure, with the same changes to `sim`."""
    firsts = {}
    for test in distinct_tests():
        firsts.setdefault(
            (test.procedure, frozenset(limit.value for limit in test.limit), repr(devices_of(test))), test
        )
    return [*firsts.values()]


def once_for_each_procedure(devices_of):
    """The others are long."""
    firsts = firsts_of_their_kind(devices_of)
    return [test if test in firsts else rig.long(test) for test in distinct_tests()]


def play_one_noise(test, monkeypatch):
    noises = test.parameters.get("noises")
    if noises and not any(limit.conditions for limit in test.limit):
        shorter = test.model_copy(update={"parameters": test.parameters | {"noises": noises[-1:]}})
        monkeypatch.setattr(catalogue, "built_in_tests", lambda: [shorter])


@pytest.fixture
def checks_of(test, request, monkeypatch):
    """Runs the test on a `sim` with some changes, and gives each check with its result."""
    Path("bench.toml").write_text("[setup]\nwireless_delay_ms = 10")
    if not request.config.getoption("--all"):
        play_one_noise(test, monkeypatch)
    preset = SimParameters(preset=test.preset or test.terminals[0])

    def run(changes):
        given = {"codec": "l16" if test.band == "wideband" else "l16:128"} | good_device_of(test) | changes
        given = {
            name: getattr(preset, name) + value[0] if isinstance(value, tuple) else value
            for name, value in given.items()
        }
        found = results(test.id, **given | {"options": {"calls": 1} | given.get("options", {})})
        return [(result, check) for result in found for check in result.checks]

    return run


def as_required(check):
    """Which limits are advice is held in tests/fixtures/limits.txt."""
    return {"met": "pass", "missed": "fail"}.get(check.verdict) if check.force == "advice" else check.verdict


def is_beyond(result, check, side):
    """A value that noise hides is beyond a bound if all that it can be is."""
    least, most = result.bounds[check.name] if check.value is None else (check.value, check.value)
    if side == "minimum":
        return most is not None and most < check.minimum
    return least is not None and least > check.maximum


def assert_each_bound_gives(verdict, test, checks):
    for name, side, bound, conditions in bounds(test):
        assert any(
            (check.name, as_required(check), getattr(check, side)) == (name, verdict, bound)
            and is_beyond(result, check, side) == (verdict == "fail")
            and result.condition in (conditions or [result.condition])
            for result, check in checks
        ), f"no {verdict} on the {side} of {name}: {[(check.name, check.value, check.reason) for _, check in checks]}"


@pytest.mark.parametrize("test", once_for_each_procedure(good_device_of), ids=lambda test: test.id)
def test_each_bound_passes_a_good_device(test, checks_of):
    checks = checks_of({}) + (checks_of(BINAURAL) if has_binaural_limits(test) else [])
    assert {as_required(check) for _, check in checks} == {"pass"}
    assert_each_bound_gives("pass", test, checks)


@pytest.mark.parametrize("test", once_for_each_procedure(faults_of), ids=lambda test: test.id)
def test_each_bound_fails_a_fault(test, checks_of):
    assert_each_bound_gives("fail", test, [check for fault in faults_of(test) for check in checks_of(fault)])


@pytest.mark.long
@pytest.mark.parametrize("test", firsts_of_their_kind(faults_of), ids=lambda test: test.id)
def test_no_fault_passes_on_the_unkind_bench(test, checks_of, monkeypatch):
    """The bench may hide a value, but each fault must still be stopped, and each bound must stop one."""
    play_one_noise(test, monkeypatch)
    stopping = []
    for fault in faults_of(test):
        checks = [check for _, check in checks_of(fault | {"bench": "unkind"}) if as_required(check) != "pass"]
        assert checks, fault
        stopping += checks
    for name, side, bound, _ in bounds(test):
        assert any((check.name, getattr(check, side)) == (name, bound) for check in stopping), (name, side)
