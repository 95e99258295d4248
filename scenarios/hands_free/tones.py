"""Short signals that follow an activation, and the harmonic distortion of tones (ES 202 740 7.1.3, P.1100 11.9)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from ...analysis.css import voiced_sound
from ...analysis.curves import Points, interpolated
from ...analysis.signal import FloatArray
from ...analysis.spectra import Spectrum, harmonic_ratio_db, spectrum_of, tone_power
from .. import stimuli
from ..bench import FULL_RATE, RECEIVING, SENDING, Bench, Interface, Recording
from ..directions import DIRECTIONS, RECEIVE, Direction, Way
from ..ear import ear_correction
from ..procedure import Context, Procedure, Recordings, Setup, Table, needs_direction
from ..results import Findings
from ..terminal.ambient import UNEVEN_MOUTH
from ..terminal.calls import Caller, Volumes, at_level, css_delay_s, for_each_call, from_call, samples
from ..terminal.room import NOT_RECORDED, Room, room_microphone
from .ratios import Ratio, add_ratio_curve

MEASURED_S, SETTLE_S = 0.2, 0.05
LENGTH_S = SETTLE_S + MEASURED_S + 0.02
NOT_THROUGH = "the activation signal did not come through"

_PAUSE_S, _EDGE_S = 0.3, 0.002
_QUIET_S, _QUIET_BEFORE_END_S = 0.6, 0.7


def faded(signal: FloatArray) -> FloatArray:
    steps = np.arange(len(signal))
    return signal * np.minimum(np.minimum(steps, steps[::-1]) / samples(_EDGE_S), 1)


def tone(frequency_hz: float, over_nominal_db: float, length_s: float = LENGTH_S) -> FloatArray:
    sine = np.sin(2 * np.pi * frequency_hz / FULL_RATE * np.arange(samples(length_s)))
    return faded(at_level(sine, over_nominal_db))


def _start_mark(index: int) -> str:
    """The name of the mark at which one of an `activated_call`'s signals begins."""
    return f"signal_{index}_s"


class Levelled(Table):
    """The direction of a test, and where the level of its sending is set."""

    direction: Way = "send"
    at_the_mouth: bool = False
    """Whether the level holds at the mouth itself, and is not corrected for the hands-free reference point."""

    def change_db(self, bench: Bench) -> float:
        """From the level that a `Caller` gives its signals."""
        return -bench.interface.mouth_gain_db if self.at_the_mouth and self.direction == "send" else 0.0


async def activated_call(
    caller: Caller,
    name: str,
    direction: Direction,
    signals: Sequence[FloatArray],
    conditioning: bool,
    change_db: float = 0,
    **marks: float,
) -> Recording:
    """Each signal takes the place of the noise in the last of four CSS, whose level `change_db` changes."""
    parts, time_s = caller.conditioning(direction, conditioning)
    parts.append((time_s, caller.css()))
    marks["css_end_s"] = time_s = time_s + stimuli.CSS_LEAD_S
    activation = caller.bursts(direction, 4, change_db)[: samples(3 * 0.35) + len(voiced_sound(FULL_RATE))]
    for index, signal in enumerate(signals):
        parts.append((time_s, np.concatenate([activation, signal])))
        marks[_start_mark(index)] = time_s + len(activation) / FULL_RATE
        time_s += len(parts[-1][1]) / FULL_RATE + _PAUSE_S
    return await caller.call(
        name, {direction.played: parts}, [direction.recorded, *room_microphone(caller.bench)], marks
    )


def _room(made: Recording, direction: Direction, interface: Interface, css_end_s: float, delay_s: float) -> Room | None:
    """At the end of the call."""
    start = samples(made.call.duration_s - _QUIET_BEFORE_END_S)
    return Room.in_call(made, direction, interface, [slice(start, start + samples(_QUIET_S))], css_end_s, delay_s)


@dataclass(frozen=True)
class Spectra:
    """Of what a call recorded in one direction. An ear's are equalised (ES 202 740 6.2.2, P.1100 7.1.6.1)."""

    made: Recording
    direction: Direction
    correction: Points
    delay_s: float | None
    """That of an `activated_call`'s CSS. None in any other call, and if nothing came through."""
    room: Spectrum
    """The most that the room's noise adds to a spectrum. Nothing, unless a measuring microphone has shown it."""

    @classmethod
    def of(cls, made: Recording, direction: Direction, context: Context, found: Findings) -> "Spectra":
        if direction is not RECEIVE and not context.interface.has_mouth_equaliser:
            found.caveats.append(UNEVEN_MOUTH)
        correction = ear_correction("diffuse_field" if direction is RECEIVE else None, context.interface, found)
        css_end_s = made.call.marks.get("css_end_s")
        delay_s = None if css_end_s is None else css_delay_s(made, direction, css_end_s)
        room = _room(made, direction, context.interface, css_end_s or 0.0, delay_s or 0.0)
        if context.interface.kind == "acoustic" and room is None:
            found.notes.append(NOT_RECORDED)
        noise = room.at_the_output()[0] if room else np.zeros(samples(MEASURED_S))
        return cls(made, direction, correction, delay_s, spectrum_of(noise, FULL_RATE, samples(MEASURED_S)))

    def starts_s(self) -> list[float]:
        """When each of an `activated_call`'s signals begins in the recording. Empty if nothing came through."""
        marks, delay_s = self.made.call.marks, self.delay_s
        if delay_s is None:
            return []
        return [marks[name] + delay_s for name in map(_start_mark, range(len(marks))) if name in marks]

    def between(self, start_s: float, length_s: float, size: int | None = None, *, hann: bool = True) -> Spectrum:
        heard = from_call(self.made, self.direction.recorded, start_s, length_s)
        spectrum = spectrum_of(heard, FULL_RATE, size, hann=hann)
        return spectrum.weighted(interpolated(self.correction, spectrum.frequencies_hz))

    def settled(self, start_s: float, *, hann: bool = True) -> Spectrum:
        """Of the signal that begins then, once its onset has died away."""
        return self.between(start_s + SETTLE_S, MEASURED_S, hann=hann)


class Parameters(Levelled, Volumes):
    frequencies_hz: tuple[Annotated[float, Field(ge=100, le=7000)], ...] = Field(default=(1000,), min_length=1)
    high_hz: float = Field(default=4000, ge=1000, le=20000)
    conditioning: bool = False


async def measure(bench: Bench, setup: Setup) -> Recordings:
    parameters, caller = setup.read(Parameters), await Caller.on(bench, setup)
    direction, change_db = DIRECTIONS[parameters.direction], parameters.change_db(bench)
    tones = [tone(hz, caller.gain_db(direction) + change_db) for hz in sorted(parameters.frequencies_hz)]
    async for name in parameters.each_volume(bench):
        await activated_call(caller, name, direction, tones, parameters.conditioning, change_db)
    return caller.recordings


def _harmonic_ratio(spectrum: Spectrum, room: Spectrum, frequency_hz: float, high_hz: float) -> Ratio | None:
    """None if the tone does not stand out."""
    if (ratio_db := harmonic_ratio_db(spectrum, frequency_hz, high_hz)) is None:
        return None
    wanted = tone_power(spectrum, frequency_hz)
    noise = sum(tone_power(room, order * frequency_hz) for order in range(2, int(high_hz / frequency_hz) + 1))
    return Ratio.of(wanted, wanted * 10 ** (-ratio_db / 10), noise, is_selective=True)


def add_harmonic_ratios(
    found: Findings, frequencies_hz: Sequence[float], ratios: Sequence[Ratio | None], reason: str
) -> None:
    """`reason` is for a ratio that is None."""
    if all(ratios):
        Ratio.worst([ratio for ratio in ratios if ratio]).add_percent_to(found, "harmonic_percent")
    else:
        found.add("harmonic_percent", None, reason)
    found.add("tone_frequencies_hz", [*frequencies_hz])
    add_ratio_curve(found, "harmonic_ratios_db", "Signal to harmonics, dB", frequencies_hz, ratios, reason)


@for_each_call
def evaluate(found: Findings, context: Context, made: Recording) -> None:
    parameters = context.read(Parameters)
    frequencies_hz = sorted(parameters.frequencies_hz)
    spectra = Spectra.of(made, DIRECTIONS[parameters.direction], context, found)
    if not (starts_s := spectra.starts_s()):
        return add_harmonic_ratios(found, frequencies_hz, [None] * len(frequencies_hz), NOT_THROUGH)
    ratios = [
        _harmonic_ratio(spectra.settled(start_s), spectra.room, hz, parameters.high_hz)
        for start_s, hz in zip(starts_s, frequencies_hz, strict=True)
    ]
    add_harmonic_ratios(found, frequencies_hz, ratios, "a tone is not in the recording")


HARMONICS = Procedure(
    measure,
    evaluate,
    (RECEIVING, SENDING),
    frozenset({"harmonic_percent"}),
    parameters=Parameters,
    masked_values={"harmonic_ratios_db": "harmonic_margin_db"},
    why_unfit=needs_direction(Parameters),
    sequences=("female-short",),
    conditions=Volumes.conditions,
)
