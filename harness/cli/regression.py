"""`compare`, `search` and `history`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ..errors import InputError
from ..files import refuse_overwriting, write_atomically
from .options import BenchOption, ScorerOption, SpeechOption, option
from .output import STATUSES, Json, emit, print_json, print_table, progress_bar, say

history = typer.Typer(help="Index runs, and follow a value across them.", no_args_is_help=True, rich_markup_mode=None)

ArchiveOption = Annotated[Path, option("FILE", "The SQLite archive.")]
Filter = Annotated[str | None, option("NAME", "Only this one.")]

_ARCHIVE = Path("voipbench-history.sqlite")
_TREND_COLUMNS = ("started", "label", "test", "condition", "path", "device", "codec")


def compare(
    baseline: Annotated[Path, Argument(metavar="BASELINE_DIR")],
    run: Annotated[Path, Argument(metavar="RUN_DIR")],
    delay_ms: Annotated[float | None, option("MS", "The least change of delay that matters. Default: 10.")] = None,
    quality: Annotated[float | None, option("MOS", "The least change of quality that matters. Default: 0.1.")] = None,
    value: Annotated[
        list[str] | None, option("NAME=CHANGE", "Another value to watch, as in echo_loss_db=-3. Repeats.")
    ] = None,
    confidence_percent: Annotated[float | None, option("N", "Of all comparisons together. Default: 95.")] = None,
    fail_unclear: Annotated[bool, Option("--fail-unclear", help="Exit with 1 also if a change is unclear.")] = False,
    html: Annotated[Path | None, option("FILE", "Write it as a page.")] = None,
    markdown: Annotated[Path | None, option("FILE", "Write it for a pull request.")] = None,
    as_json: Json = False,
) -> None:
    """Hold a run against a baseline. The exit status is 1 on a regression."""
    from ..config.specs import from_flags
    from ..tools.compare import changes, output
    from ..tools.compare.outcomes import Criteria

    values = {name: change for name, _, change in (entry.partition("=") for entry in value or ())}
    criteria = from_flags(
        Criteria,
        "compare",
        delay_ms=delay_ms,
        quality=quality,
        confidence_percent=confidence_percent,
        values=values,
        fail_unclear=fail_unclear,
    )
    refuse_overwriting([html, markdown], [])
    refuse_overwriting([path for path in (html, markdown) if path and not output.is_comparison(path)], [baseline, run])
    comparison = changes.compare(baseline, run, criteria)
    for path, render in ((html, output.as_html), (markdown, output.as_markdown)):
        if path:
            write_atomically(path, render(comparison))
    if comparison.changes and not as_json:
        print_table(output.HEADINGS, output.rows(comparison), numbers=range(2, 6))
    emit(comparison.to_json(), as_json, ["", *output.remarks(comparison), f"{output.headline(comparison)}."])
    raise typer.Exit(STATUSES.get(comparison.verdict, 0))


def search(
    device: Annotated[str, option("SPEC", "As for run.")] = "sim",
    codec: Annotated[str, option("NAME[:BITRATE]")] = "g722",
    loss_percent: Annotated[float | None, option("N", "The most loss. Default: 2, or 50 for a threshold.")] = None,
    jitter_ms: Annotated[
        float | None, option("MS", "The most delay of a packet. Default: 100, or 1000 for a threshold.")
    ] = None,
    value: Annotated[
        str | None,
        option(
            "NAME",
            "quality_loss (the default), max_quality_loss, delay_ms, max_delay_ms, late_loss_percent or dropouts.",
        ),
    ] = None,
    limit: Annotated[float | None, option("N", "The most that the value may be.")] = None,
    threshold: Annotated[
        str | None, option("loss|jitter", "Find the most of this at which the limit is still met.")
    ] = None,
    trials: Annotated[
        int | None, option("N", "Calls to search with, and as many to shrink with. Default: 200.")
    ] = None,
    keep_percent: Annotated[
        float | None, option("N", "Of the harm, to keep in shrinking if no limit is broken. Default: 70.")
    ] = None,
    sentences: Annotated[int | None, option("N", "In each call. Default: 2, or 16 for a threshold.", min=2)] = None,
    bench: BenchOption = None,
    speech: SpeechOption = None,
    scorer: ScorerOption = None,
    seed: Annotated[int | None, option("N")] = None,
    jobs: Annotated[int | None, option("N", "Processes, in virtual time.")] = None,
    tolerance_ms: Annotated[float | None, option("MS", "As for run.")] = None,
    out: Annotated[Path, Option("--out", "-o", metavar="FILE", help="The profile to write.")] = Path("worst.dat"),
    as_json: Json = False,
) -> None:
    """Find the profile that hurts a device most, and shrink it; or find the most loss or jitter that it bears."""
    from ..config.specs import from_flags
    from ..planning.options import read_options
    from ..threads import run_to_end
    from ..tools.search.command import Goal, find_threshold, find_worst

    budget = {"loss_percent": loss_percent, "jitter_ms": jitter_ms, "trials": trials, "keep_percent": keep_percent}
    goal = from_flags(Goal, "search", value=value, limit=limit, threshold=threshold, **budget)
    sentences = sentences or (16 if threshold else 2)
    inputs = {"device": device, "codec": codec, "bench": bench, "speech": speech, "sentences": sentences}
    settings, _ = read_options((), scorer=scorer, seed=seed, jobs=jobs, tolerance_ms=tolerance_ms, **inputs)
    with progress_bar() as on_progress:
        if threshold:
            found = run_to_end(find_threshold(settings, goal, on_progress))
        else:
            found = run_to_end(find_worst(settings, goal, out, on_progress))
    lines = [f"With no impairment, {goal.value} is {found['reference']:g}."]
    if not threshold:
        for words, each in (("The worst", found["worst"]), ("Shrunk", found["shrunk"])):
            harm = each["reason"] or f"{goal.value} {each['harm']:g}"
            lines.append(f"{words}: {each['packets']} packets, {each['lost']} of them lost, in {each['file']}: {harm}")
    elif found["threshold"] is not None:
        missed = "the most that was tried" if found["missed_at"] is None else f"and missed at {found['missed_at']:g}"
        lines.append(f"The limit is met at {found['swept']} {found['threshold']:g}, {missed}.")
    emit(found, as_json, [*lines, f"Replay: {found['replay']}"])
    raise typer.Exit(STATUSES.get(found["verdict"], 0))


@history.command()
def add(
    folders: Annotated[list[Path], Argument(metavar="DIR...")], archive: ArchiveOption = _ARCHIVE, as_json: Json = False
) -> None:
    """Index run folders, or all the runs in a folder."""
    from ..tools.history import Archive

    with Archive.open(archive, create=True) as opened:
        count = opened.add(folders)
    emit({"indexed": count}, as_json, [f"Runs indexed in {archive}: {count}"])


@history.command("list")
def list_runs(archive: ArchiveOption = _ARCHIVE, as_json: Json = False) -> None:
    """List the runs."""
    from ..tools.history import Archive

    with Archive.open(archive) as opened:
        runs = opened.runs()
    if as_json:
        return print_json(runs)
    rows = []
    for run in runs:
        folder = f"{run['folder']} (missing)" if run["is_missing"] else run["folder"]
        rows.append([run["started"], run["label"] or "", run["verdict"], folder])
    print_table(["Started", "Label", "Verdict", "Folder"], rows)


@history.command()
def prune(archive: ArchiveOption = _ARCHIVE, as_json: Json = False) -> None:
    """Forget the runs whose folders are gone."""
    from ..tools.history import Archive

    with Archive.open(archive) as opened:
        count = opened.forget_missing()
    emit({"forgotten": count}, as_json, [f"Runs forgotten: {count}"])


@history.command()
def trend(
    name: Annotated[str, Argument(metavar="VALUE")],
    test: Filter = None,
    condition: Filter = None,
    device: Filter = None,
    codec: Filter = None,
    plot: Annotated[Path | None, option("FILE.html", "Write a plot.")] = None,
    archive: ArchiveOption = _ARCHIVE,
    as_json: Json = False,
) -> None:
    """Give a value across the runs, as the mean over each run's seeds."""
    from ..config.specs import suggest
    from ..report.plots import write_trend_plot
    from ..report.summary import shown
    from ..tools.history import Archive, of_both_timings, told_apart_by_timing

    with Archive.open(archive) as opened:
        points = opened.trend(name, {"test": test, "condition": condition, "device": device, "codec": codec})
        names = opened.names()
        folders = [(archive.resolve().parent / run["folder"]).resolve() for run in opened.runs()]
    if not points:
        ending = "for that choice." if name in names else f"among its values. {suggest(name, names)}"
        raise InputError(f'No run has "{name}" {ending}')
    if plot:
        around_plot = [folder for folder in folders if plot.resolve().is_relative_to(folder)]
        refuse_overwriting([plot], [archive, *around_plot])
        write_trend_plot(plot, name, told_apart_by_timing(points))
    if as_json:
        return print_json([{key: value for key, value in point.items() if key != "speech"} for point in points])
    keys = [key for key in _TREND_COLUMNS if any(point[key] for point in points)]
    named = told_apart_by_timing(points)
    rows = ([*(point[key] or "" for key in keys), shown(name, point["value"])] for point in named)
    print_table([*map(str.capitalize, keys), name], rows, numbers=[len(keys)])
    if len({(point["scorer"], point["speech"]) for point in points}) > 1:
        say("These runs differ in their speech or their scorer.")
    if mixed := ", ".join(sorted(of_both_timings(points))):
        say(f"Only some of these runs placed {mixed} on speech. Values of the two timings cannot be compared.")
