"""A run's results, and `result.json`."""

import filecmp
import itertools
import json
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...scenarios import Result
from ...scenarios.quantities import QUANTITIES
from ...scenarios.results import Verdict, overall_verdict
from ..errors import InputError
from ..files import replacing
from .flat_table import FlatTable, Swept
from .manifest import FORMAT
from .notebook import results_html
from .result_format import RunJson, to_json
from .stored_calls import StoredCall, read_calls

_RESULT_KEYS = {"test", "condition", "device", "codec", "verdict", "reason", "values", "checks"}


@dataclass(frozen=True, repr=False)
class RunResult:
    """The results of a run, which `run` returns and `open_run` reads back. A notebook shows it as a table.

    Attributes:
        folder: The run folder, with `report.html`, `result.json` and the calls.
        results: One `Result` for each test, device, codec, seed and condition.
        scorer: The name of the quality scorer. Scores compare only if it, its version and the speech are the same.
        scorer_version: The scorer's version.
        speech: The speech that was played, in words.
        error: Why the run did not make all its calls, or None if it did.
        swept: The swept values, by the name of the device, codec or profile that has them.

    Example:
        >>> from voipbench.harness import run
        >>> outcome = run(codec="pcmu", profile="reference", sentences=1, calls=1)
        >>> outcome.verdict, [result.condition for result in outcome.results]
        ('pass', ['reference'])
    """

    folder: Path
    results: Sequence[Result]
    scorer: str
    scorer_version: str
    speech: str
    error: str | None = None
    swept: Swept = field(default_factory=dict, kw_only=True)

    @property
    def verdict(self) -> Verdict:
        """The first of "invalid", "fail", "pass", "measured" and "skipped" that any result has.

        A run that did not make all its calls is "invalid".
        """
        return "invalid" if self.error else overall_verdict(result.verdict for result in self.results)

    def result(self, condition: str | None = None, **others: object) -> Result:
        """Picks the one result that fits.

        Args:
            condition: Its condition, such as "reference" or the name of a profile.
            **others: Its `test`, `device`, `codec`, `path` or `seed`.

        Returns:
            The result.

        Raises:
            LookupError: None fits, or several do. The message lists those that there are.

        Example:
            >>> from voipbench.harness import run
            >>> outcome = run(codec="pcmu", profile="reference", sentences=1, calls=1)
            >>> outcome.result("reference", codec="pcmu").values["packets_lost"]
            0
        """
        wanted = others | ({"condition": condition} if condition else {})
        found = [each for each in self.results if all(getattr(each, key) == value for key, value in wanted.items())]
        if len(found) != 1:
            cases = "; ".join(dict.fromkeys(f"{each.test}, {each.case}" for each in found or self.results))
            raise LookupError(f"{len(found)} results have {wanted}. There are: {cases[:500]}")
        return found[0]

    def calls(
        self,
        condition: str | None = None,
        *,
        test: str | None = None,
        device: str | None = None,
        codec: str | None = None,
        path: str | None = None,
        seed: int | None = None,
        name: str | None = None,
    ) -> list[StoredCall]:
        """Reads the calls that fit from the run folder. Their audio is only read when it is asked for.

        Args:
            condition: Only the calls under the profile of this name, or with "reference" those with no impairment.
            test: Only those of the test with this id.
            device: Only those with this device, as the results name it.
            codec: Only those with this codec, as the results name it.
            path: Only those in this direction between two terminals, as in "A to B".
            seed: Only those with this seed.
            name: Only those of this name, such as "speech-reference".

        Returns:
            The calls, test by test in the order in which they were made. The list is empty if none fits.

        Raises:
            InputError: The run folder is gone or damaged.

        Example:
            >>> from voipbench.harness import run
            >>> outcome = run(codec="pcmu", profile="reference", sentences=1, calls=1)
            >>> [call.name for call in outcome.calls("reference", test="jitter")]
            ['speech-reference', 'css-1']
        """
        labels = {"test": test, "device": device, "codec": codec, "path": path, "seed": seed}
        return read_calls(self.folder, condition=condition, name=name, **labels)

    def rows(self) -> list[dict[str, Any]]:
        """Gives the results as flat rows, which `pandas.DataFrame` takes as they are.

        Returns:
            A row for each result, with the columns of `results.csv`: `test`, `condition`, `path`, `device`, `codec`,
            `seed`, `verdict` and `reason`, then `sweep NAME` for each swept parameter, then each value that is one
            number. All rows have the same keys, and a missing number is NaN.

        Example:
            >>> from voipbench.harness import run
            >>> (row,) = run(codec="pcmu", profile="reference", sentences=1, calls=1).rows()
            >>> row["test"], row["verdict"], row["packets_lost"], row["mos"]
            ('jitter', 'pass', 0, nan)
        """
        table = FlatTable(self.results, self.swept)
        return [table.record(result) for result in self.results]

    def to_json(self) -> dict[str, Any]:
        """Gives the content of `result.json`.

        Returns:
            Plain dictionaries and lists, as `voipbench schema result` describes them.

        Example:
            >>> from voipbench.harness import run
            >>> document = run(codec="pcmu", profile="reference", sentences=1, calls=1).to_json()
            >>> document["verdict"], document["quantities"]["delay_ms"]["unit"]
            ('pass', 'ms')
        """
        return dict(self._document([to_json(result) for result in self.results]))

    def _document(self, results: Sequence[Any]) -> RunJson:
        names = dict.fromkeys(name for result in self.results for name in result.values)
        return {
            "format": FORMAT,
            "verdict": self.verdict,
            "error": self.error,
            "scorer": self.scorer,
            "scorer_version": self.scorer_version,
            "speech": self.speech,
            "results": results,
            "quantities": {name: to_json(QUANTITIES[name]) for name in names},
        }

    def __repr__(self) -> str:
        count = "1 result" if len(self.results) == 1 else f"{len(self.results)} results"
        return f"<RunResult {self.verdict}: {count} in {str(self.folder)!r}>"

    def _repr_html_(self) -> str:
        return results_html(f"{self.verdict.capitalize()}: {self.folder}", self.results, self.error)


def write_result(path: Path, run: RunResult) -> None:
    """Writes `result.json`. One that differs is first copied to `earlier`: its scorer may not be at hand again."""
    # There may be thousands of results, so `default` converts them one at a time as they are written.
    document = run._document(list(run.results))
    with replacing(path) as partial:
        with partial.open("w", encoding="ascii") as file:
            json.dump(document, file, indent=1, allow_nan=False, default=to_json)
            file.write("\n")
        if path.exists() and not filecmp.cmp(path, partial, shallow=False):
            earlier = path.with_name("earlier")
            earlier.mkdir(exist_ok=True)
            names = (earlier / f"result-{number}.json" for number in itertools.count(1))
            with replacing(next(name for name in names if not name.exists())) as copy:
                shutil.copyfile(path, copy)


def read_result(folder: Path) -> dict[str, Any]:
    """The content of a run's `result.json`, with any secrets that an early release left in it."""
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
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from error
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        pass
    raise InputError(f"{path} is damaged, or from a newer voipbench. `voipbench report` writes it again.")
