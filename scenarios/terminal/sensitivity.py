"""Frequency responses (TS 26.132 8.4), loudness ratings (8.2) and the sidetone masking rating (8.5), from speech."""

from typing import Literal

from pydantic import Field, model_validator

from ...analysis import idle_noise, speech_level
from ...analysis.curves import tables
from ...analysis.delay import WINDOW_S
from ...analysis.level import why_too_noisy
from ...analysis.response import Response, aligned, band_gains, delay_of, loudness_rating
from ...analysis.signal import FloatArray, excerpt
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
from ..procedure import HEARS_SPEECH, Context, Line, Procedure, Recordings, Setup, Table, lacking
from ..results import FREQUENCY, Findings, Plot
from .calls import (
    MOUTH_DBPA,
    NETWORK_DBV,
    NOT_HEARD,
    START_S,
    UNCALIBRATED,
    Caller,
    add_missing,
    at_volumes,
    ear_correction,
    for_each_call,
    samples,
    volume_conditions,
)

_PATHS = {"send": SEND, "receive": RECEIVE, "sidetone": Direction("send", Point.DEVICE_IN, Point.DEVICE_OUT, 0)}
_PATHS["microphone"] = Direction("send", Point.DEVICE_IN, Point.MICROPHONE_OUT, 0)
_PATHS["overall"] = RECEIVE
_RATING_HZ = (100, 8000)
_RATINGS = {"send": "slr_db", "receive": "rlr_db", "sidetone": "stmr_db", "overall": "olr_db"}
_JUNCTION_RATINGS = {"send": "sjlr_db", "receive": "rjlr_db", "overall": "jlr_db"}


class Parameters(Table):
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
    also_at_maximum: bool = False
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
        return names | {self.rating_name} if self.weights else names


async def speech_call(caller: Caller, name: str, path: str, gain_db: float = 0, **marks: float) -> Recording:
    direction = _PATHS[path]
    speech = caller.single_talk(direction, gain_db)
    marks |= {"start_s": START_S, "length_s": len(speech) / FULL_RATE}
    return await caller.call(name, {direction.played: [(START_S, speech)]}, [direction.recorded], marks)


async def measure(bench: Bench, setup: Setup) -> Recordings:
    parameters, caller = setup.read(Parameters), await Caller.on(bench, setup)
    async for name in at_volumes(bench, parameters.also_at_maximum):
        await speech_call(caller, name, parameters.path)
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
    """Of one call. Its methods give None if there is a `reason`."""

    def __init__(
        self,
        made: Recording,
        parameters: Parameters,
        interface: Interface,
        found: Findings,
        heard: FloatArray | None = None,
    ) -> None:
        direction, marks = _PATHS[parameters.path], made.call.marks
        start, length = samples(marks["start_s"]), samples(marks["length_s"])
        self._played = excerpt(made.audio[direction.played], start, length)
        heard = (made.audio[direction.recorded] if heard is None else heard)[start:]
        # Sidetone comes at once, and may be too weak to find.
        self._heard = (
            excerpt(heard, 0, length) if parameters.path == "sidetone" else aligned(self._played, heard, FULL_RATE)
        )
        self._parameters, (self._offset_db, self.unit) = parameters, _scale(parameters, interface)
        self._output_db = interface.output_db if interface.kind == "acoustic" else None
        self._correction = ear_correction(parameters.correction, interface, found)
        if direction.played is Point.DEVICE_IN and not interface.has_mouth_equaliser:
            found.caveats.append("the bench file has no mouth_equaliser, so the mouth's own response is in the result")
        self.reason = UNCALIBRATED if self._offset_db is None else NOT_HEARD
        if parameters.path == "sidetone" and delay_of(self._played, heard, FULL_RATE) is None:
            found.notes.append("No sidetone was found. The rating is that of the noise, and so a lower bound.")
            found.doubts["stmr_db"] = "no sidetone was found, and a dead device has none either"
        table = tables().get(parameters.weights) if isinstance(parameters.weights, str) else None
        if table and table.standing == "unchecked":
            found.caveats.append(f"the weights of {table.source} have not been checked against their source")
        found.caveats += filter(None, [parameters.departure])

    def response(self, per_octave: int, range_hz: tuple[float, float]) -> Response | None:
        if self._heard is None or self._offset_db is None:
            return None
        self.reason = "the test signal has too little in some bands"
        gains = band_gains(self._played, self._heard, FULL_RATE, per_octave, range_hz)
        return gains.corrected(self._offset_db, self._correction)

    def rating(self) -> float | None:
        parameters = self._parameters
        if not parameters.weights or not (response := self.response(3, parameters.rating_hz)):
            return None
        rating_db = loudness_rating(
            response, parameters.weights, exponent=0.225 if parameters.path == "sidetone" else 0.175
        )
        return None if rating_db is None else rating_db + parameters.rating_offset_db

    def active_level_dbpa(self, is_a_weighted: bool = False) -> float | None:
        if self._heard is None:
            return None
        level = speech_level(self._heard, FULL_RATE)
        if self._output_db is None or level.active_level_dbov is None or level.rms_level_dbov is None:
            self.reason = UNCALIBRATED if self._output_db is None else NOT_HEARD
            return None
        if reason := why_too_noisy(self._heard, FULL_RATE, level.active_level_dbov):
            self.reason = reason
            return None
        weighting_db = idle_noise(self._heard, FULL_RATE).level_dbov - level.rms_level_dbov if is_a_weighted else 0
        return level.active_level_dbov + weighting_db + self._output_db

    def add_to(self, found: Findings) -> None:
        parameters = self._parameters
        if parameters.weights:
            found.add(parameters.rating_name, self.rating(), self.reason)
        if parameters.speech_level:
            found.add("active_level_dbpa", self.active_level_dbpa(), self.reason)
        for index, per_octave in enumerate(parameters.bands_per_octave or (3,)):
            prefix = "third_octave_" if index and per_octave == 3 else ""
            range_hz = (parameters.low_hz, parameters.high_hz) if parameters.bands_per_octave else parameters.rating_hz
            if response := self.response(per_octave, range_hz):
                found.add_array(f"{prefix}frequencies_hz", response.frequencies_hz)
                found.add_array(f"{prefix}gains_db", response.gains_db, self.reason)
                title = f"Sensitivity in 1/{per_octave} octaves, {self.unit}"
                found.plots.append(
                    Plot(f"{prefix}gains_db", FREQUENCY, title, response.frequencies_hz, response.gains_db)
                )
            else:
                found.add(f"{prefix}gains_db", None, self.reason)


def add_junction_rating(
    found: Findings, made: Recording, way: Way, interface: Interface, rating_hz: tuple[float, float] = _RATING_HZ
) -> float | None:
    parameters = Parameters(path=way, weights="junction", is_junction=True, rating_hz=rating_hz)
    measured = Sensitivity(made, parameters, interface, found)
    found.add(parameters.rating_name, rating_db := measured.rating(), measured.reason)
    return rating_db


def add_missing_from(found: Findings, made: Recording, path: str) -> None:
    """Speech that breaks off lowers the gain that is measured, and may bring a loud device within its limits."""
    if path != "sidetone":
        length_s = made.call.marks["length_s"]
        count = max(round(length_s / WINDOW_S), 1)
        add_missing(found, made, _PATHS[path], made.call.marks["start_s"], length_s / count, count)


@for_each_call
def evaluate(found: Findings, context: Context, made: Recording) -> None:
    parameters = context.read(Parameters)
    Sensitivity(made, parameters, context.interface, found).add_to(found)
    add_missing_from(found, made, parameters.path)


SENSITIVITY = Procedure(
    measure,
    evaluate,
    (RECEIVING, SENDING, _PATHS["microphone"].points),
    frozenset({*_RATINGS.values(), *_JUNCTION_RATINGS.values()}),
    parameters=Parameters,
    masked_values={"gains_db": "mask_margin_db", "third_octave_gains_db": "third_octave_margin_db"},
    why_unfit=lambda bench, given: lacking(bench.points, _PATHS[Parameters(**given).path].points),
    sequences=("single-talk",),
    gives=Parameters.gives,
    conditions=volume_conditions,
    guarded_values=HEARS_SPEECH,
    suits_pairs=True,
)
