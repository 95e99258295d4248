"""Keeps apart the logs that share one table: those of several hosts, of two directions, or of joined files."""

import re
from itertools import pairwise

import numpy as np

from ...profile import FloatArray, ProfileError
from ..probes import chosen_host, listed
from . import names
from .layout import LogTable

_DIRECTIONS = {
    "send": re.compile(r"up(link|stream|load)?|ul|tx|sen[dt]|out(bound|going)?|forward|fwd", re.IGNORECASE),
    "receive": re.compile(r"down(link|stream|load)?|dl|rx|recv|received?|in(bound|coming)?|reverse|rev", re.IGNORECASE),
}


def of_one_host(table: LogTable, wanted: str | None, source: str) -> LogTable:
    """Rows that take turns between hosts are several logs. A host that changes now and then is still one."""
    for hosts in _host_columns(table):
        named = list(filter(None, hosts))
        if wanted or _changes(named) > len(named) / 4:
            chosen = chosen_host(named, wanted, source)
            return table.only(host == chosen for host in hosts)
    chosen_host([], wanted, source)
    return table


def of_one_direction(table: LogTable, wanted: str | None, source: str) -> LogTable:
    """A column named "direction" may also be a vehicle's heading, which has other words and does not alternate."""
    for at in (at for at, name in enumerate(table.header) if names.says_direction(name)):
        cells = table.cells(at)
        ways = {cell: _direction_of(cell) for cell in dict.fromkeys(cells) if cell}
        if wanted and wanted in ways.values():
            return table.only(ways.get(cell) == wanted for cell in cells)
        if _DIRECTIONS.keys() <= set(ways.values()):
            choices = listed(f"{way} for {cell}" for cell, way in ways.items() if way)
            raise ProfileError(f"{source}: it has probes in both directions. Choose one with direction: {choices}.")
        if len(ways) == 2 and _changes(cells) > len(cells) / 4:
            raise ProfileError(
                f"{source}: its rows take turns between the directions {listed(ways)}. Give each a file of its own."
            )
    if wanted:
        raise ProfileError(f'{source}: no column named direction has rows for "{wanted}". Leave direction out.')
    return table


def refuse_overlaps(table: LogTable, times_s: FloatArray, source: str) -> None:
    """Logs that stand one below the other would be mixed if they cover the same time."""
    for hosts in _host_columns(table):
        if _overlap(hosts, times_s):
            chosen_host(filter(None, hosts), None, source)
    if table.repeated_headers:
        parts = np.searchsorted(table.repeated_headers, [line for line, _ in table.data])
        if _overlap(list(map(str, parts)), times_s):
            raise ProfileError(
                f"{source}, line {table.repeated_headers[0]}: the header is repeated, and its logs cover the same "
                "times. Give each a file of its own, or give interval_ms to join them."
            )


def _host_columns(table: LogTable) -> list[list[str]]:
    return [table.cells(at) for at, name in enumerate(table.header) if names.says_host(name)]


def _direction_of(cell: str) -> str | None:
    return next((way for way, words in _DIRECTIONS.items() if words.fullmatch(cell)), None)


def _overlap(labels: list[str], times_s: FloatArray) -> bool:
    """A row that is out of order at a change of label makes three changes of it, and no overlap."""
    return _changes([labels[row] for row in np.argsort(times_s, kind="stable")]) > 3 * _changes(labels)


def _changes(labels: list[str]) -> int:
    return sum(a != b for a, b in pairwise(filter(None, labels)))
