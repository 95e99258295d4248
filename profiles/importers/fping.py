"""The output of `fping`: a line for each probe (`-c`, `-l`), or a line for each host with all its times (`-C`)."""

import math
import re

from ..profile import ProfileError
from ..text import Rows
from .echo_runs import EchoRun, RunSummary, joined_runs
from .probes import HEAD_CHARACTERS, ProbeLog, chosen_host, has_rows_of_numbers

_MS = r"[0-9]{1,9}(?:[.,][0-9]{1,9})?"
_LINE = re.compile(r"(?:\[([^\]\n]{1,40})\] )?(\S{1,255}+(?: \(\S{1,255}\))?)[ \t]++: (.*)")
_PROBE = re.compile(rf"\[([0-9]{{1,9}})\], (?:[0-9]{{1,9}} bytes, ({_MS}) ms|timed out)")
_TOTALS = re.compile(r"xmt/rcv/%loss = ([0-9]{1,9})/([0-9]{1,9})/")
_TIMES = re.compile(rf"(?:{_MS}|-)\s++(?:{_MS}|-)(?:\s|$)")
_UNIX_TIME = re.compile(r"[0-9]{1,12}\.[0-9]{1,9}")


def looks_like_fping(text: str) -> bool:
    contents = [line[3] for row in text[:HEAD_CHARACTERS].split("\n") if (line := _LINE.match(row.strip()))]
    return any(map(_PROBE.match, contents)) or (any(map(_TIMES.match, contents)) and not has_rows_of_numbers(text))


def read_fping(rows: Rows, source: str, interval_s: float | None, host: str | None) -> ProbeLog:
    """Unless given, the interval comes from time stamps (`-D`), and is otherwise 1 s."""
    lines = [(number, line) for number, text in rows if (line := _LINE.match(text))]
    hosts = (line[2] for _, line in lines if _PROBE.match(line[3]) or _TIMES.match(line[3]))
    host = chosen_host(hosts, host, source)
    runs = [EchoRun()]
    for number, line in lines:
        stamp, name, content = line.groups()
        if name != host:
            continue
        if probe := _PROBE.match(content):
            if runs[-1].summary or (probe[2] and runs[-1].is_answered(int(probe[1]))):
                runs.append(EchoRun())
            stamp_s = float(stamp) if stamp and _UNIX_TIME.fullmatch(stamp) else None
            runs[-1].add(int(probe[1]), _to_ms(probe[2] or "-", source, number), stamp_s)
        elif totals := _TOTALS.match(content):
            if runs[-1].trips_ms:  # -Q prints the totals of each period, with no probes
                _close(runs[-1], RunSummary(number, int(totals[1]), int(totals[2])))
        elif _TIMES.match(content):
            if runs[-1].summary:
                runs.append(EchoRun())
            _take_times(runs[-1], [_to_ms(word, source, number) for word in content.split()], number)
    return joined_runs(runs, "fping", source, interval_s)


def _take_times(run: EchoRun, trips_ms: list[float], line: int) -> None:
    """The closing line of `-C` has every probe. Lines before it give only their time stamps, and are checked."""
    for number, trip_ms in enumerate(trips_ms):
        run.add(number, trip_ms)
    _close(run, RunSummary(line, len(trips_ms), sum(not math.isnan(trip_ms) for trip_ms in trips_ms)))


def _close(run: EchoRun, summary: RunSummary) -> None:
    run.summary = summary
    run.first_number = 0


def _to_ms(word: str, source: str, line: int) -> float:
    if word == "-":
        return math.nan
    if not re.fullmatch(_MS, word):
        raise ProfileError(f'{source}, line {line}: "{word[:40]}" is not a time. Give milliseconds, or - for a loss.')
    return float(word.replace(",", "."))
