"""`run`, `report`, `list` and `form`."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from ..console import warn
from ..errors import InputError
from ..files import writing
from .options import (
    AnonymousOption,
    AnswersOption,
    BenchOption,
    CallsOption,
    ChannelOption,
    CodecOption,
    LabelOption,
    LimitOption,
    NoiseScorerOption,
    ProfileOption,
    RawRate,
    ScorerOption,
    ScorerTimeout,
    SeedOption,
    SentencesOption,
    SpeechOption,
    TestsArgument,
    VideoScorerOption,
    option,
)
from .output import BAD_INPUT_STATUS, INVALID_STATUS, STATUSES, Json, emit, print_json, print_table, progress_bar, say

if TYPE_CHECKING:
    from ...scenarios import Result
    from ..runs.result import RunResult

_LONGEST_LISTING = 12
_MOST_ROWS = 600
_LABELS = ("test", "device", "codec", "seed")
_GOING_ON = "Go on with --resume --out {0}, or evaluate the finished calls with: voipbench report {0}"


def run(
    tests: TestsArgument = None,
    device: Annotated[
        list[str] | None,
        option("SPEC", "As in sim:buffer=fixed. `voipbench devices` lists them. Repeats. Default: sim."),
    ] = None,
    bench: BenchOption = None,
    codec: CodecOption = None,
    profile: ProfileOption = None,
    limit: LimitOption = None,
    far_device: Annotated[
        str | None, option("SPEC", "Terminal B of a call between two. Default: a second like --device.")
    ] = None,
    far_bench: Annotated[Path | None, option("FILE", "Terminal B's bench file.")] = None,
    far_codec: Annotated[
        str | None, option("NAME[:BITRATE]", "Terminal B's codec. Another one puts a gateway in the path.")
    ] = None,
    video: Annotated[Path | None, option("DIR", "Folder of videos. Default: three generated ones.")] = None,
    video_codec: Annotated[str | None, option("NAME", "h264 or vp8. Default: h264.")] = None,
    video_scorer: VideoScorerOption = None,
    speech: SpeechOption = None,
    noise: Annotated[
        Path | None, option("DIR", "Folder of the standard's ambient noises. Default: generated ones.")
    ] = None,
    answers: AnswersOption = None,
    scorer: ScorerOption = None,
    noise_scorer: NoiseScorerOption = None,
    scorer_timeout_s: ScorerTimeout = None,
    sentences: SentencesOption = None,
    calls: CallsOption = None,
    load: Annotated[
        str | None, option("N,...", "In the test server: also measure with so many other calls, as in 10,100.")
    ] = None,
    jobs: Annotated[
        int | None, option("N", "Processes for calls in virtual time and for evaluation. Default: the cores, up to 4.")
    ] = None,
    realtime: Annotated[bool, Option("--realtime", help="Run sim against the wall clock, over UDP.")] = False,
    stage: Annotated[
        str | None, option("NAME", "What impairs the packets: builtin, or in real time relay, gateway or netem.")
    ] = None,
    seed: SeedOption = None,
    sweep: Annotated[
        list[str] | None,
        option(
            "NAME=VALUES",
            "As in device.depth_ms=20:100:20, profile.sigma_ms=5,10 or seed=1:10. Any other name fills {NAME} in "
            "devices, codecs and profiles. Repeats.",
        ),
    ] = None,
    scheduler: Annotated[str | None, option("ADDRESS", "Run the cells on this Dask scheduler.")] = None,
    label: LabelOption = None,
    resume: Annotated[bool, Option("--resume", help="Make only the calls that the run in --out lacks.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the run in --out.")] = False,
    skew_ppm: Annotated[
        str | None,
        option(
            "PPM|measure", "The device's skew, to trim our clock to. Default: measured if it has a clock of its own."
        ),
    ] = None,
    tolerance_ms: Annotated[
        float | None, option("MS", "Send error at p99 above which a run is invalid. Default: 1.")
    ] = None,
    anonymous: AnonymousOption = False,
    out: Annotated[Path | None, option("DIR", "Run folder. Default: a new one under voipbench-runs.")] = None,
    as_json: Json = False,
) -> None:
    """Run tests, and store the results and the report."""
    from ..execution.running import RunStopped, run_settings
    from ..planning.options import read_options
    from ..runs.reservation import Destination
    from ..threads import run_to_end

    if resume and not out and tests and len(tests) == 1:  # `run --resume DIR`
        out = Path(tests.pop())
    destination = Destination(out, resume, overwrite)
    settings, _ = read_options(
        tests or (),
        device=device,
        bench=bench,
        codec=codec,
        profile=profile,
        limit=limit,
        far_device=far_device,
        far_bench=far_bench,
        far_codec=far_codec,
        video=video,
        video_codec=video_codec,
        video_scorer=video_scorer,
        speech=speech,
        noise=noise,
        answers=answers,
        scorer=scorer,
        noise_scorer=noise_scorer,
        scorer_timeout_s=scorer_timeout_s,
        sentences=sentences,
        calls=calls,
        jobs=jobs,
        realtime=realtime,
        stage=stage,
        load=load,
        seed=seed,
        sweep=sweep,
        scheduler=scheduler,
        label=label,
        skew_ppm=skew_ppm,
        tolerance_ms=tolerance_ms,
        anonymous=anonymous,
    )
    folders: list[Path] = []
    try:
        with progress_bar() as on_progress:
            result = run_to_end(run_settings(settings, destination, None, on_progress, folders.append))
    except RunStopped as stopped:
        _show(stopped.result, as_json)
        raise typer.Exit(BAD_INPUT_STATUS) from None
    except KeyboardInterrupt:
        warn("Interrupted." + "".join(f" {_GOING_ON.format(folder)}" for folder in folders))
        raise typer.Exit(130) from None
    except OSError as error:
        if not folders:
            raise
        warn(f"{error.filename or folders[0]}: {error.strerror or error}. {_GOING_ON.format(folders[0])}")
        raise typer.Exit(BAD_INPUT_STATUS) from None
    raise typer.Exit(_show(result, as_json))


def report(
    folder: Annotated[Path, Argument(metavar="RUN_DIR")],
    scorer: ScorerOption = None,
    noise_scorer: NoiseScorerOption = None,
    scorer_timeout_s: ScorerTimeout = None,
    video_scorer: VideoScorerOption = None,
    anonymous: AnonymousOption = False,
    plan: Annotated[Path | None, option("PLAN.toml", "Take the limits from this plan.")] = None,
    limit: LimitOption = None,
    answers: AnswersOption = None,
    start_ms: Annotated[
        str | None,
        option("MS|unknown", "Of an export: how long after a call's first packet arrived its recording begins."),
    ] = None,
    channel: ChannelOption = None,
    raw_rate: RawRate = None,
    clock_ppm: Annotated[float | None, option("PPM", "Of an export: how much too fast the recorder ran.")] = None,
    as_json: Json = False,
) -> None:
    """Evaluate a stored run again, or the recordings in the folder of an export."""
    from ..config.settings import Judging, Scoring
    from ..config.specs import from_flags
    from ..execution.running import evaluate_again
    from ..runs.exported import RecordingFacts

    scoring = from_flags(
        Scoring,
        "report",
        scorer=scorer or None,
        noise_scorer=noise_scorer,
        video_scorer=video_scorer,
        scorer_timeout_s=scorer_timeout_s or None,
    )
    judging = from_flags(Judging, "report", limit=limit, answers=answers, anonymous=anonymous)
    facts = from_flags(
        RecordingFacts, "report", start_ms=start_ms, channel=channel, raw_rate=raw_rate, clock_ppm=clock_ppm
    )
    with progress_bar() as on_progress:
        result = evaluate_again(folder, scoring, judging, plan, on_progress, facts)
    raise typer.Exit(_show(result, as_json))


def list_tests(as_json: Json = False) -> None:
    """List the tests."""
    from ..planning.catalogue import built_in_tests

    tests = [{"id": test.id, "title": test.title} for test in built_in_tests()]
    emit(tests, as_json, (f"{test['id']:36} {test['title']}" for test in tests))


def form(
    file: Annotated[Path, Argument(metavar="FILE.csv")],
    raters: Annotated[int, option("N", "Columns for grades.", min=1, max=100)] = 3,
    as_json: Json = False,
) -> None:
    """Write the questionnaire of P.1100 Annex C, to fill in with a spreadsheet."""
    from ..inputs.questionnaire import blank_form

    if file.exists():
        raise InputError(f"{file}: File exists. Give the form another name.")
    with writing(file) as partial:
        partial.write_text(blank_form(raters), encoding="utf-8", newline="")
    emit({"file": str(file)}, as_json, [f"Fill in {file}, and give it to `run` or `report` as --answers."])


def _show(run: "RunResult", as_json: bool) -> int:
    """Prints a run's outcome, and returns its exit status."""
    if as_json:
        print_json(run.to_json())
    elif run.results:
        _print_summary(run)
    if run.error:
        warn(run.error)
    if run.verdict == "skipped":
        warn("Nothing was measured: every test was skipped.")
        return INVALID_STATUS
    return STATUSES.get(run.verdict, 0)


def _print_summary(run: "RunResult") -> None:
    """Prints the table of results, what a reader should know about them, and the verdict."""
    from ...scenarios.results import is_profile_note
    from ..report.coverage import coverage
    from ..report.summary import figure, headlines, shown

    results = run.results
    columns = headlines(results)
    varying = [key for key in _LABELS if len({getattr(result, key) for result in results}) > 1]
    labels = [*varying, "case"]
    has_figures = any(map(figure, results))
    # A whole standard's skipped rows are many, and are listed by their reason.
    is_long = len(results) > _LONGEST_LISTING
    rows = [
        [
            *(str(getattr(result, label)) for label in labels),
            *(
                shown(name, result.values[name], result.bounds.get(name)) if name in result.values else ""
                for name in columns
            ),
            *([figure(result)] if has_figures else []),
            f"{result.verdict}*" if result.indicative else result.verdict,
        ]
        for result in results[:_MOST_ROWS]
        if not (is_long and result.skipped_reason)
    ]
    headings = [*map(str.capitalize, varying), "Condition", *columns.values()]
    headings += ["Result", "Verdict"] if has_figures else ["Verdict"]
    print_table(headings, rows, numbers=range(len(labels), len(headings)))
    print()
    if len(results) > _MOST_ROWS:
        say(f"{len(results) - _MOST_ROWS} more results are in results.csv.")
    if any(result.indicative for result in results):
        say("* Indicative: something stood in for what the standard prescribes. The report says what.")
    if emulated := dict.fromkeys(result.test for result in results if result.emulated):
        say(f"Emulated, with packet-level models in place of a radio tester: {', '.join(emulated)}.")
    notes = dict.fromkeys(note for result in results for note in result.notes if not is_profile_note(note))
    for note in list(notes)[:_LONGEST_LISTING]:
        say(note)
    for result in results:
        name = " ".join(str(getattr(result, label)) for label in labels)
        main_values = [key for key in columns if key in result.values] or list(result.values)[:1]
        absent = [key for key in main_values if result.values[key] is None and key not in result.inapplicable]
        if result.reason and not (is_long and result.skipped_reason):
            say(f"{name}: {result.verdict}: {result.reason}.")
        elif absent:
            say(f"{name}: no {absent[0]}: {result.reasons[absent[0]]}.")
    skipped = Counter(result.skipped_reason for result in results if is_long and result.skipped_reason)
    for reason, count in skipped.items():
        say(f"{count} skipped: {reason}.")
    _print_open_checks(results)
    say(f"Speech: {run.speech}. Scorer: {run.scorer} {run.scorer_version}.")
    say(f"{run.verdict.capitalize()}. {coverage(results)} Report: {run.folder / 'report.html'}")


def _print_open_checks(results: Sequence["Result"]) -> None:
    """Prints the advice that was missed and the limits that were not judged, each once, for its first result.

    They decide no verdict, so no result's reason names them.
    """
    lines: dict[tuple[str, ...], str] = {}
    for result in (result for result in results if not (result.skipped_reason or result.invalid_reason)):
        for check in (check for check in result.checks if check.verdict in ("skipped", "missed")):
            limit = f"{check.name} {check.limit}".strip()
            outcome = "advice missed" if check.verdict == "missed" else f"{limit} not judged"
            words = f"{result.test} {result.case}: {outcome}: {check.reason}."
            lines.setdefault((result.test, check.name, check.source, check.verdict), words)
    for words in list(lines.values())[:_LONGEST_LISTING]:
        say(words)
    if len(lines) > _LONGEST_LISTING:
        say(f"The report has {len(lines) - _LONGEST_LISTING} more that were missed or not judged.")
