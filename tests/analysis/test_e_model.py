import numpy as np
import pytest

from voipbench.analysis.e_model import burst_ratio, estimated_mos, rating, values_of


@pytest.mark.parametrize(
    ("mode", "loss_percent", "burstiness", "delay_ms", "r"),
    [
        ("PCMU", 0, 1, 100, 93.2),  # G.107's defaults
        ("PCMA", 2, 1, 0, 93.2 - 95 * 2 / 27.1),
        ("PCMA", 2, 2, 0, 93.2 - 95 * 2 / 26.1),
        ("PCMU unconcealed", 1, 1, 0, 93.2 - 95 / 5.3),
        ("G729", 1, 1, 0, 93.2 - 11 - 84 / 20),
        ("PCMU", 0, 1, 200, 93.2 - 3.04),
        ("PCMU", 0, 1, 400, 93.2 - 24.07),
        ("G722", 0, 1, 400, 129 - 5 - 1.29 * 24.07),
        ("AMR-WB 12.65", 3, 5, 0, 129 - 20 - 75 * 3 / 7.3),
        ("EVS SWB 24.4", 3, 5, 200, 148 - 7.2 - 124.8 * 3 / 14.4 - 1.48 * 3.04),
        ("G722", 100, 1, 0, 0),
        ("PCMU", 60, 90, 900, 0),
    ],
)
def test_r_is_as_worked_out_on_paper(mode, loss_percent, burstiness, delay_ms, r):
    assert rating(values_of(mode), loss_percent, burstiness, delay_ms) == pytest.approx(r, abs=0.02)


@pytest.mark.parametrize(("band", "stretch"), [("narrowband", 1), ("wideband", 1.29), ("fullband", 1.48)])
def test_each_band_has_its_own_scale(band, stretch):
    scores = [estimated_mos(stretch * r, band) for r in (-20, 3, 50, 80, 93.2, 100, 120)]
    assert scores == pytest.approx([1, 1, 2.58, 4.02, 4.41, 4.5, 4.5], abs=0.006)


def test_no_values_are_made_up():
    assert [values_of(mode) for mode in ("OPUS", "AMR", "AMR-WB 6.6", "EVS WB 13.2", "GSM")] == [None] * 5


def test_random_loss_has_a_burst_ratio_of_one_and_pairs_of_two():
    is_lost = np.random.default_rng(0).random(200_000) < 0.01
    assert burst_ratio(is_lost) == pytest.approx(1, abs=0.01)
    assert burst_ratio(np.repeat(is_lost, 2)) == pytest.approx(2, abs=0.03)
    assert burst_ratio(np.zeros(9, bool)) == burst_ratio(np.ones(9, bool)) == 1
