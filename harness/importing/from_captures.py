"""A profile from a capture at the receiver, alone or with one at the sender."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...profiles import Profile
from ...profiles.importers.arrivals import profile_from_packets
from ...profiles.profile import FloatArray
from ...rtp.capture.drift import find_drift
from ...rtp.capture.files import CaptureError
from ...rtp.capture.one_way import ClockLink, link_by_ping, pair_streams, time_differences_s
from ...rtp.capture.reader import Capture
from ...rtp.capture.statistics import drift_of
from ...rtp.capture.streams import Stream, Timeline
from ..captures import choose_stream, label, open_capture, parse_ssrc
from .options import ImportOptions

_OUTAGE_PACKETS = 5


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


def _open(path: Path, options: ImportOptions) -> tuple[Capture, list[Stream]]:
    capture, streams = open_capture(path, [options.codec] if options.codec else [])
    for warning in capture.warnings:
        warnings.warn(f"{path}: {warning}", stacklevel=2)
    return capture, streams


def from_one_capture(path: Path, name: str, options: ImportOptions) -> Profile:
    """Delays above the fastest packet's, less the skew between the sender's clock and the capture's."""
    stream = choose_stream(path, _open(path, options)[1], parse_ssrc(options.ssrc), options.dst_port)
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


def from_two_captures(sent_path: Path, path: Path, name: str, options: ImportOptions) -> tuple[Profile, AnnexC]:
    (sender, sent_streams), (receiver, streams) = _open(sent_path, options), _open(path, options)
    pairs = [
        (here, here.timeline, *time_differences_s(here.timeline, there.timeline))
        for here, there in pair_streams(sent_streams, streams)
        if here.timeline and there.timeline
    ]
    pairs = [pair for pair in pairs if not np.isnan(pair[2]).all()]
    if not pairs:
        raise CaptureError(f"{sent_path} and {path} have no RTP packet in common.")
    known, clock_source = link_by_ping(sender, receiver), "ping"
    if options.clock_offset_ms is not None:
        known, clock_source = ClockLink(options.clock_offset_ms / 1000, sender.first_ns), "given"
    is_linked, link = known is not None, known or ClockLink(0.0, sender.first_ns)

    def is_forward(timeline: Timeline, differences_s: FloatArray) -> bool:
        return not is_linked or bool(np.nanmedian(differences_s - link.offsets_s(timeline.rows["time_ns"])) >= 0)

    forward = [pair for pair in pairs if is_forward(*pair[1:3])]
    if not forward:
        raise CaptureError(
            f"With this clock offset, packets reach {path} before they leave {sent_path}. Are the two swapped?"
        )
    stream = choose_stream(sent_path, [pair[0] for pair in forward], parse_ssrc(options.ssrc), options.dst_port)
    _, timeline, differences_s, duplicates_s = next(pair for pair in forward if pair[0] is stream)
    arrived = np.flatnonzero(~np.isnan(differences_s))
    if link.slope is None:
        link = replace(
            link,
            slope=find_drift(np.maximum.accumulate(timeline.arrivals_s[arrived]), differences_s[arrived]).sure_slope,
        )

    tethering_s = options.tethering_rtt_ms / 2000
    one_way = []
    for other, line, found_s, _ in pairs if is_linked else []:
        sign = 1 if is_forward(line, found_s) else -1
        found_ms = 1000 * (sign * (found_s - link.offsets_s(line.rows["time_ns"])) - tethering_s)[~np.isnan(found_s)]
        figures = (round(float(figure(found_ms)), 3) for figure in (np.min, np.mean, np.median, np.max))
        one_way.append(OneWayDelay(other.ssrc, "send" if sign > 0 else "receive", len(found_ms), *figures))

    shifts_s = link.offsets_s(timeline.rows["time_ns"]) + tethering_s
    least_s = float(np.nanmin(differences_s - shifts_s))
    if not is_linked or least_s < 0:
        shifts_s += least_s
        cause = (
            "the clock offset makes some negative"
            if is_linked
            else "the captures share no ping, and no clock_offset_ms is given"
        )
        warnings.warn(f"The profile's delays are relative to the fastest packet: {cause}.", stacklevel=2)
    # What was sent before the receiver's capture began, or after it ended, is not known to be lost.
    due_ns = timeline.rows["time_ns"] + 1e9 * (shifts_s + np.nanmedian(differences_s - shifts_s))
    watched = np.concatenate([arrived, np.flatnonzero((due_ns >= receiver.first_ns) & (due_ns <= receiver.last_ns))])
    span = slice(watched.min(), watched.max() + 1)
    columns = (
        timeline.media_s,
        timeline.durations_s,
        1000 * (differences_s - shifts_s),
        1000 * (duplicates_s - shifts_s),
    )
    starts_s, durations_s, delays_ms, duplicates_ms = (column[span] for column in columns)
    description = f"Stream {label(stream)} between two captures (TS 26.132 Annex C)"
    return profile_from_packets(name, starts_s, durations_s, delays_ms, duplicates_ms, description), AnnexC(
        clock_source if is_linked else None,
        round(1000 * link.offset_s, 3) if is_linked else None,
        round(1e6 * (link.slope or 0), 2),
        link.ping_round_trip_s and round(1000 * link.ping_round_trip_s, 3),
        one_way,
    )
