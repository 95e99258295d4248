"""The hands-free microphone alone, in an anechoic room and in the car (P.1100 10.1 and 10.2).

In the anechoic room the source is the bench's `ambient` channel, whose level is that at the microphone's place.
"""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any, Literal

import numpy as np

from ...analysis.curves import interpolated, to_db, weighting_db
from ...analysis.response import band_gains
from ...analysis.spectra import FFT_SIZE, Spectrum, harmonic_ratio_db, spectrum_of, tone_power
from ...analysis.stand_ins import shaped_noise
from ...profiles.profile import REFERENCE
from ..bench import FULL_RATE, Bench, Point, Recording
from ..directions import SEND
from ..procedure import Context, Equipment, Procedure, Recordings, Setup, Table, lacking
from ..results import FREQUENCY, Findings, Plot, Result
from ..terminal.ambient import Noise, looped_noise, noise_names
from ..terminal.calls import MOUTH_DBPA, Caller, at_level, finished, from_call, samples
from ..terminal.idle import add_prominence
from .tones import add_harmonics, faded, tone

_STEP_S, _SETTLE_S, _MEASURED_S, _NOMINAL_DBPA, _HIGH_HZ = 0.7, 0.2, 0.4, -4.7, 4000
_SWEEP_HZ = [200, 250, 315, 400, 500, 630, 800, 1000, 1250, 1600, 2000, 2500, 3150, 4000]
_DISTORTION_HZ, _LADDER_DBPA, _MOST_DISTORTION_DB = [300, 500, 1000], np.arange(0.0, 19), 30.46
_PROOF_STEP = 3
_NO_TONE = "a tone is not in the recording"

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


async def _tones(caller: Caller, name: str, tones: Sequence[tuple[float, float]]) -> None:
    parts = [(index * _STEP_S, tone(hz, dbpa - _NOMINAL_DBPA, _STEP_S)) for index, (hz, dbpa) in enumerate(tones, 1)]
    await caller.call(name, {Point.AMBIENT: parts}, [Point.MICROPHONE_OUT])


async def _third_octave(caller: Caller, levels_dbpa: Sequence[float]) -> None:
    noise = faded(shaped_noise(samples(2), FULL_RATE, 0, (891, 1122), 0))
    parts = [(1.0 + 3 * index, at_level(noise, dbpa - _NOMINAL_DBPA)) for index, dbpa in enumerate(levels_dbpa)]
    await caller.call("noise", {Point.DEVICE_IN: parts}, [Point.MICROPHONE_OUT])


async def _direction(caller: Caller) -> None:
    for position in ("facing", "averted"):
        await caller.bench.act("place", {"position": position})
        await _tones(caller, position, [(1000, 0)])


async def _idle(caller: Caller) -> None:
    """An unplugged microphone is quiet too, so a tone at the end shows that it works."""
    proof = (_PROOF_STEP + 1) * _STEP_S, tone(1000, -_NOMINAL_DBPA, _STEP_S)
    in_car = caller.setup.read(Parameters).in_car
    played = {Point.DEVICE_IN: [(0.0, caller.bursts(SEND, 4)), proof]} if in_car else {Point.AMBIENT: [proof]}
    await caller.call("idle", played, [Point.MICROPHONE_OUT])


async def _in_noise(caller: Caller) -> None:
    kept = [Point.MICROPHONE_OUT, Point.UNPROCESSED]
    await caller.call("speech", {Point.DEVICE_IN: [(1.0, caller.bursts(SEND, 12))]}, kept)
    for noise in caller.setup.read(Parameters).noises:
        caller.caveats = []
        await caller.call(
            f"noise-{noise.name}", {Point.AMBIENT: [(0.0, looped_noise(caller, noise, samples(10)))]}, kept
        )


_PLAYS: dict[Finds, Callable[[Caller], Awaitable[None]]] = {
    "sensitivity": lambda caller: _tones(caller, "tones", [(1000, 0)]),
    "response": lambda caller: _tones(caller, "tones", [(hz, 0) for hz in _SWEEP_HZ]),
    "direction": _direction,
    "distortion": lambda caller: _tones(caller, "tones", [(hz, 0) for hz in _DISTORTION_HZ]),
    "maximum": lambda caller: _tones(caller, "tones", [(1000, dbpa) for dbpa in _LADDER_DBPA]),
    "noise": _idle,
    "level": lambda caller: _third_octave(caller, [-10]),
    "overload": lambda caller: _third_octave(caller, [-10, 5]),
    "snr": _in_noise,
}


async def measure(bench: Bench, setup: Setup) -> Recordings:
    caller = Caller(bench, setup, 0.0)  # nothing here passes the device's clock
    await _PLAYS[setup.read(Parameters).finds](caller)
    return caller.recordings


class _Reading:
    """Spectra are in volts."""

    def __init__(self, found: Findings, calls: list[Recording], context: Context) -> None:
        self._found, self._calls, self._full_scale_dbv = found, calls, context.interface.microphone_out_dbv

    def _spectrum(self, start_s: float, length_s: float, size: int | None = None, call: int = 0) -> Spectrum:
        heard = from_call(self._calls[call], Point.MICROPHONE_OUT, start_s, length_s)
        return spectrum_of(heard * 10 ** (self._full_scale_dbv / 20), FULL_RATE, size)

    def _tone(self, index: int, call: int = 0) -> Spectrum:
        return self._spectrum((index + 1) * _STEP_S + _SETTLE_S, _MEASURED_S, call=call)

    def _tone_dbv(self, index: int, hz: float, call: int = 0) -> float:
        """NaN if it does not stand out."""
        spectrum = self._tone(index, call)
        return np.nan if harmonic_ratio_db(spectrum, hz, 0) is None else float(to_db(tone_power(spectrum, hz)))

    def _add(self, name: str, value: float) -> None:
        self._found.add(name, None if np.isnan(value) else value, _NO_TONE)

    def sensitivity(self) -> None:
        self._add("microphone_mv_per_pa", 1000 * 10 ** (self._tone_dbv(0, 1000) / 20))

    def response(self) -> None:
        gains_db = np.array([self._tone_dbv(index, hz) for index, hz in enumerate(_SWEEP_HZ)])
        self._found.add("frequencies_hz", [*_SWEEP_HZ])
        self._found.add_array("gains_db", gains_db, _NO_TONE)
        self._found.plots.append(
            Plot("gains_db", FREQUENCY, "Sensitivity, dBV/Pa", np.array(_SWEEP_HZ, float), gains_db)
        )

    def direction(self) -> None:
        self._add("front_to_back_db", self._tone_dbv(0, 1000) - float(to_db(tone_power(self._tone(0, -1), 1000))))

    def distortion(self) -> None:
        ratios_db = [harmonic_ratio_db(self._tone(index), hz, _HIGH_HZ) for index, hz in enumerate(_DISTORTION_HZ)]
        add_harmonics(self._found, _DISTORTION_HZ, ratios_db, _NO_TONE)

    def maximum(self) -> None:
        ratios_db = np.array(
            [harmonic_ratio_db(self._tone(index), 1000, _HIGH_HZ) for index in range(len(_LADDER_DBPA))], float
        )
        if np.isnan(ratios_db).any():
            return self._add("maximum_dbpa", np.nan)
        worst_db = np.minimum.accumulate(ratios_db)
        self._add("maximum_dbpa", float(np.interp(-_MOST_DISTORTION_DB, -worst_db, _LADDER_DBPA)))
        if not worst_db[-1] < _MOST_DISTORTION_DB < worst_db[0]:
            self._found.notes.append(
                f"3 % is not reached within 0 to {_LADDER_DBPA[-1]:g} dBPa. The value is the nearer end."
            )
        self._found.plots.append(Plot("", "Sound pressure, dBPa", "Signal to harmonics, dB", _LADDER_DBPA, ratios_db))

    def noise(self) -> None:
        if np.isnan(self._tone_dbv(_PROOF_STEP, 1000)):
            self._add("noise_prominence_db", np.nan)
            return self._add("noise_dbv", np.nan)
        spectrum = self._spectrum(1.5, 1, FFT_SIZE).within(100, _HIGH_HZ)
        spectrum = spectrum.weighted(weighting_db("psophometric", spectrum.frequencies_hz))
        self._found.add("noise_dbv", spectrum.level_db())
        add_prominence(self._found, spectrum)

    def _noise_gains_db(self, count: int) -> list[float]:
        """In dBV/Pa, for each burst of third-octave noise. NaN if it does not stand out."""
        made, gains_db = self._calls[0], []
        floor = np.var(from_call(made, Point.MICROPHONE_OUT, 0.2, 0.6))
        for start_s in 0.8 + 3 * np.arange(count):
            played, heard = (
                np.var(from_call(made, point, start_s, 2.6)) for point in (Point.DEVICE_IN, Point.MICROPHONE_OUT)
            )
            gains_db.append(
                float(to_db((heard - floor) / played)) + self._full_scale_dbv - MOUTH_DBPA
                if heard > 10 * floor
                else np.nan
            )
        return gains_db

    def level(self) -> None:
        self._add("microphone_mv_per_pa", 1000 * 10 ** (self._noise_gains_db(1)[0] / 20))

    def overload(self) -> None:
        self._add("overload_db", float(np.ptp(self._noise_gains_db(2))))

    def snr(self) -> None:
        """The reference microphone is given the response of the one under test."""
        points = Point.MICROPHONE_OUT, Point.UNPROCESSED
        own, reference = (from_call(self._calls[0], point, 1, 4.2) for point in points)
        response = band_gains(reference, own, FULL_RATE, 3, (160, 5000))
        floors = (np.var(from_call(self._calls[0], point, 0.2, 0.6)) for point in points)
        is_heard = all(np.var(heard) > 10 * floor for heard, floor in zip((own, reference), floors, strict=True))
        if np.isnan(response.gains_db).any() or not is_heard:
            return self._found.add("snr_improvement_db", None, "the test signal is not in both recordings")
        curve = list(zip(response.frequencies_hz.tolist(), response.gains_db.tolist(), strict=True))
        ratios_db = []
        for point, shape in zip(points, ((), curve), strict=True):
            spans = (self._calls[0], point, 1, 4.2), (self._calls[-1], point, 5, 5)
            speech, noise = (spectrum_of(from_call(*span), FULL_RATE, FFT_SIZE).within(200, _HIGH_HZ) for span in spans)
            weights_db = weighting_db("A", speech.frequencies_hz) + interpolated(shape, speech.frequencies_hz)
            ratios_db.append(speech.weighted(weights_db).level_db() - noise.weighted(weights_db).level_db())
        self._found.add("snr_improvement_db", ratios_db[0] - ratios_db[1])


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    finds, calls, results = context.read(Parameters).finds, list(recordings.values()), []
    groups = {REFERENCE: calls} if len(calls) > (finds == "direction") else {}
    if finds == "snr":
        groups = {made.call.condition: [calls[0], made] for made in calls[1:]}
    for condition, group in groups.items():
        found = Findings()
        getattr(_Reading(found, group, context), finds)()
        results.append(finished(found, group, recordings, context, condition))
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
