"""Where to hold a handset that has no ear cap, and its nominal volume (TS 26.132 Annex H)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field

from ...analysis.response import Response
from .. import stimuli
from ..bench import RECEIVING, Bench, Interface, Purpose, Recording
from ..procedure import Context, Line, Procedure, Recordings, Setup, Table, calls_for
from ..results import FREQUENCY, Findings, Plot, Result
from . import sensitivity
from .calls import NOT_HEARD, Caller, finished

# Ze and Ye in mm, from Table H.1.
_SHIFTS = ((0, 0), (0, -10), (10, 0), (0, 10), (-10, 0), (10, -10), (10, 10), (-10, 10), (-10, -10))
_NOMINAL_RLR_DB = (-1.0, 5.0)
_VALUES = ("ear_shift", "ear_z_mm", "ear_y_mm", "rlr_db")


class Parameters(Table):
    weights: str | Line = "receive"
    shifts: int = Field(default=5, ge=5, le=len(_SHIFTS))
    volume_steps: int = Field(default=15, ge=0, le=100)
    """How far below the maximum to go at most. 0 if the maker names the nominal volume."""
    method: Literal["H.3.2", "H.3.3"] = "H.3.2"
    """H.3.2 tries all shifts at each volume. H.3.3 tries all volumes at each shift, and so moves the handset less."""


@dataclass(frozen=True)
class _Trial:
    shift: int
    steps_down: int
    rlr_db: float | None
    response: Response | None

    @property
    def is_nominal(self) -> bool:
        return self.rlr_db is not None and _NOMINAL_RLR_DB[0] <= self.rlr_db <= _NOMINAL_RLR_DB[1]


def _read(made: Recording, parameters: Parameters, interface: Interface, band: stimuli.Band, found: Findings) -> _Trial:
    rated = sensitivity.Parameters(weights=parameters.weights, correction="drp_to_erp")
    measured, (low_hz, high_hz) = sensitivity.Sensitivity(made, rated, interface, found), stimuli.LIMITS_HZ[band]
    # The ear's correction is the same at every shift, so it drops out of the responses' differences.
    response = measured.response(12, (max(low_hz, 100), 0.95 * high_hz))
    return _Trial(round(made.call.marks["shift"]), round(made.call.marks["steps_down"]), measured.rating(), response)


async def _set_volume(bench: Bench, parameters: Parameters, steps: int) -> None:
    level = f"maximum-{steps}" if steps else "maximum"
    await bench.act("volume", {"level": level if parameters.volume_steps else "nominal"})


async def _set_shift(bench: Bench, shift: int) -> None:
    z_mm, y_mm = _SHIFTS[shift]
    await bench.act("shift", {"z_mm": z_mm, "y_mm": y_mm})


async def _try(caller: Caller, shift: int, steps: int) -> Recording:
    return await sensitivity.speech_call(
        caller, f"shift-{shift}-down-{steps}", "receive", shift=shift, steps_down=steps
    )


async def _shifts_per_volume(caller: Caller, parameters: Parameters) -> None:
    """H.3.2, which stops once every shift is too quiet."""
    bench = caller.bench
    for steps in range(parameters.volume_steps + 1):
        await _set_volume(bench, parameters, steps)
        trials = []
        for shift in range(parameters.shifts):
            await _set_shift(bench, shift)
            made = await _try(caller, shift, steps)
            trials.append(_read(made, parameters, bench.interface, caller.setup.band, Findings()))
        if all(trial.rlr_db is None or trial.rlr_db > _NOMINAL_RLR_DB[1] for trial in trials):
            break


async def _volumes_per_shift(caller: Caller, parameters: Parameters) -> None:
    """H.3.3, which has no such stop: `volume_steps` is to reach the minimum."""
    for shift in range(parameters.shifts):
        await _set_shift(caller.bench, shift)
        for steps in range(parameters.volume_steps + 1):
            await _set_volume(caller.bench, parameters, steps)
            await _try(caller, shift, steps)


async def measure(bench: Bench, setup: Setup) -> Recordings:
    parameters, caller = setup.read(Parameters), await Caller.on(bench, setup)
    await (_shifts_per_volume if parameters.method == "H.3.2" else _volumes_per_shift)(caller, parameters)
    return caller.recordings


def _distance_db(trial: _Trial, trials: list[_Trial]) -> float:
    """From the mean response of all shifts at its volume."""
    assert trial.response
    gains_db = [other.response.gains_db for other in trials if other.steps_down == trial.steps_down and other.response]
    mean_db = 20 * np.log10(np.mean(10 ** (np.array(gains_db) / 20), axis=0))
    return float(np.nanmean(np.abs(trial.response.gains_db - mean_db)))


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    calls, found = calls_for(Purpose.MEASUREMENT, recordings), Findings()
    if not calls:
        return []
    parameters = context.read(Parameters)
    trials = [_read(made, parameters, context.interface, context.band, found) for made in calls]
    trials.sort(key=lambda trial: (trial.steps_down, trial.shift))
    counts = np.bincount([trial.steps_down for trial in trials], [trial.is_nominal for trial in trials])
    candidates = [trial for trial in trials if trial.is_nominal and counts[trial.steps_down] == counts.max()]
    best = min(candidates, key=lambda trial: round(_distance_db(trial, trials), 3), default=None)
    values = (best.shift, *_SHIFTS[best.shift], best.rlr_db) if best else [None] * len(_VALUES)
    for name, value in zip(_VALUES, values, strict=True):
        found.add(name, value, "no shift and no volume gives an RLR of 2 ± 3 dB")
    found.add("trial_rlrs_db", [trial.rlr_db for trial in trials], NOT_HEARD)
    found.settings |= {
        "method": parameters.method,
        "shifts": f"S0 to S{parameters.shifts - 1}",
        "shift": "each in turn",
    }
    if parameters.volume_steps:
        found.settings["volume"] = "from the maximum down"
    if best and best.response:
        if parameters.volume_steps:
            found.add("volume_steps_down", best.steps_down)
        found.plots.append(
            Plot("", FREQUENCY, "Sensitivity there, dBPa/V", best.response.frequencies_hz, best.response.gains_db)
        )
    return [finished(found, calls, recordings, context)]


EAR_POSITION = Procedure(
    measure, evaluate, (RECEIVING,), frozenset({"rlr_db"}), parameters=Parameters, sequences=("single-talk",)
)
