"""Frequency responses (TS 26.132 8.4), loudness ratings (8.2) and the sidetone masking rating (8.5), from speech."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
from pydantic import Field, model_validator

from ...analysis import idle_noise, speech_level
from ...analysis.curves import tables
from ...analysis.delay import WINDOW_S
from ...analysis.level import why_too_noisy
from ...analysis.response import Response, loudness_rating
from ...analysis.signal import FloatArray
from ...profiles.profile import REFERENCE
from .. import stimuli
from ..bench import (
    FULL_RATE,
    NOMINAL_DBOV,
    NOMINAL_OUTPUT_DBV,
    RECEIVING,
    SENDING,
    Bench,
    Correction,
    Interface,
    Point,
    Recording,
)
from ..directions import RECEIVE, SEND, Direction, Way
from ..ear import corrected, ear_correction
from ..procedure import HEARS_SPEECH, Context, Line, Procedure, Recordings, Setup, lacking
from ..results import FREQUENCY, Findings, Plot, Result
from .calls import (
    MAXIMUM_VOLUME,
    MINIMUM_VOLUME,
    MOUTH_DBPA,
    NETWORK_DBV,
    NOT_HEARD,
    START_S,
    UNCALIBRATED,
    VOLUME_LEVELS,
    Caller,
    Volumes,
    add_missing,
    finished,
    is_seen_alive,
)
from .heard_speech import MOST_NOISE_DB, HeardSpeech, voltage_sum
from .room import add_curve

_PATHS = {"send": SEND, "receive": RECEIVE, "sidetone": Direction("send", Point.DEVICE_IN, Point.DEVICE_OUT, 0)}
_PATHS["microphone"] = Direction("send", Point.DEVICE_IN, Point.MICROPHONE_OUT, 0)
_PATHS["overall"] = RECEIVE
_RATING_HZ = (100, 8000)
_RATINGS = {"send": "slr_db", "receive": "rlr_db", "sidetone": "stmr_db", "overall": "olr_db"}
_JUNCTION_RATINGS = {"send": "sjlr_db", "receive": "rjlr_db", "overall": "jlr_db"}
_MARGINS = {"gains_db": "mask_margin_db", "third_octave_gains_db": "third_octave_margin_db"}
_SECOND = "second_"
"""How the names of the values of a binaural headset's other ear begin."""
_SECOND_VALUES = (f"{_SECOND}rlr_db", *(_SECOND + name for name in _MARGINS))
_VOLUME_SPANS = {MAXIMUM_VOLUME: ("volume_boost_db", REFERENCE), MINIMUM_VOLUME: ("volume_range_db", MINIMUM_VOLUME)}
"""For a condition, the value that it adds and the softer condition from which that counts up to the maximum."""
_BOTH_EARS_DB = 14 - 8
_USUAL_FORCE_N = 8.0
_NO_SIDETONE = "no-sidetone"
# Bands this far under the strongest are beyond the device's range, and their gain is shown although it is noise.
_STOP_BAND_DB = 30.0
_IN_NOISE = "the noise of the room or of the device is too near to the speech"
_ONE_EAR = "the bench records one ear: add second_ear to the bench file"


class Parameters(Volumes):
    path: Literal["send", "receive", "sidetone", "microphone", "overall"] = "receive"
    """`overall` is from another terminal's input."""
    bands_per_octave: tuple[Literal[3, 12], ...] = ()
    """The responses to give. The first is `gains_db`."""
    low_hz: float = Field(default=100, ge=20, le=900)
    high_hz: float = Field(default=8000, ge=1000, le=20000)
    weights: str | Line | None = None
    """For a rating: the name of a table, or your own pairs of Hz and dB."""
    rating_hz: tuple[float, float] = _RATING_HZ
    is_junction: bool = False
    rating_offset_db: float = 0
    correction: Correction | None = None
    headset_dbpa_per_v: float = 21.7
    """The ideal analogue headset through which an electrical sidetone is rated."""
    sums_ears: bool = False
    """Whether to add the voltages of both ears. `rating_offset_db` is for one ear, and the sum gets 6 dB more."""
    force_n: float = Field(default=_USUAL_FORCE_N, ge=1, le=20)
    """With which the handset is pressed to the ear."""
    least_stmr_db: tuple[float, float] | None = None
    """At the nominal and at other volumes. Below it, the test is repeated with no electrical sidetone (8.5.1 e)."""
    from_nominal_mouth: bool = False
    """Whether sending counts from -4.7 dBPa, whatever the mouth needs for the hands-free point (ES 202 740 6.2.1)."""
    speech_level: bool = False
    """Whether to give the active level at an ear."""
    departure: str | None = None
    """What stands in for what the clause prescribes."""

    @model_validator(mode="after")
    def _check_outputs(self) -> "Parameters":
        if not self.weights and not self.bands_per_octave:
            raise ValueError("give weights or bands_per_octave")
        if isinstance(self.weights, str):
            loudness_rating(Response.flat(), self.weights)
        if self.weights and self.path not in (_JUNCTION_RATINGS if self.is_junction else _RATINGS):
            raise ValueError(f"{self.path} has no such rating")
        return self

    @property
    def rating_name(self) -> str:
        return (_JUNCTION_RATINGS if self.is_junction else _RATINGS)[self.path]

    def gives(self) -> set[str]:
        names = {"gains_db", "third_octave_gains_db"} if 3 in self.bands_per_octave[1:] else {"gains_db"}
        names |= {self.rating_name} if self.weights else set()
        if self.path == "receive":
            names |= {_SECOND + name for name in names}.intersection(_SECOND_VALUES)
        if self.weights and self.path == "receive" and self.also_at_maximum:
            names |= {"volume_boost_db", "volume_range_db"} if self.also_at_minimum else {"volume_boost_db"}
        return names


async def speech_call(caller: Caller, name: str, path: str, gain_db: float = 0, **marks: float) -> Recording:
    direction = _PATHS[path]
    speech = caller.single_talk(direction, gain_db)
    marks |= {"start_s": START_S, "length_s": len(speech) / FULL_RATE}
    if path == "sidetone":
        end_s = START_S + marks["length_s"] + stimuli.TAIL_S
        return await caller.call_with_proof_of_life(name, [(START_S, speech)], end_s, marks)
    kept = [direction.recorded, *ears_besides(caller.bench)] if path == "receive" else [direction.recorded]
    return await caller.call(name, {direction.played: [(START_S, speech)]}, kept, marks)


def ears_besides(bench: Bench) -> list[Point]:
    """The second ear, if the bench has one and the device plays to it."""
    interface = bench.interface
    is_reached = interface.is_binaural or interface.terminal_kind not in ("handset", "headset", "electrical")
    return [Point.SECOND_EAR] if is_reached and Point.SECOND_EAR in bench.points else []


async def measure(bench: Bench, setup: Setup) -> Recordings:
    parameters, caller = setup.read(Parameters), await Caller.on(bench, setup)
    marks = {}
    if parameters.force_n != _USUAL_FORCE_N and "force" in bench.controls:
        await bench.act("force", {"newtons": f"{parameters.force_n:g}"})
        marks["force_n"] = parameters.force_n
    is_too_loud = False
    async for name in parameters.each_volume(bench):
        made = await speech_call(caller, name, parameters.path, **marks)
        if parameters.least_stmr_db and "sidetone" in bench.controls:
            rating_db = Sensitivity(made, parameters, bench.interface, Findings()).rating()
            is_too_loud |= _is_under_least_stmr(rating_db, parameters, name)
    if is_too_loud:
        await bench.act("sidetone", {"processing": "off"})
        await speech_call(caller, _NO_SIDETONE, parameters.path, **marks)
    return caller.recordings


def _scale(parameters: Parameters, interface: Interface) -> tuple[float | None, str]:
    """What to add to a gain between full scales to get the clause's sensitivity, and its unit."""
    if parameters.path == "send":
        raised_db = interface.mouth_gain_db * parameters.from_nominal_mouth
        return (0.0, "dB") if parameters.is_junction else (NETWORK_DBV - MOUTH_DBPA + raised_db, "dBV/Pa")
    if parameters.path == "microphone":
        return interface.microphone_out_dbv - MOUTH_DBPA, "dBV/Pa"
    if interface.output_db is None or interface.nominal_output_dbov is None:
        return None, "dB"
    if interface.kind == "acoustic":
        from_mouth = parameters.path != "receive"
        return interface.output_db - (MOUTH_DBPA if from_mouth else NETWORK_DBV), "dB" if from_mouth else "dBPa/V"
    over_nominal_db = NOMINAL_DBOV - interface.nominal_output_dbov
    if parameters.path != "sidetone":
        return over_nominal_db, "dB"
    # A digital interface's headset is as much less sensitive as its nominal level is higher.
    return over_nominal_db + NOMINAL_OUTPUT_DBV + parameters.headset_dbpa_per_v - (NOMINAL_DBOV + MOUTH_DBPA), "dB"


class Sensitivity:
    """Of one call. Its methods give None if there is a `reason`.

    `heard` and `second_heard` take the place of the call's own recordings at the first and the second ear.
    """

    def __init__(
        self,
        made: Recording,
        parameters: Parameters,
        interface: Interface,
        found: Findings,
        heard: FloatArray | None = None,
        second_heard: FloatArray | None = None,
    ) -> None:
        direction, self._is_sidetone = _PATHS[parameters.path], parameters.path == "sidetone"
        if heard is None:
            heard, second_heard = made.audio[direction.recorded], made.audio.get(Point.SECOND_EAR)
        recordings = [heard, second_heard] if parameters.sums_ears and second_heard is not None else [heard]
        # The ear is equalised before the bands are summed, since its gain changes within a band.
        correction = ear_correction(parameters.correction, interface, found)
        self._speech = [
            HeardSpeech.in_call(made, direction.played, corrected(each, FULL_RATE, correction), self._is_sidetone)
            for each in recordings
        ]
        self._parameters, (self._offset_db, self.unit) = parameters, _scale(parameters, interface)
        self._output_db = interface.output_db if interface.kind == "acoustic" else None
        self._is_binaural = interface.is_binaural and parameters.path == "receive"
        self.second_ear = None
        """Of a binaural headset, where the bench recorded it."""
        if self._is_binaural and second_heard is not None:
            self.second_ear = Sensitivity(made, parameters, interface, found, second_heard)
        self.reason = UNCALIBRATED if self._offset_db is None else NOT_HEARD
        if self._is_sidetone and not self._speech[0].is_found and not is_seen_alive(made):
            found.doubts["stmr_db"] = "no sidetone was found, and a dead device has none either"
        if parameters.sums_ears and second_heard is None and interface.kind == "acoustic":
            found.caveats.append(f"one ear stands in for the sum of both, since {_ONE_EAR}")
        _add_departures(found, made, parameters, interface)

    @property
    def _is_heard(self) -> bool:
        return self._is_sidetone or all(speech.is_found for speech in self._speech)

    def response(self, per_octave: int, range_hz: tuple[float, float]) -> Response | None:
        """Noise counts as signal. The bounds say what is left without it."""
        if not self._is_heard or self._offset_db is None:
            return None
        self.reason = "the test signal has too little in some bands"
        gains = voltage_sum([speech.gains(per_octave, range_hz) for speech in self._speech])
        return gains.corrected(self._offset_db)

    def rating_bounds_db(self) -> tuple[float, float] | None:
        """The rating with the noise, and without it."""
        parameters = self._parameters
        response = self.response(3, parameters.rating_hz) if parameters.weights else None
        if not parameters.weights or response is None or response.bounds_db is None:
            return None
        exponent = 0.225 if self._is_sidetone else 0.175
        most_db, least_db = (
            loudness_rating(Response(response.frequencies_hz, gains_db), parameters.weights, exponent=exponent)
            for gains_db in response.bounds_db
        )
        if least_db is None or most_db is None:
            return None
        offset_db = parameters.rating_offset_db + (_BOTH_EARS_DB if len(self._speech) == 2 else 0)
        self.reason = _IN_NOISE if self._speech[0].is_found else "no sidetone was found"
        return least_db + offset_db, most_db + offset_db if self._speech[0].is_found else np.inf

    def rating(self) -> float | None:
        bounds_db = self.rating_bounds_db()
        return bounds_db[0] if bounds_db and bounds_db[1] - bounds_db[0] <= MOST_NOISE_DB else None

    def add_rating(self, found: Findings, name: str | None = None) -> None:
        """The rating, or its bounds if noise hides it."""
        name = name or self._parameters.rating_name
        if (rating_db := self.rating()) is not None or not (bounds_db := self.rating_bounds_db()):
            return found.add(name, rating_db, self.reason)
        least_db, most_db = bounds_db
        found.add_bounded(name, self.reason, least_db, most_db if most_db < least_db + _STOP_BAND_DB else None)

    def active_level_dbpa(self, is_a_weighted: bool = False) -> float | None:
        """At the first ear, with its correction."""
        if not self._is_heard:
            return None
        heard = self._speech[0].heard
        level = speech_level(heard, FULL_RATE)
        if self._output_db is None or level.active_level_dbov is None or level.rms_level_dbov is None:
            self.reason = UNCALIBRATED if self._output_db is None else NOT_HEARD
            return None
        if reason := why_too_noisy(heard, FULL_RATE, level.active_level_dbov):
            self.reason = reason
            return None
        weighting_db = idle_noise(heard, FULL_RATE).level_dbov - level.rms_level_dbov if is_a_weighted else 0
        return level.active_level_dbov + weighting_db + self._output_db

    def add_to(self, found: Findings) -> None:
        self._add_for_an_ear(found, "")
        if self._parameters.speech_level:
            found.add("active_level_dbpa", self.active_level_dbpa(), self.reason)
        if self.second_ear:
            return self.second_ear._add_for_an_ear(found, _SECOND)
        reason = _ONE_EAR if self._is_binaural else "the device is no binaural headset"
        found.doubts |= dict.fromkeys(self._parameters.gives().intersection(_SECOND_VALUES), reason)
        if self._is_binaural:
            found.caveats.append(f"the second earphone was not measured, since {_ONE_EAR}")

    def _add_for_an_ear(self, found: Findings, ear: str) -> None:
        parameters = self._parameters
        if parameters.weights:
            self.add_rating(found, ear + parameters.rating_name)
        for index, per_octave in enumerate(parameters.bands_per_octave or (3,)):
            prefix = "third_octave_" if index and per_octave == 3 else ""
            name = f"{ear}{prefix}gains_db"
            range_hz = (parameters.low_hz, parameters.high_hz) if parameters.bands_per_octave else parameters.rating_hz
            if response := self.response(per_octave, range_hz):
                found.add_array(f"{prefix}frequencies_hz", response.frequencies_hz)
                title = f"Sensitivity{' at the second ear' if ear else ''} in 1/{per_octave} octaves, {self.unit}"
                _add_response(found, name, title, response, self.reason)
            else:
                found.add(name, None, self.reason)


def _add_departures(found: Findings, made: Recording, parameters: Parameters, interface: Interface) -> None:
    if _PATHS[parameters.path].played is Point.DEVICE_IN and not interface.has_mouth_equaliser:
        found.caveats.append("the bench file has no mouth_equaliser, so the mouth's own response is in the result")
    if "force_n" in made.call.marks:
        found.settings["force"] = f"{made.call.marks['force_n']:g}"
    elif parameters.force_n != _USUAL_FORCE_N:
        found.caveats.append(
            f"the force was not set to {parameters.force_n:g} N: add [actions.force] to the bench file"
        )
    table = tables().get(parameters.weights) if isinstance(parameters.weights, str) else None
    if table and table.standing == "unchecked":
        found.caveats.append(f"the weights of {table.source} have not been checked against their source")
    found.caveats += filter(None, [parameters.departure])


def _add_response(found: Findings, name: str, title: str, response: Response, reason: str) -> None:
    assert response.bounds_db is not None
    least_db, most_db = response.bounds_db
    is_passed = most_db > np.nanmax(most_db, initial=-np.inf) - _STOP_BAND_DB
    is_hidden = is_passed & (most_db - least_db > MOST_NOISE_DB)
    plot = Plot(name, FREQUENCY, title, response.frequencies_hz, most_db, bounds=response.bounds_db)
    add_curve(found, plot, is_hidden, f"{_IN_NOISE} in some bands", reason)


def add_junction_rating(
    found: Findings, made: Recording, way: Way, interface: Interface, rating_hz: tuple[float, float] = _RATING_HZ
) -> float | None:
    parameters = Parameters(path=way, weights="junction", is_junction=True, rating_hz=rating_hz)
    measured = Sensitivity(made, parameters, interface, found)
    measured.add_rating(found)
    return measured.rating()


def add_missing_from(found: Findings, made: Recording, path: str) -> None:
    """Speech that breaks off lowers the gain that is measured, and may bring a loud device within its limits."""
    if path != "sidetone":
        length_s = made.call.marks["length_s"]
        count = max(round(length_s / WINDOW_S), 1)
        add_missing(found, made, _PATHS[path], made.call.marks["start_s"], length_s / count, count)


def _is_under_least_stmr(rating_db: float | None, parameters: Parameters, condition: str) -> bool:
    if rating_db is None or parameters.least_stmr_db is None:
        return False
    return rating_db < parameters.least_stmr_db[0 if condition == REFERENCE else 1]


def _add_without_sidetone(
    found: Findings, condition: str, measured: Mapping[str, Sensitivity], parameters: Parameters
) -> None:
    """A low STMR is no failure if the sound that leaks past the earpiece is as loud by itself (8.5.1 e)."""
    if not _is_under_least_stmr(measured[condition].rating(), parameters, condition):
        return
    if _NO_SIDETONE not in measured:
        found.caveats.append("the test was not repeated with no electrical sidetone, for lack of [actions.sidetone]")
        return
    measured[_NO_SIDETONE].add_rating(found, "acoustic_stmr_db")
    if _is_under_least_stmr(measured[_NO_SIDETONE].rating(), parameters, condition):
        found.inapplicable.add("stmr_db")
        found.doubts["stmr_db"] = "the rating is under the limit with no electrical sidetone too, which is no failure"


def _add_volume_span(found: Findings, condition: str, measured: Mapping[str, Sensitivity]) -> None:
    name, softer = _VOLUME_SPANS[condition]
    if not measured.keys() >= {softer, MAXIMUM_VOLUME}:
        return
    soft, loud = measured[softer], measured[MAXIMUM_VOLUME]
    soft_bounds_db, loud_db = soft.rating_bounds_db(), loud.rating()
    if loud_db is None or soft_bounds_db is None:
        found.add(name, None, (loud if loud_db is None else soft).reason)
    elif soft.rating() is None:
        found.add_bounded(name, soft.reason, least=soft_bounds_db[0] - loud_db)
    else:
        found.add(name, soft_bounds_db[0] - loud_db)


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    parameters = context.read(Parameters)
    findings = {name: Findings() for name in (REFERENCE, *VOLUME_LEVELS, _NO_SIDETONE) if name in recordings}
    measured = {
        name: Sensitivity(recordings[name], parameters, context.interface, found) for name, found in findings.items()
    }
    findings.pop(_NO_SIDETONE, None)
    results = []
    for name, found in findings.items():
        measured[name].add_to(found)
        add_missing_from(found, recordings[name], parameters.path)
        if parameters.least_stmr_db:
            _add_without_sidetone(found, name, measured, parameters)
        if parameters.weights and parameters.path == "receive" and name in _VOLUME_SPANS:
            _add_volume_span(found, name, measured)
        results.append(finished(found, [recordings[name]], recordings, context, name))
    return results


SENSITIVITY = Procedure(
    measure,
    evaluate,
    (RECEIVING, SENDING, _PATHS["microphone"].points),
    frozenset({*_RATINGS.values(), *_JUNCTION_RATINGS.values(), "second_rlr_db", "volume_boost_db", "volume_range_db"}),
    parameters=Parameters,
    masked_values={ear + curve: ear + margin for ear in ("", _SECOND) for curve, margin in _MARGINS.items()},
    why_unfit=lambda bench, given: lacking(bench.points, _PATHS[Parameters(**given).path].points),
    sequences=("single-talk",),
    gives=Parameters.gives,
    conditions=Parameters.conditions,
    guarded_values=HEARS_SPEECH,
    suits_pairs=True,
)
