"""Pairs two runs' results, and refuses those that are not alike."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ....profiles import Profile
from ....profiles.profile import REFERENCE
from ....scenarios.plan import Limit
from ....scenarios.procedures import PROCEDURES
from ....scenarios.replay.quantities import EVENTS
from ...errors import InputError
from ...planning.cell import Cell
from ...runs.folder import RunFolder
from ...runs.redaction import Redaction
from ...runs.result import read_result

JsonRow = dict[str, Any]
"""A result as `result.json` has it."""
BySeed = Mapping[int, JsonRow]
"""The results of one case, by seed."""

_CHECK_TYPES = {"name": str, "verdict": str, "source": str} | dict.fromkeys(
    ("value", "minimum", "maximum"), (int, float, type(None))
)


class Case(NamedTuple):
    """What tells a result from the others of its run, but for the seed."""

    test: str
    condition: str
    path: str
    codec: str
    device: str
    """Empty where each run has one device, whatever its name."""

    def __str__(self) -> str:
        return ", ".join(filter(None, self))


@dataclass(frozen=True)
class PairedCase:
    """One case in both runs."""

    case: Case
    before: BySeed
    after: BySeed
    other_masks: frozenset[str] = frozenset()
    """The margins that the two runs measure from different masks."""
    is_from_elsewhere: bool = False
    """Whether either run is an export, whose recordings may be those of a real device."""

    @property
    def has_same_seeds(self) -> bool:
        """Whether both runs met the same network: the same packets were lost, and the same came late."""
        return self.before.keys() == self.after.keys()

    @property
    def is_virtual(self) -> bool:
        """Whether both runs were in virtual time, where one seed always gives one result."""
        values = [row["values"] for row in (*self.before.values(), *self.after.values())]
        return not self.is_from_elsewhere and not any(
            "steal_percent" in each or each.get("send_error_max_ms") for each in values
        )

    def on_shared_seeds(self) -> "PairedCase":
        """Where one run has all the seeds of the other and more, keeps only the shared ones, which can be paired."""
        shared = self.before.keys() & self.after.keys()
        if len(shared) < min(len(self.before), len(self.after)):
            return self
        before, after = ({seed: rows[seed] for seed in sorted(shared)} for rows in (self.before, self.after))
        return replace(self, before=before, after=after)


@dataclass(frozen=True)
class PairedRuns:
    """The cases that two runs share, and what there is to say of the others."""

    pairs: list[PairedCase] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    invalid: list[str] = field(default_factory=list)
    """What the baseline has and cannot be compared. Each of these keeps the comparison from passing."""


@dataclass(frozen=True)
class ComparedRun:
    """What a comparison needs of one run folder, with its secrets hidden."""

    folder: RunFolder
    document: JsonRow
    speech: list[str]
    cells: list[Cell]
    seed: int
    is_export: bool = False

    @classmethod
    def read(cls, path: Path) -> "ComparedRun":
        folder = RunFolder(path)
        redaction = Redaction(folder.read_manifest())
        manifest = redaction.manifest
        document = redaction.hidden_in(read_result(path))
        if not all(map(_is_readable, document["results"])):
            raise InputError(f"{path / 'result.json'} is damaged. `voipbench report` writes it again.")
        return cls(
            folder,
            document,
            manifest.speech.digests,
            manifest.cells,
            manifest.settings.seed,
            manifest.exported is not None,
        )

    @property
    def has_one_device(self) -> bool:
        """Whether each of its tests ran on a single device."""
        devices = {(row["test"], row["device"]) for row in self.document["results"]}
        return len(devices) == len({test for test, _ in devices})

    def cases(self, by_device: bool) -> dict[Case, dict[int, JsonRow]]:
        """The results of each case by seed, skipped ones too. `by_device` keeps the devices apart."""
        found: dict[Case, dict[int, JsonRow]] = {}
        for row in self.document["results"]:
            device = row["device"] if by_device else ""
            case = Case(row["test"], row["condition"], row.get("path", ""), row["codec"], device)
            seed = row.get("seed", self.seed)
            repeats = 1
            while seed in found.get(case, ()):  # two results under one name, of which neither may hide the other
                repeats += 1
                case = case._replace(condition=f"{row['condition']} ({repeats})")
            found.setdefault(case, {})[seed] = row
        return found

    def cell_of(self, row: JsonRow) -> Cell | None:
        """The cell that gave a result. None for a result that sums others up."""
        wanted = row["test"], row["device"], row.get("seed", self.seed)
        cells = [
            cell
            for cell in self.cells
            if (cell.test.id, cell.device, self.seed if cell.seed is None else cell.seed) == wanted
        ]
        return next((cell for cell in cells if cell.network == row["condition"]), next(iter(cells), None))

    def profile_of(self, row: JsonRow) -> Profile | None:
        """The profile that a result was measured under, if its condition is one."""
        cell = self.cell_of(row)
        calls = self.folder.recordings(cell).values() if cell else ()
        return next((made.call.profile for made in calls if made.call.profile.name == row["condition"]), None)


def _is_readable(row: JsonRow) -> bool:
    """Whether a stored result's values and checks have the types that a comparison relies on."""
    entries = [entry for value in row["values"].values() for entry in (value if isinstance(value, list) else [value])]
    return (
        all(entry is None or (isinstance(entry, int | float) and np.isfinite(entry)) for entry in entries)
        and isinstance(row["checks"], list)
        and all(
            isinstance(check, dict) and key in check and isinstance(check[key], kind)
            for check in row["checks"]
            for key, kind in _CHECK_TYPES.items()
        )
    )


def _unlike(what: str, *both: object) -> InputError:
    """The error for two runs that differ in `what`. `both` is what each of them has, where that can be shown."""
    values = f" ({both[0]}, against {both[1]})" if both else ""
    return InputError(f"The runs cannot be compared: they differ in {what}{values}.")


def paired(baseline: ComparedRun, run: ComparedRun) -> PairedRuns:
    """Matches the cases of two runs. Raises `InputError` if the runs did not measure the same things."""
    if baseline.speech != run.speech:
        words = [f"{each.document['speech']} [{each.speech[0][:6]}]" for each in (baseline, run)]
        raise _unlike("the speech", *words)
    scorers = [f"{each.document['scorer']} {each.document['scorer_version']}" for each in (baseline, run)]
    if scorers[0] != scorers[1]:
        raise _unlike("the scorer", *scorers)
    by_device = not (baseline.has_one_device and run.has_one_device)
    before, after = baseline.cases(by_device), run.cases(by_device)
    _check_related(before, after)
    errors = [f"{each.folder.path}: {each.document['error']}" for each in (baseline, run) if each.document["error"]]
    pairing = PairedRuns(invalid=errors)
    run_seeds = {seed for rows in after.values() for seed in rows}
    for case in before | after:
        old, new = _measured(before.get(case, {})), _measured(after.get(case, {}))
        faults = [row["reason"] for row in (*old.values(), *new.values()) if row["verdict"] == "invalid"]
        pairing.invalid.extend(f"{case}: {reason}" for reason in faults[:1])
        if old and not new:
            pairing.invalid.append(f"{case}: only the baseline has it{_why_skipped(case, after)}")
        elif new and not old:
            pairing.notes.append(f"Only in the run: {case}")
        elif lacking := (old.keys() & run_seeds) - new.keys():
            pairing.invalid.append(f"{case}: only the baseline has it with seed {min(lacking)}")
        old, new = _trusted(old), _trusted(new)
        if old and new:
            _check_alike(case, baseline, run, old, new)
            other_masks = _other_masks(baseline.cell_of(old[min(old)]), run.cell_of(new[min(new)]))
            pairing.pairs.append(
                PairedCase(case, old, new, frozenset(other_masks.values()), baseline.is_export or run.is_export)
            )
            pairing.invalid.extend(_unlike_curves(pairing.pairs[-1], other_masks))
    if any(pair.on_shared_seeds() != pair for pair in pairing.pairs):
        pairing.notes.append("One run has more seeds. Means are over the seeds that both have.")
    return pairing


def _check_related(before: Mapping[Case, BySeed], after: Mapping[Case, BySeed]) -> None:
    """Refuses two runs that set out to measure different things."""
    for index, name in enumerate(Case._fields):
        old, new = ({case[index] for case in cases} for cases in (before, after))
        if not old & new:
            raise _unlike(f"the {name}", *(", ".join(sorted(names)) or "none" for names in (old, new)))
    old, new = ({case.condition for case in cases} - {REFERENCE} for cases in (before, after))
    if old and new and not old & new:
        raise _unlike("the profile", *(", ".join(sorted(names)) for names in (old, new)))
    if not before.keys() & after.keys():
        raise InputError("The runs cannot be compared: they have no result in common.")


def _measured(rows: BySeed) -> dict[int, JsonRow]:
    return {seed: row for seed, row in rows.items() if row["verdict"] != "skipped"}


def _why_skipped(case: Case, cases: Mapping[Case, BySeed]) -> str:
    """The words that add why the run skipped a case, if it did.

    A skipped test has one result, which stands for all its conditions.
    """
    rows = cases.get(case) or cases.get(case._replace(condition=REFERENCE, path=""), {})
    reasons = [row["reason"] for row in rows.values() if row["verdict"] == "skipped"]
    return f", and the run skipped it: {reasons[0]}" if reasons else ""


def _trusted(rows: BySeed) -> dict[int, JsonRow]:
    return {seed: row for seed, row in rows.items() if not _is_rigs_fault(row)}


def _is_rigs_fault(row: JsonRow) -> bool:
    """Whether no value of a result can be trusted. The other invalid results lack a value that has a limit."""
    if row["verdict"] != "invalid" or any(check["verdict"] in ("pass", "fail") for check in row["checks"]):
        return False
    invalid = [check for check in row["checks"] if check["verdict"] == "invalid"]
    if not invalid or any(check["value"] is not None for check in invalid):
        return True
    # Every limited value is missing. That is the device's doing if the result's reason quotes that of a value.
    reason = row["reason"] or ""
    return not any(own != reason and own in reason for own in row.get("reasons", {}).values())


def _other_masks(first: Cell | None, second: Cell | None) -> dict[str, str]:
    """The curves that two cells hold to different masks, each with the name of its margin."""
    if not (first and second and first.test.procedure in PROCEDURES):
        return {}

    def masks(limits: Iterable[Limit], curve: str) -> set[tuple[object, ...]]:
        return {(limit.lower, limit.upper, limit.floating) for limit in limits if limit.value == curve}

    return {
        curve: margin
        for curve, margin in PROCEDURES[first.test.procedure].masked_values.items()
        if masks(first.test.limit, curve) != masks(second.test.limit, curve)
    }


def _unlike_curves(pair: PairedCase, curves: Iterable[str]) -> list[str]:
    """Names the curves that have changed along with their masks, since their margins then say nothing."""
    shared = pair.on_shared_seeds()
    return [
        f"{pair.case}: {curve} has changed, and so has its mask. Make the baseline again with the run's plan"
        for curve in curves
        if [row["values"].get(curve) for row in shared.before.values()]
        != [row["values"].get(curve) for row in shared.after.values()]
    ]


def _check_timing(case: Case, old: JsonRow, new: JsonRow) -> None:
    """Refuses a trace that only one of the runs placed on speech."""
    was_placed, is_placed = (EVENTS in row["values"] for row in (old, new))
    if was_placed != is_placed:
        placing, other, timing = ("baseline", "run", "placed") if was_placed else ("run", "baseline", "as-is")
        raise InputError(
            f"The runs cannot be compared: the {placing} placed {case.condition} on speech, and the {other} played it "
            f"as it is. Repeat the run with timing={timing} after the file's name, or make the baseline again."
        )


def _check_alike(case: Case, baseline: ComparedRun, run: ComparedRun, before: BySeed, after: BySeed) -> None:
    """Refuses a case whose length, method or profile differs between the runs."""
    seed = min(before.keys() & after.keys(), default=None)
    old, new = (rows[min(rows) if seed is None else seed] for rows in (before, after))
    for name in ("sentence_delays_ms", "pair_scores", "send_pair_scores"):
        lengths = [len(row["values"].get(name) or ()) for row in (old, new)]
        if all(lengths) and lengths[0] != lengths[1]:
            entries = "sentences" if name == "sentence_delays_ms" else "sentence pairs"
            raise _unlike(f"the number of {entries} of {case.test}", *lengths)
    tests = [cell.test for cell in (baseline.cell_of(old), run.cell_of(new)) if cell]
    methods = [(test.procedure, test.parameters, test.signals) for test in tests]
    if len(methods) == 2 and methods[0] != methods[1]:
        raise _unlike(f"the procedure or the parameters of {case.test}")
    _check_timing(case, old, new)
    # Another seed draws another profile from the same model.
    if seed is not None and case.condition != REFERENCE:
        first, second = baseline.profile_of(old), run.profile_of(new)
        if first and second and not np.array_equal(first.delays_ms, second.delays_ms):
            raise _unlike(f"the content of the profile {case.condition}")
