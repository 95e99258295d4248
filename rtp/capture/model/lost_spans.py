"""Places a stream's lost packets on its time line."""

import numpy as np

from ..drift import Floats
from .timeline import Timeline


def with_lost_spans(
    timeline: Timeline, delays_ms: Floats, duplicates_ms: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """The packets' starts, durations and both delays, with a span of RTP time added for each run of lost packets.

    Such a span has NaN for its delays. Where a pause leaves the place of the lost packets open, they lie just before
    the next packet if that goes on with speech, and else just after the last one.
    """
    before = np.flatnonzero(timeline.missing_after)
    after = before + 1
    from_s = (timeline.media_s + timeline.durations_s)[before]
    to_s = timeline.media_s[after]
    lengths_s = timeline.lost_s[before]
    goes_on = ~timeline.rows["marker"][after] & ~timeline.is_silence[after]
    return (
        np.insert(timeline.media_s, after, np.where(goes_on, to_s - lengths_s, from_s)),
        np.insert(timeline.durations_s, after, lengths_s),
        np.insert(delays_ms, after, np.nan),
        np.insert(duplicates_ms, after, np.nan),
    )
