"""Turns the calls in a run folder into judged results, and has the reports written."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from ...analysis import SignalError
from ...profiles.profile import REFERENCE
from ...rtp import get_codec
from ...scenarios import Result
from ...scenarios.actions import why_not_set
from ...scenarios.bench import Call, Recording
from ...scenarios.end_to_end.overall import level_adjustments, over_both_ways
from ...scenarios.hands_free.overall import overall_categories
from ...scenarios.judging import judge
from ...scenarios.procedure import (
    NOT_P501,
    SHORTENED,
    STANDARD_CALLS,
    STANDARD_SENTENCES,
    Answers,
    Context,
    Recordings,
)
from ...scenarios.replay.findings import with_trace
from ...scenarios.stimuli import BANDS
from ..config.settings import Judging, Stimuli
from ..planning.cell import Cell
from ..planning.limits import with_given_limits
from ..progress import OnProgress
from ..report.outputs import write_outputs
from ..runs.folder import RunFolder
from ..runs.manifest import Manifest
from ..runs.result import RunResult
from .completeness import for_absent_conditions, note_on_replaced, why_incomplete, with_lacking_conditions
from .export.received import Received, as_received
from .scorers import Scorers
from .workers import Workers

# The codecs that TS 26.132 5.2 prescribes, by name and bit rate.
_STANDARD_CODECS = (("amr", 12200), ("amr-wb", 12650), ("evs", 24400))
_MOST_LONG_CALLS = 60  # a long call's chart has every packet in it
_MOST_DETAILED = 800


class _Rank(NamedTuple):
    """A result's claim to a section in the report. The greatest has the weakest."""

    is_fine: bool
    cell_number: int
    place: int
    folder: str


class Collected:
    """Results by cell. Only so many keep their curves for the report: the failures first, and then the earliest."""

    def __init__(self) -> None:
        self.by_cell: dict[str, list[Result]] = {}
        self._long_calls: list[_Rank] = []
        self._others: list[_Rank] = []

    def add(self, cell: Cell, results: list[Result]) -> None:
        self.by_cell[cell.folder] = results
        for place, result in enumerate(results):
            kept, most = (self._long_calls, _MOST_LONG_CALLS) if result.curves else (self._others, _MOST_DETAILED)
            kept.append(_Rank(result.verdict not in ("fail", "invalid"), cell.number, place, cell.folder))
            if len(kept) > most:
                last = max(kept)
                kept.remove(last)
                its_cell = self.by_cell[last.folder]
                its_cell[last.place] = replace(its_cell[last.place], curves=None, plots=(), is_detailed=False)


@dataclass(frozen=True)
class Evaluator:
    """What the evaluation of a cell needs to know of its run. With our own scorer, it can go to another process."""

    folder: RunFolder
    scorers: Scorers
    stimuli: Stimuli
    judging: Judging
    seed: int
    is_p501: bool
    bench: Mapping[str, Any]
    answers: Answers
    has_stopped: bool
    """Whether the run did not make all its calls."""
    received: Mapping[str, Mapping[str, Received]] | None = None
    """In an export: what came back, by cell's folder and call's name. A call with no entry has no recording."""

    @classmethod
    def of(cls, folder: RunFolder, manifest: Manifest, scorers: Scorers) -> "Evaluator":
        settings = manifest.settings
        stimuli = Stimuli.of(settings, manifest.given)
        is_p501 = manifest.speech.is_p501
        rest = Judging.of(settings), settings.seed, is_p501, manifest.bench, manifest.answers, bool(manifest.error)
        return cls(folder, scorers, stimuli, *rest, received=None if manifest.exported is None else {})

    def evaluate(self, cell: Cell, workers: Workers | None = None) -> list[Result]:
        """With `workers`, the cell's long calls may be scored side by side."""
        context = self.context(cell)
        test = with_given_limits(cell.test, self.judging.limit)
        seed = self.seed if cell.seed is None else cell.seed
        if reason := cell.why_skipped:
            skipped = Result(
                test.id, REFERENCE, skipped_reason=reason, device=cell.device, codec=cell.shown_codec, seed=seed
            )
            return [judge(skipped, test, context, [])]
        recordings = self.folder.recordings(cell)
        lengths_ms = [mode.packet_ms for made in recordings.values() for mode in made.rig.received_modes]
        losses = [(made.call.profile.delays_ms < 0).mean() for made in recordings.values()]
        context = replace(
            context, packet_ms=min(lengths_ms, default=0.0), is_cut_off=bool(min(losses, default=0) > 0.5)
        )
        if workers:
            context = replace(context, each=partial(_side_by_side, workers))
        if self.received is None:
            measured = self._measured(cell, recordings, context)
        else:
            received = self.received.get(cell.folder, {})
            usable = {name: recordings[name] for name, call in received.items() if not call.fault}
            measured = as_received(cell.procedure.evaluate(usable, context), received.values(), test)
        limited = {limit.value for limit in test.limit}
        measured = [with_trace(result, _calls_under(result, cell, recordings), limited) for result in measured]
        not_set = why_not_set(test.actions, cell.settings)
        results = [
            replace(
                result,
                device=cell.device,
                codec=cell.shown_codec,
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
        if results and self.stimuli.profile and test.takes_profiles and not (test.pair or cell.network != REFERENCE):
            results[0] = replace(results[0], notes=(*results[0].notes, *note_on_replaced(test, results)))
        return [judge(result, test, context, self._departures(context)) for result in results]

    def _measured(self, cell: Cell, recordings: Recordings, context: Context) -> list[Result]:
        """A cell that lacks a call still gives the values that it can, but none of them is valid."""
        incomplete = why_incomplete(cell, self.folder, recordings, self.stimuli, self.has_stopped)
        try:
            measured = cell.procedure.evaluate(recordings, context)
        except SignalError as error:  # the other tests' results must not be lost with it
            return [Result("", REFERENCE, invalid_reason=f"the recordings cannot be measured. {error}".rstrip("."))]
        except LookupError:  # a procedure looks for a call that came before one that is there
            if not incomplete:
                raise
            measured = []
        if not incomplete:
            return with_lacking_conditions(cell, measured, self.stimuli, self.bench.get("actions", ()))
        if not measured and not self.has_stopped:  # a run that stopped says so once, and not for each cell that it left
            measured = [Result("", REFERENCE)]
        return [result if result.skipped_reason else replace(result, invalid_reason=incomplete) for result in measured]

    def context(self, cell: Cell) -> Context:
        codec = get_codec(cell.codec)
        band = cell.test.band or BANDS[codec.sample_rate][0]
        return Context(
            codec,
            frozenset(cell.points),
            self.scorers.quality_in(band),
            self.judging.tolerance_ms,
            cell.interface,
            cell.test.parameters,
            band,
            self.bench.get("setup", {}),
            self.scorers.noise,
            self.answers,
            self.scorers.video,
        )

    def _departures(self, context: Context) -> list[str]:
        """How the run differs from the standard's method, which some limits hold only for."""
        codec = context.codec
        departures = {
            f"{codec.spec} stands in for the standard's codec": (codec.name, codec.bitrate) not in _STANDARD_CODECS,
            f"the packets of {codec.spec} are not the standard's": codec.packet_ms != 20 or codec.redundancy > 0,
            NOT_P501: not self.is_p501,
            SHORTENED: self.stimuli.sentences != STANDARD_SENTENCES or self.stimuli.calls < STANDARD_CALLS,
        }
        return [departure for departure, applies in departures.items() if applies]


def _calls_under(result: Result, cell: Cell, recordings: Recordings) -> list[Call]:
    """The calls that were made under the profile of a result's condition."""
    name = result.condition if cell.network == REFERENCE else cell.network
    calls = (made.call for made in recordings.values())
    return [call for call in calls if name in (call.profile.name, call.uplink and call.uplink.name)]


def _side_by_side(workers: Workers, work: Callable[[Recording], Any], calls: Sequence[Recording]) -> list[Any]:
    done = [None] * len(calls)
    workers.map(work, calls, workers.count_for_calls([made.call.duration_s for made in calls]), done.__setitem__)
    return done


def evaluate_folder(
    folder: RunFolder,
    manifest: Manifest,
    scorers: Scorers,
    workers: Workers,
    collected: Collected,
    on_progress: OnProgress,
    received: Mapping[str, Mapping[str, Received]] | None = None,
) -> RunResult:
    """Writes the result and the reports. `collected` has the cells that are evaluated already."""
    evaluator = replace(Evaluator.of(folder, manifest, scorers), received=received)
    cells = [cell for cell in manifest.cells if cell.folder not in collected.by_cell]

    def on_done(index: int, results: list[Result]) -> None:
        collected.add(cells[index], results)
        on_progress("evaluating", len(collected.by_cell) / len(manifest.cells))

    on_progress("evaluating", 0)
    count = workers.count_for(sum(not cell.skipped for cell in cells)) if scorers.are_ours else 1
    # Either the cells or each cell's calls are spread, but not both.
    for_calls = workers if count < 2 and scorers.are_ours else None
    workers.map(partial(evaluator.evaluate, workers=for_calls), cells, count, on_done)

    results = [result for cell in manifest.cells for result in collected.by_cell[cell.folder]]
    their_cells: list[Cell | None] = [cell for cell in manifest.cells for _ in collected.by_cell[cell.folder]]
    tests = {cell.test.id: cell.test for cell in manifest.cells}
    by_seed: dict[int, list[Result]] = {}
    for result in results:
        by_seed.setdefault(result.seed, []).append(result)
    for seed, measured in by_seed.items():
        derived = overall_categories(measured, tests.values()) + over_both_ways(measured, tests)
        for result, test in derived + level_adjustments(measured, tests, manifest.bench.get("setup", {})):
            results.append(replace(result, seed=seed))
            tests[test.id] = test
    results += _of_absent_conditions(collected, manifest.cells, evaluator)
    their_cells += [None] * (len(results) - len(their_cells))
    scorer = scorers.quality
    run = RunResult(folder.path, results, scorer.name, scorer.version, manifest.speech.description, manifest.error)
    on_progress("writing the report", 1)
    return write_outputs(folder, manifest, run, their_cells, tests)


def _of_absent_conditions(collected: Collected, cells: Sequence[Cell], evaluator: Evaluator) -> Iterator[Result]:
    """The cells of one test share its conditions between them, so each test is looked at as a whole."""
    groups: dict[tuple[str, str, int | None], list[Cell]] = {}
    for cell in cells:
        groups.setdefault((cell.test.id, cell.device, cell.seed), []).append(cell)
    for group in groups.values():
        test = group[0].test
        results = [result for cell in group for result in collected.by_cell[cell.folder]]
        for result in for_absent_conditions(test, results, bool(evaluator.stimuli.profile)):
            # The limits that hold in every condition would only repeat that it is absent.
            named = tuple(limit for limit in test.limit if limit.conditions)
            yield judge(result, test.model_copy(update={"limit": named}), evaluator.context(group[0]), [])
