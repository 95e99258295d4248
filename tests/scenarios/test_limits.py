"""The built-in plans keep their limits, and each one is enforced. The results are built, so no call is made."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from voipbench.analysis import quality_score
from voipbench.harness.planning.catalogue import built_in_tests
from voipbench.rtp import get_codec
from voipbench.rtp.codecs.evs import Evs
from voipbench.scenarios.bench import Interface
from voipbench.scenarios.judging import judge
from voipbench.scenarios.procedure import Context, Scorer
from voipbench.scenarios.results import FREQUENCY, Plot, Result

LISTED = Path(__file__).parents[1] / "fixtures" / "limits.txt"
STEP = 0.001
KINDS = {"acoustic": "acoustic", "analogue": "electrical", "digital": "digital"}
CHANNEL_AWARE = Evs(bitrate=13200, channel_aware_offset=3)


def in_words(limit):
    given = limit.model_dump(mode="json", exclude_defaults=True, exclude={"value", "source"})
    text = " ".join([limit.value, *(f"{key}={value}".replace(" ", "") for key, value in given.items())])
    return re.sub(r"\.0\b|'", "", text)


def test_the_plans_have_the_listed_limits():
    """A change to a limit must be made in both places. A line of the list is a limit; its tests follow, indented."""
    listed, limit = set(), None
    for line in LISTED.read_text().splitlines():
        if line.startswith(" "):
            listed |= {(test, limit) for test in line.split()}
        else:
            limit = line
    found = {(test.id, in_words(limit)) for test in built_in_tests() for limit in test.limit}
    assert sorted(listed - found) == [], "a limit is gone, or has changed"
    assert sorted(found - listed) == [], "a limit is not in the list"


def distinct_limits(plan, masks):
    """Each as the only limit of a test that has it."""
    tests = [test for test in built_in_tests() if test.id.startswith(plan)]
    limits = {limit: test for test in tests for limit in test.limit if limit.is_mask == masks}
    assert limits
    return [(test.model_copy(update={"limit": (limit,)}), limit) for limit, test in limits.items()]


def outcomes(limit):
    """For a value within it, beyond it, and missing."""
    return ("met", "missed", "skipped") if limit.advice else ("pass", "fail", "invalid")


def scope_of(limit):
    """A condition, band, codec and device that it is for."""
    return {
        "condition": (*limit.conditions, "reference")[0],
        "band": (*limit.bands, "wideband")[0],
        "codec": CHANNEL_AWARE if limit.channel_aware else get_codec((*limit.codecs, "g722")[0]),
        "terminal": (*limit.terminals, "handset")[0],
        "interface": (*limit.interfaces, "acoustic")[0],
        "binaural": bool(limit.binaural),
        "packet_ms": (*limit.packets_ms, 20)[0],
    }


def checks(test, value, plots=(), **elsewhere):
    """Of a result that lies in the scope of the test's limit, unless it is given a part of another."""
    (limit,) = test.limit
    scope = scope_of(limit) | elsewhere
    result = Result("", scope["condition"], {limit.value: value}, {limit.value: "no speech"}, plots=plots)
    interface = Interface(KINDS[scope["interface"]], terminal=scope["terminal"], is_binaural=scope["binaural"])
    context = Context(
        scope["codec"], frozenset(), Scorer("builtin", "1", quality_score), 1, interface, band=scope["band"]
    )
    return judge(result, test, replace(context, packet_ms=scope["packet_ms"]), []).checks


def other_scopes(limit):
    """Each with whether the limit ends there, and words of the reason."""
    band = "narrowband" if "narrowband" not in limit.bands else "fullband"
    terminal = "group" if "group" not in limit.terminals else "electrical"
    interface = "analogue" if "analogue" not in limit.interfaces else "digital"
    yield {"band": band}, bool(limit.bands), f"for {band}"
    yield {"terminal": terminal}, bool(limit.terminals), f"for {terminal} terminals"
    yield {"interface": interface}, bool(limit.interfaces), f"for {interface} interfaces"
    yield {"binaural": not limit.binaural}, limit.binaural is not None, "earphone"
    yield {"packet_ms": 120}, bool(limit.packets_ms), "packets of 120 ms"
    if limit.channel_aware is None:
        yield {"codec": get_codec("pcma")}, bool(limit.codecs), "for pcma"
    else:
        yield {"codec": Evs() if limit.channel_aware else CHANNEL_AWARE}, True, "channel-aware mode"


@pytest.mark.parametrize("plan", ["jitter", "ts26132", "tr26954", "es202740", "p1100", "ts103189", "ts26114"])
def test_each_bound_passes_on_it_fails_beyond_it_and_holds_only_in_its_scope(plan):
    for test, limit in distinct_limits(plan, masks=False):
        for bound, outwards in ((limit.min, -STEP), (limit.max, STEP)):
            if bound is not None:
                found = [checks(test, value)[0] for value in (bound, bound + outwards, None)]
                expected = list(zip(outcomes(limit), (0, -STEP, None), strict=True))
                assert [(check.verdict, check.margin) for check in found] == expected, (test.id, limit)
        assert bool(checks(test, 0, condition="another")) != bool(limit.conditions), (test.id, limit)
        for other, ends, words in other_scopes(limit):
            (check,) = checks(test, 0, **other)
            assert (check.verdict == "skipped") == ends, (test.id, limit)
            assert not ends or (check.reason.startswith("the plan has no limit") and words in check.reason)


@pytest.mark.parametrize("plan", ["ts26132", "es202740", "p1100"])
def test_a_curve_that_leaves_a_mask_at_any_one_corner_fails(plan):
    for test, limit in distinct_limits(plan, masks=True):
        x = np.unique([at for at, _ in limit.lower + limit.upper])
        is_spectrum = x[0] > 0
        # Between the corners, a spectrum's mask is straight over the logarithm of frequency.
        scale = np.log if is_spectrum else np.asarray
        lines = [(np.array(line).T, way) for line, way in ((limit.lower, -1), (limit.upper, 1)) if line]
        along = [
            np.interp(scale(x), scale(at), bound, left=np.nan, right=np.nan) - way * STEP for (at, bound), way in lines
        ]
        inside = np.nanmean(along, axis=0)
        # A floating mask follows a curve as far as it is wide.
        beyond = 100 if limit.floating else STEP
        curves = [(outcomes(limit)[0], inside)] + [
            (outcomes(limit)[1], np.where(x == at, bound + way * beyond, inside))
            for line, way in lines
            for at, bound in line.T
        ]
        for verdict, y in curves:
            plot = Plot(limit.value, FREQUENCY if is_spectrum else "Time, s", "dB", x, y)
            assert checks(test, y.tolist(), (plot,))[0].verdict == verdict, (test.id, y)
