"""A captured stream's own packets, in the form that a device takes.

Arrival times, timestamps, payloads and duplicates stay as they are. A device knows only the payload types of a call
with no signalling, and reads no header extension, so each header is written anew.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ....netem.pacer import Arrivals
from ....rtp.capture.drift import Floats
from ....rtp.capture.files import CaptureError
from ....rtp.capture.formats import COMFORT_NOISE, EVENTS, KEEPALIVE, UNKNOWN, Identity, codec_of
from ....rtp.capture.model.timeline import Timeline
from ....rtp.capture.sent import Flags, SentPackets, offset_s
from ....rtp.capture.streams import Stream
from ....rtp.client import Terms
from ....rtp.codecs import Codec, CodecError
from ....rtp.packet import PacketError, RtpPacket
from ....rtp.redundancy import RedBlock, pack, unpack
from ....rtp.sdp import Format
from ....rtp.wrap import SEQUENCE_BITS, TIMESTAMP_BITS, wrap, wrapped_steps
from ...errors import CodecRefused, DeviceError, InputError
from ...inputs.capture_audio import StreamAudio

_MOST_SPELLS = 50
_DIGITAL_SILENCE = 1e-5
# A buffer may work through a leap of the timestamps frame by frame, and a leap can be one of days.
_LONGEST_LEAP_S = 120.0
# What is played takes four bytes for each sample, a few times over.
_MOST_SAMPLES, _LONGEST_S = 180_000_000, 2 * 3600.0


@dataclass(frozen=True)
class CodecSpell:
    """The packets from one change of codec to the next. Times count from the stream's first packet."""

    codec: Codec
    arrivals: Arrivals
    rows: list[int]
    """Each packet's place in the `Timeline`, in the order of sending. The next two follow this order."""
    timestamps: list[int]
    firsts_s: list[float]
    """When the first of its duplicates came."""


@dataclass(frozen=True)
class DeviceFeed:
    spells: list[CodecSpell]
    is_given: Flags
    """For each packet of the `Timeline`."""
    copies_s: dict[int, float]
    """When the first RED copy of a packet came, on the `Timeline`, by the packet's start in whole milliseconds."""
    lead_s: float
    """The most by which the timestamps run ahead of the true time. A buffer may hold packets so much longer."""
    notes: list[str]
    unreadable: int
    """How many packets that may hold speech are held back."""

    def with_copies_s(self, sent: SentPackets) -> Floats:
        """For each packet, the delay of it or of its RED copy, whichever came first. Infinite if neither did."""
        delays_s = np.nan_to_num(sent.delays_s, nan=np.inf)
        if not self.copies_s:
            return delays_s
        copies_s = [self.copies_s.get(round(1000 * start_s), np.inf) for start_s in sent.starts_s.tolist()]
        return np.minimum(delays_s, copies_s - sent.starts_s)


class _Speech(NamedTuple):
    """A packet with speech. Its blocks are RED's copies, if it has any, and last its own payload."""

    row: int
    packet: RtpPacket
    blocks: list[RedBlock]

    @property
    def payload_type(self) -> int:
        return self.blocks[-1].payload_type


def feed_of(
    stream: Stream, packets: Sequence[bytes], decoded: StreamAudio, negotiate: Callable[[Codec], Codec]
) -> DeviceFeed:
    """`packets` are the capture's. Raises `CaptureError`, with the reason, if the device can be given none."""
    timeline = stream.timeline
    assert timeline
    formats = {**stream.identity.described, **stream.identity.formats}
    notes: list[str] = []
    speech, side_packets = _speech_in(timeline, packets, stream.identity, notes)
    speech, codecs = _playable(speech, timeline, formats, negotiate, notes)
    if decoded.warnings:
        speech = _without_noise(speech, timeline, decoded, notes)
    longest_s = min(_MOST_SAMPLES / max(codec.sample_rate for codec in codecs.values()), _LONGEST_S)
    if max(timeline.arrivals_s.max(), timeline.media_s.max()) > longest_s:
        raise CaptureError(f"the stream lasts more than {longest_s / 60:.0f} minutes. Cut the capture, as editcap does")
    if side_packets or len(timeline.rows) < len(stream.rows):
        notes.append("Telephone events, comfort noise (RFC 3389) and empty packets are not given to the device.")
    groups = [list(group) for _, group in groupby(speech, lambda each: each.payload_type)]
    if len(groups) > _MOST_SPELLS:
        raise CaptureError(f"the codec changes {len(groups) - 1:,} times, and the device would start anew at each")
    if len(groups) > 1:
        notes.append("The device starts anew at each change of codec.")

    shift_s = offset_s(stream, timeline)
    spells = []
    lead_s = 0.0
    copies_s: dict[int, float] = {}
    for group in groups:
        codec = codecs[group[0].payload_type]
        timestamps, own_lead_s = _timestamps(group, timeline, codec, notes)
        rows = [each.row for each in group]
        arrivals = _arrivals(group, timestamps, timeline, shift_s, codec)
        spells.append(CodecSpell(codec, arrivals, rows, timestamps, (timeline.arrivals_s[rows] + shift_s).tolist()))
        lead_s = max(lead_s, own_lead_s)
        for each in group:
            for copy in each.blocks[:-1]:
                start_ms = round(1000 * (timeline.media_s[each.row] - copy.offset / codec.clock_rate))
                copies_s[start_ms] = min(copies_s.get(start_ms, np.inf), timeline.arrivals_s[each.row])
    is_given = np.zeros(len(timeline.rows), bool)
    is_given[[each.row for each in speech]] = True
    unreadable = len(timeline.rows) - side_packets - len(speech)
    return DeviceFeed(spells, is_given, copies_s, lead_s, list(dict.fromkeys(notes)), unreadable)


def _speech_in(
    timeline: Timeline, packets: Sequence[bytes], identity: Identity, notes: list[str]
) -> tuple[list[_Speech], int]:
    """The packets that hold a codec's payload, and how many are known to hold none."""
    indices = timeline.rows["packet"]
    formats = {**identity.described, **identity.formats}
    side_types = {number for number, known in formats.items() if known.name in (COMFORT_NOISE, EVENTS, KEEPALIVE)}
    red_types = set(identity.red_types)
    speech, malformed = [], 0
    for row, index in enumerate(indices.tolist()):
        try:
            packet = RtpPacket.parse(packets[index] if index >= 0 else b"")
            is_red = packet.payload_type in red_types and packet.payload
            *copies, own = unpack(packet.payload) if is_red else [RedBlock(packet.payload_type, 0, packet.payload)]
        except PacketError:
            malformed += 1
            continue
        if own.payload and own.payload_type not in side_types:
            speech.append(_Speech(row, packet, [*(c for c in copies if c.payload_type == own.payload_type), own]))
    if malformed:
        notes.append(f"{malformed:,} packets that are cut short, damaged or fit no key are not given to the device.")
    return speech, len(indices) - len(speech) - malformed


def _playable(
    speech: list[_Speech],
    timeline: Timeline,
    formats: dict[int, Format],
    negotiate: Callable[[Codec], Codec],
    notes: list[str],
) -> tuple[list[_Speech], dict[int, Codec]]:
    """The packets that the device can take, and their codecs by payload type."""
    codecs, kept, refusals = {}, [], []
    for number, _ in Counter(each.payload_type for each in speech).most_common():
        own = [each for each in speech if each.payload_type == number]
        try:
            codec = _codec_for(own, timeline, formats.get(number, Format(UNKNOWN, 0)))
            good = [each for each in own if _is_well_formed(codec, each)]
            if 2 * len(good) < len(own):
                raise CodecError(f"most payloads of type {number} are not {codec.name}")
            codecs[number] = negotiate(codec)
        except (CodecError, InputError) as error:
            if isinstance(error, DeviceError) and not isinstance(error, CodecRefused):
                raise
            refusals.append(str(error).removesuffix("."))
            notes.append(f"{len(own):,} packets of payload type {number} are not given to the device: {refusals[-1]}.")
            continue
        if len(good) < len(own):
            notes.append(f"{len(own) - len(good):,} malformed payloads of type {number} are not given to the device.")
        kept += good
    if 2 * len(kept) <= len(speech):
        raise CaptureError(refusals[0] if refusals else "the stream holds no speech")
    return sorted(kept, key=lambda each: each.row), codecs


def _without_noise(speech: list[_Speech], timeline: Timeline, decoded: StreamAudio, notes: list[str]) -> list[_Speech]:
    """Leaves out the packets that are silent in `decoded` though they hold no silence: they would play as noise."""

    def is_noise(each: _Speech) -> bool:
        start, length = (
            round(times_s[each.row] * decoded.sample_rate) for times_s in (timeline.audio_s, timeline.durations_s)
        )
        payload = each.blocks[-1].payload
        is_varied = len(set(payload)) > min(len(payload), 256) / 4 and not timeline.is_silence[each.row]
        return is_varied and np.abs(decoded.samples[max(start, 0) : start + length]).max(initial=0) < _DIGITAL_SILENCE

    kept = [each for each in speech if not is_noise(each)]
    if not kept:
        raise CaptureError(decoded.warnings[0].removesuffix("."))
    if len(kept) < len(speech):
        notes.append(f"{len(speech) - len(kept):,} packets that do not decode to sound are not given to the device.")
    return kept


def _codec_for(speech: list[_Speech], timeline: Timeline, payload_format: Format) -> Codec:
    """With the packet time and the redundancy that the packets have."""
    if payload_format.name == UNKNOWN:
        raise CodecError(f"its codec is unknown. Name it with --codec {speech[0].payload_type}=NAME")
    codec = codec_of(payload_format)
    rows = np.array([each.row for each in speech])
    rows = rows if timeline.is_silence[rows].all() else rows[~timeline.is_silence[rows].astype(bool)]
    durations_s = timeline.durations_s
    if not timeline.keeps_time:  # the durations then tell the sender's pace, and not the audio in a packet
        durations_s = np.diff(timeline.audio_s, append=timeline.audio_s[-1])
    packet_ms = Counter(np.round(1000 * durations_s[rows], 1).tolist()).most_common(1)[0][0]
    if packet_ms % 10 or not packet_ms:
        raise CodecError(f"its packets hold {packet_ms:g} ms, and a device takes only multiples of 10 ms")
    if not codec.bitrate:  # one that is only decoded has none, and tells a payload's length by it
        codec = replace(codec, bitrate=round(8000 * int(timeline.rows["size"][rows].max()) / packet_ms) or 1)
    return replace(codec, packet_ms=int(packet_ms), redundancy=max(len(each.blocks) for each in speech) - 1)


def _is_well_formed(codec: Codec, speech: _Speech) -> bool:
    try:
        return all(codec.inspect(block.payload).duration_s > 0 for block in speech.blocks if block.payload)
    except PacketError:
        return False


def _timestamps(speech: list[_Speech], timeline: Timeline, codec: Codec, notes: list[str]) -> tuple[list[int], float]:
    """The sender's own, and how far they run ahead of the true time."""
    own = timeline.rows["timestamp"][[each.row for each in speech]]
    true_s: Floats = timeline.media_s[[each.row for each in speech]]
    leaps_s = wrapped_steps(own, TIMESTAMP_BITS) / codec.clock_rate - np.diff(true_s)
    kept_s = leaps_s.clip(-_LONGEST_LEAP_S, _LONGEST_LEAP_S)
    if np.any(kept_s != leaps_s):
        notes.append(
            f"A leap of the timestamps by more than {_LONGEST_LEAP_S:.0f} s is given to the device as so much."
        )
    cuts = np.cumsum(np.append(0, np.rint((leaps_s - kept_s) * codec.clock_rate).astype(int)))
    ahead_s = np.cumsum(np.append(0, kept_s))
    lead_s = float(np.max(ahead_s - np.minimum.accumulate(ahead_s)))
    return ((own.astype(int) - cuts) % (1 << TIMESTAMP_BITS)).tolist(), lead_s


def _arrivals(
    speech: list[_Speech], timestamps: list[int], timeline: Timeline, shift_s: float, codec: Codec
) -> Arrivals:
    red = Terms.usual(codec).redundancy
    arrivals = []
    for place, (each, timestamp) in enumerate(zip(speech, timestamps, strict=True)):
        # The numbers of the packets that are held back are closed up, or those would seem lost.
        held_back = int(timeline.numbers[each.row] - timeline.numbers[speech[0].row]) - place
        payload_type, payload = codec.payload_type, each.blocks[-1].payload
        if red:
            payload_type = red.receive_type
            payload = pack([block._replace(payload_type=codec.payload_type) for block in each.blocks])
        sequence = wrap(each.packet.sequence - held_back, SEQUENCE_BITS)
        data = RtpPacket(payload_type, sequence, timestamp, each.packet.ssrc, payload, each.packet.marker).to_bytes()
        for time_s in (timeline.arrivals_s[each.row], timeline.duplicate_arrivals_s[each.row]):
            if not np.isnan(time_s):
                arrivals.append((float(time_s) + shift_s, data))
    return sorted(arrivals, key=lambda arrival: arrival[0])
