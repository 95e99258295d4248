"""The network's own figures, from the packets of a call or a stream (TS 103 189 6.1.4 and 6.2.4)."""

import numpy as np
from pydantic import Field

from ...analysis.packets import by_interval, delay_and_variation, loss_pattern
from ...analysis.signal import FloatArray
from ..bench import PacketLog
from ..procedure import Table
from ..results import Findings, Plot

_STEP_S = 1.0


class NetworkParameters(Table):
    interval_s: float = Field(default=60, ge=1, le=86400)
    loss_constraint: int = Field(default=10, ge=1)
    """RFC 3357's delta, which TS 103 189 leaves open."""


def in_sequence(numbers: FloatArray, times_s: FloatArray, delays_ms: FloatArray) -> tuple[FloatArray, FloatArray]:
    """One entry for each sequence number, with its first arrival. One that is absent was lost on its way here."""
    order = np.lexsort((delays_ms, numbers))
    known, firsts = np.unique(numbers[order], return_index=True)
    every = np.arange(known[0], known[-1] + 1)
    filled_ms = np.full(len(every), np.nan)
    filled_ms[known - known[0]] = delays_ms[order][firsts]
    return np.interp(every, known, times_s[order][firsts]), filled_ms


def add_logged(found: Findings, log: PacketLog, length_s: float, parameters: NetworkParameters) -> None:
    """Of the first `length_s` of packets. One that the end of the call cut off is not known to be lost."""
    cut_off_s = log.offered_s[np.isnan(log.actual_s) & ~np.isnan(log.planned_s)].min(initial=np.inf)
    counted = log.offered_s < min(log.offered_s.min(initial=np.inf) + length_s - 1e-6, cut_off_s)
    if not counted.any():
        return found.add("network_loss_percent", None, "no packet was sent in this direction")
    delays_ms = 1000 * (log.actual_s - log.offered_s)
    add_network(found, *in_sequence(log.sequences[counted], log.offered_s[counted], delays_ms[counted]), parameters)


def add_network(found: Findings, times_s: FloatArray, delays_ms: FloatArray, parameters: NetworkParameters) -> None:
    """`delays_ms` has NaN for a lost packet."""
    is_lost, none_came = np.isnan(delays_ms), "no packet arrived"
    lengths_s, means_ms, variations_ms, losses_percent = by_interval(times_s, delays_ms, parameters.interval_s).T
    found.add("network_delay_ms", None if is_lost.all() else delay_and_variation(delays_ms)[0], none_came)
    found.add("network_variation_ms", None if is_lost.all() else np.nanmax(variations_ms), none_came)
    found.add("network_loss_percent", 100 * is_lost.mean())
    found.add("packets_sent", len(is_lost))
    found.add("packets_lost", int(is_lost.sum()))
    found.add_array("interval_lengths_s", lengths_s)
    found.add_array("interval_delays_ms", means_ms, none_came)
    found.add_array("interval_variations_ms", variations_ms, none_came)
    found.add_array("interval_losses_percent", losses_percent, "no packet was sent")
    pattern = loss_pattern(is_lost, parameters.loss_constraint)
    found.add("noticeable_loss_percent", pattern.noticeable_percent, "no packet was lost")
    found.inapplicable |= set() if is_lost.any() else {"noticeable_loss_percent"}
    found.add("loss_periods", len(pattern.period_lengths))
    found.add("loss_period_lengths", [*pattern.period_lengths])
    found.add("inter_loss_period_lengths", [*pattern.inter_period_lengths])
    found.settings |= {"interval, s": parameters.interval_s, "loss constraint": parameters.loss_constraint}
    steps = by_interval(times_s, delays_ms, max(_STEP_S, float(np.ptp(times_s)) / 2000))
    for column, title in enumerate(("Network delay, ms", "Its variation, ms", "Packet loss, %"), 1):
        found.plots.append(Plot("", "Time, s", title, np.cumsum(steps[:, 0]) - steps[:, 0] / 2, steps[:, column]))


NETWORK_VALUES = frozenset(
    {"network_delay_ms", "network_variation_ms", "network_loss_percent", "noticeable_loss_percent", "loss_periods"}
)
