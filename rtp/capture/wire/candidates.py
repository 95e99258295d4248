"""Keeps a row for each packet that looks like RTP, and sorts the rows by who sent what to whom."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..files import Integers, gather
from .payloads import Endpoint, Payloads, endpoint_text, endpoints, mixed
from .turn import Channels, Route, route_of

Table = NDArray[Any]
Name = tuple[Endpoint, Endpoint, int]

# `head` is the payload's first four bytes, and `packet` the place of the whole packet in `Capture.packets`, or -1.
_ROW = np.dtype(
    [("time_ns", "i8"), ("stream", "i4"), ("path", "i4"), ("timestamp", "u4"), ("head", "u4"), ("packet", "i4"),
     ("sequence", "u2"), ("size", "u2"), ("type", "u1"), ("marker", "?")]
)  # fmt: skip
_CHANGE_TO_CHANNEL_NS = 10**9


@dataclass(frozen=True)
class _Part:
    """The packets of one SSRC that took one route."""

    route: Route
    ssrc: int
    is_over_tcp: bool
    rows: Table


def looks_like_rtp(datagrams: Payloads) -> Integers:
    opening = datagrams.numbers_at(0, ">u2")
    has_header = (datagrams.sizes >= 12) & (datagrams.starts + 12 <= datagrams.ends)
    return (opening >> 14 == 2) & (opening & 0xE0 != 0xC0) & has_header  # 192 to 223 is RTCP


class Candidates:
    def __init__(self, keep: Collection[int]) -> None:
        self.packets: list[bytes] = []
        """The whole packets of the SSRCs in `keep`."""
        self._keep = list(keep)
        self._tables: list[Table] = []
        self._numbers: dict[tuple[int, bool], int] = {}  # by the hash of route and SSRC, and by whether over TCP
        # By number. Most look-alikes are single packets, so a plain route stays packed until it is needed.
        self._origins: list[tuple[Route | bytes, int, bool]] = []

    @property
    def has_any_over_tcp(self) -> bool:
        return any(is_over_tcp for _, is_over_tcp in self._numbers)

    def add(self, packets: Payloads, is_over_tcp: bool) -> None:
        data, at, ends = packets.data, packets.starts, packets.ends
        words, ssrcs = gather(data, at, ">u4"), gather(data, at + 8, ">u4")
        bodies, stops = at + 12 + 4 * (words >> 24 & 15), at + packets.sizes
        extended, padded = np.flatnonzero(words & 1 << 28), np.flatnonzero((words & 1 << 29 != 0) & (stops <= ends))
        bodies[extended] += 4 + 4 * gather(data, bodies[extended] + 2, ">u2")
        stops[padded] -= gather(data, stops[padded] - 1, "u1")

        table = np.empty(len(packets), _ROW)
        table["time_ns"], table["path"] = packets.times_ns, packets.paths
        table["sequence"], table["type"], table["marker"] = words & 0xFFFF, words >> 16 & 0x7F, words >> 23 & 1
        table["timestamp"], table["size"] = gather(data, at + 4, ">u4"), np.maximum(stops - bodies, 0)
        table["head"] = np.where(bodies < ends, gather(data, bodies, ">u4"), 0)
        table["stream"], table["packet"] = self._numbers_of(packets, ssrcs, is_over_tcp), -1
        if self._keep:
            rows = np.flatnonzero(np.isin(ssrcs, self._keep) & (stops <= ends))
            table["packet"][rows] = len(self.packets) + np.arange(len(rows))
            bounds = zip(at[rows].tolist(), (at + packets.sizes)[rows].tolist(), strict=True)
            self.packets += [data[start:stop] for start, stop in bounds]
        self._tables.append(table)

    def streams(self, channels: Channels) -> tuple[dict[Name, Table], dict[Name, list[str]]]:
        """The rows of each candidate in the order of arrival, and notes on how it was carried."""
        groups: dict[Name, list[_Part]] = defaultdict(list)
        for (origin, ssrc, is_over_tcp), rows in zip(self._origins, self._by_number(), strict=True):
            if isinstance(origin, Route) or len(rows) > 1:
                route = channels.with_peer(origin) if isinstance(origin, Route) else Route(*endpoints(origin))
                groups[route.source, route.destination, ssrc].append(_Part(route, ssrc, is_over_tcp, rows))
        named: dict[Name, list[_Part]] = defaultdict(list)
        for parts in groups.values():
            for part in _told_apart(parts):
                named[*part.route.ends, part.ssrc].append(part)
        streams = {name: _in_order([part.rows for part in parts]) for name, parts in named.items()}
        notes = {name: sorted({note for part in parts for note in _notes(part)}) for name, parts in named.items()}
        return {name: rows for name, rows in streams.items() if len(rows) > 1}, notes

    def _numbers_of(self, packets: Payloads, ssrcs: Integers, is_over_tcp: bool) -> Integers:
        hashes, places = np.unique(mixed(packets.flows, ssrcs), return_inverse=True)
        examples = np.empty(len(hashes), int)
        examples[places] = np.arange(len(places))
        numbers = []
        for key, row in zip(hashes.tolist(), examples.tolist(), strict=True):
            numbers.append(self._numbers.setdefault((key, is_over_tcp), len(self._origins)))
            if numbers[-1] == len(self._origins):
                origin = packets.addresses(row) if packets.turn_starts is None else route_of(packets, row)
                self._origins.append((origin, int(ssrcs[row]), is_over_tcp))
        return np.array(numbers, int)[places]

    def _by_number(self) -> list[Table]:
        if not self._origins:
            return []
        # Joined as plain bytes, because numpy copies records field by field.
        table = np.concatenate([piece.view(np.uint8) for piece in self._tables]).view(_ROW)
        self._tables.clear()
        numbers = table["stream"].astype(np.min_scalar_type(len(self._origins)))  # small integers sort fastest
        table = table.take(np.argsort(numbers, kind="stable"))
        return np.split(table, np.cumsum(np.bincount(numbers))[:-1])


def _told_apart(parts: list[_Part]) -> list[_Part]:
    """Of one SSRC between two ports, gives the channels whose binding was not captured names of their own."""
    unbound = [part for part in parts if part.route.channel is not None and part.route.peer is None]
    others = [part for part in parts if part.route.channel is None or part.route.peer is not None]
    if len(unbound) == len(others) == 1 and others[0].route.peer:
        # A client sends indications until its channel is bound.
        (channel,), (before,) = unbound, others
        if before.rows["time_ns"].max() < channel.rows["time_ns"].min() + _CHANGE_TO_CHANNEL_NS:
            return [before, replace(channel, route=before.route)]
    if len(unbound) > 1:
        return others + [replace(part, route=_with_channel_in_name(part.route)) for part in unbound]
    return parts


def _with_channel_in_name(route: Route) -> Route:
    """The relay is taken to be the end with the lower port."""
    is_to_peer = route.destination[1] < route.source[1] or route.destination[1] == 3478
    host, port = route.destination if is_to_peer else route.source
    named = f"{host}%{route.channel:x}", port
    return replace(route, destination=named) if is_to_peer else replace(route, source=named)


def _in_order(tables: list[Table]) -> Table:
    rows = tables[0] if len(tables) == 1 else np.concatenate(tables)
    times_ns = rows["time_ns"]
    return rows.take(np.argsort(times_ns, kind="stable")) if (times_ns[1:] < times_ns[:-1]).any() else rows


def _notes(part: _Part) -> list[str]:
    notes = []
    if part.route.peer:
        notes.append(f"It goes through the TURN relay at {endpoint_text(part.route.relay)}.")
    elif part.route.channel:
        notes.append(f"It goes through a TURN relay, in channel {part.route.channel:#x}. The peer is not known.")
    if part.is_over_tcp:
        notes.append("It goes over TCP, which turns loss into delay. A packet arrives when all before it have.")
    return notes
