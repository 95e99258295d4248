"""The sound card is PortAudio's, and its cables are PulseAudio's."""

import asyncio
import time
from pathlib import Path

import cables
import numpy as np
import pytest
import rig
import soundfile
import soxr
from children import run_with_a_stall
from command_line import refusal, voipbench_json
from timing import LOST_AUDIO
from traffic import udp_socket

from voipbench.analysis import speech_level
from voipbench.analysis.delay import find_delay
from voipbench.analysis.signal import block_powers, runs
from voipbench.harness.lab.audio import calibrate
from voipbench.harness.lab.audio.card import SoundCard
from voipbench.harness.lab.audio.port import AudioJob
from voipbench.harness.lab.lab import Lab
from voipbench.scenarios.bench import Point

GAVE_UP = "nothing was stored"


def bench(device_in="", device_out="", more=""):
    lines = ["[audio]", 'card = "pulse"', "latency_ms = 150", more]
    lines += [f"device_in = {{ channel = 1{device_in} }}", f"device_out = {{ channel = 1{device_out} }}"]
    Path("bench.toml").write_text("\n".join(lines))
    return "--bench", "bench.toml"


@pytest.fixture
def device():
    """The cable is the whole path, so nothing has to take the packets."""
    with udp_socket() as udp:
        yield "--device", f"rtp:127.0.0.1:{udp.getsockname()[1]}", "--skew-ppm", 0, "--calls", 1, "--sentences", 1


def test_a_known_delay_is_read_after_calibration(monkeypatch, device, timing):
    # This is about the latency. A clock that is fit to store takes 30 s, and has a test of its own.
    monkeypatch.setattr(calibrate, "GREATEST_ERROR_PPM", 500)
    with cables.delay_line(monkeypatch, 0):
        found = timing.command("calibrate", *bench(), "--seconds", 3, gives_up_with=GAVE_UP)
    if not found:
        assert not Path("bench.calibration.json").exists()
        return
    assert found["gain_db"] == pytest.approx(0, abs=0.05)
    # This cable has no converters, so its driver knows nearly all of the latency.
    assert found["unreported_ms"] < found["latency_ms"] / 2
    assert "other settings" in refusal("run", *bench(more="sample_rate = 44100"), *device)
    with cables.delay_line(monkeypatch, 87.5):
        (result,) = timing.run("round-trip", *bench(), *device)
    assert any("calibrated on" in note for note in result["notes"])
    if timing.holds:
        assert result["values"]["round_trip_ms"] == pytest.approx(87.5, abs=1)


@pytest.mark.long
def test_a_card_on_the_hosts_clock_calibrates_to_no_skew(monkeypatch, timing):
    # The host's wake-up time wanders by 0.15 ms, which is 5 ppm between the halves of a minute.
    with cables.delay_line(monkeypatch, 0):
        found = timing.command("calibrate", *bench(), "--seconds", 60, gives_up_with=GAVE_UP)
    assert Path("bench.calibration.json").exists() == timing.holds
    if timing.holds:
        assert found["clock_ppm"] == pytest.approx(0, abs=min(10, found["clock_error_ppm"]))


async def through_the_card(job, monkeypatch, timing):
    with cables.wired(monkeypatch, "cable", "cable.monitor", cables.null_sink("cable")):
        async with Lab.open(Path("bench.toml")) as lab, (card := await lab.audio()).open(job) as record:
            output = await record(time.monotonic() + 0.4)
    if output.overruns or output.gaps:
        timing.late(f"the {LOST_AUDIO}")
    assert output.played.sample_rate == pytest.approx(48000, rel=0.01) and not output.clipped_samples
    return card, output


async def test_the_loopback_channel_sets_the_time_base_and_the_levels_are_the_files(monkeypatch, timing):
    bench(", full_scale_dbv = -20", ", full_scale_dbv = 6", "loopback = { output = 2, input = 2 }")
    card, output = await through_the_card(AudioJob(4.0, 16000, rig.speech(16000, 1), 16000), monkeypatch, timing)
    assert (card.interface.unit, card.interface.output_db) == ("dBV", pytest.approx(9.01, abs=0.01))
    if timing.holds:
        spoken, heard = output.microphone.samples, output.played.samples
        assert find_delay(spoken, heard, 48000, 0, 3.5, (-0.2, 0.2)).delay_s == pytest.approx(0, abs=0.00005)
        # -60 dBV is 40 dB below that full-scale sine, which has -3.01 dBov.
        assert speech_level(heard, 48000).active_level_dbov == pytest.approx(-43.01, abs=0.1)


async def test_noise_and_the_mouth_have_their_own_channels_levels_and_equaliser(monkeypatch, timing):
    more = "ambient = { channel = 2, full_scale_dbpa = 30 }\nmicrophone = { channel = 2, full_scale_dbpa = 24 }"
    bench(", full_scale_dbpa = 25", ", full_scale_dbpa = 25", more + "\nmouth_equaliser = [[100, -4], [8000, -4]]")
    speech, noise = rig.speech(16000, 1), np.random.default_rng(0).normal(0, 0.01, 64000)
    job = AudioJob(4.0, 16000, speech, 16000, {Point.AMBIENT: noise}, frozenset({Point.UNPROCESSED}))
    _, output = await through_the_card(job, monkeypatch, timing)
    assert set(output.taps) == {Point.UNPROCESSED}
    if timing.holds:
        # The mouth is to give -4.7 dBPa, where full scale is 28.01 dB above that in RMS.
        level_dbov = speech_level(output.played.samples, 48000).active_level_dbov
        assert level_dbov == pytest.approx(-4.7 - 28.01 - 4, abs=0.2)
        assert np.std(output.taps[Point.UNPROCESSED].samples[48000:144000]) == pytest.approx(0.01 / 2, rel=0.06)


async def test_noise_plays_without_a_gap_from_before_the_call_into_it(monkeypatch, timing):
    """The card's take begins when it is opened, so the measuring microphone's shows all that the loudspeaker played."""
    more = "ambient = { channel = 2, full_scale_dbpa = 30 }\nmicrophone = { channel = 2, full_scale_dbpa = 30 }"
    bench(", full_scale_dbpa = 25", ", full_scale_dbpa = 25", more)
    noise = np.pad(np.random.default_rng(0).normal(0, 0.05, 48000), (0, 24000))
    job = AudioJob(1.5, 48000, noise, 48000, {Point.AMBIENT: noise}, frozenset({Point.UNPROCESSED}), noise_before_s=2)
    takes, output_of = [], SoundCard._output
    monkeypatch.setattr(SoundCard, "_output", lambda *given: takes.append(given[1]) or output_of(*given))
    with cables.wired(monkeypatch, "cable", "cable.monitor", cables.null_sink("cable")):
        async with Lab.open(Path("bench.toml")) as lab, (await lab.audio()).open(job) as record:
            await asyncio.sleep(0.7)  # the call is set up
            output = await record(time.monotonic() + 0.4)
    if output.overruns:
        timing.late(f"the {LOST_AUDIO}")
    if timing.holds:
        powers = block_powers(takes[0].more_recorded[0], 480)
        ((first, last),) = runs(powers > 0.5 * np.median(powers[powers > 0]))
        assert (last - first) / 100 >= 2 + 0.7 + 0.4 + 1 - 0.05
        in_the_call = output.taps[Point.UNPROCESSED].samples
        # The card is not calibrated, so the mouth's channel shows when the call's signals began.
        noise_s, mouth_s = (
            find_delay(noise, heard, 48000, 0.2, 0.7, (-0.2, 0.2)).delay_s
            for heard in (in_the_call, output.played.samples)
        )
        assert noise_s == pytest.approx(mouth_s, abs=0.0001)
        assert not in_the_call[round((1.05 + mouth_s) * 48000) :].any()


def test_clipping_makes_a_run_invalid(monkeypatch, device):
    with cables.delay_line(monkeypatch, 60):
        (result,) = voipbench_json("run", "round-trip", *bench(", full_scale_dbv = -55"), *device, status=3)["results"]
    assert "clipped at the sound card" in result["reason"]


@pytest.mark.long
def test_a_stalled_card_makes_a_run_invalid(monkeypatch, device):
    with cables.delay_line(monkeypatch, 60):
        document = run_with_a_stall("duplex", 1, "round-trip", *bench(), *device)
    assert (document["verdict"], "lost audio" in document["results"][0]["reason"]) == ("invalid", True)


def test_calibration_with_no_cable_says_where_it_goes(monkeypatch):
    with cables.wired(monkeypatch, "a", "b.monitor", cables.null_sink("a"), cables.null_sink("b")):
        assert "Join output 1 to input 1" in refusal("calibrate", *bench())
        # PortAudio lists the cards once in a process.
        assert "pulse" in [card["name"] for card in voipbench_json("devices", own_process=True)["sound_cards"]]
    assert not Path("bench.calibration.json").exists()


def test_a_recording_with_a_loopback_channel_needs_no_common_start_or_clock():
    speech = rig.speech(16000, 10)
    late = np.concatenate([rig.delayed(speech[:320_000], 1600)[:321_600], np.zeros(320), speech[320_000:]])
    both = np.pad(np.stack([late, np.pad(speech, (0, 1920))], axis=1), ((12_345, 0), (0, 0)))
    soundfile.write("speech.wav", speech, 16000)
    soundfile.write("both.wav", soxr.resample(both, 16000, 16001.6), 16000)
    files = "speech.wav", "both.wav", "--channel"
    delays_ms = voipbench_json("analyze", "delay", *files, 1, "--loopback-channel", 2)["delays_ms"]
    assert delays_ms == pytest.approx([100] * 5 + [120] * 5, abs=0.1)
    assert voipbench_json("analyze", "skew", *files, 1)["skew_ppm"] == pytest.approx(100, abs=0.5)
