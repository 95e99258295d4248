"""A value that the bench hides keeps its bounds in the tables, in the file and in a comparison."""

import re
from pathlib import Path

import pytest
from command_line import voipbench, voipbench_json
from plans import PLAIN, sim

from voipbench.harness import open_run


def echo_run(out, canceller_db):
    """The path alone loses 40 dB at the maximum volume, and the room's noise lies about 65 dB under the speech."""
    device = sim(**PLAIN | {"bench": "unkind", "echo_loss_db": 49, "canceller_db": canceller_db})
    return voipbench("run", "p1100:11.11.1.headset", "--device", device, "--codec", "l16:128", "--out", out).stdout


@pytest.mark.long
def test_an_echo_under_the_rooms_noise_is_shown_stored_and_compared_by_its_bound():
    echo_run("heard", 12)
    table = echo_run("hidden", 60)
    found = open_run("hidden").results[0]
    least, most = found.bounds["echo_loss_db"]
    assert found.values["echo_loss_db"] is None and 55 < least < 100 and most is None and found.verdict == "pass"
    assert f"≥ {least:.2f} dB" in table and f"≥ {least:.2f} dB" in Path("hidden/report.html").read_text()
    assert not re.search("regression|unclear", str(voipbench_json("compare", "heard", "hidden")["changes"]))


def test_a_given_limit_on_a_rating_holds_at_the_nominal_volume_alone():
    def verdicts(limit, status):
        options = "--codec", "l16", "--sentences", 2, "--limit", limit
        return [
            each["verdict"] for each in voipbench_json("run", "ts26132:8.2.2.2", *options, status=status)["results"]
        ]

    assert verdicts("rlr_db>=-1", 0) == ["pass"] * 3
    assert verdicts("rlr_db>=4", 1) == ["fail", "pass", "pass"]
