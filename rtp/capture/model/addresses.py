"""Joins the parts of a stream whose source or destination changed, as after a NAT's rebinding or a handover."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ...wrap import SEQUENCE_BITS, TIMESTAMP_BITS, wrapped_difference
from ..reader import Endpoint, Name, Table

_LONGEST_SILENCE_S = 120.0
_MOST_PACKETS_PER_S, _MOST_TICKS_PER_S = 500, 200_000
_MOST_OVERTAKEN = 50
_LATEST_FLOWS = 8  # many calls of a load test may share an SSRC and a port


@dataclass
class Flow:
    """All that one source sent to one receiver, in the order of arrival. Its name has the first addresses."""

    name: Name
    rows: Table
    moves: list[tuple[int, Endpoint, Endpoint]] = field(default_factory=list)
    """The time of the first packet between other addresses, with those."""

    @property
    def addresses(self) -> list[tuple[Endpoint, Endpoint]]:
        return [self.name[:2], *((source, destination) for _, source, destination in self.moves)]


def join_moved(parts: Mapping[Name, Table]) -> list[Flow]:
    """The flows in the order of their first packets."""
    flows: list[Flow] = []
    by_end: dict[tuple[int, Endpoint | None, Endpoint | None], list[Flow]] = defaultdict(list)
    for name, rows in sorted(parts.items(), key=lambda part: part[1]["time_ns"][0]):
        source, destination, ssrc = name
        sharing = by_end[ssrc, source, None], by_end[ssrc, None, destination]
        earlier = (flow for group in sharing for flow in group[: -_LATEST_FLOWS - 1 : -1])
        if flow := next((flow for flow in earlier if _continues(flow.rows, rows)), None):
            joined = np.concatenate([flow.rows, rows])
            flow.rows = joined.take(np.argsort(joined["time_ns"], kind="stable"))
            flow.moves.append((int(rows["time_ns"][0]), source, destination))
        else:
            flows.append(flow := Flow(name, rows))
        for group in sharing:
            group.append(flow)
    return flows


def _continues(earlier: Table, rows: Table) -> bool:
    """Whether `rows` go on from where `earlier` stood when they began, and are not copies for another receiver."""
    at = max(int(np.searchsorted(earlier["time_ns"], rows["time_ns"][0], "right")) - 1, 0)
    last, first = earlier[at], rows[0]
    wait_s = int(first["time_ns"] - last["time_ns"]) / 1e9
    count = wrapped_difference(int(first["sequence"]), int(last["sequence"]), SEQUENCE_BITS)
    ticks = wrapped_difference(int(first["timestamp"]), int(last["timestamp"]), TIMESTAMP_BITS)
    if wait_s > _LONGEST_SILENCE_S or not -_MOST_OVERTAKEN < count < _MOST_PACKETS_PER_S * (wait_s + 1):
        return False
    if not -_MOST_TICKS_PER_S < ticks < _MOST_TICKS_PER_S * (wait_s + 1):
        return False
    around = earlier["sequence"][max(at - 200, 0) : at + 200]
    return bool(np.isin(rows["sequence"][:100], around).mean() < 0.5)
