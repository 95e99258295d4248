"""The ICMP test of Sysinternals' PsPing, which is like Windows' ping but has bare times, and warms up first."""

import math
import re

from ...text import Rows
from ..echo_runs import EchoRun
from . import windows

_REPLY = re.compile(r"Reply from \S{1,60}: ([0-9]{1,9}(?:[.,][0-9]{1,9})?)ms\s*$")
_START = re.compile(r"\(warmup ([0-9]{1,9})\)")


def is_header(text: str) -> bool:
    return windows.is_header(text)


def is_reply(text: str) -> bool:
    return bool(_REPLY.search(text))


def read_runs(rows: Rows, _source: str) -> list[EchoRun]:
    """A sentence in the place of a reply is a loss. The warm-up is left out, as it is from the summary."""
    runs = [EchoRun(first_number=0)]
    number = 0  # negative during the warm-up
    for index, (_, text) in enumerate(rows):
        reply = _REPLY.search(text)
        if start := _START.search(text):
            runs.append(EchoRun(first_number=0))
            number = -int(start[1])
        elif summary := windows.summary_at(rows, index):
            runs[-1].summary = summary
        elif not runs[-1].summary and (reply or text.rstrip().endswith(".")):
            if number >= 0:
                runs[-1].add(number, float(reply[1].replace(",", ".")) if reply else math.nan)
            number += 1
    return runs
