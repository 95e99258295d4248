"""Frequency responses (TS 26.132 8.4), loudness ratings (8.2) and the sidetone masking rating (8.5), from speech."""

from collections.abc import Mapping
from dataclasses import replace

from ...analysis.delay import WINDOW_S
from ...profiles.profile import REFERENCE
from .. import stimuli
from ..bench import (
    FULL_RATE,
    RECEIVING,
    SENDING,
    Bench,
    Interface,
    Point,
    Recording,
)
from ..directions import Way
from ..procedure import HEARS_SPEECH, Context, Procedure, Recordings, Setup, lacking
from ..results import Findings, Result
from .calls import (
    MAXIMUM_VOLUME,
    MINIMUM_VOLUME,
    START_S,
    VOLUME_LEVELS,
    Caller,
    add_missing,
    finished,
)
from .ratings import JUNCTION_RATINGS, MARGINS, PATHS, RATING_HZ, RATINGS, SECOND, USUAL_FORCE_N
from .ratings import Parameters as Parameters
from .ratings import Sensitivity as Sensitivity

_VOLUME_SPANS = {MAXIMUM_VOLUME: ("volume_boost_db", REFERENCE), MINIMUM_VOLUME: ("volume_range_db", MINIMUM_VOLUME)}
"""For a condition, the value that it adds and the softer condition from which that counts up to the maximum."""
_NO_SIDETONE = "no-sidetone"


async def speech_call(caller: Caller, name: str, path: str, gain_db: float = 0, **marks: float) -> Recording:
    direction = PATHS[path]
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
    parameters = setup.read(Parameters)
    if parameters.bands_per_octave and bench.codec.name != "l16":
        # A few sentences leave some bands nearly empty. The codec's noise fills them, and would break a mask.
        setup = replace(setup, is_shortened=False)
    caller = await Caller.on(bench, setup)
    marks = {}
    if parameters.force_n != USUAL_FORCE_N and "force" in bench.controls:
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


def add_junction_rating(
    found: Findings, made: Recording, way: Way, interface: Interface, rating_hz: tuple[float, float] = RATING_HZ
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
        add_missing(found, made, PATHS[path], made.call.marks["start_s"], length_s / count, count)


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
    (RECEIVING, SENDING, PATHS["microphone"].points),
    frozenset({*RATINGS.values(), *JUNCTION_RATINGS.values(), "second_rlr_db", "volume_boost_db", "volume_range_db"}),
    parameters=Parameters,
    masked_values={ear + curve: ear + margin for ear in ("", SECOND) for curve, margin in MARGINS.items()},
    why_unfit=lambda bench, given: lacking(bench.points, PATHS[Parameters(**given).path].points),
    sequences=("single-talk",),
    gives=Parameters.gives,
    conditions=Parameters.conditions,
    guarded_values=HEARS_SPEECH,
    suits_pairs=True,
)
