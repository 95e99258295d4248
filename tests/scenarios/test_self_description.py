"""What calls, procedures and values say of themselves is consistent, since the harness relies on it."""

import doctest

import pytest

from voipbench.scenarios import results
from voipbench.scenarios.bench import CODEC_CHANGED, Purpose, RigLog, action_step, purpose_of_early_call
from voipbench.scenarios.procedures import PROCEDURES
from voipbench.scenarios.quantities import QUANTITIES


def test_the_examples_in_the_docstrings_hold():
    failed, attempted = doctest.testmod(results)
    assert attempted and not failed


@pytest.mark.parametrize(
    ("procedure", "name", "purpose"),
    [
        ("pairs", "skew-send-fine", Purpose.CLOCK),
        ("jitter", "speech-reference", Purpose.LONG_SPEECH),
        ("jitter", "css-1", Purpose.SHORT_DELAY),
        ("round-trip", "peer-2", Purpose.ROUND_TRIP),
        ("call-setup", "call-1", Purpose.SET_UP),
        ("buffer-adjustment", "call-1", Purpose.MEASUREMENT),
        ("duplex", "delay", Purpose.RECEIVE_DELAY),
        ("duplex", "alone-reference", Purpose.BASELINE),
        ("echo-over-time", "css-16dBm0", Purpose.MEASUREMENT),
    ],
)
def test_a_call_of_an_early_release_has_its_purpose_from_its_name(procedure, name, purpose):
    assert purpose_of_early_call(procedure, name) is purpose


def test_only_actions_and_changes_of_codec_count_as_the_steps_of_a_cue():
    steps = [(-1, "answer received"), (3, action_step("handover", "began")), (4, CODEC_CHANGED), (9, "BYE")]
    assert RigLog(steps=steps).cue_times_s == [3, 4]


def test_a_procedure_names_the_noises_that_it_plays():
    pub = ["Pub", "babble", 77.8]
    assert PROCEDURES["ambient-noise"].noises_for({"noises": [pub]}) == ["Pub"]
    assert PROCEDURES["loudness-in-noise"].noises_for({"noise": pub, "weights": "receive"}) == ["Pub"]
    assert not PROCEDURES["noise-transparency"].noises_for({})
    assert not PROCEDURES["jitter"].noises_for({})


def test_what_a_quantity_names_exists():
    for name, quantity in QUANTITIES.items():
        assert not quantity.interval or QUANTITIES[quantity.interval].unit == quantity.unit, name
        assert all(QUANTITIES[series].series for series in quantity.extreme_of), name
        assert quantity.better or not quantity.series, name
    ranks = [quantity.figure.rank for quantity in QUANTITIES.values() if quantity.figure]
    assert len(set(ranks)) == len(ranks)
    margins = {name for procedure in PROCEDURES.values() for name in procedure.masked_values.values()}
    assert margins == {name for name, quantity in QUANTITIES.items() if quantity.is_margin}


@pytest.mark.parametrize(
    ("name", "value", "text"),
    [
        ("delay_ms", -0.01, "0.0"),
        ("skew_error_ppm", 0.126, "0.13"),
        ("pair_scores", [4.125001, 3], "4.13, 3"),
        ("duplex_category", 2.1, "2a"),
    ],
)
def test_a_value_is_shown_with_its_own_digits(name, value, text):
    assert QUANTITIES[name].shown(value) == text
