"""Where a mask binds a curve: at its ends, between points, beyond them, and where the bench hides the curve."""

import numpy as np
import pytest
from plans import plain
from pytest import approx

from voipbench.analysis import quality_score
from voipbench.rtp import get_codec
from voipbench.scenarios.judging import judge
from voipbench.scenarios.plan import Limit, PlannedTest
from voipbench.scenarios.procedure import Context, Scorer
from voipbench.scenarios.results import FREQUENCY, Plot, Result

THIRDS = np.array([100, 125, 160, 200, 250, 315, 400, 500, 630, 800, 1000, 1250, 1600, 2000, 2500, 3150, 4000.0])
EXACT_THIRDS = 1000 * 10 ** (np.arange(-10, 7) / 10)
TIME = "Time, s"


def checked(x, y, title=FREQUENCY, exempt=(), bounds=None, **mask):
    limit = Limit(value="gains_db", **mask)
    test = PlannedTest(id="t", procedure="sensitivity", parameters={"bands_per_octave": [3]}, limit=(limit,))
    plot = Plot("gains_db", title, "dB", np.array(x, float), np.array(y, float), exempt=exempt, bounds=bounds)
    context = Context(get_codec("g722"), frozenset(), Scorer("builtin", "1", quality_score), 1)
    return judge(Result("", "reference", {"gains_db": [0.0]}, plots=(plot,)), test, context, []).checks[0]


def flat_but(at_hz, gain_db):
    return np.where(at_hz == THIRDS, gain_db, 0.0)


@pytest.mark.parametrize("x", [THIRDS, EXACT_THIRDS], ids=["nominal", "exact"])
@pytest.mark.parametrize(("band_hz", "margin_db"), [(160, 6), (200, -4), (3150, -4), (4000, 6)])
def test_an_end_binds_the_band_that_holds_it_and_no_other(x, band_hz, margin_db):
    assert checked(x, flat_but(band_hz, -10), lower=[(200, -6), (3100, -6)]).value == margin_db


def test_an_end_just_above_a_centre_leaves_the_next_band_free():
    assert checked(THIRDS, flat_but(4000, -60), lower=[(300, -6), (3400, -6)]).value == 6


def test_a_corner_between_two_centres_binds_them_by_its_lines():
    """TS 26.132 8.4.0. On the way from 1000 to 1120 Hz and back, the line is at its lowest at both centres."""
    assert checked(THIRDS, 0 * THIRDS, lower=[(1000, -6), (1120, 3), (1250, -6)]).value == 6


@pytest.mark.parametrize("lower", [[(500, -30), (2000, -6)], [(500, -30), (2000, -6), (4000, -30)]])
def test_a_corner_far_from_any_point_meets_the_line_between_its_neighbours(lower):
    assert checked([500, 1000, 4000], [0, 0, -20], lower=lower).value == -4


def test_an_end_between_two_levels_meets_the_line_between_them():
    assert checked([-40, -30, -20], [10, 30, 40], "Level", lower=[(-35, 25), (-20, 25)]).value == -5


@pytest.mark.parametrize(
    ("x", "title", "upper", "words"),
    [
        (THIRDS, FREQUENCY, [(200, 6), (5000, 6)], "reaches to 5000 Hz, and the curve is from 100 to 4000 Hz"),
        (THIRDS[5:], FREQUENCY, [(200, 6), (4000, 6)], "reaches to 200 Hz"),
        (np.arange(0, 3, 0.01), TIME, [(0, 6), (6, 6)], "reaches to 6, and the curve is from 0 to 2.99"),
    ],
)
def test_a_mask_that_the_curve_does_not_reach_can_fail_but_not_pass(x, title, upper, words):
    check = checked(x, 0 * x, title, upper=upper)
    assert check.verdict == "invalid" and words in check.reason
    assert checked(x, 0 * x + 7, title, upper=upper).verdict == "fail"


def test_a_pause_at_a_corner_in_time_is_not_judged():
    assert checked([0, 1, 3, 6], [0, 21, 41, 41], TIME, lower=[(0, -1), (2, 40), (6, 40)]).verdict == "pass"


def test_an_exempt_point_is_free_of_the_mask():
    curve, lower = ([-10, -3, 0], [40, 40, 5], "Level"), [(-10, 30), (0, 30)]
    assert [checked(*curve, exempt=each, lower=lower).verdict for each in ((), (0,), (-10, -3, 0))] == [
        "fail",
        "pass",
        "skipped",
    ]


@pytest.mark.parametrize(
    ("band_hz", "most_db", "verdict", "margin_db"),
    [
        (125, -20, "pass", 6),
        (125, 9, "pass", None),
        (125, 13, "invalid", None),
        (1000, -5, "invalid", None),
        (1000, -13, "fail", None),
    ],
)
def test_a_band_under_the_noise_is_judged_by_its_bounds(band_hz, most_db, verdict, margin_db):
    bounds = np.array([flat_but(band_hz, -np.inf), flat_but(band_hz, most_db)])
    mask = {"upper": [(100, 6), (4000, 6)], "lower": [(315, -6), (3100, -6)], "floating": True}
    check = checked(THIRDS, flat_but(band_hz, np.nan), bounds=bounds, **mask)
    assert (check.verdict, check.value) == (verdict, margin_db)


def test_a_floating_mask_is_not_failed_for_its_level_where_one_line_has_no_point():
    y = np.where(THIRDS < 315, 20, np.nan)
    assert (
        checked(THIRDS, y, upper=[(100, 6), (4000, 6)], lower=[(315, -6), (3100, -6)], floating=True).verdict
        == "invalid"
    )


def test_a_device_that_cuts_off_early_loses_its_margin_at_3100_hz(each_bench):
    """The sim's filter of second order takes 4.1 dB from 3150 Hz, and 2.1 dB from 2500 Hz."""
    found = plain("p1100:11.4.2", codec="l16:128", receive_high_hz=2800)
    assert found.values["mask_margin_db"] == approx((12 - 4.1) / 2, abs=0.3)
