"""A profile from one capture at the receiver."""

import warnings
from pathlib import Path

from ....profiles import Profile
from ....profiles.importers.arrivals import profile_from_packets
from ....rtp.capture.lost_spans import with_lost_spans
from ....rtp.capture.reader import Capture
from ....rtp.capture.statistics import drift_of
from ....rtp.capture.streams import Stream
from ..captures import choose_stream, label, open_capture, parse_ssrc
from .options import ImportOptions


def open_for_import(path: Path, codec: str | None = None) -> tuple[Capture, list[Stream]]:
    """Opens a capture, and passes on what is odd about it as warnings."""
    capture, streams = open_capture(path, [codec] if codec else [])
    for warning in capture.warnings:
        warnings.warn(f"{path}: {warning}", stacklevel=2)
    return capture, streams


def from_one_capture(path: Path, name: str, options: ImportOptions) -> Profile:
    """Delays above the fastest packet's, less the skew between the sender's clock and the capture's."""
    _, streams = open_for_import(path, options.codec)
    stream = choose_stream(path, streams, parse_ssrc(options.ssrc), options.dst_port)
    timeline = stream.timeline
    assert timeline
    drift = drift_of(timeline)
    expected_s = timeline.media_s * (1 + drift.sure_slope)
    expected_s += (timeline.arrivals_s - expected_s).min()
    skew = f"{1e6 * drift.sure_slope:.1f} ppm of skew removed" if drift.sure_slope else "no skew removed"
    description = f"Captured stream {label(stream)}, relative to its fastest packet, {skew}"
    delays_ms = 1000 * (timeline.arrivals_s - expected_s)
    duplicates_ms = 1000 * (timeline.duplicate_arrivals_s - expected_s)
    return profile_from_packets(name, *with_lost_spans(timeline, delays_ms, duplicates_ms), description)
