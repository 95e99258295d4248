"""Signal to total distortion (TS 26.132 8.8)."""

from dataclasses import astuple, dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from ...analysis import signal_to_distortion
from ...analysis.css import activation_signal
from ...analysis.curves import Points, interpolated, to_db
from ...analysis.noise import MEASURED_S, distortion_power
from ...analysis.signal import FloatArray, band_limit, excerpt
from ...analysis.spectra import mean_spectrum, tone_power
from .. import stimuli
from ..bench import FULL_RATE, NOMINAL_DBOV, RECEIVING, SENDING, Bench, Point, Recording
from ..directions import DIRECTIONS, RECEIVE, Way
from ..ear import corrected, ear_correction
from ..procedure import Context, Procedure, Recordings, Setup, Table, needs_direction
from ..results import FREQUENCY, Findings, Plot
from .calls import Caller, css_delay_s, of_calls, samples
from .earphones import heard_at_outputs, outputs
from .heard_speech import MOST_NOISE_DB
from .room import NOT_RECORDED, ROOM_MAY_COUNT, Room, add_curve, least_without, room_microphone

_MAIN_HZ, _SETTLE_S, _EDGE_S = 1020.0, 0.05, 0.002
# From the start of a tone's activation signal to its own, and from its end to the next.
_ACTIVATION_S, _PAUSE_S = 0.75, 0.29
_SILENT_S = (0.05, 0.47)
"""Before the first CSS."""


class Parameters(Table):
    direction: Way = "send"
    nominal_db: float = -16
    """The nominal level, in the unit of `levels_db`."""
    levels_db: tuple[float, ...] = Field(default=(-16,), min_length=1)
    """At 1020 Hz."""
    frequencies_hz: tuple[Annotated[float, Field(ge=150, le=3600)], ...] = ()
    """Others, at the nominal level."""
    tone_s: float = Field(default=0.36, ge=0.25, le=1)
    activates: bool = True
    repeats: int = Field(default=2, ge=1, le=20)
    exempt_from_dbpa: float | None = None
    """The sound pressure from which no mask holds for a received tone."""

    def gives(self) -> set[str]:
        names = {"sdr_by_level_db", "sdr_by_frequency_db"} if self.frequencies_hz else {"sdr_by_level_db"}
        return names | {"sdr_db"} if self.nominal_db in self.levels_db else names

    def tones(self) -> list[tuple[float, float, float]]:
        """The start, frequency and level of each, from high levels down."""
        pairs = {
            *((_MAIN_HZ, level_db) for level_db in self.levels_db),
            *((hz, self.nominal_db) for hz in self.frequencies_hz),
        }
        order = [pair for pair in sorted(pairs, key=lambda pair: (-pair[1], pair[0])) for _ in range(self.repeats)]
        step_s = _ACTIVATION_S + self.tone_s + _PAUSE_S
        return [(stimuli.CSS_LEAD_S + _ACTIVATION_S + index * step_s, *pair) for index, pair in enumerate(order)]


async def measure(bench: Bench, setup: Setup) -> Recordings:
    parameters, caller = setup.read(Parameters), await Caller.on(bench, setup)
    direction, times_s = DIRECTIONS[parameters.direction], np.arange(samples(parameters.tone_s)) / FULL_RATE
    activation = band_limit(activation_signal(FULL_RATE), FULL_RATE, *stimuli.LIMITS_HZ[setup.band])
    edges = np.minimum(np.minimum(times_s, times_s[::-1]) / _EDGE_S, 1)
    parts: list[tuple[float, FloatArray]] = [(0.0, caller.css())]
    for start_s, hz, level_db in parameters.tones():
        rms = 10 ** ((level_db - parameters.nominal_db + NOMINAL_DBOV) / 20)
        parts.append((start_s, 2**0.5 * rms * edges * np.sin(2 * np.pi * hz * times_s)))
        peak = float(np.abs(activation).max())
        # Where it would overload our encoder, its peak is the tone's.
        gain = 2**0.5 * rms / peak if direction is RECEIVE and rms * peak > 0.9 else rms
        parts.append((start_s - len(activation) / FULL_RATE, gain * parameters.activates * activation))
    settings = {"activation signal": "CSS" if parameters.activates else "none"}
    kept = [*outputs(bench, direction), *room_microphone(bench)]
    await caller.call("tones", {direction.played: parts}, kept, settings=settings)
    return caller.recordings


@dataclass(frozen=True)
class _Reading:
    """Of one tone, over its repeats. The ratios are NaN if the tone is not in the recording."""

    ratio_db: float
    without_room_db: float
    """The most that the ratio can be in a silent room."""
    level_dbov: float

    @property
    def is_hidden(self) -> bool:
        return self.without_room_db - self.ratio_db > MOST_NOISE_DB


def _read(parts: list[FloatArray], hz: float, correction: Points, rooms: list[FloatArray]) -> _Reading:
    """`rooms` are noises that are each at least as strong as the room's in the parts, and have their correction."""
    ratios_db = np.array([signal_to_distortion(part, FULL_RATE, hz, correction=correction) for part in parts], float)
    ratio_db = float(to_db(np.mean(10 ** (ratios_db / 10))))
    spectrum = mean_spectrum(parts, FULL_RATE)
    level_dbov = float(to_db(tone_power(spectrum.weighted(interpolated(correction, spectrum.frequencies_hz)), hz)))
    room_db = to_db(min((distortion_power(room, FULL_RATE, hz) for room in rooms), default=0.0))
    return _Reading(ratio_db, level_dbov - float(least_without(np.array(level_dbov - ratio_db), room_db)), level_dbov)


def _room_noises(
    made: Recording, heard: FloatArray, context: Context, delay_s: float, correction: Points
) -> list[FloatArray]:
    """What the measuring microphone heard before the first signal, and in receiving what the ear heard then."""
    direction, span = DIRECTIONS[context.read(Parameters).direction], slice(*map(samples, _SILENT_S))
    room = Room.in_call(made, direction, context.interface, [span], stimuli.CSS_LEAD_S, delay_s)
    if room is None:
        return []
    if direction is not RECEIVE:
        return room.at_the_output()
    at_the_ear = excerpt(heard, span.start, span.stop - span.start)
    return [*room.at_the_output(), corrected(at_the_ear, FULL_RATE, correction)]


def _read_tones(
    made: Recording, heard: FloatArray, context: Context, delay_s: float | None, correction: Points
) -> dict[tuple[float, float], _Reading]:
    """At one output, by frequency and level."""
    parts: dict[tuple[float, float], list[FloatArray]] = {}
    for start_s, hz, level_db in context.read(Parameters).tones():
        part = excerpt(heard, samples(start_s + (delay_s or 0) + _SETTLE_S), samples(MEASURED_S))
        parts.setdefault((hz, level_db), []).append(part)
    if delay_s is None:
        return dict.fromkeys(sorted(parts), _Reading(np.nan, np.nan, np.nan))
    rooms = _room_noises(made, heard, context, delay_s, correction)
    return {tone: _read(repeats, tone[0], correction, rooms) for tone, repeats in sorted(parts.items())}


def _worst(readings: list[_Reading], loudest_dbov: float) -> _Reading:
    """Of one tone at each output. An output that is too loud for a limit to apply counts only if all are."""
    judged = [reading for reading in readings if not reading.level_dbov >= loudest_dbov] or readings
    return _Reading(*np.min([astuple(reading) for reading in judged], axis=0))


def _add_readings(
    found: Findings, names: tuple[str, str, str], readings: dict[float, _Reading], loudest_dbov: float, reason: str
) -> None:
    """`names` are those of the abscissae and of the curve, and the title of the abscissae."""
    x_name, name, x_title = names
    x, each = np.array(list(readings)), readings.values()
    bounds_db = np.array([(reading.ratio_db, reading.without_room_db) for reading in each]).T
    exempt = tuple(at for at, reading in readings.items() if reading.level_dbov >= loudest_dbov)
    if exempt:
        found.notes.append(
            f"The sound is too loud for a limit to apply where {x_name} is {', '.join(f'{at:g}' for at in exempt)}."
        )
    found.add_array(x_name, x)
    plot = Plot(name, x_title, "Signal to distortion, dB", x, bounds_db[0], exempt=exempt, bounds=bounds_db)
    add_curve(found, plot, np.array([reading.is_hidden for reading in each]), ROOM_MAY_COUNT, reason)


@of_calls("tones")
def evaluate(found: Findings, context: Context, made: Recording) -> None:
    parameters, interface = context.read(Parameters), context.interface
    direction = DIRECTIONS[parameters.direction]
    delay_s = css_delay_s(made, direction)
    correction = ear_correction("diffuse_field" if direction is RECEIVE else None, interface, found)
    if interface.kind == "acoustic" and Point.UNPROCESSED not in made.audio:
        found.notes.append(NOT_RECORDED)
    loudest_dbov = np.inf
    is_at_an_ear = direction is RECEIVE and interface.kind == "acoustic"
    if is_at_an_ear and parameters.exempt_from_dbpa is not None and interface.output_db is not None:
        loudest_dbov = parameters.exempt_from_dbpa - interface.output_db
    by_output = [
        _read_tones(made, heard, context, delay_s, correction)
        for heard in heard_at_outputs(made, direction, interface, found)
    ]
    readings = {tone: _worst([each[tone] for each in by_output], loudest_dbov) for tone in by_output[0]}
    reason = "the test signal did not come through" if delay_s is None else "a tone is not in the recording"
    nominal = readings.get((_MAIN_HZ, parameters.nominal_db))
    if nominal and nominal.is_hidden:
        most_db = nominal.without_room_db
        found.add_bounded("sdr_db", ROOM_MAY_COUNT, nominal.ratio_db, most_db if np.isfinite(most_db) else None)
    else:
        found.add("sdr_db", None if not nominal or np.isnan(nominal.ratio_db) else nominal.ratio_db, reason)
    by_level = {level_db: reading for (hz, level_db), reading in readings.items() if hz == _MAIN_HZ}
    names = "tone_levels_db", "sdr_by_level_db", "Level of the tone at 1020 Hz"
    _add_readings(found, names, by_level, loudest_dbov, reason)
    if parameters.frequencies_hz:
        by_hz = {hz: reading for (hz, level_db), reading in readings.items() if level_db == parameters.nominal_db}
        _add_readings(found, ("tone_frequencies_hz", "sdr_by_frequency_db", FREQUENCY), by_hz, loudest_dbov, reason)


DISTORTION = Procedure(
    measure,
    evaluate,
    (RECEIVING, SENDING),
    frozenset({"sdr_db"}),
    parameters=Parameters,
    masked_values={"sdr_by_level_db": "sdr_margin_db", "sdr_by_frequency_db": "sdr_frequency_margin_db"},
    why_unfit=needs_direction(Parameters),
    gives=Parameters.gives,
)
