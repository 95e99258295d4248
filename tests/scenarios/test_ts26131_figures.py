"""The plan holds each device to TS 26.131's figures and to no others.

What is expected here was written from the standard's text, clause by clause, and not from the plan.
"""

import re
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from voipbench.analysis import quality_score
from voipbench.harness.planning.catalogue import built_in_tests
from voipbench.rtp import get_codec
from voipbench.rtp.codecs.evs import Evs
from voipbench.scenarios.bench import Interface
from voipbench.scenarios.judging import judge
from voipbench.scenarios.limit_scope import why_for_another_call, why_for_another_device
from voipbench.scenarios.procedure import Context, Scorer
from voipbench.scenarios.procedures import PROCEDURES
from voipbench.scenarios.results import Result

TESTS = {test.id: test for test in built_in_tests()}
BANDS = {5: "narrowband", 6: "wideband", 7: "super-wideband", 8: "fullband"}
DEVICES = {
    **{kind: Interface("acoustic", terminal=kind) for kind in ("handset", "headset", "desktop", "handsfree")},
    "binaural": Interface("acoustic", terminal="headset", is_binaural=True),
    "analogue": Interface("electrical"),
    "digital": Interface("digital", terminal="electrical"),
}
EAR, HANDS_FREE, ELECTRICAL = "handset headset binaural", "desktop handsfree", "analogue digital"
HEADSETS = "headset binaural"
NOMINAL, MAXIMUM, MINIMUM = "reference", "maximum-volume", "minimum-volume"
PROFILES = ["reference", *(f"dly_profile_{each}pct_BLER_e2e" for each in ("20msDRX_10", "40msDRX_10", "40msDRX_22"))]


def read_tables():
    """By the band's clause, the subclause under it and the table's number: two tables share some numbers."""
    tables = {}
    for line in (Path(__file__).parents[1] / "fixtures" / "ts26131_tables.txt").read_text().splitlines()[3:]:
        clause, number, rows = re.fullmatch(r"(\S+) (\w+): (.*)", line).groups()
        cells = [[np.nan if cell == "." else float(cell) for cell in row.split()] for row in rows.split("; ")]
        tables[*map(int, clause.split(".")[:2]), number] = np.array(cells)
    return tables


TABLES = read_tables()


def context_of(band, interface, codec=None):
    scorer = Scorer("builtin", "1", quality_score)
    return Context(codec or get_codec("g722"), frozenset(), scorer, 1, interface, band=BANDS[band])


def in_force(band, clause, device, condition):
    """TS 26.131's limits in that clause of TS 26.132, whose number for the band is 2 higher."""
    context = context_of(band, DEVICES[device])
    return [
        limit
        for limit in TESTS[f"ts26132:{band + 2}.{clause}"].limits_for(condition)
        if limit.source.startswith("TS 26.131")
        and not (why_for_another_device(limit, context.interface) or why_for_another_call(limit, context))
    ]


def cases(band, is_wanted):
    """Each clause of the band with each device that it is for."""
    for id_, test in TESTS.items():
        if id_.startswith(f"ts26132:{band + 2}.") and is_wanted(test):
            for device, interface in DEVICES.items():
                if interface.terminal_kind in (test.terminals or [interface.terminal_kind]):
                    yield id_.partition(".")[2], device


def around(middle, tolerance):
    return f">={middle - tolerance} <={middle + tolerance}"


def loudness(band):
    """Each row is TS 26.132's clause, the devices, the condition, the value, the force, bounds and the subclause."""
    return [
        ("2.2.1", "handset", NOMINAL, "slr_db", "shall", around(8, 3), "2.2"),
        ("2.2.2", "handset", NOMINAL, "rlr_db", "shall", around(2, 3), "2.2"),
        ("2.2.2", "handset", MAXIMUM, "rlr_db", "shall", ">=-13" if band == 5 else ">=-13 <=-3", "2.2"),
        ("2.2.2", "handset", MINIMUM, "rlr_db", "shall", "<=24", "2.2"),
        ("2.2.2", "handset", MINIMUM, "rlr_db", "should", "<=18", "2.2"),
        ("2.2.3", "handset", NOMINAL, "rlr_db", "shall", ">=-13", "2.2a"),
        ("2.3.1", "desktop", NOMINAL, "slr_db", "shall", around(13, 4), "2.3"),
        ("2.3.2", "desktop", NOMINAL, "rlr_db", "shall", around(5, 4), "2.3"),
        ("2.3.2", "desktop", MAXIMUM, "volume_boost_db", "should", ">=15", "2.3"),
        ("2.3.2", "desktop", MAXIMUM, "rlr_db", "should", "<=1", "2.3"),
        ("2.4.1", "handsfree", NOMINAL, "slr_db", "shall", around(13, 4), "2.4"),
        ("2.4.2", "handsfree", NOMINAL, "rlr_db", "shall", f">={9 - 7} <={9 + 9}", "2.4"),
        ("2.4.2", "handsfree", MAXIMUM, "rlr_db", "shall", "" if band == 5 else "<=12", "2.4"),
        ("2.4.2", "handsfree", MAXIMUM, "rlr_db", "should", "<=2", "2.4"),
        ("2.4.2", "handsfree", MINIMUM, "volume_range_db", "should", ">=15", "2.4"),
        ("2.5.1", HEADSETS, NOMINAL, "slr_db", "shall", around(8, 3), "2.5"),
        ("2.5.2", "headset", NOMINAL, "rlr_db", "shall", around(2, 3), "2.5"),
        ("2.5.2", "headset", MAXIMUM, "rlr_db", "shall", ">=-13", "2.5"),
        ("2.5.2", "headset", MINIMUM, "rlr_db", "shall", "<=18", "2.5"),
        *(
            ("2.5.2", "binaural", condition, earphone, "shall", bounds, "2.5")
            for earphone in ("rlr_db", "second_rlr_db")
            for condition, bounds in ((NOMINAL, around(8, 3)), (MAXIMUM, ">=-13"), (MINIMUM, "<=24"))
        ),
        ("2.5.3", HEADSETS, NOMINAL, "rlr_db", "shall", ">=-13", "2.5a"),
        ("2.5.3", "binaural", NOMINAL, "second_rlr_db", "shall", ">=-13", "2.5a"),
        ("2.6.1", ELECTRICAL, NOMINAL, "sjlr_db", "shall", around(0, 3), "2.6"),
        ("2.6.2", ELECTRICAL, NOMINAL, "rjlr_db", "shall", around(0, 3), "2.6"),
        ("2.6.2", "analogue", MAXIMUM, "rjlr_db", "shall", ">=-15", "2.6.1"),
        ("2.6.2", "analogue", MINIMUM, "rjlr_db", "shall", "<=16", "2.6.1"),
    ]


def noise(band):
    at_an_ear, on_a_wire = ("shall" if band >= first else "should" for first in (6, 7))
    return [
        ("3.1", EAR, NOMINAL, "noise_dbm0", "shall", "<=-64", "3.1"),
        ("3.1", EAR, NOMINAL, "noise_peak_dbm0", "should", "<=-74", "3.1"),
        ("3.2", EAR, NOMINAL, "noise_dbpa", "shall", "<=-57", "3.2"),
        ("3.2", EAR, MAXIMUM, "noise_dbpa", "shall", "<=-54", "3.2"),
        ("3.2", EAR, NOMINAL, "noise_peak_dbpa", at_an_ear, "<=-60", "3.2"),
        ("3.2", EAR, NOMINAL, "noise_peak_dbpa", "should", "<=-64", "3.2"),
        ("3.3", ELECTRICAL, NOMINAL, "noise_dbm0", "shall", "<=-64", "3.3"),
        ("3.3", ELECTRICAL, NOMINAL, "noise_peak_dbm0", "should", "<=-74", "3.3"),
        ("3.4", "analogue", NOMINAL, "noise_dbv", "shall", "<=-87", "3.4"),
        ("3.4", "digital", NOMINAL, "noise_dbm0", "shall", "<=-64", "3.4"),
        ("3.4", "analogue", MAXIMUM, "noise_dbv", "shall", "<=-84", "3.4"),
        ("3.4", "analogue", NOMINAL, "noise_peak_dbv", on_a_wire, "<=-90", "3.4"),
        ("3.4", "digital", NOMINAL, "noise_peak_dbm0", on_a_wire, "<=-67", "3.4"),
        ("3.4", "analogue", NOMINAL, "noise_peak_dbv", "should", "<=-94", "3.4"),
        ("3.4", "digital", NOMINAL, "noise_peak_dbm0", "should", "<=-71", "3.4"),
    ]


def sidetone_and_echo(band):
    """The echo tests at an ear or a loudspeaker begin at maximum volume. "Any setting" is both that are measured."""
    from_wideband = "should" if band == 5 else "shall"
    rows = [
        ("5.4", f"{EAR} analogue", NOMINAL, "sidetone_delay_ms", from_wideband, "<=5", "5.2"),
        ("6", "handset", NOMINAL, "stability_loss_db", "should", ">=6", "6"),
    ]
    for clause, devices in (("5.1", "handset"), ("5.2", HEADSETS), ("5.3a", "analogue")):
        rows += [
            (clause, devices, NOMINAL, "stmr_db", "shall", ">=15", "5.1"),
            (clause, devices, NOMINAL, "stmr_db", "should", "<=23", "5.1"),
            (clause, devices, MAXIMUM, "stmr_db", "shall", ">=10", "5.1"),
        ]
    for clause, devices, subclause, at_any_volume, at_nominal in (
        ("7.2", "desktop", "7.2", 40, {"shall": 46, "should": 55}),
        ("7.2", "handsfree", "7.3", 40, {"shall": 46, "should": 55}),
        ("7.3", "handset", "7.4", 46, {"should": 55}),
        ("7.4", HEADSETS, "7.5", 46, {from_wideband: 55}),
        ("7.5", ELECTRICAL, "7.6", 46, {from_wideband: 55}),
    ):
        nominal, maximum = (NOMINAL, MAXIMUM) if clause == "7.5" else ("nominal-volume", "reference")
        at_maximum = {"shall": at_any_volume} | ({"should": 55} if devices == "handset" and band > 5 else {})
        for condition, losses in ((nominal, {"shall": at_any_volume} | at_nominal), (maximum, at_maximum)):
            rows += [
                (clause, devices, condition, "echo_loss_db", force, f">={least}", subclause)
                for force, least in losses.items()
            ]
    return rows


def ambient_and_clock(band):
    in_noise, clock = ("11", "14") if band == 5 else ("10", "13")
    usual = {"shall": (3.0, 2.3), "should": (3.5, 3.0)}
    rows = [("10.5", " ".join(DEVICES), NOMINAL, "skew_ppm", "should", around(0, 50), clock)]
    for clause, devices, subclause, scores in (
        ("12.1", "handset", 2, usual if band < 7 else {"shall": (3.7, 2.7), "should": (3.9, 3.3)}),
        ("12.2", "handsfree", 3, {"should": (3.3, 2.2) if band == 5 else (3.4, 2.3)}),
        ("12.3", ELECTRICAL, 4, usual),
    ):
        for force, pair in scores.items():
            for name, least in zip(("s_mos", "n_mos"), pair, strict=True):
                rows.append((clause, devices, "mean", name, force, f">={least:g}", f"{in_noise}.{subclause}"))
    return rows


def conditions_of(band, clause):
    test = TESTS[f"ts26132:{band + 2}.{clause}"]
    return PROCEDURES[test.procedure].conditions_for(test.parameters)


@pytest.mark.parametrize("band", BANDS)
def test_the_bounds_are_those_of_the_text(band):
    rows = loudness(band) + noise(band) + sidetone_and_echo(band) + ambient_and_clock(band)
    expected = {
        (clause, device, *rest, f"TS 26.131 {band}.{subclause}")
        for clause, devices, *rest, subclause in rows
        for device in devices.split()
        if rest[-1]
    }
    found = set()
    for clause, device in cases(band, lambda test: test.procedure not in ("jitter", "round-trip")):
        for condition in conditions_of(band, clause):
            for limit in (limit for limit in in_force(band, clause, device, condition) if not limit.is_mask):
                sides = ((">=", limit.min), ("<=", limit.max))
                bounds = " ".join(f"{sign}{bound:g}" for sign, bound in sides if bound is not None)
                assert limit.standing == "read"
                found.add((clause, device, condition, limit.value, force_of(limit), bounds, limit.source))
    assert sorted(expected - found) == [], "the plan lacks these"
    assert sorted(found - expected) == [], "the standard lacks these"


def force_of(limit):
    return "should" if limit.advice else "shall"


# For each clause and its devices, the tables in narrowband, in wideband and above. "/3" marks one for the second curve,
# in thirds of an octave, "?" a should, and "*" provisional figures.
RESPONSE_TABLES = {
    ("4.1", EAR): ["1", "9", "9 17/3"],
    ("4.2", "handset"): ["2", "10", "10 19/3 20/3?"],
    ("4.2", HEADSETS): ["2", "10", "22/3?*"],
    ("4.3", "desktop"): ["3", "11", "23* 24?*"],
    ("4.4", "desktop"): ["4", "12 12a?", ""],
    ("4.5", "handsfree"): ["5", "13", "27* 28?*"],
    ("4.6", "handsfree"): ["6 6?", "14 14a?", ""],
    ("4.7", ELECTRICAL): ["6a", "14a1", "14a1 30a1/3"],
    ("4.8", ELECTRICAL): ["6b", "14a2", "14a2 30a2/3"],
}


def assert_same_line(line, x, y, scale=np.log):
    """The plan may leave out a point that lies on the line between its neighbours."""
    x, y = x[~np.isnan(y)], y[~np.isnan(y)]
    corners, bounds = np.array(line).T
    assert {x.min(), x.max()} <= set(corners) <= set(x)
    assert np.interp(scale(x), scale(corners), bounds) == pytest.approx(y)


@pytest.mark.parametrize("band", BANDS)
def test_the_masks_are_those_of_the_tables(band):
    masks = {number: rows for (_, section, number), rows in TABLES.items() if section == 4}
    for (clause, devices), by_band in RESPONSE_TABLES.items():
        for device in devices.split():
            by_ear = {False: [], True: []}
            for limit in in_force(band, clause, device, NOMINAL):
                number = re.fullmatch(rf"TS 26.131 {band}.{clause}\S*, table (\w+)", limit.source)[1]
                hz, upper, lower = masks[number].T
                if (number, limit.advice) == ("6", False):  # its note 2 makes two points an objective
                    lower = np.where(np.isin(hz, (500, 630)), np.nan, lower)
                assert_same_line(limit.upper, hz, upper)
                assert_same_line(limit.lower, hz, lower)
                assert limit.floating
                marks = {"/3": "third" in limit.value, "?": limit.advice, "*": limit.standing == "provisional"}
                by_ear["second" in limit.value].append(number + "".join(mark for mark in marks if marks[mark]))
            assert by_ear[False] == by_band[min(band, 7) - 5].split(), (clause, device)
            assert by_ear[True] == (by_ear[False] if (clause, device) == ("4.2", "binaural") else [])


# For each clause and its devices: the subclause, the tables, and what to add to their levels to get the plan's.
DISTORTION_TABLES = {
    ("8.1", f"{EAR} {HANDS_FREE}"): (1, ["7", "15", "31"], 0),
    ("8.2", f"{EAR} {HANDS_FREE}"): (2, ["8", "16", "32"], 0),
    ("8.1.electrical", "analogue"): (3, ["8a1", "16a1", "32a1"], 60 - 16),
    ("8.1.electrical", "digital"): (3, ["8a2", "16a2", "32a2"], 0),
    ("8.2.electrical", ELECTRICAL): (4, ["8b", "16b", "32b"], 0),
}


@pytest.mark.parametrize("band", BANDS)
def test_the_limits_of_distortion_are_those_of_the_tables(band):
    for (clause, devices), (subclause, numbers, offset_db) in DISTORTION_TABLES.items():
        number = numbers[min(band, 7) - 5]
        hz, levels_db, ratios_db = TABLES[min(band, 7), 8, number].T
        cannot_fail = np.isin(levels_db, (-40, -45))
        for device in devices.split():
            expected = {
                ("sdr_by_level_db", "shall"): (levels_db + offset_db, (hz == 1020) & ~cannot_fail, np.asarray),
                ("sdr_by_level_db", "should"): (levels_db, cannot_fail, np.asarray),
                ("sdr_by_frequency_db", "shall"): (hz, (hz < 1020) & (device not in HANDS_FREE), np.log),
            }
            limits = {(limit.value, force_of(limit)): limit for limit in in_force(band, clause, device, NOMINAL)}
            assert limits.keys() == {key for key, (_, rows, _) in expected.items() if rows.any()}
            for key, limit in limits.items():
                x, rows, scale = expected[key]
                assert_same_line(limit.lower, x[rows], ratios_db[rows], scale)
                assert limit.source.startswith(f"TS 26.131 {band}.8.{subclause}, ") and number in limit.source.split()


def judged_limits(test_id, condition, context):
    """The requirement, the objective and the source of each value that TS 26.131 limits."""
    test = TESTS[test_id]
    checks = judge(Result("", condition, {limit.value: 0.0 for limit in test.limit}), test, context, []).checks
    checks = [check for check in checks if check.source.startswith("TS 26.131") and check.maximum is not None]
    assert len({check.name for check in checks}) == len(checks)
    return {check.name: (check.maximum, check.objective) for check in checks}, [check.source for check in checks]


DELAY_TABLES = {
    "handset": {5: "8bis", 6: "16a1", 7: "32a1 32b1", 8: "33a1"},
    "headset": {5: "8ter", 6: "16a2", 7: "32a2 32b2", 8: "33a2"},
    "analogue": {5: "8quater2", 6: "16a4", 7: "32c2 32c3", 8: "33a4"},
}


@pytest.mark.parametrize(("band", "device"), list(product(BANDS, [*DELAY_TABLES, "digital"])))
def test_delay_and_quality_loss_are_those_of_the_tables(band, device):
    budget_ms = 20 if device == "digital" else 0
    numbers = DELAY_TABLES.get(device, DELAY_TABLES["analogue"])[band].split()
    codecs = [None, Evs(bitrate=13200, bandwidth="swb", channel_aware_offset=3)]
    for number, codec in zip(numbers, codecs, strict=False):
        context, rows = context_of(band, DEVICES[device], codec), TABLES[band, 12 if band == 5 else 11, number]
        delays = [(requirement + budget_ms, objective + budget_ms) for _, objective, requirement, _ in rows]
        for condition, delay, loss in zip(PROFILES, delays, rows[:, 3], strict=False):
            expected = {"total_delay_ms": delay} | ({} if np.isnan(loss) else {"quality_loss": (loss, None)})
            found, sources = judged_limits(f"ts26132:{band + 2}.10.4", condition, context)
            assert found == expected
        assert any(number in source for source in sources)
        for unlisted in PROFILES[len(rows) :]:
            assert judged_limits(f"ts26132:{band + 2}.10.4", unlisted, context)[0] == {}
        echo_method = {"handset": "10.3", "headset": "10.3a"}.get(device, "10.3b")
        assert judged_limits(f"ts26132:{band + 2}.{echo_method}", NOMINAL, context)[0] == {"round_trip_ms": delays[0]}


@pytest.mark.parametrize(("test", "name"), [("jitter", "total_delay_ms"), ("round-trip", "round_trip_ms")])
def test_a_program_gets_the_20_ms_of_a_digital_interface_only_if_the_bench_calls_it_that(test, name):
    unnamed, named = (
        judged_limits(test, NOMINAL, context_of(6, each))[0] for each in (Interface(), DEVICES["digital"])
    )
    assert (unnamed[name], named[name]) == ((190, 150), (210, 170))


def test_a_condition_that_only_super_wideband_lists_leaves_no_check_in_wideband():
    result = Result("", PROFILES[3], {"total_delay_ms": 500.0, "quality_loss": 2.0, "missing_sentences": 0})
    wide, super_wide = (judge(result, TESTS["jitter"], context_of(band, Interface()), []) for band in (6, 7))
    assert (wide.checks, wide.verdict, super_wide.verdict) == ((), "measured", "fail")
