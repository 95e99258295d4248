"""All the packets of sound that a stream's sender sent, with the lost ones in their places."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..wrap import SEQUENCE_BITS
from .drift import Drift, Floats
from .files import CaptureError, Integers
from .model.lost_spans import with_lost_spans
from .model.timeline import Timeline
from .statistics import StreamStatistics
from .streams import Stream

Flags = NDArray[np.bool_]

_MOST_PACKETS = 3_000_000
_LONGEST_S = 6 * 3600


@dataclass(frozen=True)
class SentPackets:
    """One entry for each packet, in the order of sending. Times are those of the stream's `Timeline`."""

    starts_s: Floats
    durations_s: Floats
    delays_s: Floats
    """From a packet's start to its arrival, and NaN if it was lost."""
    floors_s: Floats
    """The delay of the fastest packet, as the clocks' skew makes it read at this place."""
    sequences: Integers
    """As in the packets' headers."""
    rows: Integers
    """Each one's place in the `Timeline`. A lost packet has that of the one before it."""
    is_silence: Flags
    is_undecided: Flags
    offset_s: float
    """To be added to a time, so that it counts from the first packet of the stream to arrive."""

    @property
    def is_lost(self) -> Flags:
        return np.isnan(self.delays_s)


def offset_s(stream: Stream, timeline: Timeline) -> float:
    """How long after the stream's first packet its time line begins."""
    return float(timeline.rows["time_ns"][0] - stream.rows["time_ns"].min()) / 1e9


def floors_s(timeline: Timeline, figures: StreamStatistics) -> Floats:
    """For each packet, the least that the network's delay could have read. It follows a skew that is sure."""
    drift_s = Drift(figures.skew_ppm, figures.skew_error_ppm, ()).sure_slope * timeline.media_s
    level_s = timeline.arrivals_s - timeline.media_s - drift_s
    is_trusted = ~timeline.is_undecided.astype(bool)
    return drift_s + (level_s.min(where=is_trusted, initial=np.inf) if is_trusted.any() else level_s.min())


def sent_packets(stream: Stream, figures: StreamStatistics) -> SentPackets:
    """Raises `CaptureError` for a stream that has no time line, or one too long to follow."""
    if not (timeline := stream.timeline):
        raise CaptureError("the stream has no sound with a known clock rate")
    missing = np.maximum(timeline.missing_after, 0)
    if len(missing) + missing.sum() > _MOST_PACKETS or np.ptp([timeline.media_s, timeline.arrivals_s]) > _LONGEST_S:
        raise CaptureError(f"the stream spans more than {_LONGEST_S // 3600} hours or {_MOST_PACKETS:,} packets")
    rows = np.repeat(np.arange(len(missing)), 1 + missing)
    ranks = np.arange(len(rows)) - np.searchsorted(rows, rows)  # 0 for a packet that came, and 1 for the next if lost
    is_lost = ranks > 0
    delays_s = timeline.arrivals_s - timeline.media_s
    starts_s, durations_s = timeline.media_s[rows], timeline.durations_s[rows]

    span_starts_s, span_lengths_s, span_delays_s, _ = with_lost_spans(timeline, delays_s, delays_s)
    is_span, counts = np.isnan(span_delays_s), missing[missing > 0]
    durations_s[is_lost] = np.repeat(span_lengths_s[is_span] / counts, counts)
    starts_s[is_lost] = np.repeat(span_starts_s[is_span], counts) + (ranks - 1)[is_lost] * durations_s[is_lost]

    is_silence = timeline.is_silence.astype(bool)
    is_between_silences = (is_silence & np.roll(is_silence, -1))[rows] & (durations_s <= timeline.durations_s[rows])
    return SentPackets(
        starts_s=starts_s,
        durations_s=durations_s,
        delays_s=np.where(is_lost, np.nan, delays_s[rows]),
        floors_s=floors_s(timeline, figures)[rows],
        sequences=(timeline.rows["sequence"][rows].astype(int) + ranks) % (1 << SEQUENCE_BITS),
        rows=rows,
        is_silence=np.where(is_lost, is_between_silences, is_silence[rows]),
        is_undecided=timeline.is_undecided.astype(bool)[rows] & ~is_lost,
        offset_s=offset_s(stream, timeline),
    )
