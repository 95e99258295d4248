"""The pings that number their requests: iputils in its translations, BusyBox, macOS and the BSDs."""

import math
import re

from ...profile import ProfileError
from ...text import Rows
from ..echo_runs import EchoRun, RunSummary
from .fields import MILLISECONDS, round_trip_ms

_SEQUENCE = re.compile(r"(?<![a-z])(?:icmp_seq|icmp_req|seq)[= ]([0-9]{1,9})\b")
# Where even "icmp_seq" is translated, a reply still has its number, its TTL and its time, in that order.
_TRANSLATED_SEQUENCE = re.compile(r"=([0-9]{1,5}) (?i:ttl)=[0-9]{1,3} [^ =]{1,40}=[0-9]")
_HOP_LIMIT = re.compile(r"\b(?:ttl|hlim)=", re.IGNORECASE)
_HEADER = re.compile(r"(?:^|\s)PING6?[ (]")
_HEADER_FROM_ZERO = re.compile(r"PING6\(|[^\s:]: [0-9]+ data bytes")
_STAMP = re.compile(r"\[([0-9]{1,12}[.,][0-9]{1,9})\]")
_CLOCK = re.compile(r".{0,40}?[0-9]{2}:[0-9]{2}:[0-9]{2}\S{0,20}")
_TITLE = re.compile(r"--- .{1,400} ---")
_ENGLISH_COUNTS = re.compile(r"(?<![0-9])([0-9]{1,9}) packets transmitted(?:, ([0-9]{1,9}) )?")
_COUNTS = re.compile(r"[^0-9]{0,80}([0-9]{1,9})[^0-9]{1,80}([0-9]{1,9})[^0-9].{0,200}%")
_SPAN = re.compile(rf"(?<![0-9.])([0-9]{{1,12}}) ?{MILLISECONDS}$")
_TOO_LATE = re.compile(r"(?<![0-9])([0-9]{1,9}) packets out of wait time")
_DUPLICATE = re.compile(r"[!)]$")

_WRAP = 65536
_LONGEST_LEAP_TO_START = 1000


def is_header(text: str) -> bool:
    return bool(_HEADER.search(text)) and "---" not in text


def is_reply(text: str) -> bool:
    return "=" in text and _sequence(text) is not None and round_trip_ms(text) is not None


def summary_at(rows: Rows, index: int) -> RunSummary | None:
    """In any language, the line under the "--- host ---" title gives those sent, those received and a percentage."""
    line, text = rows[index]
    counts = _ENGLISH_COUNTS.search(text)
    if not counts and index and _TITLE.search(rows[index - 1][1]):
        clock = _CLOCK.match(text) or _STAMP.match(text)
        counts = _COUNTS.match(text, clock.end() if clock else 0)
    if not counts:
        return None
    span = _SPAN.search(text)
    return RunSummary(line, int(counts[1]), int(counts[2]) if counts[2] else None, span and int(span[1]) / 1000)


def read_runs(rows: Rows, source: str) -> list[EchoRun]:
    """A run begins with a header, after a summary, or where the numbers start anew."""
    runs = [EchoRun()]
    number = 0
    for index, (line, text) in enumerate(rows):
        if (written := _sequence(text)) is not None:
            trip_ms = round_trip_ms(text)
            if trip_ms is None and _HOP_LIMIT.search(text):
                if index == len(rows) - 1:  # the file was cut off in this line
                    break
                raise ProfileError(f"{source}, line {line}: this reply has no readable time.")
            step = (written - number + _WRAP // 2) % _WRAP - _WRAP // 2
            is_repeat = trip_ms is not None and runs[-1].is_answered(number + step) and not _DUPLICATE.search(text)
            is_anew = (is_repeat and step < 0) or (written <= 1 and (is_repeat or step > _LONGEST_LEAP_TO_START))
            if runs[-1].summary or (runs[-1].trips_ms and is_anew):
                runs.append(EchoRun())
            number = number + step if runs[-1].trips_ms else written
            stamp = _STAMP.match(text)
            stamp_s = float(stamp[1].replace(",", ".")) if stamp else None
            runs[-1].add(number, math.nan if trip_ms is None else trip_ms, stamp_s)
        elif summary := summary_at(rows, index):
            if runs[-1].summary:
                runs.append(EchoRun())
            _close(runs[-1], summary, text)
        elif is_header(text):
            runs.append(EchoRun(first_number=0 if _HEADER_FROM_ZERO.search(text) else 1))
    return runs


def _sequence(text: str) -> int | None:
    found = _SEQUENCE.search(text) or _TRANSLATED_SEQUENCE.search(text)
    return int(found[1]) if found else None


def _close(run: EchoRun, summary: RunSummary, text: str) -> None:
    """The summary also shows where the numbers began: iputils counts from 1, and the others from 0."""
    run.summary = summary
    if too_late := _TOO_LATE.search(text):
        run.error_replies = int(too_late[1])
    if summary.sent in run.trips_ms:
        run.first_number = 1
    elif run.first_number is None:
        run.first_number = 0 if "packets received" in text else 1
