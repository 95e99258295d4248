"""A profile and one-way delays from captures at the sender and at the receiver (TS 26.132 Annex C)."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ....profiles import Profile
from ....profiles.importers.arrivals import profile_from_packets
from ....profiles.profile import FloatArray
from ....rtp.capture.drift import find_drift
from ....rtp.capture.files import CaptureError
from ....rtp.capture.one_way import ClockLink, Passage, find_passages, link_by_ping
from ....rtp.capture.reader import Capture
from ..captures import choose_stream, label, parse_ssrc
from .one_capture import open_for_import
from .options import ImportOptions


@dataclass(frozen=True)
class OneWayDelay:
    """Direction "send" is from the sender's capture to the receiver's, and "receive" the way back."""

    ssrc: int
    direction: str
    packets: int
    min_ms: float
    mean_ms: float
    median_ms: float
    max_ms: float


@dataclass(frozen=True)
class AnnexC:
    """`clock_offset_ms` is how far the receiver's clock is ahead. With no way to know it, there are no delays."""

    clock_source: str | None
    clock_offset_ms: float | None
    clock_skew_ppm: float
    ping_round_trip_ms: float | None
    one_way_delays: list[OneWayDelay]


def from_two_captures(sent_path: Path, path: Path, name: str, options: ImportOptions) -> tuple[Profile, AnnexC]:
    (sender, sent_streams), (receiver, streams) = open_for_import(sent_path, options), open_for_import(path, options)
    passages = find_passages(sent_streams, streams)
    if not passages:
        raise CaptureError(f"{sent_path} and {path} have no RTP packet in common.")
    known, clock_source = link_by_ping(sender, receiver), "ping"
    if options.clock_offset_ms is not None:
        known, clock_source = ClockLink(options.clock_offset_ms / 1000, sender.first_ns), "given"
    forward = [passage for passage in passages if passage.is_forward(known)]
    if not forward:
        raise CaptureError(f"The packets seem to go from {path} to {sent_path}. Are the two swapped?")
    stream = choose_stream(sent_path, [each.stream for each in forward], parse_ssrc(options.ssrc), options.dst_port)
    passage = next(each for each in forward if each.stream is stream)

    link, tethering_s = with_drift(known or ClockLink(0.0, sender.first_ns), passage), options.tethering_rtt_ms / 2000
    shifts_s = link.offsets_s(passage.timeline.rows["time_ns"]) + tethering_s
    least_s = float(np.nanmin(passage.differences_s - shifts_s))
    if not known or least_s < 0:
        shifts_s += least_s
        cause = "the clock offset makes some negative" if known else "there is no common ping, and no clock_offset_ms"
        warnings.warn(f"The profile's delays are relative to the fastest packet: {cause}.", stacklevel=2)
    return _profile(name, passage, shifts_s, receiver), AnnexC(
        clock_source if known else None,
        round(1000 * link.offset_s, 3) if known else None,
        round(1e6 * (link.slope or 0), 2),
        link.ping_round_trip_s and round(1000 * link.ping_round_trip_s, 3),
        [_one_way_delay(each, link, tethering_s) for each in passages] if known else [],
    )


def with_drift(link: ClockLink, passage: Passage) -> ClockLink:
    """If pings have not given the skew between the clocks, the packets do."""
    if link.slope is not None:
        return link
    times_s = np.maximum.accumulate(passage.timeline.arrivals_s[passage.arrived])
    return replace(link, slope=find_drift(times_s, passage.differences_s[passage.arrived]).sure_slope)


def watched_span(passage: Passage, shifts_s: FloatArray, receiver: Capture) -> slice:
    """What was sent before the receiver's capture began, or after it ended, is not known to be lost."""
    due_ns = passage.timeline.rows["time_ns"] + 1e9 * (shifts_s + np.nanmedian(passage.differences_s - shifts_s))
    watched = np.flatnonzero(passage.arrived | ((due_ns >= receiver.first_ns) & (due_ns <= receiver.last_ns)))
    return slice(watched[0], watched[-1] + 1)


def _one_way_delay(passage: Passage, link: ClockLink, tethering_s: float) -> OneWayDelay:
    is_forward = passage.is_forward(link)
    delays_ms = 1000 * ((1 if is_forward else -1) * passage.on_one_clock_s(link) - tethering_s)
    figures = (round(float(figure(delays_ms)), 3) for figure in (np.min, np.mean, np.median, np.max))
    return OneWayDelay(passage.stream.ssrc, "send" if is_forward else "receive", len(delays_ms), *figures)


def _profile(name: str, passage: Passage, shifts_s: FloatArray, receiver: Capture) -> Profile:
    """`shifts_s` is the part of each packet's time difference that is not delay."""
    timeline, delays_s = passage.timeline, passage.differences_s - shifts_s
    span = watched_span(passage, shifts_s, receiver)
    return profile_from_packets(
        name,
        timeline.media_s[span],
        timeline.durations_s[span],
        1000 * delays_s[span],
        1000 * (passage.duplicates_s - shifts_s)[span],
        f"Stream {label(passage.stream)} between two captures (TS 26.132 Annex C)",
    )
