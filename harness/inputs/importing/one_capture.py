"""A profile from one capture at the receiver."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from ....profiles import Profile
from ....profiles.importers.arrivals import profile_from_packets
from ....rtp.capture.model.discontinuities import Break, Cause, Discontinuity, notes_on
from ....rtp.capture.model.lost_spans import with_lost_spans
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
    capture, streams = open_for_import(path, options.codec)
    stream = choose_stream(path, streams, parse_ssrc(options.ssrc), options.dst_port, capture)
    timeline = stream.timeline
    assert timeline
    drift = drift_of(timeline)
    expected_s = timeline.media_s * (1 + drift.sure_slope)
    expected_s += (timeline.arrivals_s - expected_s).min()
    skew = f"{1e6 * drift.sure_slope:.1f} ppm of skew removed" if drift.sure_slope else "no skew removed"
    description = f"Captured stream {label(stream)}, relative to its fastest packet, {skew}"
    for remark in _what_is_not_the_networks(stream.discontinuities):
        warnings.warn(f"{path}: {remark}", stacklevel=2)
        description += f". {remark.removesuffix('.')}"
    delays_ms = 1000 * (timeline.arrivals_s - expected_s)
    duplicates_ms = 1000 * (timeline.duplicate_arrivals_s - expected_s)
    return profile_from_packets(name, *with_lost_spans(timeline, delays_ms, duplicates_ms), description)


def _what_is_not_the_networks(found: Sequence[Discontinuity]) -> list[str]:
    """Sentences on what the profile leaves out as the sender's, and on what it holds without proof."""
    senders = [each for each in found if each.cause == Cause.SENDER]
    doubtful = [each for each in found if each.cause == Cause.UNKNOWN and each.kind != Break.ADDRESS_CHANGE]
    remarks = []
    if notes := notes_on(senders):
        remarks.append(f"The profile leaves out what the sender did, since that is no network's. {' '.join(notes)}")
    if notes := notes_on(doubtful):
        remarks.append(
            f"The profile holds what may not be the network's. {' '.join(notes)} Cut it out with start_s or "
            "length_s, or settle it with the sender's capture."
        )
    return remarks
