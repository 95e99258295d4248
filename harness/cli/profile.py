"""`profile list`, `show` and `export`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from .output import Json, emit
from .tests import SpeechOption

if TYPE_CHECKING:
    from ...profiles import Profile

app = typer.Typer(help="List, inspect and export delay and loss profiles.", no_args_is_help=True, rich_markup_mode=None)

Spec = Annotated[str, Argument(metavar="NAME_OR_FILE", help="A built-in name, MODEL:KEY=VALUE,... or a file.")]
CodecOption = Annotated[str, Option(metavar="NAME[:BITRATE]", help="The codec to build the Annex F profile for.")]
Seed = Annotated[int, Option(metavar="N", help="Seed of a model that names none.")]
Output = Annotated[Path, Option("--output", "-o", metavar="FILE")]


def _resolve(spec: str, speech: Path | None, codec: str, seed: int) -> "Profile":
    from ...rtp import get_codec
    from ...scenarios.procedure import STANDARD_SENTENCES
    from ..profile_sources import Material, resolve_profile
    from ..speech.sentences import load_speech

    return resolve_profile(spec, Material(load_speech(speech), get_codec(codec), STANDARD_SENTENCES), seed)


def _describe(profile: "Profile", as_json: bool, **more: object) -> None:
    document = {"name": profile.name, "description": profile.description, **asdict(profile.statistics()), **more}
    shown = {name: round(value, 4) if isinstance(value, float) else value for name, value in document.items()}
    emit(document, as_json, (f"{name:26}{value}" for name, value in shown.items() if value not in (None, "")))


@app.command("list")
def list_profiles(as_json: Json = False) -> None:
    """List the built-in profiles, and the models with their parameters."""
    from ..profile_sources import MODELS, NAMED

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
    spec: Spec, speech: SpeechOption = None, codec: CodecOption = "g722", seed: Seed = 0, as_json: Json = False
) -> None:
    """Show the statistics that a profile achieves."""
    _describe(_resolve(spec, speech, codec, seed), as_json)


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
    from ...profiles import write_profile

    profile = _resolve(spec, speech, codec, seed)
    write_profile(profile, output)
    _describe(profile, as_json, file=str(output))
