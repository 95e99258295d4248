"""Evaluates a run folder."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ...analysis import SignalError, quality_score
from ...profiles.profile import REFERENCE
from ...rtp import get_codec
from ...scenarios import Result
from ...scenarios.actions import why_not_set
from ...scenarios.bench import Recording
from ...scenarios.end_to_end.overall import level_adjustments, over_both_ways
from ...scenarios.hands_free.overall import overall_categories
from ...scenarios.judging import judge
from ...scenarios.procedure import (
    NOT_P501,
    SHORTENED,
    STANDARD_CALLS,
    STANDARD_SENTENCES,
    Context,
    NoiseScorer,
    Recordings,
    Scorer,
    VideoScorer,
)
from ...scenarios.procedures import PROCEDURES
from ...scenarios.stimuli import BANDS
from ..planning.cell import Cell
from ..planning.limits import with_given_limits
from ..report.outputs import write_outputs
from ..runs.folder import RunFolder
from ..runs.manifest import Manifest
from ..runs.result import RunResult
from .completeness import for_absent_conditions, note_on_replaced, why_incomplete, with_lacking_conditions
from .workers import spread, worker_count, workers_for_calls

# The codecs that TS 26.132 5.2 prescribes, by name and bit rate.
_STANDARD_CODECS = (("amr", 12200), ("amr-wb", 12650), ("evs", 24400))
# A long call's chart has every packet in it.
_MOST_LONG_CALLS, _MOST_DETAILED = 60, 800


@dataclass(frozen=True)
class Scorers:
    quality: Scorer
    noise: NoiseScorer | None = None
    video: VideoScorer | None = None

    @property
    def are_ours(self) -> bool:
        """Another's scorer is a process or a licence that workers cannot share."""
        return self.quality.score is quality_score and not (self.noise or self.video)


class Collected:
    """Results by cell. Only so many keep their curves for the report: the failures first, and then the earliest."""

    def __init__(self) -> None:
        self.by_cell: dict[str, list[Result]] = {}
        self._detailed: dict[bool, list[tuple[bool, int, int, str]]] = {True: [], False: []}

    def add(self, cell: Cell, results: list[Result]) -> None:
        self.by_cell[cell.folder], number = results, int(cell.folder.partition("-")[0])
        for index, result in enumerate(results):
            kept = self._detailed[is_long := bool(result.curves)]
            kept.append((result.verdict not in ("fail", "invalid"), number, index, cell.folder))
            if len(kept) > (_MOST_LONG_CALLS if is_long else _MOST_DETAILED):
                kept.remove(last := max(kept))
                self.by_cell[last[3]][last[2]] = replace(
                    self.by_cell[last[3]][last[2]], curves=None, plots=(), is_detailed=False
                )


def evaluate_folder(
    folder: RunFolder,
    manifest: Manifest,
    scorers: Scorers,
    on_progress: Callable[[str, float], None],
    collected: Collected | None = None,
) -> RunResult:
    """Writes the result and the reports. `collected` has the cells that are evaluated already."""
    collected = collected or Collected()
    cells = [cell for cell in manifest.cells if cell.folder not in collected.by_cell]
    workers = worker_count(manifest.settings.jobs, sum(not cell.skipped for cell in cells)) if scorers.are_ours else 1
    on_progress("evaluating", 0)
    for index, found in spread(lambda cell: evaluate_cell(cell, folder, manifest, scorers), cells, workers):
        collected.add(cells[index], found)
        on_progress("evaluating", len(collected.by_cell) / len(manifest.cells))
    evaluated: list[tuple[Result, Cell | None]] = [
        (each, cell) for cell in manifest.cells for each in collected.by_cell[cell.folder]
    ]
    tests, by_seed = {cell.test.id: cell.test for cell in manifest.cells}, dict[int, list[Result]]()
    for result, _ in evaluated:
        by_seed.setdefault(result.seed, []).append(result)
    for seed, measured in by_seed.items():
        derived = overall_categories(measured, tests.values()) + over_both_ways(measured, tests)
        for result, test in derived + level_adjustments(measured, tests, manifest.bench.get("setup", {})):
            evaluated.append((replace(result, seed=seed), None))
            tests[test.id] = test
    evaluated += [(result, None) for result in _of_absent_conditions(collected, manifest, scorers)]
    results, scorer = [result for result, _ in evaluated], scorers.quality
    run = RunResult(folder.path, results, scorer.name, scorer.version, manifest.speech.description, manifest.error)
    on_progress("writing the report", 1)
    return write_outputs(folder, manifest, run, [cell for _, cell in evaluated], tests)


def _of_absent_conditions(collected: Collected, manifest: Manifest, scorers: Scorers) -> Iterator[Result]:
    """The cells of one test share its conditions between them, so each test is looked at as a whole."""
    groups: dict[tuple[str, str, int | None], list[Cell]] = {}
    for cell in manifest.cells:
        groups.setdefault((cell.test.id, cell.device, cell.seed), []).append(cell)
    for cells in groups.values():
        results = [result for cell in cells for result in collected.by_cell[cell.folder]]
        for result in for_absent_conditions(cells[0].test, results, bool(manifest.settings.profile)):
            # The limits that hold in every condition would only repeat that it is absent.
            named = tuple(limit for limit in cells[0].test.limit if limit.conditions)
            test = cells[0].test.model_copy(update={"limit": named})
            yield judge(result, test, _context(cells[0], manifest, scorers), [])


def evaluate_cell(cell: Cell, folder: RunFolder, manifest: Manifest, scorers: Scorers) -> list[Result]:
    context, test = _context(cell, manifest, scorers), with_given_limits(cell.test, manifest.settings.limit)
    label = cell.codec_label or " > ".join(filter(None, (cell.codec, cell.next_codec)))
    seed = manifest.settings.seed if cell.seed is None else cell.seed
    if reason := cell.skipped or PROCEDURES[test.procedure].why_skipped(context.points):
        skipped = Result(test.id, REFERENCE, skipped_reason=reason, device=cell.device, codec=label, seed=seed)
        return [judge(skipped, test, context, [])]
    recordings = folder.recordings(cell)
    lengths_ms = [mode.packet_ms for made in recordings.values() for mode in made.rig.received_modes]
    is_cut_off = bool(recordings) and all(
        (made.call.profile.delays_ms < 0).mean() > 0.5 for made in recordings.values()
    )
    context = replace(context, packet_ms=min(lengths_ms, default=0.0), is_cut_off=is_cut_off)
    measured = _measured(cell, folder, manifest, recordings, context)
    not_set = why_not_set(test.actions, cell.settings)
    results = [
        replace(
            result,
            device=cell.device,
            codec=label,
            path=cell.path,
            seed=seed,
            condition=" ".join(name for name in (cell.network, result.condition) if name != REFERENCE) or REFERENCE,
            notes=(*result.notes, *cell.notes),
            caveats=(*cell.caveats, *result.caveats),
            settings={} if result.skipped_reason else {**cell.settings, **result.settings},
            doubts={**result.doubts, **{limit.value: not_set for limit in test.limit if not_set}},
        )
        for result in measured
    ]
    if results and manifest.settings.profile and test.takes_profiles and not (test.pair or cell.network != REFERENCE):
        results[0] = replace(results[0], notes=(*results[0].notes, *note_on_replaced(test, results)))
    return [judge(result, test, context, _departures(manifest, context)) for result in results]


def _measured(
    cell: Cell, folder: RunFolder, manifest: Manifest, recordings: Recordings, context: Context
) -> list[Result]:
    """A cell that lacks a call still gives the values that it can, but none of them is valid."""
    incomplete = why_incomplete(cell, folder, manifest, recordings)
    try:
        measured = PROCEDURES[cell.test.procedure].evaluate(recordings, context)
    except SignalError as error:  # the other tests' results must not be lost with it
        return [Result("", REFERENCE, invalid_reason=f"the recordings cannot be measured. {error}".rstrip("."))]
    except LookupError:  # a procedure looks for a call that came before one that is there
        if not incomplete:
            raise
        measured = []
    if not incomplete:
        return with_lacking_conditions(cell, manifest, measured)
    if not measured and not manifest.error:  # a run that stopped says so once, and not for each cell that it left
        measured = [Result("", REFERENCE)]
    return [result if result.skipped_reason else replace(result, invalid_reason=incomplete) for result in measured]


def _context(cell: Cell, manifest: Manifest, scorers: Scorers) -> Context:
    codec = get_codec(cell.codec)
    return Context(
        codec,
        frozenset(cell.points),
        scorers.quality,
        manifest.settings.tolerance_ms,
        cell.interface,
        cell.test.parameters,
        cell.test.band or BANDS[codec.sample_rate][0],
        manifest.bench.get("setup", {}),
        scorers.noise,
        manifest.answers,
        scorers.video,
        partial(_each, manifest.settings.jobs if scorers.are_ours else 1),
    )


def _each(jobs: int | None, work: Callable[[Recording], Any], calls: Sequence[Recording]) -> list[Any]:
    done = dict(spread(work, calls, workers_for_calls(jobs, [made.call.duration_s for made in calls])))
    return [done[index] for index in range(len(calls))]


def _departures(manifest: Manifest, context: Context) -> list[str]:
    settings, codec = manifest.settings, context.codec
    departures = {
        f"{codec.spec} stands in for the standard's codec": (codec.name, codec.bitrate) not in _STANDARD_CODECS,
        NOT_P501: not manifest.speech.is_p501,
        SHORTENED: settings.sentences != STANDARD_SENTENCES or settings.calls < STANDARD_CALLS,
    }
    return [departure for departure, applies in departures.items() if applies]
