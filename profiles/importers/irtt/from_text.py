"""What `irtt client` prints: a line for each reply, and a summary."""

import math
import re

import numpy as np

from ...profile import ProfileError
from ...text import Rows
from ..echo_runs import EchoRun, RunSummary, checked_trips_ms, own_interval_s
from .trips import Trips

PACKET = re.compile(r"seq=([0-9]{1,9}) rtt=(\S{1,40})(?: rd=(\S{1,40}))?(?: sd=(\S{1,40}))? ipdv=")

_DURATION = re.compile(r"duration: (\S{1,40}) \(wait (\S{1,40})\)")
_COUNTS = re.compile(r"packets sent/received: ([0-9]{1,9})/([0-9]{1,9})")
_SERVER_COUNT = re.compile(r"server packets received: ([0-9]{1,9})/")
# The micro sign comes in as many forms as there are code pages.
_PART = re.compile(r"([0-9]{1,12}(?:\.[0-9]{1,12})?)(ns|ms|s|m|h|(?:[u?]{1,2}|[^\x00-\x7f]{1,4})s)")
_UNITS_MS = {"ns": 1e-6, "ms": 1.0, "s": 1e3, "m": 60e3, "h": 3600e3}
_MICROSECOND_MS = 1e-3


def read_printed(rows: Rows, source: str, interval_s: float | None) -> Trips:
    run = EchoRun()
    ways_ms: dict[int, tuple[float, float]] = {}
    span_s = server_received = None
    for line, text in rows:
        where = f"{source}, line {line}"
        if packet := PACKET.search(text):
            number = int(packet[1])
            if run.summary or number in ways_ms:
                raise ProfileError(f"{where}: a second run of irtt begins here. Give each run a file of its own.")
            round_trip_ms, receive_ms, send_ms = (_to_ms(word, where) for word in packet.groups()[1:])
            run.add(number, round_trip_ms)
            ways_ms[number] = send_ms, receive_ms
        elif "[Connect" in text:
            run.first_number = 0
        elif duration := _DURATION.search(text):
            span_s = (_to_ms(duration[1], where) - _to_ms(duration[2], where)) / 1000
        elif counts := _COUNTS.search(text):
            run.summary = RunSummary(line, int(counts[1]), int(counts[2]), span_s)
            run.first_number = 0
        elif counts := _SERVER_COUNT.search(text):
            server_received = int(counts[1])
    if not ways_ms:
        raise ProfileError(f"{source}: no packet of irtt got a reply.")
    notes: list[str] = []
    round_trips_ms = checked_trips_ms(run, source, notes)
    is_whole = not notes
    one_way_ms = np.full((len(round_trips_ms), 2), np.nan)
    one_way_ms[np.isfinite(round_trips_ms)] = [ways_ms[number] for number in sorted(ways_ms)]
    unknown = np.zeros(len(round_trips_ms), bool)
    return Trips(
        np.arange(len(round_trips_ms)) * (interval_s or own_interval_s(run, notes)),
        round_trips_ms,
        send_ms=one_way_ms[:, 0],
        receive_ms=one_way_ms[:, 1],
        lost_up=unknown,
        lost_down=unknown,
        server_received=server_received if is_whole else None,
        notes=tuple(notes),
    )


def _to_ms(word: str | None, where: str) -> float:
    """A duration as Go writes it, such as "883µs", "-1.5ms" or "1m2.5s"."""
    if word is None:
        return math.nan
    size = word.removeprefix("-")
    parts = _PART.findall(size)
    if not parts or "".join(number + unit for number, unit in parts) != size:
        raise ProfileError(f'{where}: "{word}" is not a duration, such as 1.5ms.')
    size_ms = sum(float(number) * _UNITS_MS.get(unit, _MICROSECOND_MS) for number, unit in parts)
    return size_ms if size == word else -size_ms
