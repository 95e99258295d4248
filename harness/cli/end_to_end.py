"""`analyze video`, `network` and `access`: the measurements of TS 103 189 on files."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Typer

from .analyze import RecordingFile, ReferenceFile
from .options import ScorerTimeout, VideoScorerOption, option
from .output import Json, emit

if TYPE_CHECKING:
    from ...scenarios.results import Findings

app = Typer()


def _lines(found: "Findings") -> list[str]:
    """A line for each value, with its title and its unit or the reason why it is missing."""
    from ...scenarios.quantities import QUANTITIES

    lines = []
    for name, value in found.values.items():
        quantity = QUANTITIES[name]
        text = f"none, as {found.reasons[name]}" if value is None else f"{quantity.shown(value)[:200]} {quantity.unit}"
        lines.append(f"{quantity.title}: {text}")
    return lines


@app.command()
def video(
    reference: ReferenceFile,
    recording: RecordingFile,
    video_scorer: VideoScorerOption = None,
    scorer_timeout_s: ScorerTimeout = None,
    as_json: Json = False,
) -> None:
    """Align two video files, and give delay, freezes, skips, PSNR, SSIM and distortions."""
    from ...scenarios.end_to_end.pictures import add_pictures
    from ...scenarios.results import Findings
    from ..config.settings import SCORER_TIMEOUT_S
    from ..execution.scorers import command
    from ..inputs.video_files import read_video
    from ..report.page import listed

    scorer = command.video_scorer(video_scorer, scorer_timeout_s or SCORER_TIMEOUT_S)
    original = read_video(reference)
    found = Findings()
    add_pictures(found, original, read_video(recording, original.size), scorer)
    names = "frame_psnr_db", "frame_ssim", "frame_delays_ms"
    curves = {name: listed(plot.y, 4) for name, plot in zip(names, found.plots, strict=True)}
    curves["frame_times_s"] = listed(found.plots[0].x, 4)
    emit(found.values | curves | {"reasons": found.reasons}, as_json, _lines(found))


@app.command()
def network(
    a: Annotated[Path, Argument(metavar="CAPTURE_A")],
    b: Annotated[Path, Argument(metavar="CAPTURE_B")],
    clock_offset_ms: Annotated[
        float | None, option("MS", "How far B's clock is ahead. Default: from a ping in both.", min=-1e13, max=1e13)
    ] = None,
    interval_s: Annotated[float, option("S", "Of the figures over time.")] = 60,
    loss_constraint: Annotated[int, option("N", "RFC 3357's delta, in packets.")] = 10,
    as_json: Json = False,
) -> None:
    """One-way delay, its variation and patterns of loss, from captures at both ends."""
    from ...scenarios.end_to_end.network import NetworkParameters
    from ..config.specs import validated
    from ..inputs.importing.network_figures import network_figures
    from ..inputs.importing.options import ImportOptions

    validated(ImportOptions, "analyze network", {"clock_offset_ms": clock_offset_ms})
    given = {"interval_s": interval_s, "loss_constraint": loss_constraint}
    streams = network_figures((a, b), clock_offset_ms, validated(NetworkParameters, "analyze network", given))
    document = [{"path": way, "ssrc": ssrc, **found.values, "reasons": found.reasons} for way, ssrc, found in streams]
    lines = []
    for way, ssrc, found in streams:
        lines += [f"{way}, 0x{ssrc:08X}", *(f"  {line}" for line in _lines(found))]
    emit({"streams": document}, as_json, lines)


@app.command()
def access(
    capture: Annotated[Path, Argument(metavar="CAPTURE")],
    portal: Annotated[str | None, option("ADDRESS", "Where streams are requested. Default: their source.")] = None,
    as_json: Json = False,
) -> None:
    """Streaming service access time, from the TCP SYN to the first RTP packet."""
    from ..inputs.importing.network_figures import access_times

    found = access_times(capture, portal)
    lines = (f"0x{each.ssrc:08X} from {each.server}: {each.access_time_ms:.1f} ms" for each in found)
    emit({"streams": [asdict(each) for each in found]}, as_json, lines)
