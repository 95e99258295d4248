"""irtt's output gives each direction's delays and losses."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest
from command_line import voipbench_json
from logs import irtt_json, irtt_text, read

WAYS_MS = ["up", (30, 70), (32, 71), "down", (34, 73), "up", (36, 75), (38, 70)]


@pytest.mark.parametrize("write", [irtt_text, irtt_json])
def test_the_output_has_each_direction(write):
    Path("log").write_text(write([(10 + number % 3, 30 + 4 * (number % 2)) for number in range(148)]), encoding="utf-8")
    found = voipbench_json("profile", "import", "log", "-o", "out.dat")
    assert [found[key] for key in ("probes", "lost_probes", "frames", "loss_percent")] == [148, 0, 148, 0]
    ways = [
        [way[key] for key in ("direction", "packets", "lost", "min_ms", "max_ms")] for way in found["one_way_delays"]
    ]
    assert ways == [["send", 148, 0, 10, 12], ["receive", 148, 0, 30, 34]]
    assert found["mean_ms"] == 32 and "The worse direction, receive, is taken" in found["description"]
    assert voipbench_json("profile", "import", "log", "-o", "out.dat", "--direction", "send")["max_ms"] == 12


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_loss_counts_only_in_its_own_direction(pack):
    content = pack(irtt_json(WAYS_MS).encode())
    assert read(content, "direction=send").delays_ms.tolist() == [-1, 30, 32, 33, 34, -1, 36, 38]
    assert read(content, "direction=receive").delays_ms.tolist() == [70, 70, 71, -1, 73, 74, 75, 70]
    assert read(content, "round_trip=true").delays_ms.tolist() == [-1, 50, 51.5, -1, 53.5, -1, 55.5, 54]


@pytest.mark.parametrize("encoding", ["utf-8", "cp850", "cp1252", "utf-16"])
def test_the_printed_form_does_not_place_losses_and_says_so(encoding):
    profile = read(irtt_text(WAYS_MS).encode(encoding), "direction=receive")
    assert profile.delays_ms.tolist() == [-1, 70, 71, -1, 73, -1, 75, 70]
    assert "3 lost packets, so all count in this one, which by the summary lost 1" in profile.description


def test_the_summary_places_losses_that_are_all_one_way():
    text = irtt_text([(30, 70), "down", (32, 70), "down"])
    assert read(text, "direction=send").delays_ms.tolist() == [30, 31, 32, 32]
    assert read(text, "direction=receive").delays_ms.tolist() == [70, -1, 70, -1]


@pytest.mark.parametrize("write", [irtt_text, irtt_json])
@pytest.mark.parametrize("ahead_ms", [-61_000, 45])
def test_clocks_that_differ_are_set_by_the_fastest_packets(write, ahead_ms):
    profile = read(write([(20, 25), (27, 20), (21, 90)], ahead_ms), "direction=receive")
    assert profile.delays_ms.tolist() == [25, 20, 90]
    assert f"{abs(ahead_ms)}.0 ms {'ahead' if ahead_ms > 0 else 'behind'}" in profile.description


def test_the_drift_of_such_clocks_is_no_delay():
    ways_ms = 20 + np.random.default_rng(0).exponential(3, (600, 2))
    profile = read(irtt_json([tuple(ways) for ways in ways_ms], 500, drift_ppm=80, interval_ms=1000), "direction=send")
    assert profile.delays_ms[::50] == pytest.approx(ways_ms[:, 0], abs=0.5)


def test_with_no_stamps_from_the_server_there_are_only_round_trips():
    text = "seq=0 rtt=40ms ipdv=n/a\nseq=2 rtt=1m0.5s ipdv=n/a\n"
    assert read(text, "interval_ms=20").delays_ms.tolist() == [20, -1, 30250]
    with pytest.raises(ValueError, match="only round trips"):
        read(text, "direction=send")


def test_json_that_was_shortened_says_so():
    document = json.loads(irtt_json(WAYS_MS))
    del document["round_trips"][4:]
    assert "counts 8 sent and 5 received, but it lists 4 and 2" in read(json.dumps(document)).description


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (lambda: irtt_json(WAYS_MS)[:-30], "Invalid JSON.* line 1"),
        (lambda: irtt_json(WAYS_MS).replace("30000000", '"x"'), r"at round_trips\.1\.delay\.send"),
        (lambda: irtt_json(["up", "up"]), "no packet of irtt got a reply"),
        (lambda: '{"irtt": ' + "[" * 100_000, "recursion limit"),
        (lambda: '{"irtt": [' + "0," * 9_000_000, "8 million values"),
        (lambda: gzip.compress(irtt_json(WAYS_MS).encode())[:-20], "damaged or cut short"),
        (lambda: irtt_text(WAYS_MS).replace("rtt=100ms", "rtt=1oo"), 'line 3: "1oo" is not a duration'),
        (lambda: irtt_text(WAYS_MS).replace("8/5", "8/8"), "counts 8 sent and 8 received"),
        (lambda: 2 * irtt_text(WAYS_MS), "line 13: a second run"),
        (lambda: irtt_text(WAYS_MS).replace("seq=7", "seq=999999999"), "5 million probes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faulty_output_is_refused(content, words):
    with pytest.raises(ValueError, match=words):
        read(content())
