"""`report.html`: one file that needs no network."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ...rtp import get_codec
from ...scenarios import Event, Result
from ...scenarios.plan import PlannedTest
from ...scenarios.procedure import Recordings
from ...scenarios.procedures import PROCEDURES
from ...scenarios.quantities import QUANTITIES
from ..runs.manifest import Manifest
from ..runs.result import RunResult
from .charts import both_ways_charts, curve_chart, jitter_chart, skew_chart
from .clips import Clips, Listen
from .compliance import compliance_tables
from .coverage import check_label, coverage
from .matrix import matrices
from .overview import heat_maps, trade_offs
from .page import render_page
from .pies import LIMIT_RADIUS, pies
from .setup import setup_rows
from .summary import figure, headlines, shown


@dataclass(frozen=True)
class _Section:
    result: Result
    chart: dict[str, Any] | None
    listen: dict[Event, Listen]
    steps: dict[str, Sequence[tuple[float, str]]]
    """By call. Only a cell's last result has them."""


def render_html(
    run: RunResult,
    cells: Sequence[str],
    calls_of: Callable[[str], Recordings],
    tests: Mapping[str, PlannedTest],
    manifest: Manifest,
    is_anonymous: bool,
) -> str:
    """`cells` names the folder of each result's calls."""
    clips, sections = Clips(), []
    for result, cell, next_cell in zip(run.results, cells, [*cells[1:], None], strict=False):
        recordings = calls_of(cell) if result.is_detailed else {}
        steps = {
            name: made.rig.steps
            for name, made in recordings.items()
            if made.rig.steps and cell != next_cell and not is_anonymous
        }
        if result.curves:
            recording = recordings[f"speech-{result.condition}"]
            listen = clips.for_events(result, recording, get_codec(result.codec).sample_rate)
            sections.append(_Section(result, jitter_chart(result, recording), listen, steps))
        else:
            sections.append(
                _Section(result, skew_chart(result) or curve_chart(result) if result.is_detailed else None, {}, steps)
            )
    tabled = [cell.test.id for cell in manifest.cells if PROCEDURES[cell.test.procedure].takes_radio]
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
        compliance=compliance_tables(
            results,
            {name: test.title for name, test in tests.items() if test.compliance},
        ),
        matrices=matrices(results, tabled),
        frame_ranges=_frame_ranges,
    )


def _frame_ranges(frames: Sequence[int]) -> str:
    """From 3, 4, 5, 9 to "3-5, 9"."""
    present = set(frames)
    firsts, lasts = ([frame for frame in frames if frame + step not in present] for step in (-1, 1))
    return ", ".join(str(a) if a == b else f"{a}-{b}" for a, b in zip(firsts, lasts, strict=True))
