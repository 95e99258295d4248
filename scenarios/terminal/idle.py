"""Idle channel noise (TS 26.132 8.3, ES 202 740 7.1.5 and 7.1.10, P.1100 11.7)."""

import numpy as np
from pydantic import Field

from ...analysis import idle_noise
from ...analysis.curves import FLOOR_DB, Points, Weighting, interpolated, weighting_db
from ...analysis.level import DBOV_AT_0_DBM0
from ...analysis.noise import MEASURED_S
from ...analysis.signal import FloatArray, excerpt
from ...analysis.spectra import FFT_SIZE, Spectrum, prominences_db, spectrum_of
from .. import stimuli
from ..bench import FULL_RATE, RECEIVING, SENDING, Bench, Recording
from ..directions import DIRECTIONS, SEND, Way
from ..ear import ear_correction
from ..procedure import Context, Procedure, Recordings, Setup, Table, needs_direction
from ..results import FREQUENCY, Findings, Plot
from .calls import UNCALIBRATED, Caller, css_delay_s, of_calls, samples

_SETTLE_S, _REPEATS = 0.5, 12
_UNITS = ("dbm0", "dbv", "dbpa")
_THIRDS_HZ = 1000 * 10 ** (np.arange(-10, 11) / 10)


class Parameters(Table):
    direction: Way = "send"
    weighting: Weighting = "A"
    low_hz: float = Field(default=100, ge=20, le=900)
    high_hz: float = Field(default=8000, ge=1000, le=24000)
    conditioning: bool = False
    """Whether P.501's short conditioning comes first."""
    hands_free: bool = False
    """By ES 202 740 and P.1100: 1 s, soon after the activation, with peaks over the smoothed spectrum."""

    def gives(self) -> set[str]:
        units = ("dbm0",) if self.direction == "send" else _UNITS
        names = {f"{name}_{unit}" for name in ("noise", "noise_peak") for unit in units}
        if self.hands_free:
            names |= {"noise_prominence_db"} if self.direction == "send" else {"noise_prominence_db", "noise_band_dbpa"}
        return names


async def measure(bench: Bench, setup: Setup) -> Recordings:
    parameters, caller = setup.read(Parameters), await Caller.on(bench, setup)
    direction = DIRECTIONS[parameters.direction]
    tail_s = stimuli.LONGEST_DEVICE_DELAY_S + _SETTLE_S + _REPEATS * MEASURED_S
    parts, css_s = caller.conditioning(direction, parameters.conditioning)
    parts.append((css_s, caller.css() * 10 ** (caller.gain_db(direction) / 20)))
    marks = {"end_s": css_s + stimuli.CSS_LEAD_S}
    await caller.call("idle", {direction.played: parts}, [direction.recorded], marks, tail_s=tail_s)
    return caller.recordings


def add_prominence(found: Findings, spectrum: Spectrum) -> None:
    above_db = prominences_db(spectrum)
    found.add("noise_prominence_db", above_db.max())
    found.add("noise_prominence_hz", spectrum.frequencies_hz[above_db.argmax()])
    title = "Over the smoothed spectrum, dB"
    found.plots.append(Plot("noise_prominence_db", FREQUENCY, title, spectrum.frequencies_hz, above_db))


def _add_spectrum(found: Findings, quiet: FloatArray, correction: Points, context: Context) -> None:
    parameters, spectrum = context.read(Parameters), spectrum_of(quiet, FULL_RATE, FFT_SIZE)
    spectrum = spectrum.weighted(interpolated(correction, spectrum.frequencies_hz))
    # The cliff at the end of the codec's band would pull the smoothed spectrum down.
    high_hz = min(parameters.high_hz, 0.48 * context.codec.sample_rate if parameters.direction == "send" else np.inf)
    weighted = spectrum.weighted(weighting_db(parameters.weighting, spectrum.frequencies_hz))
    add_prominence(found, weighted.within(parameters.low_hz, high_hz))
    if parameters.direction == "receive" and context.interface.kind == "acoustic":
        levels_db = np.array([spectrum.level_db(hz / 10**0.05, hz * 10**0.05) for hz in _THIRDS_HZ])
        levels_db += context.interface.output_db or 0
        found.add("noise_band_dbpa", levels_db.max())
        found.plots.append(Plot("noise_band_dbpa", FREQUENCY, "In thirds of an octave, dBPa", _THIRDS_HZ, levels_db))


@of_calls("idle")
def evaluate(found: Findings, context: Context, made: Recording) -> None:
    parameters, interface = context.read(Parameters), context.interface
    direction, end_s = DIRECTIONS[parameters.direction], made.call.marks["end_s"]
    offset_db, unit = (-DBOV_AT_0_DBM0, "dBm0") if direction is SEND else (interface.output_db, interface.unit)
    names, heard = (f"noise_{unit.lower()}", f"noise_peak_{unit.lower()}"), made.audio[direction.recorded]
    for name in set(_LEVELS).difference(names):
        found.doubts[name] = f"this bench measures the noise in {unit}"
    # A dead line is quiet too, so the activation signal must have come through.
    delay_s = css_delay_s(made, direction, end_s)
    if delay_s is None or offset_db is None:
        for name in names:
            found.add(name, None, UNCALIBRATED if offset_db is None else "the activation signal did not come through")
        return
    settle_s, length_s = (0.1, 1.0) if parameters.hands_free else (_SETTLE_S, _REPEATS * MEASURED_S)
    quiet = excerpt(heard, samples(end_s + delay_s + settle_s), samples(length_s))
    correction = ear_correction(None if direction is SEND else "diffuse_field", interface, found)
    range_hz = parameters.low_hz, parameters.high_hz
    noise = idle_noise(quiet, FULL_RATE, weighting=parameters.weighting, range_hz=range_hz, correction=correction)
    found.add(names[0], noise.level_dbov + offset_db)
    found.add(names[1], noise.peak_dbov + offset_db)
    found.add("noise_peak_hz", noise.peak_hz)
    found.settings["weighting"] = parameters.weighting
    if noise.peak_dbov <= FLOOR_DB:
        found.notes.append("The recording is digital silence: the levels are the floor of the analysis.")
    title = f"Single frequencies, weighted, {unit}"
    found.plots.append(Plot(names[1], FREQUENCY, title, noise.frequencies_hz, noise.spectrum_dbov + offset_db))
    if parameters.hands_free:
        _add_spectrum(found, quiet, correction, context)


_LEVELS = [f"{name}_{unit}" for name in ("noise", "noise_peak") for unit in _UNITS]

IDLE_NOISE = Procedure(
    measure,
    evaluate,
    (RECEIVING, SENDING),
    frozenset({*_LEVELS, "noise_prominence_db", "noise_band_dbpa"}),
    parameters=Parameters,
    why_unfit=needs_direction(Parameters),
    sequences=("female-short",),
    gives=Parameters.gives,
    suits_pairs=True,
)
