"""Short signals that follow an activation, and the harmonic distortion of tones (ES 202 740 7.1.3, P.1100 11.9)."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from ...analysis.css import voiced_sound
from ...analysis.curves import interpolated
from ...analysis.signal import FloatArray
from ...analysis.spectra import Spectrum, harmonic_ratio_db, spectrum_of
from .. import stimuli
from ..bench import FULL_RATE, RECEIVING, SENDING, Bench, Recording
from ..directions import DIRECTIONS, RECEIVE, Direction, Way
from ..procedure import Context, Procedure, Recordings, Setup, Table, needs_direction
from ..results import FREQUENCY, Findings, Plot
from ..terminal.calls import (
    Caller,
    at_level,
    at_volumes,
    css_delay_s,
    ear_correction,
    for_each_call,
    from_call,
    samples,
    volume_conditions,
)

MEASURED_S, SETTLE_S = 0.2, 0.05
LENGTH_S = SETTLE_S + MEASURED_S + 0.02
NOT_THROUGH = "the activation signal did not come through"

_PAUSE_S, _EDGE_S = 0.3, 0.002


def faded(signal: FloatArray) -> FloatArray:
    steps = np.arange(len(signal))
    return signal * np.minimum(np.minimum(steps, steps[::-1]) / samples(_EDGE_S), 1)


def tone(frequency_hz: float, over_nominal_db: float, length_s: float = LENGTH_S) -> FloatArray:
    sine = np.sin(2 * np.pi * frequency_hz / FULL_RATE * np.arange(samples(length_s)))
    return faded(at_level(sine, over_nominal_db))


def _start_mark(index: int) -> str:
    """The name of the mark at which one of an `activated_call`'s signals begins."""
    return f"signal_{index}_s"


async def activated_call(
    caller: Caller, name: str, direction: Direction, signals: Sequence[FloatArray], conditioning: bool
) -> Recording:
    """Each signal takes the place of the noise in the last of four CSS."""
    parts, time_s = caller.conditioning(direction, conditioning)
    parts.append((time_s, caller.css()))
    marks = {"css_end_s": (time_s := time_s + stimuli.CSS_LEAD_S)}
    activation = caller.bursts(direction, 4)[: samples(3 * 0.35) + len(voiced_sound(FULL_RATE))]
    for index, signal in enumerate(signals):
        parts.append((time_s, np.concatenate([activation, signal])))
        marks[_start_mark(index)] = time_s + len(activation) / FULL_RATE
        time_s += len(parts[-1][1]) / FULL_RATE + _PAUSE_S
    return await caller.call(name, {direction.played: parts}, [direction.recorded], marks)


def spectra_of_call(
    made: Recording, direction: Direction, context: Context, found: Findings, *, hann: bool = True
) -> list[Spectrum] | None:
    """Of what came of each of an `activated_call`'s signals."""
    marks = made.call.marks
    if (delay_s := css_delay_s(made, direction, marks["css_end_s"])) is None:
        return None
    correction = ear_correction("diffuse_field" if direction is RECEIVE else None, context.interface, found)
    starts_s = [marks[name] + delay_s + SETTLE_S for name in map(_start_mark, range(len(marks))) if name in marks]
    spectra = [
        spectrum_of(from_call(made, direction.recorded, at_s, MEASURED_S), FULL_RATE, hann=hann) for at_s in starts_s
    ]
    return [spectrum.weighted(interpolated(correction, spectrum.frequencies_hz)) for spectrum in spectra]


class Parameters(Table):
    direction: Way = "send"
    frequencies_hz: tuple[Annotated[float, Field(ge=100, le=7000)], ...] = Field(default=(1000,), min_length=1)
    high_hz: float = Field(default=4000, ge=1000, le=20000)
    conditioning: bool = False
    also_at_maximum: bool = False


async def measure(bench: Bench, setup: Setup) -> Recordings:
    parameters, caller = setup.read(Parameters), await Caller.on(bench, setup)
    direction = DIRECTIONS[parameters.direction]
    tones = [tone(hz, caller.gain_db(direction)) for hz in sorted(parameters.frequencies_hz)]
    async for name in at_volumes(bench, parameters.also_at_maximum):
        await activated_call(caller, name, direction, tones, parameters.conditioning)
    return caller.recordings


def add_harmonics(
    found: Findings, frequencies_hz: Sequence[float], ratios_db: Sequence[float | None], reason: str
) -> None:
    curve = np.array(ratios_db, float)
    found.add("harmonic_percent", None if None in ratios_db else 100 * 10 ** (-curve.min() / 20), reason)
    found.add("tone_frequencies_hz", [*frequencies_hz])
    found.add_array("harmonic_ratios_db", curve, reason)
    found.plots.append(
        Plot("harmonic_ratios_db", FREQUENCY, "Signal to harmonics, dB", np.array(frequencies_hz), curve)
    )


@for_each_call
def evaluate(found: Findings, context: Context, made: Recording) -> None:
    parameters = context.read(Parameters)
    frequencies_hz = sorted(parameters.frequencies_hz)
    if spectra := spectra_of_call(made, DIRECTIONS[parameters.direction], context, found):
        ratios_db = [harmonic_ratio_db(*pair, parameters.high_hz) for pair in zip(spectra, frequencies_hz, strict=True)]
        add_harmonics(found, frequencies_hz, ratios_db, "a tone is not in the recording")
    else:
        add_harmonics(found, frequencies_hz, [None] * len(frequencies_hz), NOT_THROUGH)


HARMONICS = Procedure(
    measure,
    evaluate,
    (RECEIVING, SENDING),
    frozenset({"harmonic_percent"}),
    parameters=Parameters,
    masked_values={"harmonic_ratios_db": "harmonic_margin_db"},
    why_unfit=needs_direction(Parameters),
    sequences=("female-short",),
    conditions=volume_conditions,
)
