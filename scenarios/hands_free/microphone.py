"""The hands-free microphone alone, in an anechoic room and in the car (P.1100 10.1 and 10.2).

In the anechoic room the source is the bench's first `ambient` loudspeaker. The measuring microphone shows the sound
pressure that it really gives, and the room's own noise. This file makes the calls, and `microphone_reading` reads them.
"""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any, Literal

import numpy as np

from ...analysis.stand_ins import shaped_noise
from ...profiles.profile import REFERENCE
from ..bench import FULL_RATE, Bench, Point, Purpose
from ..directions import SEND
from ..procedure import Context, Equipment, Procedure, Recordings, Setup, Table, calls_for, lacking
from ..results import Findings, Result
from ..terminal.ambient import Noise, noise_around, noise_names
from ..terminal.calls import Caller, at_level, finished, samples
from ..terminal.loudspeakers import finished_in_noise
from .microphone_noise import ACTIVATION_BURSTS
from .microphone_reading import (
    ASKS_FOR_REFERENCE,
    DISTORTION_HZ,
    LADDER_DBPA,
    PROOF_STEP,
    STEP_S,
    SWEEP_HZ,
    MicrophoneReading,
    measured_dbpa,
)
from .tones import faded, tone

_NOMINAL_DBPA = -4.7
_MOST_LEVELLING_DB = 12.0
_KEPT = (Point.MICROPHONE_OUT, Point.UNPROCESSED)

Finds = Literal["sensitivity", "response", "direction", "distortion", "maximum", "noise", "level", "overload", "snr"]
_GIVEN: dict[Finds, set[str]] = {
    "sensitivity": {"microphone_mv_per_pa"},
    "response": {"gains_db"},
    "direction": {"front_to_back_db"},
    "distortion": {"harmonic_percent"},
    "maximum": {"maximum_dbpa"},
    "noise": {"noise_dbv", "noise_prominence_db"},
    "level": {"microphone_mv_per_pa"},
    "overload": {"overload_db"},
    "snr": {"snr_improvement_db"},
}


class Parameters(Table):
    finds: Finds
    noises: tuple[Noise, ...] = ()
    in_car: bool = False
    """For `noise`: whether an activation comes first."""

    def gives(self) -> set[str]:
        return _GIVEN[self.finds]

    def conditions(self) -> list[str]:
        return [noise.name for noise in self.noises] if self.finds == "snr" else [REFERENCE]


async def _tones(
    caller: Caller, name: str, tones: Sequence[tuple[float, float]], purpose: Purpose = Purpose.MEASUREMENT
) -> None:
    parts = [(index * STEP_S, tone(hz, dbpa - _NOMINAL_DBPA, STEP_S)) for index, (hz, dbpa) in enumerate(tones, 1)]
    await caller.call(name, {Point.AMBIENT: parts}, _KEPT, {ASKS_FOR_REFERENCE: 1}, purpose=purpose)


async def _distortion(caller: Caller) -> None:
    """Distortion grows with the level, so a first call finds what gives 0 dBPa at each frequency."""
    levels_dbpa = np.zeros(len(DISTORTION_HZ))
    if Point.UNPROCESSED in caller.bench.points:
        await _tones(caller, "levelling", [(hz, 0) for hz in DISTORTION_HZ], Purpose.BASELINE)
        off_db = [measured_dbpa(caller.recordings["levelling"], *each) for each in enumerate(DISTORTION_HZ)]
        levels_dbpa -= np.clip(np.nan_to_num(off_db), -_MOST_LEVELLING_DB, _MOST_LEVELLING_DB)
    await _tones(caller, "tones", list(zip(DISTORTION_HZ, levels_dbpa, strict=True)))


async def _third_octave(caller: Caller, levels_dbpa: Sequence[float]) -> None:
    noise = faded(shaped_noise(samples(2), FULL_RATE, 0, (891, 1122), 0))
    parts = [(1.0 + 3 * index, at_level(noise, dbpa - _NOMINAL_DBPA)) for index, dbpa in enumerate(levels_dbpa)]
    await caller.call("noise", {Point.DEVICE_IN: parts}, _KEPT)


async def _direction(caller: Caller) -> None:
    for position in ("facing", "averted"):
        await caller.bench.act("place", {"position": position})
        await _tones(caller, position, [(1000, 0)])


async def _idle(caller: Caller) -> None:
    """An unplugged microphone is quiet too, so a tone at the end shows that it works."""
    proof = (PROOF_STEP + 1) * STEP_S, tone(1000, -_NOMINAL_DBPA, STEP_S)
    in_car = caller.setup.read(Parameters).in_car
    played = (
        {Point.DEVICE_IN: [(0.0, caller.bursts(SEND, ACTIVATION_BURSTS)), proof]}
        if in_car
        else {Point.AMBIENT: [proof]}
    )
    await caller.call("idle", played, _KEPT, {ASKS_FOR_REFERENCE: 1})


async def _in_noise(caller: Caller) -> None:
    await caller.call("speech", {Point.DEVICE_IN: [(1.0, caller.bursts(SEND, 12))]}, _KEPT)
    for noise in caller.setup.read(Parameters).noises:
        caller.caveats = []
        await caller.call(f"noise-{noise.name}", noise_around(caller, noise, samples(10)), _KEPT)


_PLAYS: dict[Finds, Callable[[Caller], Awaitable[None]]] = {
    "sensitivity": lambda caller: _tones(caller, "tones", [(1000, 0)]),
    "response": lambda caller: _tones(caller, "tones", [(hz, 0) for hz in SWEEP_HZ]),
    "direction": _direction,
    "distortion": _distortion,
    "maximum": lambda caller: _tones(caller, "tones", [(1000, dbpa) for dbpa in LADDER_DBPA]),
    "noise": _idle,
    "level": lambda caller: _third_octave(caller, [-10]),
    "overload": lambda caller: _third_octave(caller, [-10, 5]),
    "snr": _in_noise,
}


async def measure(bench: Bench, setup: Setup) -> Recordings:
    caller = Caller(bench, setup, 0.0)  # nothing here passes the device's clock
    await _PLAYS[setup.read(Parameters).finds](caller)
    return caller.recordings


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    finds, calls, results = context.read(Parameters).finds, calls_for(Purpose.MEASUREMENT, recordings), []
    groups = {REFERENCE: calls} if len(calls) > (finds == "direction") else {}
    if finds == "snr":
        groups = {made.call.condition: [calls[0], made] for made in calls[1:]}
    for condition, group in groups.items():
        found = Findings()
        getattr(MicrophoneReading(found, group, context.interface), finds)()
        finish = finished_in_noise if finds == "snr" else finished
        results.append(finish(found, group, recordings, context, condition))
    return results


def _why_unfit(bench: Equipment, given: Any) -> str | None:
    parameters = Parameters(**given)
    needed = {Point.DEVICE_IN} if parameters.in_car or parameters.finds in ("level", "overload") else {Point.AMBIENT}
    return lacking(
        bench.points, frozenset(needed | ({Point.DEVICE_IN, Point.UNPROCESSED} if parameters.finds == "snr" else set()))
    )


MICROPHONE = Procedure(
    measure,
    evaluate,
    (frozenset({Point.MICROPHONE_OUT}),),
    frozenset().union(*_GIVEN.values()) - {"gains_db"},
    parameters=Parameters,
    masked_values={"gains_db": "mask_margin_db"},
    why_unfit=_why_unfit,
    noises=noise_names,
    gives=Parameters.gives,
    conditions=Parameters.conditions,
)
