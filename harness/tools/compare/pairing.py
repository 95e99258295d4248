"""Pairs two runs' results, and refuses those that are not alike."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ....profiles import Profile
from ....scenarios.plan import Limit
from ....scenarios.procedures import PROCEDURES
from ...errors import InputError
from ...planning.cell import Cell
from ...runs.folder import RunFolder
from ...runs.redaction import Redaction
from ...runs.result import read_result

Row = dict[str, Any]
"""A result as `result.json` has it."""
Rows = Mapping[int, Row]
"""The results of one case, by seed."""

_CHECK_TYPES = {"name": str, "verdict": str, "source": str} | dict.fromkeys(
    ("value", "minimum", "maximum"), (int, float, type(None))
)


class Case(NamedTuple):
    test: str
    condition: str
    path: str
    codec: str
    device: str
    """Empty where each run has one device, whatever its name."""

    def __str__(self) -> str:
        return ", ".join(filter(None, self))


@dataclass(frozen=True)
class Pair:
    """One case in both runs."""

    case: Case
    before: Rows
    after: Rows
    other_masks: frozenset[str] = frozenset()
    """The margins that the two runs measure from different masks."""

    @property
    def has_same_seeds(self) -> bool:
        """Then both runs met the same network: the same packets were lost, and the same came late."""
        return self.before.keys() == self.after.keys()

    @property
    def is_virtual(self) -> bool:
        """In virtual time, one seed gives one result."""
        values = [row["values"] for row in (*self.before.values(), *self.after.values())]
        return not any("steal_percent" in each or each.get("send_error_max_ms") for each in values)

    def on_shared_seeds(self) -> "Pair":
        """Where one run has all the seeds of the other and more, only the shared ones, since those can be paired."""
        shared = self.before.keys() & self.after.keys()
        if len(shared) < min(len(self.before), len(self.after)):
            return self
        before, after = ({seed: rows[seed] for seed in sorted(shared)} for rows in (self.before, self.after))
        return Pair(self.case, before, after, self.other_masks)


@dataclass(frozen=True)
class Pairing:
    pairs: list[Pair] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    invalid: list[str] = field(default_factory=list)
    """What the baseline has and cannot be compared. Each of these keeps the comparison from passing."""


@dataclass(frozen=True)
class Stored:
    folder: RunFolder
    document: Row
    speech: list[str]
    cells: list[Cell]
    seed: int

    @classmethod
    def read(cls, path: Path) -> "Stored":
        redaction = Redaction((folder := RunFolder(path)).read_manifest())
        manifest = redaction.manifest
        document = redaction.hidden_in(read_result(path))
        if not all(map(_is_readable, document["results"])):
            raise InputError(f"{path / 'result.json'} is damaged. `voipbench report` writes it again.")
        return cls(folder, document, manifest.speech.digests, manifest.cells, manifest.settings.seed)

    @property
    def has_one_device(self) -> bool:
        devices = {(row["test"], row["device"]) for row in self.document["results"]}
        return len(devices) == len({test for test, _ in devices})

    def cases(self, by_device: bool) -> dict[Case, dict[int, Row]]:
        """Each with its results by seed, skipped ones too."""
        found: dict[Case, dict[int, Row]] = {}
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

    def cell_of(self, row: Row) -> Cell | None:
        wanted = row["test"], row["device"], row.get("seed", self.seed)
        cells = [
            cell
            for cell in self.cells
            if (cell.test.id, cell.device, self.seed if cell.seed is None else cell.seed) == wanted
        ]
        return next((cell for cell in cells if cell.network == row["condition"]), next(iter(cells), None))

    def profile_of(self, row: Row) -> Profile | None:
        calls = self.folder.recordings(cell).values() if (cell := self.cell_of(row)) else ()
        return next((made.call.profile for made in calls if made.call.profile.name == row["condition"]), None)


def _is_readable(row: Row) -> bool:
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


def _refuse(what: str, before: object, after: object) -> InputError:
    return InputError(f"The runs cannot be compared: they differ in {what} ({before}, against {after}).")


def paired(baseline: Stored, run: Stored) -> Pairing:
    """The cases that both have, and words on the others."""
    if baseline.speech != run.speech:
        words = [f"{each.document['speech']} [{each.speech[0][:6]}]" for each in (baseline, run)]
        raise _refuse("the speech", *words)
    scorers = [f"{each.document['scorer']} {each.document['scorer_version']}" for each in (baseline, run)]
    if scorers[0] != scorers[1]:
        raise _refuse("the scorer", *scorers)
    by_device = not (baseline.has_one_device and run.has_one_device)
    before, after = baseline.cases(by_device), run.cases(by_device)
    _check_related(before, after)
    pairing = Pairing()
    pairing.invalid.extend(
        f"{each.folder.path}: {each.document['error']}" for each in (baseline, run) if each.document["error"]
    )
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
        old, new = _sound(old), _sound(new)
        if old and new:
            _check_alike(case, baseline, run, old, new)
            other_masks = _other_masks(baseline.cell_of(old[min(old)]), run.cell_of(new[min(new)]))
            pairing.pairs.append(Pair(case, old, new, frozenset(other_masks.values())))
            pairing.invalid.extend(_unlike_curves(pairing.pairs[-1], other_masks))
    if any(pair.on_shared_seeds() != pair for pair in pairing.pairs):
        pairing.notes.append("One run has more seeds. Means are over the seeds that both have.")
    return pairing


def _check_related(before: Mapping[Case, Rows], after: Mapping[Case, Rows]) -> None:
    """Refuses two runs that set out to measure different things."""
    for index, name in enumerate(Case._fields):
        old, new = ({case[index] for case in cases} for cases in (before, after))
        if not old & new:
            raise _refuse(f"the {name}", *(", ".join(sorted(names)) or "none" for names in (old, new)))
    old, new = ({case.condition for case in cases} - {"reference"} for cases in (before, after))
    if old and new and not old & new:
        raise _refuse("the profile", *(", ".join(sorted(names)) for names in (old, new)))
    if not before.keys() & after.keys():
        raise InputError("The runs cannot be compared: they have no result in common.")


def _measured(rows: Rows) -> dict[int, Row]:
    return {seed: row for seed, row in rows.items() if row["verdict"] != "skipped"}


def _why_skipped(case: Case, cases: Mapping[Case, Rows]) -> str:
    """A skipped test has one result, which stands for all its conditions."""
    rows = cases.get(case) or cases.get(case._replace(condition="reference", path=""), {})
    return next(
        (f", and the run skipped it: {row['reason']}" for row in rows.values() if row["verdict"] == "skipped"), ""
    )


def _sound(rows: Rows) -> dict[int, Row]:
    return {seed: row for seed, row in rows.items() if not _is_rigs_fault(row)}


def _is_rigs_fault(row: Row) -> bool:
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


def _unlike_curves(pair: Pair, curves: Iterable[str]) -> list[str]:
    """Margins to different masks say nothing of a curve that has changed."""
    shared = pair.on_shared_seeds()
    return [
        f"{pair.case}: {curve} has changed, and so has its mask. Make the baseline again with the run's plan"
        for curve in curves
        if [row["values"].get(curve) for row in shared.before.values()]
        != [row["values"].get(curve) for row in shared.after.values()]
    ]


def _check_alike(case: Case, baseline: Stored, run: Stored, before: Rows, after: Rows) -> None:
    seed = min(before.keys() & after.keys(), default=None)
    old, new = (rows[min(rows) if seed is None else seed] for rows in (before, after))
    for name in ("sentence_delays_ms", "pair_scores", "send_pair_scores"):
        lengths = [len(row["values"].get(name) or ()) for row in (old, new)]
        if all(lengths) and lengths[0] != lengths[1]:
            raise _refuse(
                f"the number of {'sentences' if 'sentence' in name else 'sentence pairs'} of {case.test}", *lengths
            )
    cells = baseline.cell_of(old), run.cell_of(new)
    if cells[0] and cells[1]:
        methods = [(cell.test.procedure, cell.test.parameters, cell.test.signals) for cell in cells if cell]
        if methods[0] != methods[1]:
            raise InputError(
                f"The runs cannot be compared: they differ in the procedure or the parameters of {case.test}."
            )
    # Another seed draws another profile from the same model.
    if seed is not None and case.condition != "reference":
        first, second = baseline.profile_of(old), run.profile_of(new)
        if first and second and not np.array_equal(first.delays_ms, second.delays_ms):
            raise InputError(
                f"The runs cannot be compared: they differ in the content of the profile {case.condition}."
            )
