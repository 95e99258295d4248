"""Each standard's plan runs whole on both of `sim`'s benches, with the codecs that it prescribes and short speech."""

from pathlib import Path

import pytest
import rig
from command_line import voipbench_json

from voipbench.harness.planning.catalogue import select_tests
from voipbench.scenarios.procedures import PROCEDURES

pytestmark = pytest.mark.long

SKIPPED_FOR = "EVS_cod is missing", "the clause is for further study", "there are no answers"
# Where the default `sim` misses a limit, or comes close to it. Most are limits for P.863 on a lossy codec.
# The mask of 8.4.7 expects a rise where AMR-WB falls, so a flat device misses it.
MAY_FAIL = {
    "ts26132": {"7.10.4", "8.4.7", "8.10.4", "9.10.4"},
    "tr26954": set(),
    "es202740": {"8.5.5.3"},
    "p1100": {"12.5.1", "12.5.3"},
    "ts103189": {"QoS_Voice_el_qualification"},
}
# A room may be louder in its lowest bands than this clause lets the device be.
HIDDEN_BY_THE_ROOM = {"perfect": set(), "unkind": {"es202740:7.1.10"}}


def assert_gives_what_it_says(test, results):
    """A limit on any other value is refused, and one on a value that never comes would not be judged."""
    procedure = PROCEDURES[test.procedure]
    declared = procedure.values_for(test.parameters) - procedure.guarded_values
    given = {name for result in results for name in result["values"]}
    if test.id.endswith(".10.5") and results:  # it is for sending only, and keeps a released key with no value
        assert [result["values"]["receive_skew_ppm"] for result in results] == [None] * len(results)
        given.remove("receive_skew_ppm")
    assert given & procedure.limited_values.union(procedure.masked_values) <= declared, test.id
    # These rest on the bench, on a change during the call, on a device whose output is RTP, or on a placed trace.
    elsewhere = ("noise_", "second_", "implementation_", "first_pair", "send_first_pair")
    elsewhere += ("added_jitter_ms", "jitter_passed_percent", "trace_")
    assert not results or not [name for name in declared - given if not name.startswith(elsewhere)], test.id


@pytest.mark.parametrize("bench", HIDDEN_BY_THE_ROOM)
@pytest.mark.parametrize("plan", MAY_FAIL)
def test_every_test_of_a_plan_is_measured_or_says_why_not(plan, bench, monkeypatch):
    rig.codec("amr"), rig.codec("amr-wb")
    monkeypatch.setenv("VOIPBENCH_EVS", str(Path("no-tools").resolve()))
    options = "--device", f"sim:bench={bench}", "--sentences", 4, "--calls", 2
    results = voipbench_json("run", plan, *options, status=(0, 1, 3))["results"]
    assert {result["test"] for result in results if result["verdict"] == "invalid"} <= HIDDEN_BY_THE_ROOM[bench]
    skipped = [result for result in results if result["verdict"] == "skipped"]
    assert [result["reason"] for result in skipped if not result["reason"].startswith(SKIPPED_FOR)] == []
    measured = {result["test"] for result in results if result["values"]}
    left_open = "left-open", "questionnaire"
    assert {test.id for test, _ in select_tests([plan]) if test.procedure not in left_open} - measured == set()
    for test, _ in select_tests([plan]):
        assert_gives_what_it_says(
            test, [result for result in results if result["test"] == test.id and result["values"]]
        )
    assert {result["test"].partition(":")[2] for result in results if result["verdict"] == "fail"} <= MAY_FAIL[plan]
