"""`run`, `report` and `list`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from .output import (
    BAD_INPUT_STATUS,
    FAILED_STATUS,
    INVALID_STATUS,
    Json,
    emit,
    print_json,
    print_table,
    progress_bar,
    say,
    warn,
)

if TYPE_CHECKING:
    from ..evaluation import RunResult

_SCORERS = "builtin, builtin:VERSION, pesq, visqol, polqa:COMMAND, command:COMMAND, or a plug-in's name."

ScorerOption = Annotated[
    str | None, Option(metavar="NAME", help=f"{_SCORERS} Default: builtin, or a stored run's own.")
]
ScorerTimeout = Annotated[
    float | None, Option(metavar="S", help="Time for another's scorer to score one pair. Default: 120.")
]
SpeechOption = Annotated[
    Path | None, Option(metavar="DIR", help="Folder of sentences. Default: built-in synthetic speech.")
]


def run(
    tests: Annotated[list[str] | None, Argument(metavar="[TEST or PLAN.toml]...", help="Default: jitter.")] = None,
    device: Annotated[
        list[str] | None,
        Option(
            metavar="SPEC", help="sim[:KEY=VALUE,...], exec:COMMAND or gstreamer[:latency=MS]. Repeats. Default: sim."
        ),
    ] = None,
    codec: Annotated[
        list[str] | None,
        Option(metavar="NAME[:BITRATE]", help="pcmu, pcma, g722, l16, opus, amr or amr-wb. Repeats. Default: g722."),
    ] = None,
    profile: Annotated[
        list[str] | None,
        Option(metavar="SPEC", help="A name, a model or a file, in place of the test's conditions. Repeats."),
    ] = None,
    speech: SpeechOption = None,
    scorer: ScorerOption = None,
    scorer_timeout_s: ScorerTimeout = None,
    sentences: Annotated[
        int | None, Option(metavar="N", help="Sentences per long call. Default: the standard's 40.")
    ] = None,
    calls: Annotated[int | None, Option(metavar="N", help="Short calls. Default: the standard's 5.")] = None,
    realtime: Annotated[bool, Option("--realtime", help="Run sim against the wall clock, over UDP.")] = False,
    stage: Annotated[
        str | None,
        Option(metavar="NAME", help="What impairs the packets: builtin, or in real time relay, gateway or netem."),
    ] = None,
    seed: Annotated[int | None, Option(metavar="N", help="Seed of all that is random. Default: 0.")] = None,
    skew_ppm: Annotated[
        str | None,
        Option(
            metavar="PPM|measure",
            help="The device's skew, to trim our clock to. Default: measured if it has a clock of its own.",
        ),
    ] = None,
    tolerance_ms: Annotated[
        float | None, Option(metavar="MS", help="Send error at p99 above which a run is invalid. Default: 1.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Run folder. Default: a new one under voipbench-runs.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Run tests, and store the results and the report."""
    given = {
        name: value for name, value in locals().items() if value is not None and name not in ("tests", "out", "as_json")
    }
    import asyncio

    from ..orchestrator import RunStopped, make_settings, run_settings

    settings = make_settings(tuple(tests or ()), given)
    folders: list[Path] = []
    try:
        with progress_bar() as on_progress:
            result = asyncio.run(run_settings(settings, out, on_progress, folders.append))
    except RunStopped as stopped:
        _show(stopped.result, as_json)
        raise typer.Exit(BAD_INPUT_STATUS) from None
    except KeyboardInterrupt:
        warn("Interrupted." + (f" To evaluate the finished calls: voipbench report {folders[0]}" if folders else ""))
        raise typer.Exit(130) from None
    raise typer.Exit(_show(result, as_json))


def report(
    folder: Annotated[Path, Argument(metavar="RUN_DIR")],
    scorer: ScorerOption = None,
    scorer_timeout_s: ScorerTimeout = None,
    plan: Annotated[Path | None, Option(metavar="PLAN.toml", help="Take the limits from this plan.")] = None,
    as_json: Json = False,
) -> None:
    """Evaluate a stored run again."""
    from ..orchestrator import evaluate_again

    with progress_bar() as on_progress:
        result = evaluate_again(folder, scorer, plan, scorer_timeout_s, on_progress)
    raise typer.Exit(_show(result, as_json))


def list_tests(as_json: Json = False) -> None:
    """List the tests."""
    from ..catalogue import built_in_tests

    tests = [{"id": test.id, "title": test.title} for test in built_in_tests()]
    emit(tests, as_json, (f"{test['id']:12} {test['title']}" for test in tests))


def _show(run: "RunResult", as_json: bool) -> int:
    """Prints a run's outcome, and returns its exit status."""
    if as_json:
        print_json(run.to_json())
    elif run.results:
        _print_summary(run)
    if run.error:
        warn(run.error)
    return {"fail": FAILED_STATUS, "invalid": INVALID_STATUS}.get(run.verdict, 0)


def _print_summary(run: "RunResult") -> None:
    from ..report.summary import headlines, is_indicative, shown

    results, figures = run.results, headlines(run.results)
    varying = [name for name in ("test", "device", "codec") if len({getattr(result, name) for result in results}) > 1]
    labels = [*varying, "condition"]
    rows = [
        [
            *(getattr(result, label) for label in labels),
            *(shown(name, result.values[name]) if name in result.values else "" for name in figures),
            result.verdict + "*" * is_indicative(result),
        ]
        for result in results
    ]
    headings = [*map(str.capitalize, labels), *figures.values(), "Verdict"]
    print_table(headings, rows, numbers=range(len(labels), len(headings)))
    print()
    if any(map(is_indicative, results)):
        say("* Indicative: something stood in for what the standard prescribes. The report says what.")
    for note in dict.fromkeys(note for result in results for note in result.notes if not note.startswith("Profile:")):
        say(note)
    for result in results:
        name = " ".join(getattr(result, label) for label in labels)
        if result.reason:
            say(f"{name}: {result.verdict}: {result.reason}.")
        elif absent := [key for key in figures if result.values.get(key, 0) is None and key not in result.inapplicable]:
            say(f"{name}: no {absent[0]}: {result.reasons[absent[0]]}.")
    say(f"Speech: {run.speech}. Scorer: {run.scorer} {run.scorer_version}.")
    say(f"{run.verdict.capitalize()}. Report: {run.folder / 'report.html'}")
