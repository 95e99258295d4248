"""The ping of MikroTik's RouterOS: a table with a row for each request, and the totals so far after every 20."""

import math
import re

from ...text import Rows
from ..echo_runs import EchoRun, RunSummary

TITLE = re.compile(r"SEQ +HOST +SIZE +TTL +TIME")

_PART = re.compile(r"([0-9]{1,9}(?:\.[0-9]{1,9})?)(s|ms|us)")
_UNITS_MS = {"s": 1000, "ms": 1, "us": 0.001}
_REQUEST = re.compile(r"\s*+([0-9]{1,9}) +\S")
# An error, such as "host unreachable", has a time too, and its words follow.
_REPLY = re.compile(rf"\s*+[0-9]+ +\S+ +[0-9]+ +[0-9]+ +((?:{_PART.pattern}){{1,3}})(?: +echo reply)?\s*$")
_TOTALS = re.compile(r"sent=([0-9]{1,9}) received=([0-9]{1,9})")


def is_header(text: str) -> bool:
    """No title names the host, but a time-out does."""
    return text.rstrip().endswith("timeout")


def is_reply(text: str) -> bool:
    return bool(_REPLY.match(text))


def read_runs(rows: Rows, _source: str) -> list[EchoRun]:
    """A run begins where the numbers start anew."""
    runs = [EchoRun()]
    last = 0
    for line, text in rows:
        if totals := _TOTALS.search(text):
            runs[-1].summary = RunSummary(line, int(totals[1]), int(totals[2]))
        elif request := _REQUEST.match(text):
            number = int(request[1])
            if number == 0 and (last or runs[-1].summary):
                runs.append(EchoRun())
            runs[-1].add(number, _trip_ms(text))
            runs[-1].summary = None  # any that it has came before this line
            last = number
    return runs


def _trip_ms(text: str) -> float:
    """The time is written in parts, as in "49ms100us"."""
    reply = _REPLY.match(text)
    return sum(float(count) * _UNITS_MS[unit] for count, unit in _PART.findall(reply[1])) if reply else math.nan
