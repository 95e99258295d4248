"""The sim's unkind bench is as unkind as it says, judged from its recordings with SciPy alone."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
from plans import PLAIN, results
from pytest import approx
from scipy import signal

# What 0 dBov is at the sim's ear.
FULL_SCALE_DBA = 94 + 37.45


def recorded(test, point, **parameters):
    found = results(test, options={"out": "run", "overwrite": True}, **PLAIN | parameters)[0]
    return found, soundfile.read(next(Path("run").glob(f"calls/*/*/{point}.flac")))[0]


def a_weighted_db(samples):
    hz, powers = signal.periodogram(samples, 48000, "hann")
    squares = hz**2
    gains = 12194**2 * squares**2 / (squares + 20.6**2) / (squares + 12194**2)
    gains /= np.sqrt((squares + 107.7**2) * (squares + 737.9**2))
    return 10 * np.log10(np.sum(powers * gains**2) * hz[1]) + 2


def test_the_room_is_just_within_what_the_standards_allow():
    _, ear = recorded("es202740:7.1.10", "device_out", bench="unkind", ear="flat")
    assert 29 < a_weighted_db(ear[-2 * 48000 :]) + FULL_SCALE_DBA < 30


@pytest.mark.parametrize(
    ("test", "lacking"), [("ts26132:8.4.2", "diffuse_field"), ("ts26132:8.4.1", "mouth_equaliser")]
)
def test_the_ear_and_the_mouth_bend_a_response_unless_the_bench_gives_their_curves(test, lacking):
    given, missing = (results(test, **PLAIN, bench="unkind", curves=curves)[0] for curves in ("given", "missing"))
    spreads_db = [np.ptp(found.values["gains_db"][12:-4]) for found in (given, missing)]
    assert spreads_db[0] == approx(0, abs=0.4) and spreads_db[1] > 7
    assert [any(lacking in caveat for caveat in found.caveats) for found in (given, missing)] == [False, True]
