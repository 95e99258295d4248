"""Signal to total distortion (TS 26.132 8.8)."""

from typing import Annotated

import numpy as np
from pydantic import Field

from ...analysis import signal_to_distortion
from ...analysis.css import activation_signal
from ...analysis.curves import to_db
from ...analysis.noise import MEASURED_S
from ...analysis.signal import FloatArray, band_limit, excerpt
from .. import stimuli
from ..bench import FULL_RATE, NOMINAL_DBOV, RECEIVING, SENDING, Bench, Recording
from ..directions import DIRECTIONS, RECEIVE, Way
from ..ear import ear_correction
from ..procedure import Context, Procedure, Recordings, Setup, Table, needs_direction
from ..results import FREQUENCY, Findings, Plot
from .calls import Caller, css_delay_s, of_calls, samples

_MAIN_HZ, _SETTLE_S, _EDGE_S = 1020.0, 0.05, 0.002
# From the start of a tone's activation signal to its own, and from its end to the next.
_ACTIVATION_S, _PAUSE_S = 0.75, 0.29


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
    await caller.call("tones", {direction.played: parts}, [direction.recorded], settings=settings)
    return caller.recordings


@of_calls("tones")
def evaluate(found: Findings, context: Context, made: Recording) -> None:
    parameters = context.read(Parameters)
    direction = DIRECTIONS[parameters.direction]
    heard = made.audio[direction.recorded]
    delay_s = css_delay_s(made, direction)
    correction = ear_correction("diffuse_field" if direction is RECEIVE else None, context.interface, found)
    ratios: dict[tuple[float, float], list[float]] = {}
    for start_s, hz, level_db in parameters.tones():
        part = excerpt(heard, samples(start_s + (delay_s or 0) + _SETTLE_S), samples(MEASURED_S))
        ratio_db = None if delay_s is None else signal_to_distortion(part, FULL_RATE, hz, correction=correction)
        ratios.setdefault((hz, level_db), []).append(np.nan if ratio_db is None else 10 ** (ratio_db / 10))
    means_db = {tone: float(to_db(np.mean(repeats))) for tone, repeats in sorted(ratios.items())}
    reason = "the test signal did not come through" if delay_s is None else "a tone is not in the recording"
    by_level = {level_db: value for (hz, level_db), value in means_db.items() if hz == _MAIN_HZ}
    by_frequency = {hz: value for (hz, level_db), value in means_db.items() if level_db == parameters.nominal_db}
    nominal_db = by_level.get(parameters.nominal_db, np.nan)
    found.add("sdr_db", None if np.isnan(nominal_db) else nominal_db, reason)
    for x_name, name, x_title, curve in (
        ("tone_levels_db", "sdr_by_level_db", "Level of the tone at 1020 Hz", by_level),
        ("tone_frequencies_hz", "sdr_by_frequency_db", FREQUENCY, by_frequency),
    )[: 1 + bool(parameters.frequencies_hz)]:
        x, y = np.array(list(curve)), np.array(list(curve.values()))
        found.add_array(x_name, x)
        found.add_array(name, y, reason)
        found.plots.append(Plot(name, x_title, "Signal to distortion, dB", x, y))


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
