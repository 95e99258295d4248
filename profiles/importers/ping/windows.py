"""Windows' ping, which numbers nothing: it prints one line for each request, and a line with no time is a loss."""

import math
import re
from dataclasses import replace

from ...profile import ProfileError
from ...text import Rows
from ..echo_runs import EchoRun, RunSummary, mismatch_error
from .fields import address_in, round_trip_ms

_TTL = re.compile(r"TTL ?= ?[0-9]")
_VALUE = re.compile(r"=\s?([0-9]{1,9})(?![0-9])")
# A full stop. The last two are the ideographic one of GBK or Big5, and of Shift-JIS, read as Windows-1252.
_FULL_STOP = re.compile(r'(?:[.\u3002]|¡[£C]|\ufffdB)[",;]*$')
_SHELL = re.compile(r"(?:PS )?[A-Za-z]:\\|\^C|(?:Control|Ctrl|Strg)[-+ ]", re.IGNORECASE)
_WORD = re.compile(r"[^\W\d_]{2}|[^\x00-\x7f]")
_DIGIT = re.compile("[0-9]")


def is_header(text: str) -> bool:
    """The title of the summary has the same form, and names the same host."""
    return text.endswith((":", "\uff1a")) and address_in(text) is not None


def is_reply(text: str) -> bool:
    """Over IPv6, a reply has no TTL."""
    return round_trip_ms(text) is not None and bool(_TTL.search(text) or ":" in (address_in(text) or ""))


def summary_at(rows: Rows, index: int) -> RunSummary | None:
    """In any language, three values of which the first is the sum of the others: sent, received and lost."""
    line, text = rows[index]
    if text.endswith(",") and text.count("=") == 2 and index + 1 < len(rows):  # Italian breaks the line there
        text += rows[index + 1][1]
    values = [int(value) for value in _VALUE.findall(text)]
    if len(values) != 3 or values[0] != values[1] + values[2] or (round_trip_ms(text) is not None and "%" not in text):
        return None
    is_titled = index > 0 and is_header(rows[index - 1][1])
    return RunSummary(line, values[0], values[1]) if is_titled or "%" in text else None


def read_runs(rows: Rows, source: str) -> list[EchoRun]:
    """Between a run's header, replies and summary, every message is a loss. Beyond them, only a sentence is."""
    runs = [EchoRun(first_number=0)]
    messages: list[str] = []  # since the last header, reply or summary
    is_inside = False
    for index, (line, text) in enumerate(rows):
        if is_reply(text):
            _add_losses(runs[-1], messages, is_inside)
            runs[-1].add(len(runs[-1].trips_ms), round_trip_ms(text) or 0.0)
            is_inside = True
        elif summary := summary_at(rows, index):
            _add_losses(runs[-1], messages, is_inside)
            _close(runs[-1], summary, source)
            is_inside = False
        elif is_header(text):
            if index + 1 == len(rows) or not summary_at(rows, index + 1):
                _end(runs[-1], messages, is_inside)
                runs.append(EchoRun(first_number=0))
                is_inside = True
        elif _TTL.search(text):
            raise ProfileError(f"{source}, line {line}: this reply has no readable time.")
        elif _is_message(text):
            messages.append(text)
    _end(runs[-1], messages, is_inside)
    return runs


def _is_message(text: str) -> bool:
    """Words from ping, as opposed to a heading, a prompt, a Ctrl-C, or a date that a script wrote in between."""
    if "=" in text or text.endswith((":", "\uff1a")) or _SHELL.match(text) or not _WORD.search(text):
        return False
    return bool(_FULL_STOP.search(text) or not _DIGIT.search(text) or "PING: " in text or address_in(text))


def _add_losses(run: EchoRun, messages: list[str], is_inside: bool) -> None:
    """Empties `messages`. One that names an address is a router's answer, which Windows counts as received."""
    for text in messages:
        if is_inside or _FULL_STOP.search(text):
            run.add(len(run.trips_ms), math.nan)
            run.error_replies += address_in(text) is not None
    messages.clear()


def _end(run: EchoRun, messages: list[str], is_inside: bool) -> None:
    if is_inside or not run.summary:
        _add_losses(run, messages, is_inside=False)
        run.summary = None  # any that it has came before its last lines
    messages.clear()


def _close(run: EchoRun, summary: RunSummary, source: str) -> None:
    """Ctrl-Break prints the totals so far and goes on. Runs whose headers are missing each count for themselves."""
    shown, earlier = len(run.trips_ms), run.summary
    if earlier and summary.sent < shown:
        received = (earlier.received or 0) + (summary.received or 0)
        summary = replace(summary, sent=earlier.sent + summary.sent, received=received)
    run.summary = summary
    replies = sum(map(run.is_answered, run.trips_ms))
    # Ctrl-C leaves the last request without a line. More losses than that without one have no known place.
    if summary.sent > shown + 1 and (summary.received or 0) <= replies + run.error_replies:
        counts = (
            f"counts {summary.sent} sent and {summary.received} received, but its lines show {shown} and {replies}."
        )
        raise mismatch_error(source, summary, counts)
