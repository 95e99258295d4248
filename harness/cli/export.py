"""`export`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Option

from ..errors import InputError
from .options import (
    CallsOption,
    CodecOption,
    LabelOption,
    LimitOption,
    ProfileOption,
    SeedOption,
    SentencesOption,
    SpeechOption,
    TestsArgument,
    option,
)
from .output import Json, emit, progress_bar

_MOST_SKIPPED = 5


def export(
    out: Annotated[Path, option("DIR", "The folder to write. The recordings go into it too.")],
    tests: TestsArgument = None,
    name: Annotated[str, option("TEXT", "What the report calls the device.")] = "recorded elsewhere",
    bench: Annotated[Path | None, option("FILE", "A bench file, for the equipment's delay and the set-up.")] = None,
    codec: CodecOption = None,
    profile: ProfileOption = None,
    limit: LimitOption = None,
    speech: SpeechOption = None,
    sentences: SentencesOption = None,
    calls: CallsOption = None,
    seed: SeedOption = None,
    sweep: Annotated[
        list[str] | None, option("NAME=VALUES", "As in profile.sigma_ms=5,10 or seed=1:10. Repeats.")
    ] = None,
    label: LabelOption = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace the export in --out, unless it has recordings.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Write a test's calls as files, to play and record elsewhere. `report` evaluates the recordings."""
    from ..execution.export.writing import export_settings
    from ..planning.options import read_options
    from ..runs.exported import INSTRUCTIONS
    from ..runs.reservation import Destination
    from ..threads import run_to_end

    if not name.strip():
        raise InputError("--name: give the device a name.")
    settings, _ = read_options(
        tests or (),
        device=name,
        bench=bench,
        codec=codec,
        profile=profile,
        limit=limit,
        speech=speech,
        sentences=sentences,
        calls=calls,
        seed=seed,
        sweep=sweep,
        label=label,
    )
    with progress_bar() as on_progress:
        written = run_to_end(export_settings(settings, Destination(out, overwrite=overwrite), on_progress))
    minutes = sum(call.length_s for call in written.calls) / 60
    lines = [
        *(f"Skipped {line}." for line in written.skipped[:_MOST_SKIPPED]),
        *([f"{INSTRUCTIONS} lists the other skipped tests."] if len(written.skipped) > _MOST_SKIPPED else []),
        f"Calls to record: {len(written.calls)}, of {minutes:.1f} minutes in all. {out / INSTRUCTIONS} says how.",
        f"Put the recordings into {out}, as {written.calls[0].name}.wav and so on. Then: voipbench report {out}",
    ]
    emit({"folder": str(out), **asdict(written)}, as_json, lines)
