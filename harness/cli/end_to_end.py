"""`analyze video`, `network` and `access`: the measurements of TS 103 189 on files."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from .analyze import Recording, Reference
from .output import Json, emit
from .tests import ScorerTimeout, VideoScorerOption

if TYPE_CHECKING:
    from ...scenarios.results import Findings


def _lines(found: "Findings") -> list[str]:
    from ...scenarios.quantities import QUANTITIES
    from ..report.summary import shown

    return [
        f"{QUANTITIES[name].title}: "
        + (
            f"none, as {found.reasons[name]}"
            if value is None
            else f"{shown(name, value)[:200]} {QUANTITIES[name].unit}"
        )
        for name, value in found.values.items()
    ]


def video(
    reference: Reference,
    recording: Recording,
    video_scorer: VideoScorerOption = None,
    scorer_timeout_s: ScorerTimeout = None,
    as_json: Json = False,
) -> None:
    """Align two video files, and give delay, freezes, skips, PSNR, SSIM and distortions."""
    from ...scenarios.end_to_end.pictures import add_pictures
    from ...scenarios.results import Findings
    from ..config.settings import Settings
    from ..execution.scorers import command
    from ..inputs.video_files import read_video
    from ..report.page import listed

    scorer, found, original = (
        command.video_scorer(video_scorer, scorer_timeout_s or Settings().scorer_timeout_s),
        Findings(),
        read_video(reference),
    )
    add_pictures(found, original, read_video(recording, original.size), scorer)
    curves = dict(
        zip(
            ("frame_psnr_db", "frame_ssim", "frame_delays_ms"), (listed(plot.y, 4) for plot in found.plots), strict=True
        )
    )
    emit(
        found.values | curves | {"frame_times_s": listed(found.plots[0].x, 4), "reasons": found.reasons},
        as_json,
        _lines(found),
    )


def network(
    a: Annotated[Path, Argument(metavar="CAPTURE_A")],
    b: Annotated[Path, Argument(metavar="CAPTURE_B")],
    clock_offset_ms: Annotated[
        float | None,
        Option(metavar="MS", min=-1e13, max=1e13, help="How far B's clock is ahead. Default: from a ping in both."),
    ] = None,
    interval_s: Annotated[float, Option(metavar="S", help="Of the figures over time.")] = 60,
    loss_constraint: Annotated[int, Option(metavar="N", help="RFC 3357's delta, in packets.")] = 10,
    as_json: Json = False,
) -> None:
    """One-way delay, its variation and patterns of loss, from captures at both ends."""
    from ...scenarios.end_to_end.network import NetworkParameters
    from ..config.specs import validated
    from ..inputs.importing.network_figures import network_figures
    from ..inputs.importing.options import ImportOptions

    validated(ImportOptions, "analyze network", {"clock_offset_ms": clock_offset_ms})
    parameters = validated(
        NetworkParameters, "analyze network", {"interval_s": interval_s, "loss_constraint": loss_constraint}
    )
    streams = network_figures((a, b), clock_offset_ms, parameters)
    document = [{"path": way, "ssrc": ssrc, **found.values, "reasons": found.reasons} for way, ssrc, found in streams]
    lines = (
        line
        for way, ssrc, found in streams
        for line in (f"{way}, 0x{ssrc:08X}", *(f"  {line}" for line in _lines(found)))
    )
    emit({"streams": document}, as_json, lines)


def access(
    capture: Annotated[Path, Argument(metavar="CAPTURE")],
    portal: Annotated[
        str | None, Option(metavar="ADDRESS", help="Where streams are requested. Default: their source.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Streaming service access time, from the TCP SYN to the first RTP packet."""
    from ..inputs.importing.network_figures import access_times

    found = access_times(capture, portal)
    lines = (f"0x{each.ssrc:08X} from {each.server}: {each.access_time_ms:.1f} ms" for each in found)
    emit({"streams": [asdict(each) for each in found]}, as_json, lines)


COMMANDS = (video, network, access)
