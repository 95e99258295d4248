"""`report.html`: one file that needs no network."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ...rtp import get_codec
from ...scenarios import Event, Result
from ...scenarios.procedure import Recordings, Scorer
from ...scenarios.quantities import QUANTITIES
from ..settings import Manifest
from .charts import jitter_chart, skew_chart
from .clips import Clips, Listen
from .page import render_page
from .summary import headlines, is_indicative, shown


@dataclass(frozen=True)
class _Section:
    result: Result
    chart: dict[str, Any] | None
    listen: dict[Event, Listen]


def render_html(
    evaluated: Sequence[tuple[Result, Recordings]], verdict: str, manifest: Manifest, scorer: Scorer
) -> str:
    clips, sections = Clips(), []
    for result, recordings in evaluated:
        if result.curves:
            recording = recordings[f"speech-{result.condition}"]
            listen = clips.for_events(result, recording, get_codec(result.codec).sample_rate)
            sections.append(_Section(result, jitter_chart(result, recording), listen))
        else:
            sections.append(_Section(result, skew_chart(result), {}))
    return render_page(
        "run.html",
        verdict=verdict,
        manifest=manifest,
        scorer=scorer,
        sections=sections,
        charts=[section.chart for section in sections],
        clips=clips.encoded,
        headlines=headlines([section.result for section in sections]),
        quantities=QUANTITIES,
        shown=shown,
        is_indicative=is_indicative,
        frame_ranges=_frame_ranges,
    )


def _frame_ranges(frames: Sequence[int]) -> str:
    """From 3, 4, 5, 9 to "3-5, 9"."""
    present = set(frames)
    firsts, lasts = ([frame for frame in frames if frame + step not in present] for step in (-1, 1))
    return ", ".join(str(a) if a == b else f"{a}-{b}" for a, b in zip(firsts, lasts, strict=True))
