"""A profile from one capture at the receiver."""

import warnings
from pathlib import Path

import numpy as np

from ....profiles import Profile
from ....profiles.importers.arrivals import profile_from_packets
from ....profiles.profile import FloatArray
from ....rtp.capture.reader import Capture
from ....rtp.capture.statistics import drift_of
from ....rtp.capture.streams import Stream, Timeline
from ..captures import choose_stream, label, open_capture, parse_ssrc
from .options import ImportOptions

_OUTAGE_PACKETS = 5


def open_for_import(path: Path, options: ImportOptions) -> tuple[Capture, list[Stream]]:
    capture, streams = open_capture(path, [options.codec] if options.codec else [])
    for warning in capture.warnings:
        warnings.warn(f"{path}: {warning}", stacklevel=2)
    return capture, streams


def from_one_capture(path: Path, name: str, options: ImportOptions) -> Profile:
    """Delays above the fastest packet's, less the skew between the sender's clock and the capture's."""
    stream = choose_stream(path, open_for_import(path, options)[1], parse_ssrc(options.ssrc), options.dst_port)
    timeline = stream.timeline
    assert timeline
    drift = drift_of(timeline)
    expected_s = timeline.media_s * (1 + drift.sure_slope)
    expected_s += (timeline.arrivals_s - expected_s).min()
    skew = f"{1e6 * drift.sure_slope:.1f} ppm of skew removed" if drift.sure_slope else "no skew removed"
    description = f"Captured stream {label(stream)}, relative to its fastest packet, {skew}"
    delays_ms, duplicates_ms = (
        1000 * (times_s - expected_s) for times_s in (timeline.arrivals_s, timeline.duplicate_arrivals_s)
    )
    return profile_from_packets(name, *_with_lost_packets(timeline, delays_ms, duplicates_ms), description)


def _with_lost_packets(
    timeline: Timeline, delays_ms: FloatArray, duplicates_ms: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """Adds a span of RTP time for each run of lost packets.

    Where a pause leaves their place open, they lie just before the next packet if that goes on with speech, and
    else just after the last one. Five or more are taken as an outage of the whole gap.
    """
    before = np.flatnonzero(timeline.missing_after)
    from_s, to_s = (timeline.media_s + timeline.durations_s)[before], timeline.media_s[before + 1]
    gaps_s, missing = np.maximum(to_s - from_s, 0), timeline.missing_after[before]
    lengths_s = np.where(missing >= _OUTAGE_PACKETS, gaps_s, np.minimum(missing * timeline.durations_s[before], gaps_s))
    goes_on = ~timeline.rows["marker"][before + 1] & ~timeline.is_silence[before + 1]
    added = (np.where(goes_on, to_s - lengths_s, from_s), lengths_s, *np.full((2, len(before)), np.nan))
    columns = (timeline.media_s, timeline.durations_s, delays_ms, duplicates_ms)
    starts_s, durations_s, delays_ms, duplicates_ms = (
        np.insert(old, before + 1, new) for old, new in zip(columns, added, strict=True)
    )
    return starts_s, durations_s, delays_ms, duplicates_ms
