"""What commands print. Results go to standard output; progress and warnings go to standard error."""

import json
import sys
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from typing import Annotated, Any

import typer

from ..console import printable

FAILED_STATUS, BAD_INPUT_STATUS, INVALID_STATUS = 1, 2, 3
STATUSES = {"fail": FAILED_STATUS, "invalid": INVALID_STATUS}

Json = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]

_STYLES = {"pass": "green", "fail": "bold red", "invalid": "bold yellow"}


def say(text: str) -> None:
    """Prints one line, with any control characters in it made harmless."""
    print(printable(text))


def print_json(document: object) -> None:
    """Dataclasses may stand in it as they are, which is far quicker than copying many with `asdict`."""
    print(json.dumps(document, indent=1, allow_nan=False, default=fields_of))


def fields_of(instance: Any) -> dict[str, object]:
    """Raises `TypeError` for what is no dataclass."""
    return {field.name: getattr(instance, field.name) for field in fields(instance)}


def emit(document: object, as_json: bool, lines: Iterable[str]) -> None:
    """Prints a command's result: the document with `--json`, and else the lines."""
    if as_json:
        print_json(document)
    else:
        for line in lines:
            say(line)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], numbers: Container[int] = ()) -> None:
    """Prints a table with its verdicts in colour. `numbers` are the indices of the columns to align right."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for column, heading in enumerate(headings):
        is_number = column in numbers
        table.add_column(heading, justify="right" if is_number else "left", overflow="fold", no_wrap=is_number)
    for row in rows:
        table.add_row(*(Text(printable(cell), _STYLES.get(cell.rstrip("*"), "")) for cell in row))
    Console(width=None if sys.stdout.isatty() else 200).print(table)


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """Gives a function that takes the step under way and how far it is. Without a terminal it shows nothing."""
    if not sys.stderr.isatty():
        yield lambda step, fraction: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = BarColumn(24), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4) as progress:
        task = progress.add_task("", total=1.001)  # at its total, the clock would stop between two steps
        yield lambda step, fraction: progress.update(task, description=printable(step), completed=fraction)
