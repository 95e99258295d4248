"""baresip and Chromium, on the virtual sound card."""

from pathlib import Path

import numpy as np
import pytest
import rig
from rig import valid_run

pytestmark = pytest.mark.realtime


@pytest.mark.parametrize(("device", "codec"), [("baresip", "g722"), ("chromium", "opus")])
@rig.again_if_starved
def test_the_three_tests_give_values_in_both_directions(device, codec):
    rig.program(device)
    options = "--device", device, "--codec", codec, "--profile", "reference", "--sentences", 3, "--calls", 1
    jitter, skew, echo = (result["values"] for result in valid_run("jitter", "skew", "round-trip", *options))
    assert 20 < jitter["send_delay_ms"] < 200 and 40 < jitter["delay_ms"] < 400 and jitter["mos"] > 3
    # Two methods, in separate calls, between which a buffer may settle some frames apart.
    assert echo["round_trip_ms"] == pytest.approx(jitter["total_delay_ms"], abs=65)
    assert skew["send_skew_ppm"] == pytest.approx(0, abs=50)  # it runs on this host's clock
    assert None not in skew["receive_sentence_delays_ms"]


@rig.again_if_starved
def test_baresip_takes_amr_wb_in_the_mode_that_we_ask_for():
    rig.program("baresip"), rig.codec("amr-wb")
    options = "--codec", "amr-wb:23.85", "--profile", "reference", "--sentences", 1, "--calls", 1
    (result,) = valid_run("--device", "baresip:caller=bench", *options)
    assert (result["codec"], result["values"]["missing_sentences"]) == ("amr-wb:23850,octet-align=1", 0)
    assert result["values"]["send_delay_ms"] > 20


@rig.again_if_starved
def test_chromiums_change_of_delay_is_what_it_reports():
    rig.program("chromium")
    delays_ms = [0] * 600 + np.random.default_rng(0).integers(0, 120, 2800).tolist()
    Path("onset.dat").write_text("\n".join(map(str, delays_ms)))
    # Its figure moves in whole blocks of 10 ms, which fills the bound, so the jitter has to average out.
    options = "--codec", "pcmu", "--profile", "onset.dat", "--sentences", 16, "--calls", 1
    values = valid_run("--device", "chromium", *options)[1]["values"]
    ours, theirs = (np.array(values[name]) for name in ("sentence_delays_ms", "reported_delays_ms"))
    change_ms = np.mean(ours[5:]) - np.mean(ours[1:3])
    assert change_ms > 60
    # Its figure counts from each packet's arrival, and ours from when the packet would come with no jitter.
    assert change_ms == pytest.approx(np.mean(theirs[5:]) + np.mean(delays_ms[600:]) - np.mean(theirs[1:3]), abs=10)


@rig.again_if_starved
def test_the_headset_tests_run_on_baresip():
    rig.program("baresip"), rig.codec("amr-wb")
    options = "--device", "baresip", "--sentences", 4, "--calls", 2
    jitter = "--codec", "g722", "--profile", "gaussian:mean_ms=80,sigma_ms=20,loss_percent=2"
    delay, reference, impaired = valid_run("tr26954:5.1", "tr26954:6.2", *jitter, *options)
    assert 60 < delay["values"]["mean_round_trip_ms"] <= delay["values"]["round_trip_ms"] < 500
    assert reference["values"]["mos"] > 3 and impaired["values"]["quality_loss"] > 0.1
    switch = valid_run("tr26954:6.4", "--codec", "amr-wb:23.85>amr-wb:12.65", *options)[1]
    change = valid_run("tr26954:6.5", "--codec", "g722>pcmu", *options)[1]
    assert min(switch["values"]["mos"], change["values"]["mos"], change["values"]["send_mos"]) > 2.5
    assert switch["values"]["send_mos"] or "the device sent amr-wb:23850" in switch["reasons"]["send_mos"]
