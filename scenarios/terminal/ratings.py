"""The response and the rating that one call of speech shows, in the units and at the ears that a clause asks for."""

from typing import Literal

import numpy as np
from pydantic import Field, model_validator

from ...analysis import idle_noise, speech_level
from ...analysis.curves import tables
from ...analysis.level import why_too_noisy
from ...analysis.response import Response, loudness_rating
from ...analysis.signal import FloatArray
from ..bench import (
    FULL_RATE,
    NOMINAL_DBOV,
    NOMINAL_OUTPUT_DBV,
    Correction,
    Interface,
    Point,
    Recording,
)
from ..directions import RECEIVE, SEND, Direction
from ..ear import corrected, ear_correction
from ..procedure import Line
from ..results import FREQUENCY, Findings, Plot
from .calls import (
    MOUTH_DBPA,
    NETWORK_DBV,
    NOT_HEARD,
    UNCALIBRATED,
    Volumes,
    is_seen_alive,
)
from .earphones import ONE_EAR, SECOND_NOT_MEASURED
from .heard_speech import MOST_NOISE_DB, HeardSpeech, voltage_sum
from .room import add_curve

PATHS = {"send": SEND, "receive": RECEIVE, "sidetone": Direction("send", Point.DEVICE_IN, Point.DEVICE_OUT, 0)}
PATHS["microphone"] = Direction("send", Point.DEVICE_IN, Point.MICROPHONE_OUT, 0)
PATHS["overall"] = RECEIVE
RATING_HZ = (100, 8000)
RATINGS = {"send": "slr_db", "receive": "rlr_db", "sidetone": "stmr_db", "overall": "olr_db"}
JUNCTION_RATINGS = {"send": "sjlr_db", "receive": "rjlr_db", "overall": "jlr_db"}
MARGINS = {"gains_db": "mask_margin_db", "third_octave_gains_db": "third_octave_margin_db"}
SECOND = "second_"
"""How the names of the values of a binaural headset's other ear begin."""
_SECOND_VALUES = (f"{SECOND}rlr_db", *(SECOND + name for name in MARGINS))
_BOTH_EARS_DB = 14 - 8
USUAL_FORCE_N = 8.0
# Bands this far under the strongest are beyond the device's range, and their gain is shown although it is noise.
_STOP_BAND_DB = 30.0
_IN_NOISE = "the noise of the room or of the device is too near to the speech"


class Parameters(Volumes):
    path: Literal["send", "receive", "sidetone", "microphone", "overall"] = "receive"
    """`overall` is from another terminal's input."""
    bands_per_octave: tuple[Literal[3, 12], ...] = ()
    """The responses to give. The first is `gains_db`."""
    low_hz: float = Field(default=100, ge=20, le=900)
    high_hz: float = Field(default=8000, ge=1000, le=20000)
    weights: str | Line | None = None
    """For a rating: the name of a table, or your own pairs of Hz and dB."""
    rating_hz: tuple[float, float] = RATING_HZ
    is_junction: bool = False
    rating_offset_db: float = 0
    correction: Correction | None = None
    headset_dbpa_per_v: float = 21.7
    """The ideal analogue headset through which an electrical sidetone is rated."""
    sums_ears: bool = False
    """Whether to add the voltages of both ears. `rating_offset_db` is for one ear, and the sum gets 6 dB more."""
    force_n: float = Field(default=USUAL_FORCE_N, ge=1, le=20)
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
        if self.weights and self.path not in (JUNCTION_RATINGS if self.is_junction else RATINGS):
            raise ValueError(f"{self.path} has no such rating")
        return self

    @property
    def rating_name(self) -> str:
        return (JUNCTION_RATINGS if self.is_junction else RATINGS)[self.path]

    def gives(self) -> set[str]:
        names = {"gains_db", "third_octave_gains_db"} if 3 in self.bands_per_octave[1:] else {"gains_db"}
        names |= {self.rating_name} if self.weights else set()
        if self.path == "receive":
            names |= {SECOND + name for name in names}.intersection(_SECOND_VALUES)
        if self.weights and self.path == "receive" and self.also_at_maximum:
            names |= {"volume_boost_db", "volume_range_db"} if self.also_at_minimum else {"volume_boost_db"}
        return names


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
        direction, self._is_sidetone = PATHS[parameters.path], parameters.path == "sidetone"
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
            found.caveats.append(f"one ear stands in for the sum of both, since {ONE_EAR}")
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
            return self.second_ear._add_for_an_ear(found, SECOND)
        reason = ONE_EAR if self._is_binaural else "the device is no binaural headset"
        found.doubts |= dict.fromkeys(self._parameters.gives().intersection(_SECOND_VALUES), reason)
        if self._is_binaural:
            found.caveats.append(SECOND_NOT_MEASURED)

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
    if PATHS[parameters.path].played is Point.DEVICE_IN and not interface.has_mouth_equaliser:
        found.caveats.append("the bench file has no mouth_equaliser, so the mouth's own response is in the result")
    if "force_n" in made.call.marks:
        found.settings["force"] = f"{made.call.marks['force_n']:g}"
    elif parameters.force_n != USUAL_FORCE_N:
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
