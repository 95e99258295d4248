"""Decodes a captured stream."""

import contextlib
from collections.abc import Sequence

import numpy as np

from ..codecs import FRAME_S, CodecError, Pcm
from ..packet import PacketError, RtpPacket
from ..redundancy import unpack
from ..sdp import Format
from .files import CaptureError, Integers
from .formats import COMFORT_NOISE, EVENTS, REDUNDANCY, UNKNOWN, Identity, codec_of
from .reader import Capture, Table
from .streams import Stream

_LONGEST_S = 6 * 3600


def decode_stream(stream: Stream, capture: Capture) -> tuple[list[tuple[Pcm, int]], list[str]]:
    """One track for each codec, with its sample rate, all on the stream's RTP time; and warnings.

    This is what was sent and arrived, however late. A lost packet is silence, and a pause is the codec's comfort
    noise if it has any.
    """
    timeline, name = stream.timeline, f"Stream 0x{stream.ssrc:08X}"
    if not stream.identity.is_readable:
        raise CaptureError(f"{name} is encrypted, so it cannot be decoded.")
    if timeline is None or timeline.media_s.max() > _LONGEST_S:
        raise CaptureError(
            f"{name} has no audio with a known clock rate, or lasts more than {_LONGEST_S // 3600} hours."
        )
    tracks, faults = [], []
    payloads = [RtpPacket.parse(data).payload for data in capture.packets]
    types, payloads = _without_redundancy(timeline.rows, payloads, stream.identity)
    formats = {**stream.identity.described, **stream.identity.formats}
    for number in np.unique(types).tolist():
        rows = np.flatnonzero(types == number)
        payload_format = formats.get(number, Format(UNKNOWN, 0))
        if payload_format.name in (COMFORT_NOISE, EVENTS):
            continue
        try:
            codec = codec_of(payload_format)
            frames, indices = np.rint(timeline.media_s[rows] / FRAME_S).astype(int), timeline.rows["packet"][rows]
            decoder = codec.decoder_for({int(f): payloads[i] for f, i in zip(frames, indices, strict=True) if i >= 0})
        except CodecError as error:
            cause = f"Name its codec with --codec {number}=NAME." if payload_format.name == UNKNOWN else error
            faults.append(f"Payload type {number} is not decoded. {cause}")
            continue
        track = np.zeros(round((timeline.media_s.max() + 1) * codec.sample_rate), np.int16)
        end, errors = 0, []
        for row in rows.tolist():
            start, index = max(round(timeline.media_s[row] * codec.sample_rate), 0), timeline.rows["packet"][row]
            while decoder.in_pause and end + codec.frame_samples <= start and (noise := decoder.fill()) is not None:
                track[end : end + len(noise)] = noise
                end += len(noise)
            try:
                if index < 0:
                    raise PacketError("the capture holds only the start of the packet")
                block = decoder.decode(payloads[index])[: len(track) - start]
            except PacketError as error:
                errors.append(str(error))
                continue
            track[start : start + len(block)] = block
            end = start + len(block)
        if errors:
            faults.append(f"{len(errors)} packets of payload type {number} are not decoded: {errors[0]}.")
        if len(errors) <= len(rows) / 2:
            tracks.append((track[:end], codec.sample_rate))
    if not tracks:
        raise CaptureError(f"{name}: {faults[0] if faults else 'It holds only comfort noise.'}")
    return tracks, faults


def _without_redundancy(rows: Table, payloads: Sequence[bytes], identity: Identity) -> tuple[Integers, list[bytes]]:
    """Each packet's payload type, and the payloads, with a RED packet's own block in its place (RFC 2198)."""
    types, plain = rows["type"].copy(), list(payloads)
    red_types = [number for number, payload_format in identity.formats.items() if payload_format.name == REDUNDANCY]
    for row in np.flatnonzero(np.isin(types, red_types) & (rows["packet"] >= 0)).tolist():
        index = rows["packet"][row]
        with contextlib.suppress(PacketError):
            types[row], _, plain[index] = unpack(payloads[index])[-1]
    return types, plain
