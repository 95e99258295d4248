"""Measures quantities whose true values are known, and holds each error against TS 26.132 5.3."""

import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...analysis import clock_skew, frequency_response, idle_noise, sentence_delays, speech_level
from ...analysis.level import DBOV_AT_0_DBM0
from ...analysis.response import delay_of
from ...analysis.signal import FloatArray, apply_gains, resample
from ...rtp.codecs import FRAME_S
from ...scenarios.bench import FULL_RATE, NOMINAL_DBOV, Point
from ...scenarios.results import Result, Verdict
from ..call.drivers import SETTLE_S
from ..config.settings import Settings
from ..errors import InputError
from ..execution.running import run_settings
from ..inputs.speech.sentences import load_speech
from ..lab.audio.port import AudioJob, AudioPort
from ..lab.lab import Lab
from ..lab.leftovers import temporary_folder
from ..progress import OnProgress
from ..runs.reservation import Destination

# The errors that Tables 1a and 1b allow.
_TIME_SHARE = 0.05
_FREQUENCY_SHARE = 0.002
_CLOCK_PPM = 5.0
_EXCITATION_DB = 0.4
_POWER_DB = 0.2
# For a time whose true value is 0, the share is taken of a packet's length.
_PACKET_TIME_MS = _TIME_SHARE * 1000 * FRAME_S
_CABLE_S = 24


@dataclass(frozen=True)
class Reading:
    """One quantity's true value, beside what was measured."""

    name: str
    unit: str
    known: float
    measured: float | None
    allowed: float
    """The greatest error that the standard allows."""
    reason: str | None = None
    """Why the reading counts for nothing: the rig was late, or it cannot be made on this bench."""
    is_skipped: bool = False

    @property
    def error(self) -> float | None:
        return None if self.measured is None else self.measured - self.known

    @property
    def verdict(self) -> Verdict:
        if self.reason:
            return "skipped" if self.is_skipped else "invalid"
        return "pass" if self.error is not None and abs(self.error) <= self.allowed else "fail"


async def selftest(bench: Path | None, on_progress: OnProgress) -> list[Reading]:
    """Takes all the readings. With a bench they include its sound card, with a cable in the device's place."""
    async with Lab.open(bench) as lab:
        port = await lab.audio()
        if bench and not (port and port.points >= {Point.DEVICE_IN, Point.DEVICE_OUT}):
            raise InputError(f"{bench} needs device_in and device_out in [audio], for a cable to join.")
        on_progress("measuring known signals", 0)
        readings = of_signals()
        on_progress("calling sim", 0.1)
        readings += await _of_calls()
        if port and lab.file.audio:
            on_progress("playing through the cable", 0.5)
            readings += await _of_cable(port, lab.file.audio.input_adjustment_db)
    return readings


def _power_db(level_dbm: float) -> float:
    """The error that is allowed in a power, which is greater at low levels."""
    return 0.4 if level_dbm < -50 else _POWER_DB


def _worst(errors: FloatArray) -> float | None:
    """The error of the greatest size, with its sign. None if any is unknown."""
    return None if np.isnan(errors).any() else float(errors[np.abs(errors).argmax()])


def of_signals() -> list[Reading]:
    """Reads a delay, levels, a frequency and a response from signals that are made here."""
    speech = np.concatenate([sentence.window(FULL_RATE) for sentence in load_speech().sentences[:4]])
    late_samples = 4801
    known_ms = 1000 * late_samples / FULL_RATE
    found = sentence_delays(speech, np.pad(speech, (late_samples, 0)), FULL_RATE)
    error_ms = _worst(1000 * np.array([each.delay_s for each in found], float) - known_ms)
    measured_ms = None if error_ms is None else known_ms + error_ms
    readings = [Reading("Delay in a file", "ms", known_ms, measured_ms, _TIME_SHARE * known_ms)]

    tone_hz = 3150.0
    tone = 2**0.5 * np.sin(2 * np.pi * tone_hz / FULL_RATE * np.arange(8 * FULL_RATE))
    for level_dbm0 in (-16.0, -60.0):
        level_dbov = speech_level(tone * 10 ** ((level_dbm0 + DBOV_AT_0_DBM0) / 20), FULL_RATE).active_level_dbov
        measured = None if level_dbov is None else level_dbov - DBOV_AT_0_DBM0
        readings.append(Reading("Level of a tone", "dBm0", level_dbm0, measured, _power_db(level_dbm0)))
    peak_hz = idle_noise(0.1 * tone[:FULL_RATE], FULL_RATE).peak_hz
    readings.append(Reading("Frequency of a tone", "Hz", tone_hz, peak_hz, _FREQUENCY_SHARE * tone_hz))

    def low_pass(hz: FloatArray) -> FloatArray:
        return 1 / np.sqrt(1 + (hz / 1000) ** 2)

    response = frequency_response(speech, apply_gains(speech, FULL_RATE, low_pass), FULL_RATE)
    errors_db = (response.gains_db - 20 * np.log10(low_pass(response.frequencies_hz)))[response.frequencies_hz <= 8000]
    return [*readings, Reading("Response of a filter, worst band", "dB", 0, _worst(errors_db), _POWER_DB)]


async def _on_sim(test: str, **options: Any) -> Result:
    with temporary_folder() as out:
        return (await run_settings(Settings(tests=(test,), calls=1, **options), Destination(out))).results[0]


def _number(result: Result, name: str) -> float | None:
    value = result.values[name]
    return value if isinstance(value, int | float) else None


async def _of_calls() -> list[Reading]:
    """Reads the delay and the skew that `sim` was given, and our packet times in real time."""
    depth_ms = 60.0
    skew_ppm = 40.0
    fixed = {"device": f"sim:buffer=fixed,depth_ms={depth_ms}", "profile": "reference"}
    virtual = await _on_sim("jitter", sentences=4, **fixed)
    skewed = await _on_sim("skew", sentences=10, device=f"sim:skew_ppm={skew_ppm}")
    live = await _on_sim("jitter", sentences=2, realtime=True, tolerance_ms=_PACKET_TIME_MS, **fixed)
    allowed_ms = _TIME_SHARE * depth_ms
    late = live.invalid_reason
    return [
        Reading("Delay in a call", "ms", depth_ms, _number(virtual, "delay_ms"), allowed_ms),
        Reading("Skew in a call", "ppm", skew_ppm, _number(skewed, "skew_ppm"), _CLOCK_PPM),
        Reading("Delay in a real-time call", "ms", depth_ms, _number(live, "delay_ms"), allowed_ms, late),
        Reading("Packet times, 99th percentile", "ms", 0, _number(live, "send_error_p99_ms"), _PACKET_TIME_MS, late),
    ]


async def _of_cable(port: AudioPort, adjustment_db: float) -> list[Reading]:
    """Plays pink noise through the cable, and reads the card's delay, clock, level and response."""
    white = np.random.default_rng(0).normal(0, 1, _CABLE_S * FULL_RATE)
    noise = apply_gains(white, FULL_RATE, lambda hz: np.clip(hz / 50, 0, 1) / np.sqrt(np.maximum(hz, 200)))
    sent = np.pad(noise * 10 ** (NOMINAL_DBOV / 20) / noise.std(), (FULL_RATE, 0)).astype(np.float32)
    async with port.open(AudioJob(_CABLE_S + 1.5, FULL_RATE, sent, FULL_RATE)) as record:
        output = await record(time.monotonic() + SETTLE_S)
    assert output.played
    played, heard = (
        resample(track.samples, track.sample_rate, FULL_RATE)[FULL_RATE : len(sent)] if track else sent[FULL_RATE:]
        for track in (output.microphone, output.played)
    )
    fault = "samples were clipped" if output.clipped_samples else None
    if output.overruns:
        fault = "the sound card lost audio"
    if (delay_s := delay_of(played, heard, FULL_RATE)) is None:
        raise InputError("Nothing came through. Join device_in to device_out with a cable.")
    interface = port.interface
    level_dbov = speech_level(heard, FULL_RATE).rms_level_dbov
    known_db = interface.input_db + NOMINAL_DBOV + adjustment_db
    level_db = None if interface.output_db is None or level_dbov is None else interface.output_db + level_dbov
    unevenness_db = _unevenness_db(played, heard, output.played.sample_rate)
    in_levels = [
        Reading("Level through the cable", interface.unit, known_db, level_db, _power_db(known_db), fault),
        Reading("Response of the cable, worst band", "dB", 0, unevenness_db, _EXCITATION_DB, fault),
    ]
    if interface.kind == "acoustic":
        reason = "sound pressure needs a calibrator and a reference microphone"
        in_levels = [replace(each, measured=None, reason=reason, is_skipped=True) for each in in_levels]
    elif interface.output_db is None:
        in_levels[0] = replace(in_levels[0], reason="device_out has no level", is_skipped=True)
    skew = clock_skew(sent[FULL_RATE:], heard, FULL_RATE)
    return [
        Reading("Delay through the cable", "ms", 0, 1000 * delay_s, _PACKET_TIME_MS, fault),
        Reading("Clock of the sound card", "ppm", 0, skew.skew_ppm, _CLOCK_PPM, fault or skew.reason),
        *in_levels,
    ]


def _unevenness_db(played: FloatArray, heard: FloatArray, card_rate: float) -> float | None:
    """The greatest departure from the gain at 1 kHz, from 100 Hz up to 16 kHz or as far as the card reaches."""
    response = frequency_response(played, heard, FULL_RATE, bands_per_octave=3)
    gains_db = response.gains_db - response.gains_db[response.frequencies_hz == 1000]
    return _worst(gains_db[response.frequencies_hz <= min(16000, 0.38 * card_rate)])
