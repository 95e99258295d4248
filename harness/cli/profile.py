"""`profile`: listing, showing, importing and editing profiles."""

import sys
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from ..files import refuse_overwriting
from .options import DstPort, SpeechOption, Ssrc, option
from .output import Json, emit

if TYPE_CHECKING:
    from ...profiles import Profile

app = typer.Typer(
    help="List, inspect, import and edit delay and loss profiles.", no_args_is_help=True, rich_markup_mode=None
)

Spec = Annotated[
    str, Argument(metavar="NAME_OR_FILE", help="A built-in name, MODEL:KEY=VALUE,... or FILE[:KEY=VALUE,...].")
]
CodecOption = Annotated[str, option("NAME[:BITRATE]", "The codec to build the Annex F profile for.")]
Seed = Annotated[int, option("N", "Seed of a model that names none.")]
Output = Annotated[Path, Option("--output", "-o", metavar="FILE")]
Length = Annotated[float, option("S", min=0.02)]

_BARS = "▁▂▃▄▅▆▇█"
_STRIP_WIDTH = 50


def _read(spec: str, output: Path | None, speech: Path | None = None, codec: str = "g722", seed: int = 0) -> "Profile":
    """The profile of a name, a model or a file. It refuses an `output` that would replace one of the files read."""
    from ...rtp import get_codec
    from ..inputs.profile_sources import Material, files_of_profile, resolve_profile

    refuse_overwriting([output], [speech, *files_of_profile(spec)])
    return resolve_profile(spec, Material(speech, get_codec(codec)), seed)


def _facts(document: dict[str, object]) -> list[str]:
    """A line for each value that is not empty, and for each entry of a list."""
    shown = {name: round(value, 4) if isinstance(value, float) else value for name, value in document.items()}
    rows = [(name, entry) for name, value in shown.items() for entry in (value if isinstance(value, list) else [value])]
    return [f"{name:26}{_in_words(value)}" for name, value in rows if value not in (None, "")]


def _in_words(value: object) -> object:
    if not isinstance(value, dict):
        return value
    return ", ".join(f"{name} {entry}" for name, entry in value.items() if entry is not None)


def _strips(profile: "Profile") -> list[str]:
    """The greatest delay and the loss over time, each as one line of bars."""
    import numpy as np

    bars = _BARS if "utf" in (sys.stdout.encoding or "").lower() else "12345678"
    parts = np.array_split(profile.delays_ms, min(_STRIP_WIDTH, len(profile)))
    series = {
        "delay over time": [part.max() for part in parts],
        "loss over time": [np.mean(part < 0) for part in parts],
    }
    return [
        f"{name:26}" + "".join(bars[int(7.999 * value / max(values))] if value > 0 else " " for value in values)
        for name, values in series.items()
        if max(values) > 0
    ]


def _finish(profile: "Profile", output: Path | None, as_json: bool, **more: object) -> None:
    """Writes the profile if there is an `output`, and prints its statistics, followed by `more`."""
    from ...profiles import write_profile

    if output:
        write_profile(profile, output)
        more["file"] = str(output)
        profile = replace(profile, floor_ms=None)  # a file counts from its least delay
    document = {"name": profile.name, "description": profile.description, **asdict(profile.statistics()), **more}
    emit(document, as_json, _facts(document) + _strips(profile))


@app.command("list")
def list_profiles(as_json: Json = False) -> None:
    """List the built-in profiles, and the models with their parameters."""
    from ..inputs.profile_sources import MODELS, NAMED

    entries: list[dict[str, object]] = [{"name": name, "description": text} for name, text in NAMED.items()]
    lines = [f"{name:44}{text}" for name, text in NAMED.items()]
    for name, model in MODELS.items():
        description = (model.__doc__ or "").splitlines()[0]
        entries.append({"name": name, "description": description, "parameters": model().model_dump()})
        lines += ["", f"{name + ':KEY=VALUE,...':44}{description}"]
        lines += [f"  {f'{key}={field.default}':42}{field.description}" for key, field in model.model_fields.items()]
    emit(entries, as_json, lines)


@app.command()
def show(
    spec: Spec,
    plot: Annotated[Path | None, option("FILE.html", "Write a zoomable plot.")] = None,
    speech: SpeechOption = None,
    codec: CodecOption = "g722",
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Show the statistics that a profile achieves, and its course over time."""
    profile = _read(spec, plot, speech, codec, seed)
    if plot:
        from ..report.plots import write_profile_plot

        write_profile_plot(plot, profile, _facts(asdict(profile.statistics())))
    _finish(profile, None, as_json)


@app.command()
def export(
    spec: Spec,
    output: Output,
    speech: SpeechOption = None,
    codec: CodecOption = "g722",
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Write a profile as a file."""
    _finish(_read(spec, output, speech, codec, seed), output, as_json)


@app.command("import")
def import_(
    source: Annotated[
        Path,
        Argument(
            metavar="SOURCE",
            help="A capture, a Mahimahi trace, a table or .xlsx of delays, or the output of ping, fping or irtt.",
        ),
    ],
    output: Output,
    kind: Annotated[
        str | None,
        option("KIND", "capture, mahimahi, table, workbook, ping, fping, irtt or profile. Default: detected."),
    ] = None,
    base_ms: Annotated[float | None, option("MS", "Add this to every delay.")] = None,
    keep_order: Annotated[bool | None, Option("--keep-order", help="Let no frame overtake another.")] = None,
    ssrc: Ssrc = None,
    dst_port: DstPort = None,
    codec: Annotated[str | None, option("NAME", "Capture: the codec, where no SDP says.")] = None,
    sent: Annotated[Path | None, option("FILE", "Capture: the same packets, captured at the sender.")] = None,
    clock_offset_ms: Annotated[
        float | None, option("MS", "With --sent: how far SOURCE's clock is ahead. Default: from a ping in both.")
    ] = None,
    tethering_rtt_ms: Annotated[float | None, option("MS", "With --sent: half of this is taken off.")] = None,
    packet_bytes: Annotated[int | None, option("N", "Mahimahi: size of a speech packet. Default: 200.")] = None,
    cross_kbps: Annotated[float | None, option("N", "Mahimahi: other traffic in the same queue.")] = None,
    queue_bytes: Annotated[int | None, option("N", "Mahimahi: size of the queue. Default: 250000.")] = None,
    seed: Annotated[int | None, option("N", "Mahimahi: seed of the cross traffic.")] = None,
    time_column: Annotated[str | None, option("NAME|N", "Table: the sending times.")] = None,
    delay_column: Annotated[str | None, option("NAME|N", "Table: the delays.")] = None,
    time_unit: Annotated[str | None, option("UNIT", "Table: s, ms, us or ns. Default: from the header.")] = None,
    delay_unit: Annotated[str | None, option("UNIT", "Table: likewise, or else ms.")] = None,
    interval_ms: Annotated[float | None, option("MS", "A log with no times: time between probes.")] = None,
    round_trip: Annotated[
        bool | None,
        Option("--round-trip/--one-way", help="Whether to halve the delays. Default: for ping, and a column named so."),
    ] = None,
    zero_is_lost: Annotated[
        bool | None, Option("--zero-is-lost/--zero-is-delay", help="Table: whether a delay of 0 is a time-out.")
    ] = None,
    gaps_are_lost: Annotated[
        bool | None, Option("--gaps-are-lost/--gaps-are-pauses", help="Table: whether absent rows are lost probes.")
    ] = None,
    sheet: Annotated[str | None, option("NAME|N", "Workbook: the sheet with the delays.")] = None,
    host: Annotated[str | None, option("NAME", "A log of several hosts: the one to take.")] = None,
    direction: Annotated[
        str | None, option("WAY", "irtt or a table: send (up) or receive (down). Default for irtt: the worse one.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Make a profile from what was measured on a real network."""
    from ..config.specs import from_flags
    from ..inputs.importing.any_file import import_file
    from ..inputs.importing.options import ImportOptions

    refuse_overwriting([output], [source, sent])
    options = from_flags(
        ImportOptions,
        str(source),
        kind=kind,
        base_ms=base_ms,
        keep_order=keep_order,
        ssrc=ssrc,
        dst_port=dst_port,
        codec=codec,
        sent=sent,
        clock_offset_ms=clock_offset_ms,
        tethering_rtt_ms=tethering_rtt_ms,
        packet_bytes=packet_bytes,
        cross_kbps=cross_kbps,
        queue_bytes=queue_bytes,
        seed=seed,
        time_column=time_column,
        delay_column=delay_column,
        time_unit=time_unit,
        delay_unit=delay_unit,
        interval_ms=interval_ms,
        round_trip=round_trip,
        zero_is_lost=zero_is_lost,
        gaps_are_lost=gaps_are_lost,
        sheet=sheet,
        host=host,
        direction=direction,
    )
    profile, measured = import_file(source, options)
    _finish(profile, output, as_json, **(asdict(measured) if measured else {}))


@app.command()
def cut(
    spec: Spec,
    output: Output,
    start_s: Annotated[float, option("S", min=0)] = 0,
    length_s: Annotated[float | None, option("S", "Default: up to the end.", min=0.02)] = None,
    as_json: Json = False,
) -> None:
    """Take a part of a profile."""
    from ...profiles import editing

    _finish(editing.cut(_read(spec, output), start_s, length_s), output, as_json)


@app.command()
def loop(spec: Spec, output: Output, length_s: Length, as_json: Json = False) -> None:
    """Repeat a profile up to a length."""
    from ...profiles import editing

    _finish(editing.loop(_read(spec, output), length_s), output, as_json)


@app.command()
def join(
    specs: Annotated[list[str], Argument(metavar="NAME_OR_FILE...")], output: Output, as_json: Json = False
) -> None:
    """Put profiles one after the other."""
    from ...profiles import editing

    _finish(editing.join([_read(spec, output) for spec in specs]), output, as_json)


@app.command()
def worst(
    spec: Spec,
    length_s: Length = 160,
    output: Annotated[Path | None, Option("--output", "-o", metavar="FILE")] = None,
    as_json: Json = False,
) -> None:
    """Find the part of a profile with the most delay and loss."""
    from ...profiles import editing

    profile = _read(spec, output)
    start_s = editing.worst_start_s(profile, length_s)
    _finish(editing.cut(profile, start_s, length_s), output, as_json, start_s=start_s)
