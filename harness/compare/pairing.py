"""Pairs two runs' results, and refuses those that are not alike."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...profiles import Profile
from ..errors import InputError
from ..run_result import read_result
from ..settings import Cell
from ..store import RunFolder

Row = dict[str, Any]
"""A result as `result.json` has it."""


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
class Stored:
    folder: RunFolder
    document: Row
    speech: list[str]
    cells: list[Cell]
    seed: int

    @classmethod
    def read(cls, path: Path) -> "Stored":
        manifest = (folder := RunFolder(path)).read_manifest()
        return cls(folder, read_result(path), manifest.speech.digests, manifest.cells, manifest.settings.seed)

    @property
    def has_one_device(self) -> bool:
        devices = {(row["test"], row["device"]) for row in self.document["results"]}
        return len(devices) == len({test for test, _ in devices})

    def cases(self, by_device: bool) -> dict[Case, dict[int, Row]]:
        """Each with its results by seed."""
        found: dict[Case, dict[int, Row]] = {}
        for row in (row for row in self.document["results"] if row["verdict"] != "skipped"):
            case = Case(row["test"], row["condition"], row.get("path", ""), row["codec"], row["device"] * by_device)
            found.setdefault(case, {})[row.get("seed", self.seed)] = row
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


def _refuse(what: str, before: object, after: object) -> InputError:
    return InputError(f"The runs cannot be compared: they differ in {what} ({before}, against {after}).")


def paired(baseline: Stored, run: Stored) -> tuple[dict[Case, tuple[dict[int, Row], dict[int, Row]]], list[str]]:
    """The cases that both have, and words on the others."""
    if baseline.speech != run.speech:
        words = [f"{each.document['speech']} [{each.speech[0][:6]}]" for each in (baseline, run)]
        raise _refuse("the speech", *words)
    scorers = [f"{each.document['scorer']} {each.document['scorer_version']}" for each in (baseline, run)]
    if scorers[0] != scorers[1]:
        raise _refuse("the scorer", *scorers)
    before, after = (each.cases(not (baseline.has_one_device and run.has_one_device)) for each in (baseline, run))
    for index, name in enumerate(Case._fields):
        old, new = ({case[index] for case in cases} for cases in (before, after))
        if not old & new:
            raise _refuse(f"the {name}", *(", ".join(sorted(names)) or "none" for names in (old, new)))
    common = {case: (before[case], after[case]) for case in before if case in after}
    for case, (old_rows, new_rows) in common.items():
        _check_alike(case, baseline, run, old_rows, new_rows)
    if (old := {case.condition for case in before}) & (new := {case.condition for case in after}) == {
        "reference"
    } and len(old) > 1 < len(new):
        raise _refuse("the profile", *(", ".join(sorted(names - {"reference"})) for names in (old, new)))
    if not common:
        raise InputError("The runs cannot be compared: they have no result in common.")
    alone = [f"Only in the baseline: {case}" for case in before if case not in after]
    return common, alone + [f"Only in the run: {case}" for case in after if case not in before]


def _check_alike(case: Case, baseline: Stored, run: Stored, before: dict[int, Row], after: dict[int, Row]) -> None:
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
