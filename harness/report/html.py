"""`report.html`: one file that needs no network."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ...profiles.trace import Trace
from ...rtp import get_codec
from ...rtp.codecs import FRAME_S
from ...scenarios import Event, Result
from ...scenarios.bench import Purpose
from ...scenarios.plan import PlannedTest
from ...scenarios.procedure import Recordings, calls_for
from ...scenarios.quantities import QUANTITIES
from ..runs.folder import RunFolder
from ..runs.manifest import Manifest
from ..runs.result import RunResult
from .charts import both_ways_charts, curve_chart, jitter_chart, skew_chart
from .claims import claim_rows
from .clips import Clips, ClipSpan
from .compliance import compliance_tables
from .coverage import check_label, coverage
from .ladder import Ladder, Ladders
from .overview import heat_maps, trade_offs
from .page import render_page
from .pies import LIMIT_RADIUS, pies
from .scenario_table import scenario_tables
from .setup import setup_rows
from .summary import figure, headlines, shown


@dataclass(frozen=True)
class _Section:
    """What the report shows of one result besides its values."""

    result: Result
    chart: dict[str, Any] | None
    listen: dict[Event, ClipSpan]
    steps: dict[str, Sequence[tuple[float, str]]]
    """The signalling and the actions of each call. Only a cell's last result has them."""
    ladders: Sequence[Ladder] = ()
    """The SIP messages of each call, likewise."""
    trace_times_s: Mapping[Event, float | None] | None = None
    """Under a trace, when each glitch's moment was in the trace's file."""


def _section(result: Result, recordings: Recordings, clips: Clips, *, has_steps: bool) -> _Section:
    steps = {name: made.rig.steps for name, made in recordings.items() if has_steps and made.rig.steps}
    long_calls = {made.call.profile.name: made for made in calls_for(Purpose.LONG_SPEECH, recordings)}
    long_call = long_calls.get(result.condition)
    trace_times_s = None
    if long_call and isinstance(trace := long_call.call.profile, Trace):
        trace_times_s = {event: trace.file_time_s(round(event.time_s / FRAME_S)) for event in result.events}
    if not (result.curves and long_call):
        chart = (skew_chart(result) or curve_chart(result)) if result.is_detailed else None
        return _Section(result, chart, {}, steps, trace_times_s=trace_times_s)
    listen = clips.for_events(result, long_call, get_codec(result.codec).sample_rate)
    return _Section(result, jitter_chart(result, long_call), listen, steps, trace_times_s=trace_times_s)


def render_html(
    folder: RunFolder,
    run: RunResult,
    cells: Sequence[str],
    calls_of: Callable[[str], Recordings],
    tests: Mapping[str, PlannedTest],
    manifest: Manifest,
    is_anonymous: bool,
) -> str:
    """The page of a run. `cells` names the folder of each result's calls, which `calls_of` reads."""
    clips = Clips()
    ladders = Ladders()
    # SIP messages name the device and its maker, so an anonymous report has none.
    signalled = {} if is_anonymous else {cell.folder: cell for cell in manifest.cells}
    failures = [
        (cell, ladder)
        for cell in signalled.values()
        if (failed := folder.failed_signalling(cell))
        for ladder in ladders.of([failed])
    ]
    sections = []
    for result, cell, next_cell in zip(run.results, cells, [*cells[1:], None], strict=False):
        recordings = calls_of(cell) if result.is_detailed else {}
        has_steps = cell != next_cell and not is_anonymous
        section = _section(result, recordings, clips, has_steps=has_steps)
        if has_steps and recordings:
            section = replace(section, ladders=ladders.of(folder.signalling(signalled[cell])))
        sections.append(section)
    results, settings = run.results, manifest.settings
    has_seeds = len(settings.all_seeds) > 1
    is_matrix = has_seeds or max(len(settings.device), len(settings.codec)) > 1 or bool(manifest.swept)
    variations = {} if has_seeds else both_ways_charts(results)
    scatters = trade_offs(results) if is_matrix else {}
    return render_page(
        "run.html",
        verdict=run.verdict,
        coverage=coverage(results),
        check_label=check_label,
        manifest=manifest,
        scorer=f"{run.scorer} {run.scorer_version}",
        has_seeds=has_seeds,
        heat_maps=heat_maps(results) if is_matrix else [],
        trade_offs=scatters,
        sections=sections,
        failures=failures,
        ladders_left_out=ladders.left_out,
        claim_rows=claim_rows,
        charts=[*(section.chart for section in sections), *variations.values(), *scatters.values()],
        variations=variations,
        pies=pies(results, tests, [cell.network for cell in manifest.cells]),
        limit_radius=round(LIMIT_RADIUS, 4),
        setup=setup_rows(manifest, is_anonymous),
        clips=clips.encoded,
        headlines=headlines(results),
        quantities=QUANTITIES,
        shown=shown,
        figure=figure,
        has_figures=any(figure(section.result) for section in sections),
        titles={name: test.title for name, test in tests.items()},
        compliance=compliance_tables(results, tests),
        scenario_tables=scenario_tables(results, tests),
        frame_ranges=_frame_ranges,
    )


def _frame_ranges(frames: Sequence[int]) -> str:
    """Writes runs of frames as ranges: 3, 4, 5, 9 becomes "3-5, 9"."""
    present = set(frames)
    firsts = [frame for frame in frames if frame - 1 not in present]
    lasts = [frame for frame in frames if frame + 1 not in present]
    return ", ".join(str(a) if a == b else f"{a}-{b}" for a, b in zip(firsts, lasts, strict=True))
