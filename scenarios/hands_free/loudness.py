"""Loudness ratings over the volume control and over the speech level (ES 202 740 7.1.7, P.1100 11.3 and 12.2)."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from ...analysis.signal import FloatArray
from ...profiles.profile import REFERENCE
from ..bench import RECEIVING, SENDING, Bench, Purpose, Recording
from ..directions import Way
from ..procedure import HEARS_SPEECH, Context, Line, Procedure, Recordings, Setup, needs_direction
from ..results import Findings, Result
from ..terminal import sensitivity
from ..terminal.ambient import ONE_PASCAL_DB, Noise
from ..terminal.calls import NO_VOLUME, Caller, finished
from ..terminal.heard_speech import MOST_NOISE_DB
from ..terminal.sensitivity import Sensitivity
from .wireless_level import add_sent_level

_REMOTE = "remote-"
"""How the names of the calls begin in which a phone has been told that the car controls the volume."""
_NO_REMOTE = "table 12-1's second case was not tried: add [actions.remote-volume] to the bench file"

Ears = Mapping[str, Sequence[Sensitivity]]
"""By the name of each call. Only a binaural headset has two."""


class Parameters(sensitivity.Parameters):
    path: Way = "receive"
    weights: str | Line
    levels_db: tuple[Annotated[float, Field(ge=-60, le=12)], ...] = ()
    """Others to try, over the plan's."""
    volumes: tuple[Literal["minimum", "maximum"], ...] = ()
    also_remote: bool = False
    """Whether the volumes are tried again with remote volume control (P.1100 table 12-1)."""
    noises: tuple[Noise, ...] = ()
    """The loudest of them is held against speech at the maximum volume."""

    @property
    def levels(self) -> dict[str, float]:
        """By the names of their calls."""
        return {f"level{level_db:+g}": level_db for level_db in self.levels_db}

    def gives(self) -> set[str]:
        names = {self.rating_name, "second_rlr_db"} if self.rating_name == "rlr_db" else {self.rating_name}
        if self.levels_db:
            names.add("rating_deviation_db")
        if self.volumes:
            names |= {"loudest_rating_db", "softest_rating_db"}
        if "maximum" in self.volumes:
            names |= {"volume_range_db", "speech_over_noise_db"} if self.noises else {"volume_range_db"}
        return names


async def _at_each_volume(caller: Caller, parameters: Parameters, prefix: str = "") -> None:
    marks = {"noise_dba": max(noise.level_on(caller) for noise in parameters.noises)} if parameters.noises else {}
    for volume in dict.fromkeys(parameters.volumes):
        await caller.bench.act("volume", {"level": volume})
        await sensitivity.speech_call(caller, prefix + volume, parameters.path, 0, **marks)


async def measure(bench: Bench, setup: Setup) -> Recordings:
    parameters, caller = setup.read(Parameters), await Caller.on(bench, setup)
    for name, level_db in ({REFERENCE: 0.0} | parameters.levels).items():
        await sensitivity.speech_call(caller, name, parameters.path, level_db)
    if "volume" in bench.controls:
        await _at_each_volume(caller, parameters)
        if parameters.also_remote and "remote-volume" in bench.controls:
            await bench.act("remote-volume", {"support": "on"})
            await _at_each_volume(caller, parameters, _REMOTE)
    return caller.recordings


class _Ratings(NamedTuple):
    """With one row for each call, and one column for each ear."""

    with_noise_db: FloatArray
    without_noise_db: FloatArray
    hidden_by: str | None
    """Why one of them is known only to lie between the two."""


def _ratings(found: Findings, name: str, ears: Ears, calls: Sequence[str]) -> _Ratings | None:
    """Of these calls. If there are none to be had, the value `name` is recorded as missing."""
    if not ears.keys() >= {*calls}:
        found.add(name, None, NO_VOLUME)
        return None
    measured = [ear for call in calls for ear in ears[call]]
    bounds_db = [ear.rating_bounds_db() for ear in measured]
    if None in bounds_db:
        found.add(name, None, measured[bounds_db.index(None)].reason)
        return None
    hidden_by = next((ear.reason for ear in measured if ear.rating() is None), None)
    with_noise_db, without_noise_db = np.array(bounds_db).T.reshape(2, len(calls), -1)
    return _Ratings(with_noise_db, without_noise_db, hidden_by)


def _add_deviation(found: Findings, ears: Ears, parameters: Parameters) -> None:
    """The noise is taken out, since it lifts soft speech and so would hide a device that expands."""
    name = "rating_deviation_db"
    if not (ratings := _ratings(found, name, ears, [REFERENCE, *parameters.levels])):
        return
    low_db, high_db, hidden_by = ratings
    if not hidden_by:
        return found.add(name, np.abs(high_db[1:] - high_db[0]).max())
    least_db = max((low_db[1:] - high_db[0]).max(), (low_db[0] - high_db[1:]).max(), 0)
    found.add_bounded(name, hidden_by, least_db, max((high_db[1:] - low_db[0]).max(), (high_db[0] - low_db[1:]).max()))


def _add_extremes(found: Findings, ears: Ears, parameters: Parameters) -> None:
    tried = [name for name in ears if name not in parameters.levels]
    for name, extreme in (("loudest_rating_db", np.min), ("softest_rating_db", np.max)):
        if not (ratings := _ratings(found, name, ears, tried)):
            continue
        least_db, most_db = float(extreme(ratings.with_noise_db)), float(extreme(ratings.without_noise_db))
        if ratings.hidden_by and most_db - least_db > MOST_NOISE_DB:
            found.add_bounded(name, ratings.hidden_by, least_db, most_db)
        else:
            found.add(name, least_db)
    if tried == [REFERENCE]:
        found.caveats.append(NO_VOLUME)
    elif parameters.also_remote and not any(name.startswith(_REMOTE) for name in tried):
        found.caveats.append(_NO_REMOTE)


def _add_range(found: Findings, ears: Ears, parameters: Parameters) -> None:
    name, softer = "volume_range_db", "minimum" if "minimum" in parameters.volumes else REFERENCE
    if "maximum" not in ears:
        found.inapplicable.add(name)
    if not (ratings := _ratings(found, name, ears, [softer, "maximum"])):
        return
    low_db, high_db, hidden_by = ratings
    if hidden_by:
        found.add_bounded(name, hidden_by, (low_db[0] - high_db[1]).min(), (high_db[0] - low_db[1]).min())
    else:
        found.add(name, (high_db[0] - high_db[1]).min())


def _ears(made: Recording, parameters: Parameters, context: Context, found: Findings) -> list[Sensitivity]:
    first = Sensitivity(made, parameters, context.interface, found)
    return [first, first.second_ear] if first.second_ear else [first]


def _add_speech_over_noise(found: Findings, made: Recording, context: Context) -> None:
    """At the softer earphone. A noise's level is that of the sound field, so the ear is equalised for that too."""
    parameters = context.read(Parameters).model_copy(update={"correction": "diffuse_field", "sums_ears": False})
    levels_dbpa = []
    for ear in _ears(made, parameters, context, found):
        if (level_dbpa := ear.active_level_dbpa(is_a_weighted=True)) is None:
            return found.add("speech_over_noise_db", None, ear.reason)
        levels_dbpa.append(level_dbpa)
    found.add("speech_over_noise_db", min(levels_dbpa) + ONE_PASCAL_DB - made.call.marks["noise_dba"])


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    calls = {name: made for name, made in recordings.items() if made.call.purpose is not Purpose.CLOCK}
    if REFERENCE not in calls:
        return []
    parameters, found = context.read(Parameters), Findings()
    ears = {name: _ears(made, parameters, context, found) for name, made in calls.items()}
    ears[REFERENCE][0].add_to(found)
    sensitivity.add_missing_from(found, calls[REFERENCE], parameters.path)
    if parameters.rating_name == "slr_db":
        add_sent_level(found, calls[REFERENCE])
    if parameters.levels_db:
        _add_deviation(found, ears, parameters)
    if parameters.volumes:
        _add_extremes(found, ears, parameters)
        _add_range(found, ears, parameters)
        if "maximum" not in calls:
            found.doubts["speech_over_noise_db"] = NO_VOLUME
        elif parameters.noises:
            _add_speech_over_noise(found, calls["maximum"], context)
    return [finished(found, list(calls.values()), recordings, context)]


_RANGES = {"rating_deviation_db", "loudest_rating_db", "softest_rating_db", "volume_range_db", "speech_over_noise_db"}

LOUDNESS_RANGE = Procedure(
    measure,
    evaluate,
    (RECEIVING, SENDING),
    sensitivity.SENSITIVITY.limited_values - {"volume_boost_db"} | _RANGES,
    parameters=Parameters,
    why_unfit=needs_direction(Parameters, "path"),
    sequences=("single-talk",),
    gives=Parameters.gives,
    guarded_values=HEARS_SPEECH,
)
