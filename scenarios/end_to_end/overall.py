"""Results that rest on several others: quality over both directions (6.1.1.1.2), and Annex B's adjustment."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..plan import PlannedTest
from ..procedures import PROCEDURES
from ..results import Findings, Result

BOTH = "both ways"

_DEFAULT_INPUT_DBV = -60.0


def over_both_ways(results: Sequence[Result], tests: Mapping[str, PlannedTest]) -> list[tuple[Result, PlannedTest]]:
    groups: dict[tuple[str, ...], list[Result]] = {}
    for result in results:
        pair, procedure = tests[result.test].pair, PROCEDURES[tests[result.test].procedure]
        if pair and pair.both_ways and procedure.averages_both_ways and "mos" in result.values:
            groups.setdefault((result.test, result.device, result.codec, result.condition), []).append(result)
    derived = []
    for parts in (parts for parts in groups.values() if len(parts) == 2):
        found, scores = Findings(), [score for part in parts if isinstance(score := part.values["mos"], float)]
        found.add("mos", sum(scores) / 2 if len(scores) == 2 else None, "one direction has no score")
        test = tests[parts[0].test]
        derived.append((found.summing_up(parts, test.id, parts[0].condition, BOTH), test))
    return derived


def level_adjustments(
    results: Sequence[Result], tests: Mapping[str, PlannedTest], setup: Mapping[str, Any]
) -> list[tuple[Result, PlannedTest]]:
    """From the steps B.1 to B.3. A bench that is wired for one at a time gives the first as `handset_level_dbpa`."""
    derived = []
    for cable in (result for result in results if result.test.endswith(":B.2") and not result.skipped_reason):
        name = cable.test.removesuffix(".2")
        parts = [
            r for r in results if r.test.startswith(f"{name}.") and (r.device, r.codec) == (cable.device, cable.codec)
        ]
        steps = {part.test[-1]: part.values for part in parts}
        target_db = steps.get("1", {}).get("active_level_dbpa", setup.get("handset_level_dbpa"))
        heard_db, junction_db = cable.values["active_level_dbpa"], steps.get("3", {}).get("jlr_db")
        if isinstance(target_db, int | float) and isinstance(heard_db, float):
            found, raised_db = Findings(), target_db - heard_db
            found.add("input_adjustment_db", raised_db)
            found.add("input_level_dbv", _DEFAULT_INPUT_DBV + raised_db)
            if isinstance(junction_db, float):
                found.add("volume_adjustment_db", junction_db - raised_db)
            test = tests[cable.test].model_copy(update={"id": name, "title": "Level adjustment for headset interfaces"})
            derived.append((found.summing_up(parts, name, parts[0].condition, cable.path), test))
    return derived
