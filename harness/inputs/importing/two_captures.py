"""A profile and one-way delays from captures at the sender and at the receiver (TS 26.132 Annex C)."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ....profiles import Profile
from ....profiles.importers.arrivals import profile_from_packets
from ....profiles.profile import FloatArray
from ....rtp.capture.files import CaptureError
from ....rtp.capture.one_way import ClockLink, OneWayDelay, Passage, find_passages, known_link
from ....rtp.capture.reader import Capture
from ..captures import choose_stream, label, parse_ssrc
from .one_capture import open_for_import
from .options import ImportOptions


@dataclass(frozen=True)
class ClocksAndDelays:
    """What two captures show besides the profile.

    `clock_offset_ms` is how far the receiver's clock is ahead. With no way to know it, there are no delays.
    """

    clock_source: str | None
    clock_offset_ms: float | None
    clock_skew_ppm: float
    ping_round_trip_ms: float | None
    one_way_delays: list[OneWayDelay]


def from_two_captures(
    sent_path: Path, path: Path, name: str, options: ImportOptions
) -> tuple[Profile, ClocksAndDelays]:
    """The profile of one stream from the sender's capture to the receiver's, and the delays of all that both hold."""
    sender, sent_streams = open_for_import(sent_path, options.codec)
    receiver, streams = open_for_import(path, options.codec)
    known = known_link(sender, receiver, options.clock_offset_ms)
    passages = find_passages(sent_streams, streams, known)
    if not passages:
        raise CaptureError(f"{sent_path} and {path} have no RTP packet in common.")
    forward = [passage for passage in passages if passage.is_forward(known)]
    if not forward:
        raise CaptureError(f"The packets seem to go from {path} to {sent_path}. Are the two swapped?")
    stream = choose_stream(sent_path, [each.stream for each in forward], parse_ssrc(options.ssrc), options.dst_port)
    passage = next(each for each in forward if each.stream is stream)

    link = passage.with_drift(known or ClockLink(0.0, sender.first_ns))
    tethering_s = options.tethering_rtt_ms / 2000
    shifts_s = link.offsets_s(passage.timeline.rows["time_ns"]) + tethering_s
    least_s = float(np.nanmin(passage.differences_s - shifts_s))
    if not known or least_s < 0:
        shifts_s += least_s
        cause = "the clock offset makes some negative" if known else "there is no common ping, and no clock_offset_ms"
        warnings.warn(f"The profile's delays are relative to the fastest packet: {cause}.", stacklevel=2)
    clock_source = "ping" if options.clock_offset_ms is None else "given"
    return _profile(name, passage, shifts_s, receiver), ClocksAndDelays(
        clock_source if known else None,
        round(1000 * link.offset_s, 3) if known else None,
        round(1e6 * (link.slope or 0), 2),
        link.ping_round_trip_s and round(1000 * link.ping_round_trip_s, 3),
        [each.one_way_delay(link, tethering_s) for each in passages] if known else [],
    )


def _profile(name: str, passage: Passage, shifts_s: FloatArray, receiver: Capture) -> Profile:
    """The stream's profile. `shifts_s` is the part of each packet's time difference that is not delay."""
    span = passage.watched_span(shifts_s, receiver)
    return profile_from_packets(
        name,
        passage.timeline.media_s[span],
        passage.timeline.durations_s[span],
        1000 * (passage.differences_s - shifts_s)[span],
        1000 * (passage.duplicates_s - shifts_s)[span],
        f"Stream {label(passage.stream)} between two captures (TS 26.132 Annex C)",
    )
