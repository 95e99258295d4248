"""The reference jitter buffer of TS 26.114 Annex D, with the settings of 8.2.3.2.2."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .signal import FloatArray

_SPREAD_LINES, _LOOK_BACK_LINES = 50, 200
_MOST_TIME_SCALING, _LATE_SHARE = 0.2, 0.005
_ROUNDING_MS = 1e-9


@dataclass(frozen=True)
class ReferenceBuffer:
    buffering_ms: FloatArray
    """For each packet. A late one has 0."""
    late_packets: int
    ceiling_ms: float | None
    """The greatest depth that it allows itself. None if too many packets are late even with no such limit."""


def reference_buffer(delays_ms: FloatArray, packet_ms: float = 20.0) -> ReferenceBuffer:
    """Takes each packet's delay, which is negative for a loss. Some packet must arrive.

    The buffer knows the whole call in advance, and nothing of speech. The Annex takes a delay of 0 at the start for a
    loss; here it is a delay, so that the result does not depend on the profile's least delay.
    """
    delays_ms = _without_gaps(delays_ms)
    recent_ms = _looking_back(delays_ms, _SPREAD_LINES)
    floors_ms = recent_ms.min(axis=1)
    wanted_ms = _looking_back(recent_ms.max(axis=1) - floors_ms, _LOOK_BACK_LINES).max(axis=1)
    depths_ms = packet_ms * np.ceil(_slewed(wanted_ms, _MOST_TIME_SCALING * packet_ms) / packet_ms - _ROUNDING_MS)

    # A packet is late under every ceiling that is less than it needs, and under any at all if the depth is.
    needs_ms = delays_ms - floors_ms - _ROUNDING_MS
    needs_ms[needs_ms > depths_ms] = np.inf
    most_late = int(np.ceil(_LATE_SHARE * len(delays_ms) - _ROUNDING_MS)) - 1
    ceiling_ms = packet_ms * np.ceil(np.sort(needs_ms)[-1 - most_late] / packet_ms)
    waits_ms = floors_ms + np.minimum(depths_ms, ceiling_ms) - delays_ms
    late_packets = int(np.sum(waits_ms < -_ROUNDING_MS))
    return ReferenceBuffer(np.maximum(waits_ms, 0), late_packets, float(ceiling_ms) if ceiling_ms < np.inf else None)


def _without_gaps(delays_ms: FloatArray) -> FloatArray:
    """A loss takes the delay before it, and one at the start the first delay."""
    came = np.flatnonzero(delays_ms >= 0)
    return delays_ms[came[np.maximum(np.searchsorted(came, np.arange(len(delays_ms)), "right") - 1, 0)]]


def _looking_back(values: FloatArray, count: int) -> FloatArray:
    """A row for each value, with the `count` before it. The first value stands for those before the start."""
    return sliding_window_view(np.pad(values, (count, 0), "edge"), count + 1)


def _slewed(wanted_ms: FloatArray, step_ms: float) -> FloatArray:
    depths_ms = wanted_ms.tolist()
    for index in range(1, len(depths_ms)):
        before_ms = depths_ms[index - 1]
        depths_ms[index] = min(max(depths_ms[index], before_ms - step_ms), before_ms + step_ms)
    return np.array(depths_ms)
