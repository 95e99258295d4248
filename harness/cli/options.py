"""How options are declared, and those that commands in several modules share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option


def option(metavar: str, help: str | None = None, **more: Any) -> Any:
    """An option that takes a value, which `--help` shows as `metavar`. `more` goes to typer, as `min` and `max` do."""
    return Option(metavar=metavar, help=help, **more)


_SCORERS = "builtin, builtin:VERSION, pesq, visqol, polqa:COMMAND, command:COMMAND, or a plug-in's name."

ScorerOption = Annotated[str | None, option("NAME", f"{_SCORERS} Default: builtin, or a stored run's own.")]
ScorerTimeout = Annotated[float | None, option("S", "Time for another's scorer to score one pair. Default: 120.")]
NoiseScorerOption = Annotated[
    str | None, option("COMMAND", "Your TS 103 106 scorer, with {clean}, {unprocessed}, {processed} and {band}.")
]
BenchOption = Annotated[Path | None, option("FILE", "The bench file: address, sound card, SIP, MQTT and actions.")]
AnswersOption = Annotated[Path | None, option("FILE", "The questionnaire of `voipbench form`, filled in.")]
VideoScorerOption = Annotated[
    str | None, option("COMMAND", "Your PEVQ, with {reference} and {degraded}. It prints the DMOS.")
]
LimitOption = Annotated[
    list[str] | None,
    option("'NAME<=N'", "A limit of your own, with <= or >=, on every result that has the value. Repeats."),
]
AnonymousOption = Annotated[
    bool, Option("--anonymous", help="Also write the reports with nothing that names a device, under anonymous/.")
]
SpeechOption = Annotated[Path | None, option("DIR", "Folder of sentences. Default: built-in synthetic speech.")]
Ssrc = Annotated[str | None, option("0xHEX", "Only the stream with this SSRC.")]
DstPort = Annotated[int | None, option("PORT", "Only the stream to this port.")]
