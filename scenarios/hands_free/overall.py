"""A terminal's duplex category, which is the worst of those that its double-talk tests give."""

from collections.abc import Iterable, Sequence

from ...profiles.profile import REFERENCE
from ..plan import PlannedTest
from ..results import Findings, Result
from .duplex import CATEGORIES


def _add_worst(found: Findings, parts: Sequence[Result]) -> None:
    """A part that is unknown does not matter if another is as bad as it can be."""
    ranges = []
    for part in parts:
        value = part.values["duplex_category"]
        least, most = (value, value) if isinstance(value, float) else part.bounds.get("duplex_category", (None, None))
        ranges.append((least or min(CATEGORIES), most or max(CATEGORIES)))
    best, worst = (float(max(side)) for side in zip(*ranges, strict=True))
    if best == worst:
        found.add("duplex_category", worst)
    else:
        found.add_bounded("duplex_category", "one of its parts could not be measured", best, worst)


def overall_categories(results: Sequence[Result], tests: Iterable[PlannedTest]) -> list[tuple[Result, PlannedTest]]:
    """For each plan, kind of terminal, device and codec that has had both attenuations and the echo measured."""
    known, groups = {test.id: test for test in tests}, dict[tuple[str, str, str], list[Result]]()
    for result in (result for result in results if "duplex_category" in result.values):
        terminals = known[result.test].terminals
        plan, colon, _ = result.test.rpartition(":")
        name = f"{plan}{colon}duplex" + (f".{terminals[0]}" if len(terminals) == 1 else "")
        if known[result.test].pair:  # the tests of one kind of connection differ only in their last number
            name = f"{result.test.rstrip('0123456789')}duplex"
        groups.setdefault((name, result.device, result.codec), []).append(result)
    overall = []
    for (name, _, _), parts in groups.items():
        kinds = {tuple(map(known[part.test].parameters.get, ("direction", "finds"))) for part in parts}
        if {("send", None), ("receive", None), (None, "echo")} <= kinds:
            found = Findings()
            _add_worst(found, parts)
            found.notes.append(f"The worst of {', '.join(dict.fromkeys(part.test for part in parts))}.")
            test = known[parts[0].test].model_copy(update={"id": name, "title": "Duplex category of the terminal"})
            overall.append((found.summing_up(parts, name, REFERENCE), test))
    return overall
