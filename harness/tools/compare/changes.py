"""What changed between two runs, how surely, and whether it matters."""

from pathlib import Path

from ...errors import InputError
from .lacking import lacking_values, untimed
from .limits import GUARDED, changed_limits, limited
from .means import SERIES, changed_means, watched
from .outcomes import Change, Comparison, Criteria
from .pairing import Case, ComparedRun, PairedRuns, paired

_MOST_NAMED = 5


def compare(baseline_path: Path, run_path: Path, criteria: Criteria) -> Comparison:
    """Holds the run in one folder against the baseline in another. Raises `InputError` if they are not alike."""
    pairing = paired(ComparedRun.read(baseline_path), ComparedRun.read(run_path))
    return compare_paired(pairing, criteria, str(baseline_path), str(run_path))


def compare_paired(pairing: PairedRuns, criteria: Criteria, baseline: str, run: str) -> Comparison:
    """For each case: the changes in its means, the values that it has lost, and the changes against its limits."""
    names = {name for pair in pairing.pairs for name in watched(pair, criteria)}
    if not pairing.invalid and (unknown := criteria.values.keys() - names):
        raise InputError(f'No result that the runs share has the value "{min(unknown)}".')
    notes = list(pairing.notes)
    invalid = list(pairing.invalid)
    by_case: dict[Case, list[Change]] = {pair.case: [] for pair in pairing.pairs}
    for change in changed_means(pairing.pairs, criteria):
        by_case[change.case].append(change)
    for pair in pairing.pairs:
        means = watched(pair, criteria).keys()
        changes = by_case[pair.case]
        has_series = bool(means & SERIES.keys())
        lacking = lacking_values(pair.on_shared_seeds(), means | limited(pair), has_series=has_series)
        changes += lacking.changes
        listed = {change.name for change in changes}
        titles = {change.title for change in changes}
        for change in changed_limits(pair, criteria, has_series=has_series):
            # A guard that holds shows only that the device is alive, which is no comparison.
            is_repeat = change.name in listed | GUARDED or change.title in titles
            if change.outcome != "same" or not is_repeat:
                changes.append(change)
        if lacking.absent:
            invalid.append(f"{pair.case}: only the baseline has {_some(lacking.absent)}")
        if lacking.untimed:
            invalid.append(
                f"{pair.case}: only the baseline has a delay. State the run's start with `report --start-ms`"
            )
        if lacking.minor:
            notes.append(f"Measured only in the baseline, in {pair.case}: {_some(lacking.minor)}")
    if any(untimed(pair.before) for pair in pairing.pairs):
        notes.append("No delay is compared where the start of the baseline's recordings is unknown.")
    changes = [change for each in by_case.values() for change in each]
    if idle := [str(case) for case, each in by_case.items() if not each]:
        notes.append(f"With no delay, score or limit to compare, unless --value names another value: {_some(idle)}")
    if not changes:
        invalid.append("nothing could be compared")
    elif not invalid and (unmeasured := criteria.values.keys() - {change.name for change in changes}):
        invalid.append(f"the baseline has no measurement of {min(unmeasured)}")
    return Comparison(baseline, run, criteria, changes, notes, invalid)


def _some(names: list[str]) -> str:
    """The first few names, and how many more there are."""
    more = f"; and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return "; ".join(names[:_MOST_NAMED]) + more
