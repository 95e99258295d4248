"""Evaluates a run folder, and writes its result and reports."""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from ..profiles.profile import REFERENCE
from ..rtp import get_codec
from ..scenarios import Result
from ..scenarios.plan import PROCEDURES, judge
from ..scenarios.procedure import STANDARD_CALLS, STANDARD_SENTENCES, Context, Recordings, Scorer
from ..scenarios.quantities import QUANTITIES
from ..scenarios.results import Verdict, overall_verdict
from .files import write_atomically
from .report.html import render_html
from .report.junit import render_junit
from .settings import FORMAT, Cell, Manifest
from .store import RunFolder

# The codecs that TS 26.132 5.2 prescribes, by name and bit rate.
_STANDARD_CODECS = (("amr", 12200), ("amr-wb", 12650))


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

    def to_json(self) -> dict[str, Any]:
        """The content of `result.json`."""
        names = dict.fromkeys(name for result in self.results for name in result.values)
        return {
            "format": FORMAT,
            "verdict": self.verdict,
            "error": self.error,
            "scorer": self.scorer,
            "scorer_version": self.scorer_version,
            "speech": self.speech,
            "results": [_result_json(result) for result in self.results],
            "quantities": {name: asdict(QUANTITIES[name]) for name in names},
        }


def _result_json(result: Result) -> dict[str, Any]:
    return {
        "test": result.test,
        "condition": result.condition,
        "device": result.device,
        "codec": result.codec,
        "verdict": result.verdict,
        "reason": result.reason,
        "values": dict(result.values),
        "reasons": dict(result.reasons),
        "checks": [asdict(check) for check in result.checks],
        "notes": list(result.notes),
        "events": [asdict(event) for event in result.events],
    }


def evaluate_folder(
    folder: RunFolder, manifest: Manifest, scorer: Scorer, on_progress: Callable[[str, float], None]
) -> RunResult:
    evaluated: list[tuple[Result, Recordings]] = []
    for index, cell in enumerate(manifest.cells):
        on_progress(f"evaluating {cell.test.id}", index / len(manifest.cells))
        recordings = folder.recordings(cell)
        evaluated += [(result, recordings) for result in _evaluate_cell(cell, recordings, manifest, scorer)]
    results = [result for result, _ in evaluated]
    run = RunResult(folder.path, results, scorer.name, scorer.version, manifest.speech.description, manifest.error)
    _write_result(folder.path / "result.json", json.dumps(run.to_json(), indent=1, allow_nan=False) + "\n")
    write_atomically(folder.path / "junit.xml", render_junit(results, run.error))
    on_progress("writing the report", 1)
    write_atomically(folder.path / "report.html", render_html(evaluated, run.verdict, manifest, scorer))
    return run


def _evaluate_cell(cell: Cell, recordings: Recordings, manifest: Manifest, scorer: Scorer) -> list[Result]:
    procedure = PROCEDURES[cell.test.procedure]
    context = Context(get_codec(cell.codec), frozenset(cell.points), scorer, manifest.settings.tolerance_ms)
    if reason := procedure.why_skipped(context.points):
        return [Result(cell.test.id, REFERENCE, skipped_reason=reason, device=cell.device, codec=cell.codec)]
    departures = _departures(manifest, context)
    return [
        replace(
            judge(result, cell.test, context, departures),
            device=cell.device,
            codec=cell.codec,
            notes=(*result.notes, *cell.notes),
        )
        for result in procedure.evaluate(recordings, context)
    ]


def _departures(manifest: Manifest, context: Context) -> list[str]:
    settings, codec = manifest.settings, context.codec
    departures = {
        f"{codec.spec} stands in for the standard's codec": (codec.name, codec.bitrate) not in _STANDARD_CODECS,
        "the speech is not P.501's": not manifest.speech.is_p501,
        "the run is not the standard's length": settings.sentences != STANDARD_SENTENCES
        or settings.calls < STANDARD_CALLS,
    }
    return [departure for departure, applies in departures.items() if applies]


def _write_result(path: Path, text: str) -> None:
    """An earlier, different result is kept: its scorer may not be at hand again."""
    if path.exists() and path.read_text(encoding="utf-8", errors="replace") != text:
        earlier = path.with_name("earlier")
        earlier.mkdir(exist_ok=True)
        names = (earlier / f"result-{number}.json" for number in range(1, 10**6))
        next(name for name in names if not name.exists()).write_bytes(path.read_bytes())
    write_atomically(path, text)
