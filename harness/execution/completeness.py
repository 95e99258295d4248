"""What a run lacks: calls that its folder should hold, and conditions that its limits name."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from ...profiles.profile import REFERENCE
from ...scenarios import Result
from ...scenarios.plan import PlannedTest
from ...scenarios.procedure import UNFINISHED, Recordings
from ...scenarios.round_trip import ROUND_TRIP
from ...scenarios.terminal.calls import NO_VOLUME, VOLUME_LEVELS
from ..config.settings import Stimuli
from ..planning.cell import Cell
from ..planning.limits import condition_names
from ..runs.folder import RunFolder


def why_incomplete(
    cell: Cell, folder: RunFolder, recordings: Recordings, stimuli: Stimuli, has_stopped: bool
) -> str | None:
    """What the folder shows to be missing. The first release did not list a cell's calls, so there they are counted."""
    where = f"calls/{cell.folder}"
    if lacking := folder.lacking_calls(cell):
        return f"the run folder is damaged: {where} lacks {', '.join(lacking)}"
    # A cell with no seed of its own is older than the mark of a finished one.
    if folder.finished_trim_ppm(cell) is None and (cell.seed is not None or has_stopped):
        return f"the test is unfinished: {where} does not have all its calls. Go on with --resume"
    if purposes := cell.procedure.repeated_calls:
        count = stimuli.calls_in(cell.test)
        made = sum(recording.call.purpose in purposes for recording in recordings.values())
        if made < count:
            return f"the run folder is damaged: {where} has {made} of its {count} short calls"
    return None


def with_lacking_conditions(
    cell: Cell, results: list[Result], stimuli: Stimuli, bench_actions: Iterable[str]
) -> list[Result]:
    """Adds a result for each condition that the procedure makes, and that is not there."""
    made = {result.condition for result in results}
    procedure = cell.procedure
    lacking = [name for name in procedure.conditions_for(cell.test.parameters) if name not in made]
    is_given_up = not procedure.takes_radio and bool(results) and all(result.skipped_reason for result in results)
    # `round-trip` has not always taken profiles, so a stored run may name some that it rightly lacks.
    may_lack = is_given_up or procedure.is_video or procedure is ROUND_TRIP
    if (procedure.takes_profiles or procedure.takes_radio) and not may_lack:
        profiles = {*(stimuli.profile or cell.test.conditions)} - {REFERENCE} if procedure.takes_profiles else ()
        radio = [radio.name for radio in cell.test.radio if radio.changes_codec == bool(cell.next_codec)]
        # Conditions are made in order, and the folder has no gap, so it is the last that are gone.
        if len(made) < 1 + len(profiles) + len(radio):
            lacking += [name for name in radio if name not in made] or ["a profile"]
    if "volume" not in {*cell.settings, *bench_actions}:
        results = results + [Result("", name, skipped_reason=NO_VOLUME) for name in lacking if name in VOLUME_LEVELS]
        lacking = [name for name in lacking if name not in VOLUME_LEVELS]
    reason = f"the run folder is damaged: calls/{cell.folder} lacks a call of this condition"
    results = [
        replace(result, invalid_reason=reason) if UNFINISHED in result.reasons.values() else result
        for result in results
    ]
    return results + [Result("", name, invalid_reason=reason) for name in lacking]


def note_on_replaced(test: PlannedTest, results: Sequence[Result]) -> list[str]:
    """Names the conditions whose limits are left out, for a run in which `--profile` took their place."""
    limited = {name for limit in test.limit for name in limit.conditions} - {result.condition for result in results}
    names = [name for name in condition_names(test) if name in limited]
    return [f"Not judged, since --profile replaced them: {', '.join(names)}."] if names else []


def for_absent_conditions(test: PlannedTest, results: Sequence[Result], is_replaced: bool) -> Iterator[Result]:
    """A skipped result for each condition that a limit names, and that none of a test's `results` has.

    `is_replaced` says that `--profile` took the place of the plan's conditions, which are then left out on purpose.
    """
    if all(result.invalid_reason or result.skipped_reason for result in results):
        return
    known = {REFERENCE, *(result.condition for result in results), *(condition_names(test) if is_replaced else ())}
    for name in dict.fromkeys(name for limit in test.limit for name in limit.conditions if name not in known):
        first, reason = results[0], "a limit names this condition, and the run does not have it"
        yield Result(test.id, name, skipped_reason=reason, device=first.device, codec=first.codec, seed=first.seed)
