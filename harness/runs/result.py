"""A run's results, and `result.json`."""

import filecmp
import itertools
import json
import shutil
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ...scenarios import Result
from ...scenarios.quantities import QUANTITIES
from ...scenarios.results import Verdict, overall_verdict
from ..errors import InputError
from ..files import replacing
from .manifest import FORMAT

_RESULT_KEYS = {"test", "condition", "device", "codec", "verdict", "reason", "values", "checks"}


@dataclass(frozen=True)
class RunResult:
    """A run's results. `error` says why it did not make all its calls, if it did not."""

    folder: Path
    results: Sequence[Result]
    scorer: str
    scorer_version: str
    speech: str
    error: str | None = None

    @property
    def verdict(self) -> Verdict:
        return "invalid" if self.error else overall_verdict(result.verdict for result in self.results)

    def result(self, condition: str | None = None, **others: object) -> Result:
        """The one result with this condition, and with such a `test`, `device`, `codec`, `path` or `seed` if given."""
        wanted = others | ({"condition": condition} if condition else {})
        found = [each for each in self.results if all(getattr(each, key) == value for key, value in wanted.items())]
        if len(found) != 1:
            cases = "; ".join(dict.fromkeys(f"{each.test}, {each.case}" for each in found or self.results))
            raise LookupError(f"{len(found)} results have {wanted}. There are: {cases[:500]}")
        return found[0]

    def to_json(self) -> dict[str, Any]:
        """The content of `result.json`."""
        return self._document([_result_json(result) for result in self.results])

    def _document(self, results: Sequence[object]) -> dict[str, Any]:
        names = dict.fromkeys(name for result in self.results for name in result.values)
        return {
            "format": FORMAT,
            "verdict": self.verdict,
            "error": self.error,
            "scorer": self.scorer,
            "scorer_version": self.scorer_version,
            "speech": self.speech,
            "results": results,
            "quantities": {name: QUANTITIES[name].to_json() for name in names},
        }


def _result_json(result: Result) -> dict[str, Any]:
    return {
        "test": result.test,
        "condition": result.condition,
        "path": result.path,
        "seed": result.seed,
        "device": result.device,
        "codec": result.codec,
        "verdict": result.verdict,
        "reason": result.reason,
        "values": dict(result.values),
        "reasons": dict(result.reasons),
        "checks": [asdict(check) | {"margin": check.margin} for check in result.checks],
        "indicative": result.indicative,
        "caveats": list(result.caveats),
        "emulated": result.emulated,
        "settings": dict(result.settings),
        "notes": list(result.notes),
        "events": [asdict(event) for event in result.events],
    }


def write_result(path: Path, run: RunResult) -> None:
    """An earlier, different result is kept: its scorer may not be at hand again."""
    with replacing(path) as partial:
        with partial.open("w", encoding="ascii") as file:  # one result at a time, since there may be thousands
            json.dump(run._document(list(run.results)), file, indent=1, allow_nan=False, default=_result_json)
            file.write("\n")
        if path.exists() and not filecmp.cmp(path, partial, shallow=False):
            (earlier := path.with_name("earlier")).mkdir(exist_ok=True)
            names = (earlier / f"result-{number}.json" for number in itertools.count(1))
            with replacing(next(name for name in names if not name.exists())) as copy:
                shutil.copyfile(path, copy)


def read_result(folder: Path) -> dict[str, Any]:
    path = folder / "result.json"
    try:
        document = json.loads(path.read_bytes())
        is_whole = document.keys() >= {"verdict", "error", "scorer", "scorer_version", "speech"}
        if is_whole and all(
            row.keys() >= _RESULT_KEYS and row["values"].keys() <= QUANTITIES.keys() for row in document["results"]
        ):
            return document
    except FileNotFoundError:
        raise InputError(f"{folder} has not been evaluated. Resume it, or run `voipbench report` on it.") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        pass
    raise InputError(f"{path} is damaged, or from a newer voipbench. `voipbench report` writes it again.")
