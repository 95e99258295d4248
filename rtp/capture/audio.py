"""Decodes a captured stream."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..codecs import FRAME_S, Codec, CodecError, Pcm
from ..packet import PacketError
from ..sdp import Format
from ..wrap import TIMESTAMP_BITS, wrap
from .files import CaptureError
from .formats import COMFORT_NOISE, EVENTS, KEEPALIVE, UNKNOWN, codec_of
from .media.noise import Decoded, noise_in
from .media.red import red_blocks
from .media.wrappings import payload_of
from .model.timeline import Timeline
from .reader import Capture
from .streams import Stream

_LONGEST_S = 6 * 3600


class NotSound(CaptureError):
    """A stream's codec is known, but its payloads are malformed or decode to noise."""


class DecodedStream(NamedTuple):
    tracks: list[tuple[Pcm, int]]
    """One for each codec, with its sample rate, all on the stream's own time."""
    warnings: list[str]
    garbled_share: float
    """That of the payloads which are malformed or decode to noise."""


class _Piece(NamedTuple):
    """A payload, and where its audio belongs."""

    start_s: float
    payload: bytes | None
    """None if the capture does not have it in a readable form."""
    row: int | None
    """Its place in the time line. None for a copy that stands in for a lost packet."""


def decode_stream(stream: Stream, capture: Capture) -> DecodedStream:
    """What was sent and arrived, however late. The capture must have kept the stream's packets.

    A lost packet is silence unless RED brought a copy of it, and a pause is the codec's comfort noise if it has any.
    """
    timeline, name = stream.timeline, f"Stream 0x{stream.ssrc:08X}"
    if not stream.identity.is_readable:
        raise CaptureError(f"{name} is encrypted, so it cannot be decoded. {stream.identity.notes[-1]}")
    if timeline is None or timeline.audio_s.max() > _LONGEST_S:
        raise CaptureError(
            f"{name} has no audio with a known clock rate, or lasts more than {_LONGEST_S // 3600} hours."
        )
    tracks, faults, garbled = [], [], 0
    formats = {**stream.identity.described, **stream.identity.formats}
    for number, pieces in sorted(_pieces_by_type(stream, timeline, capture).items()):
        payload_format = formats.get(number, Format(UNKNOWN, 0))
        if payload_format.name in (COMFORT_NOISE, EVENTS, KEEPALIVE):
            continue
        try:
            codec = codec_of(payload_format)
            track, own_faults, own_garbled = _track(number, payload_format, codec, pieces, timeline)
        except CodecError as error:
            cause = f"Name its codec with --codec {number}=NAME." if payload_format.name == UNKNOWN else error
            faults.append(f"Payload type {number} is not decoded. {cause}")
            continue
        faults += own_faults
        garbled += own_garbled
        if len(track):
            tracks.append((track, codec.sample_rate))
    if not tracks:
        refusal = NotSound if 2 * garbled > len(timeline.rows) else CaptureError
        raise refusal(f"{name}: {faults[0] if faults else 'It holds only comfort noise.'}")
    return DecodedStream(tracks, faults, min(garbled / len(timeline.rows), 1.0))


def _pieces_by_type(stream: Stream, timeline: Timeline, capture: Capture) -> dict[int, list[_Piece]]:
    pieces = defaultdict(list)
    red_types, heard = stream.identity.red_types, set(stream.rows["timestamp"].tolist())
    fields = timeline.rows[["type", "timestamp", "packet"]].tolist()
    for row, (start_s, (number, timestamp, index)) in enumerate(zip(timeline.audio_s.tolist(), fields, strict=True)):
        packet = capture.packets[index] if index >= 0 else None
        if not (packet and packet[1] & 0x7F in red_types and (blocks := red_blocks(packet))):
            pieces[number].append(_Piece(start_s, packet and payload_of(packet), row))
            continue
        pieces[number].append(_Piece(start_s, blocks[-1].payload, row))
        for kind, offset, payload in blocks[:-1]:
            copied = wrap(timestamp - offset, TIMESTAMP_BITS)
            copy_start_s = start_s - offset / stream.identity.formats[number].clock_rate
            if payload and copied not in heard and copy_start_s > -1e-6:
                heard.add(copied)
                pieces[kind].append(_Piece(copy_start_s, payload, None))
    return {
        number: sorted(own, key=lambda piece: piece.start_s) if red_types else own for number, own in pieces.items()
    }


def _track(
    number: int, payload_format: Format, codec: Codec, pieces: list[_Piece], timeline: Timeline
) -> tuple[Pcm, list[str], int]:
    """The audio of one payload type, warnings, and how many payloads are no sound. It is empty if too many are not."""
    track, decoded, errors = _decode(codec, pieces, float(timeline.audio_s.max()))
    faults = [f"{len(errors)} packets of payload type {number} are not decoded: {errors[0]}."] if errors else []
    refused = sum(each.is_refused for each in decoded)
    if not decoded or refused > len(decoded) / 2:
        return track[:0], faults, len(decoded)
    noise = noise_in(track, codec.sample_rate, decoded, payload_format, timeline)
    if noise is None:
        return track, faults, refused
    if not noise.spans:
        advice = f"If it is another codec, name that with --codec {number}={noise.likelier_codec or 'NAME'}."
        fault = f"Payload type {number} is not decoded: as {payload_format.name}, {noise.cause}. {advice}"
        return track[:0], [fault], len(decoded)
    for start, end in noise.spans:
        track[start:end] = 0
    first_s, length_s = noise.spans[0][0] / codec.sample_rate, np.diff(noise.spans).sum() / codec.sample_rate
    where = f"Payload type {number} is left silent for {length_s:.1f} s, first at {first_s:.1f} s"
    silenced = np.searchsorted(np.ravel(noise.spans), [each.start for each in decoded], "right") % 2
    return track, [*faults, f"{where}: as {payload_format.name}, {noise.cause}."], max(int(silenced.sum()), refused)


def _decode(codec: Codec, pieces: list[_Piece], last_s: float) -> tuple[Pcm, list[Decoded], list[str]]:
    """The track, what became of each payload, and why some gave no audio."""
    decoder = codec.decoder_for({round(start_s / FRAME_S): payload for start_s, payload, _ in pieces if payload})
    track = np.zeros(round((last_s + 1) * codec.sample_rate), np.int16)
    end, decoded, errors = 0, [], []
    for start_s, payload, row in pieces:
        start = max(round(start_s * codec.sample_rate), 0)
        while decoder.in_pause and end + codec.frame_samples <= start and (noise := decoder.fill()) is not None:
            track[end : end + len(noise)] = noise
            end += len(noise)
        if payload is None:
            errors.append("the packet is cut short in the capture, is damaged, or has a key that is not known")
        if not payload:
            continue
        try:
            block = decoder.decode(payload)[: len(track) - start]
        except PacketError as error:
            errors.append(str(error))
            decoded.append(Decoded(start, start, payload, row, is_refused=True))
            continue
        track[start : start + len(block)] = block
        end = max(end, start + len(block))
        decoded.append(Decoded(start, start + len(block), payload, row))
    return track[:end], decoded, errors
