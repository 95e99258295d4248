"""What a captured stream's payload types stand for: by the user's word, by SDP, by RFC 3551, or by their looks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..codecs import Codec, get_codec
from ..codecs.opus import Opus
from ..codecs.registry import class_for_encoding, class_named
from ..packet import PacketError
from ..sdp import CLOCK_RATES, STATIC_FORMATS, Format, Media, nearest_clock_rate
from ..wrap import SEQUENCE_BITS, TIMESTAMP_BITS, wrapped_steps
from .files import Integers
from .reader import Endpoint, Table

EVENTS, COMFORT_NOISE, UNKNOWN = "TELEPHONE-EVENT", "CN", "unknown"
REDUNDANCY = "RED"
KEEPALIVE = "keep-alive"
"""Packets that only hold a path open (RFC 6263). They have no clock rate, and are neither a codec nor an event."""

_SRTP_TAG_SIZES = (4, 10, 16)
_EVS_OR_AMR_WB_SIZES = (33, 61)
_LARGEST_SID = Codec.largest_silence_bytes


@dataclass(frozen=True)
class Identity:
    formats: Mapping[int, Format]
    """For every payload type in the stream. A clock rate of 0 is unknown."""
    is_encrypted: bool
    """On the wire, whether or not we have its key."""
    notes: list[str]
    described: Mapping[int, Format] = field(default_factory=dict)
    """For every payload type that is known without a packet of it, as those inside RED must be."""
    is_decrypted: bool = False

    @property
    def is_readable(self) -> bool:
        """Whether the payloads are plain, as sent or after decryption."""
        return self.is_decrypted or not self.is_encrypted

    def types_named(self, *names: str) -> list[int]:
        return [number for number, known in self.formats.items() if known.name in names]


def users_format(spec: str) -> Format:
    codec = get_codec(spec)
    return Format(codec.encoding_name, codec.clock_rate, parameters=codec.packing_parameters)


def codec_of(payload_format: Format) -> Codec:
    """Raises `CodecError` for a format that we cannot decode."""
    kind = class_for_encoding(payload_format.name) or class_named(payload_format.name.lower())
    return kind.for_decoding(payload_format)


def _class_of(payload_format: Format) -> type[Codec]:
    """The codec's class, which knows how its payloads look. For a codec that we lack, the defaults."""
    return class_for_encoding(payload_format.name) or Codec


def identify(
    rows: Table,
    source: Endpoint,
    destination: Endpoint,
    media: Sequence[tuple[int, Media]],
    told: Mapping[int | None, Format],
) -> Identity:
    """`media` are the descriptions that name one of the stream's ports. `told[None]` is for any unknown type."""
    began_ns = int(rows["time_ns"][0])

    def distance(entry: tuple[int, Media]) -> tuple[bool, bool, bool, int]:
        seen_ns, offer = entry
        named = (offer.address, offer.port)
        return (
            named != destination,
            offer.port != destination[1] and named != source,
            seen_ns > began_ns,
            abs(seen_ns - began_ns),
        )

    offers = [offer for _, offer in sorted(media, key=distance)]
    # RFC 3551 goes before the descriptions, which may give G.722 its audio rate by mistake.
    described = {number: known for offer in reversed(offers) for number, known in offer.formats.items()}
    described |= STATIC_FORMATS | {number: known for number, known in told.items() if number is not None}
    formats: dict[int, Format] = {}
    notes: list[str] = []
    is_encrypted = bool(offers) and offers[0].is_encrypted
    for number in np.flatnonzero(np.bincount(rows["type"])).tolist():
        own = rows.compress(rows["type"] == number)
        known = described.get(number)
        if known is None and _looks_like_events(own):
            known = Format(EVENTS, 0)
        known = known or told.get(None)
        if not offers and _looks_encrypted(own, known):
            is_encrypted = True
        formats[number] = known or _guess(own, number, is_encrypted, notes)
        if not is_encrypted:
            notes += _packing_faults(own, formats[number])
    if is_encrypted:
        notes.append("The media is encrypted (SRTP), " + ("as its SDP says." if offers else "by its looks."))
    return Identity(formats, is_encrypted, notes, described)


def _steps(rows: Table) -> tuple[Table, Integers]:
    """The packets whose successor came next, and the timestamp's step to it."""
    in_a_row = wrapped_steps(rows["sequence"], SEQUENCE_BITS) == 1
    return rows[:-1].compress(in_a_row), wrapped_steps(rows["timestamp"], TIMESTAMP_BITS)[in_a_row]


def usual_step(rows: Table) -> int:
    """The commonest step of the timestamp after a packet that is not a silence descriptor; 0 if there is none."""
    before, steps = _steps(rows[:5000])
    values, counts = np.unique(steps[(steps > 0) & (before["size"] > _LARGEST_SID)], return_counts=True)
    return int(values[counts.argmax()]) if values.size else 0


def _looks_like_events(rows: Table) -> bool:
    return bool(np.all(rows["size"] == 4) and not np.any(rows["head"] & 0x400000))  # RFC 4733's reserved bit


def _looks_encrypted(rows: Table, known: Format | None) -> bool:
    if known and _class_of(known).bytes_per_tick == 1:  # an authentication tag makes the payload too long
        before, steps = _steps(rows[:500])
        return bool(steps.size) and np.isin(before["size"] - steps, _SRTP_TAG_SIZES).mean() > 0.8
    # The first byte of a speech or video payload is a header that takes few values.
    firsts = rows["head"][:40] >> 24
    has_header = known is None or _class_of(known).has_payload_header
    return (
        has_header
        and len(firsts) >= 6
        and len(set(firsts.tolist())) > 0.8 * len(firsts)
        and len(set((firsts >> 5).tolist())) > 2
    )


def _guess(rows: Table, number: int, is_encrypted: bool, notes: list[str]) -> Format:
    span_s = (rows["time_ns"][-1] - rows["time_ns"][0]) / 1e9
    ticks = wrapped_steps(rows["timestamp"], TIMESTAMP_BITS).sum()
    rate = nearest_clock_rate(ticks / span_s, within=0.1) if span_s > 0.5 else None
    rate = rate or next((rate for rate in CLOCK_RATES if rate == 50 * usual_step(rows)), 0)
    before, steps = _steps(rows[:5000])
    if rate == 48000 and not is_encrypted and steps.size and np.mean(Opus.payload_ticks(before["head"]) == steps) > 0.7:
        notes.append(f"Payload type {number} has no SDP. It is taken as Opus, whose header fits its timestamps.")
        return Format("OPUS", rate)
    note = f"Payload type {number} has no SDP. "
    note += f"Its clock rate of {rate} Hz is inferred. " if rate else "Its clock rate is unknown. "
    if not is_encrypted and np.bincount(rows["size"]).argmax() in _EVS_OR_AMR_WB_SIZES:
        note += "By its size it could be EVS or AMR-WB. "
    notes.append(note + f"Name its codec with --codec {number}=NAME.")
    return Format(UNKNOWN, rate)


def _packing_faults(rows: Table, payload_format: Format) -> list[str]:
    """A note if most of the first payloads are not in the layout that the format states."""
    kind = _class_of(payload_format)
    faults = []
    samples = rows[np.flatnonzero(rows["size"] > _LARGEST_SID)[:20]]
    for head, size in samples[["head", "size"]].tolist():
        try:
            kind.check_packing(payload_format, head.to_bytes(4), size)
        except PacketError as error:
            faults.append(f"Payload type {rows['type'][0]}: {error}.")
    return [max(faults, key=faults.count)] if len(faults) > len(samples) / 2 else []


def stated_lengths(rows: Table, identity: Identity) -> Integers:
    """True where `durations_and_silence` has the length from the payload itself, not from the usual timestamp step."""
    is_stated = rows["size"] == 0
    for number, payload_format in identity.formats.items():
        kind = _class_of(payload_format) if identity.is_readable else Codec
        if kind.bytes_per_tick or kind.payload_ticks(rows["head"][:1]) is not None:
            is_stated |= rows["type"] == number
    return is_stated


def durations_and_silence(rows: Table, identity: Identity) -> tuple[Integers, Integers]:
    """For packets of sound or picture: how many ticks each holds, and whether it only describes silence."""
    ticks, is_silence = np.zeros(len(rows), np.int64), np.zeros(len(rows), bool)
    for number, payload_format in identity.formats.items():
        chosen = rows["type"] == number
        own = rows.compress(chosen)
        kind = Codec if identity.is_encrypted else _class_of(payload_format)
        if kind.bytes_per_tick:
            # G.711 and G.722, with one byte for each tick, are taken as mono whatever their SDP says.
            channels = payload_format.channels if kind.bytes_per_tick > 1 else 1
            ticks[chosen] = own["size"] // (kind.bytes_per_tick * channels)
            continue
        stated = kind.payload_ticks(own["head"])
        usual = usual_step(own) or (payload_format.clock_rate or 8000) // 50
        ticks[chosen] = usual if stated is None else stated
        is_silence[chosen] = (payload_format.name == COMFORT_NOISE) | (own["size"] <= kind.largest_silence_bytes)
    return ticks, is_silence
