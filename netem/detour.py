"""What became of packets that went through the relay, the gateway or kernel netem."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from ..profiles import Profile
from ..rtp.packet import is_rtcp
from .link import Datagram, LinkLog, Sent
from .pacer import Arrivals
from .queue import ImpairmentQueue

Stage = Literal["relay", "gateway", "netem"]

_NEVER_DUE = -1.0


@dataclass(frozen=True)
class Detour:
    """A stage that impairs one direction of a call, in place of the built-in queue."""

    stage: Stage
    profile: Profile
    profile_start_frame: int
    clock_rate: int

    def passages(self, entries: Iterable[tuple[Sent, bytes]], exits: Arrivals) -> list[Sent]:
        """When each copy of each packet should have left the stage, and when it did.

        The relay and the gateway are held to the profile's times, so a packet that they drop or let through wrongly
        makes the run invalid. netem has no plan, so only our own lateness counts against it.
        """
        exits_s: dict[bytes, list[float]] = defaultdict(list)
        for time_s, data in exits:
            exits_s[data].append(time_s)
        plan: ImpairmentQueue[None] = ImpairmentQueue(self.profile)
        sent = []
        for entry, data in entries:
            actual_s = exits_s[data]
            planned_s = [time_s - (entry.actual_s - entry.planned_s) for time_s in actual_s]
            if self.stage != "netem":
                plan.push(None, entry.frame - self.profile_start_frame, entry.offered_s)
                planned_s = [release.due_s for release in plan.pop_due(math.inf)]
                planned_s += [_NEVER_DUE] * (len(actual_s) - len(planned_s))
            for copy, due_s in enumerate(planned_s or [math.nan]):
                came_s = actual_s[copy] if copy < len(actual_s) else math.nan
                sent.append(Sent(entry.frame, entry.sequence, entry.offered_s, due_s, came_s, copy > 0))
        return sorted(sent, key=lambda entry: entry.offered_s if math.isnan(entry.actual_s) else entry.actual_s)

    def behind_link(self, log: LinkLog, exits: Arrivals) -> LinkLog:
        """The log of a link whose packets then went through the stage, with the times at which they came out."""
        entered = [each.data for each in log.datagrams if each.to_device and not is_rtcp(each.data)]
        datagrams = [each for each in log.datagrams if not each.to_device or is_rtcp(each.data)]
        datagrams += [Datagram(time_s, True, data) for time_s, data in exits]
        sent = self.passages(zip(log.sent, entered, strict=False), exits)
        return LinkLog(sent, sorted(datagrams, key=lambda datagram: datagram.time_s))
