"""Loudness ratings over the volume control and over the speech level (ES 202 740 7.1.7, P.1100 11.3 and 12.2)."""

from typing import Annotated, Literal

from pydantic import Field

from ...profiles.profile import REFERENCE
from ..bench import RECEIVING, SENDING, Bench, Purpose
from ..directions import Way
from ..procedure import HEARS_SPEECH, Context, Line, Procedure, Recordings, Setup, needs_direction
from ..results import Findings, Result
from ..terminal import sensitivity
from ..terminal.ambient import ONE_PASCAL_DB, Noise
from ..terminal.calls import NO_VOLUME, Caller, finished


class Parameters(sensitivity.Parameters):
    path: Way = "receive"
    weights: str | Line
    levels_db: tuple[Annotated[float, Field(ge=-60, le=12)], ...] = ()
    """Others to try, over the plan's."""
    volumes: tuple[Literal["minimum", "maximum"], ...] = ()
    noises: tuple[Noise, ...] = ()
    """The loudest of them is held against speech at the maximum volume."""

    def gives(self) -> set[str]:
        names = {self.rating_name}
        if self.levels_db:
            names.add("rating_deviation_db")
        if self.volumes:
            names |= {"loudest_rating_db", "softest_rating_db"}
        if "maximum" in self.volumes:
            names |= {"volume_range_db", "speech_over_noise_db"} if self.noises else {"volume_range_db"}
        return names


async def measure(bench: Bench, setup: Setup) -> Recordings:
    parameters, caller = setup.read(Parameters), await Caller.on(bench, setup)
    await sensitivity.speech_call(caller, REFERENCE, parameters.path)
    for level_db in dict.fromkeys(parameters.levels_db):
        await sensitivity.speech_call(caller, f"level{level_db:+g}", parameters.path, level_db)
    for volume in dict.fromkeys(parameters.volumes) if "volume" in bench.controls else ():
        await bench.act("volume", {"level": volume})
        marks = {"noise_dba": max(noise.level_on(caller) for noise in parameters.noises)} if parameters.noises else {}
        await sensitivity.speech_call(caller, volume, parameters.path, 0, **marks)
    return caller.recordings


def _add_speech_over_noise(found: Findings, measured: sensitivity.Sensitivity, noise_dba: float) -> None:
    level_dbpa = measured.active_level_dbpa(is_a_weighted=True)
    over_db = None if level_dbpa is None else level_dbpa + ONE_PASCAL_DB - noise_dba
    found.add("speech_over_noise_db", over_db, measured.reason)


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    calls = {name: made for name, made in recordings.items() if made.call.purpose is not Purpose.CLOCK}
    if not calls:
        return []
    parameters, found, ratings_db = context.read(Parameters), Findings(), dict[str, float]()
    reason = NO_VOLUME
    for name, made in calls.items():
        measured = sensitivity.Sensitivity(made, parameters, context.interface, found)
        if name == REFERENCE:
            measured.add_to(found)
            sensitivity.add_missing_from(found, made, parameters.path)
        if (rating_db := measured.rating()) is None:
            reason = measured.reason
        else:
            ratings_db[name] = rating_db
        if parameters.noises and name == "maximum":
            _add_speech_over_noise(found, measured, made.call.marks["noise_dba"])

    def known(*names: str) -> list[float]:
        return [ratings_db[name] for name in names] if ratings_db.keys() >= {*names} else []

    if parameters.levels_db:
        at_levels = known(REFERENCE, *(f"level{level_db:+g}" for level_db in parameters.levels_db))
        deviations_db = [abs(rating_db - at_levels[0]) for rating_db in at_levels]
        found.add("rating_deviation_db", max(deviations_db, default=None), reason)
    if parameters.volumes:
        tried = known(*(name for name in (REFERENCE, *parameters.volumes) if name in calls))
        found.add("loudest_rating_db", min(tried, default=None), reason)
        found.add("softest_rating_db", max(tried, default=None), reason)
        softer = "minimum" if "minimum" in parameters.volumes else REFERENCE
        ends = known(softer, "maximum")
        found.add("volume_range_db", ends[0] - ends[1] if ends else None, reason)
        found.inapplicable |= set() if "maximum" in calls else {"volume_range_db"}
        if "maximum" not in calls:
            found.doubts["speech_over_noise_db"] = NO_VOLUME
    return [finished(found, list(calls.values()), recordings, context)]


_RANGES = {"rating_deviation_db", "loudest_rating_db", "softest_rating_db", "volume_range_db", "speech_over_noise_db"}

LOUDNESS_RANGE = Procedure(
    measure,
    evaluate,
    (RECEIVING, SENDING),
    sensitivity.SENSITIVITY.limited_values | _RANGES,
    parameters=Parameters,
    why_unfit=needs_direction(Parameters, "path"),
    sequences=("single-talk",),
    gives=Parameters.gives,
    guarded_values=HEARS_SPEECH,
)
