"""What a captured stream's payload types stand for: by the user's word, by SDP, by RFC 3551, or by their looks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..codecs import CODECS, Codec, CodecError
from ..codecs.opus import Opus
from ..codecs.received_only import ReceivedOnly
from ..codecs.registry import class_for_encoding
from ..packet import PacketError
from ..sdp import CLOCK_RATES, Format, Media, nearest_clock_rate
from ..telephone_events import DIGITS
from ..wrap import TIMESTAMP_BITS, wrapped_steps
from .files import Integers
from .media.descriptions import COMFORT_NOISE, EVENTS, REDUNDANCY, described_formats, nearest_first, users_format
from .media.encryption import TAG_SIZES, judge_encryption
from .media.lengths import UNSTATED, class_of, ticks_by_content, ticks_by_size
from .media.steps import steps_after, usual_step
from .media.wrappings import Seal, readable, red_types, seals
from .reader import Endpoint, Table

__all__ = [
    "COMFORT_NOISE",
    "EVENTS",
    "KEEPALIVE",
    "REDUNDANCY",
    "UNKNOWN",
    "Identity",
    "codec_of",
    "durations_and_silence",
    "identify",
    "stated_lengths",
    "users_format",
]

UNKNOWN = "unknown"
KEEPALIVE = "keep-alive"
"""Packets that only hold a path open (RFC 6263). They have no clock rate, and are neither a codec nor an event."""

_EVS_OR_AMR_WB_SIZES = (33, 61)
_EVENT_BYTES, _LARGEST_KEEPALIVE = 4, 16
_CLOSE_NS = 300_000_000  # the packets of an event follow each other within this, and keep-alives do not


@dataclass(frozen=True)
class Identity:
    formats: Mapping[int, Format]
    """For every payload type in the stream's rows. A clock rate of 0 is unknown."""
    is_encrypted: bool
    """On the wire, whether or not we have its key."""
    notes: list[str]
    described: Mapping[int, Format] = field(default_factory=dict)
    """For every payload type that is known without a packet of it, as those of RED's copies must be."""
    is_decrypted: bool = False
    tag_bytes: int = 0
    """What SRTP has added to each payload, if the stream is still encrypted and that is known."""
    red_types: tuple[int, ...] = ()
    """The payload types of RED. A row stands for its packet's own block, while `Capture.packets` keeps all of it."""

    @property
    def is_readable(self) -> bool:
        """Whether the payloads are plain, as sent or after decryption."""
        return self.is_decrypted or not self.is_encrypted

    def types_named(self, *names: str) -> list[int]:
        named = [number for number, known in self.formats.items() if known.name in names]
        return sorted({*named, *self.red_types}) if REDUNDANCY in names else named


def codec_of(payload_format: Format) -> Codec:
    """Raises `CodecError` for a format that we cannot decode."""
    kind = class_for_encoding(payload_format.name)
    if not kind and payload_format.name in ReceivedOnly.ENCODING_NAMES:
        kind = ReceivedOnly
    if not kind and payload_format.name.lower() not in CODECS:
        raise CodecError(f"There is no decoder for {payload_format.name}.")
    return (kind or CODECS[payload_format.name.lower()]).for_decoding(payload_format)


def identify(
    rows: Table,
    source: Endpoint,
    destination: Endpoint,
    media: Sequence[tuple[int, Media]],
    told: Mapping[int | None, Format],
) -> Identity:
    """`media` are the descriptions that name one of the stream's ports. `told[None]` is for any unknown type."""
    offers = nearest_first(media, source, destination, int(rows["time_ns"][0]))
    described = described_formats(offers, told)
    by_type = {number: own for number, _, own in _by_type(rows)}
    verdict = judge_encryption(rows, [(own, described.get(n) or told.get(None)) for n, own in by_type.items()], offers)
    is_readable = verdict.is_decrypted or not verdict.is_encrypted
    formats: dict[int, Format] = {}
    notes: list[str] = []
    for number, own in by_type.items():
        own = usable if len(usable := readable(own)) else own
        known = described.get(number) or _without_sound(own, is_readable) or told.get(None)
        if known and not known.clock_rate and known.name not in (EVENTS, KEEPALIVE):
            known = replace(known, clock_rate=_inferred_rate(own))
        formats[number] = known or _guess(own, number, is_readable, notes)
        if is_readable:
            notes += _packing_faults(own, formats[number])
    wrappers = tuple(red_types(rows))
    notes += [f"The payloads come in RED, on payload type {number}." for number in wrappers]
    described |= {number: Format(REDUNDANCY, 0) for number in wrappers if number not in described}
    notes += verdict.notes
    return Identity(formats, verdict.is_encrypted, notes, described, verdict.is_decrypted, verdict.tag_bytes, wrappers)


def _by_type(rows: Table) -> Iterator[tuple[int, Integers | slice, Table]]:
    """Each payload type, with the places of its rows and those rows."""
    types = rows["type"]
    if len(rows) and types.min() == types.max():
        yield int(types[0]), slice(None), rows
        return
    for number in np.flatnonzero(np.bincount(types)).tolist():
        chosen = np.flatnonzero(types == number)
        yield number, chosen, rows.take(chosen)


def _without_sound(rows: Table, is_readable: bool) -> Format | None:
    """Events or keep-alives, if the packets of a type that nothing names look like either."""
    sizes, is_close = rows["size"], np.abs(np.diff(rows["time_ns"])) < _CLOSE_NS
    if sizes.max() > _LARGEST_KEEPALIVE + (0 if is_readable else max(TAG_SIZES)):
        return None
    if not is_readable:
        if not is_close.any():
            return Format(KEEPALIVE, 0)
        shares_timestamps = np.mean(np.diff(rows["timestamp"])[is_close] == 0) > 0.5
        return Format(EVENTS, 0) if shares_timestamps and int(np.median(sizes)) - _EVENT_BYTES in TAG_SIZES else None
    heads = rows["head"][sizes > 0]
    has_event_form = np.all(sizes[sizes > 0] == _EVENT_BYTES) and not np.any(heads & 0x400000)  # the reserved bit
    ticks, is_digit = heads & 0xFFFF, heads >> 24 < len(DIGITS)
    is_sure_alone = is_digit & (ticks > 0) & ((heads & 0x800000 > 0) | (ticks % 8 == 0))  # an end, or whole ms
    if has_event_form and (is_sure_alone.any() or (is_close.any() and np.any(~is_digit | (ticks > 0)))):
        return Format(EVENTS, 0)
    is_blank = sizes.max() <= _EVENT_BYTES and not np.any(heads >> 8 * (_EVENT_BYTES - sizes[sizes > 0]))
    return Format(KEEPALIVE, 0) if is_blank or np.sum(is_close) <= min(len(rows) / 2, 2) else None


def _inferred_rate(rows: Table) -> int:
    span_s = (rows["time_ns"][-1] - rows["time_ns"][0]) / 1e9
    ticks = wrapped_steps(rows["timestamp"], TIMESTAMP_BITS).sum()
    rate = nearest_clock_rate(ticks / span_s, within=0.1) if span_s > 0.5 else None
    return rate or next((rate for rate in CLOCK_RATES if rate == 50 * usual_step(rows)), 0)


def _guess(rows: Table, number: int, is_readable: bool, notes: list[str]) -> Format:
    rate = _inferred_rate(rows)
    before, steps = steps_after(rows[:5000])
    if rate == 48000 and is_readable and steps.size and np.mean(Opus.payload_ticks(before["head"]) == steps) > 0.7:
        notes.append(f"Payload type {number} has no SDP. It is taken as Opus, whose header fits its timestamps.")
        return Format("OPUS", rate)
    note = f"Payload type {number} has no SDP. "
    note += f"Its clock rate of {rate} Hz is inferred. " if rate else "Its clock rate is unknown. "
    if is_readable and np.bincount(rows["size"]).argmax() in _EVS_OR_AMR_WB_SIZES:
        note += "By its size it could be EVS or AMR-WB. " if rate != 8000 else "By its size it could be GSM. "
    notes.append(note + f"Name its codec with --codec {number}=NAME.")
    return Format(UNKNOWN, rate)


def _packing_faults(rows: Table, payload_format: Format) -> list[str]:
    """A note if most of the first payloads are not in the layout that the format states."""
    kind = class_of(payload_format)
    faults = []
    samples = rows[np.flatnonzero(rows["size"] > Codec.largest_silence_bytes)[:20]]
    for head, size in samples[["head", "size"]].tolist():
        try:
            kind.check_packing(payload_format, head.to_bytes(4), size)
        except PacketError as error:
            faults.append(f"Payload type {rows['type'][0]}: {error}.")
    return [max(faults, key=faults.count)] if len(faults) > len(samples) / 2 else []


def durations_and_silence(rows: Table, identity: Identity) -> tuple[Integers, Integers]:
    """For packets of sound or picture: how many ticks each holds, and whether it holds no speech."""
    ticks, is_silence = np.zeros(len(rows), np.int64), np.zeros(len(rows), bool)
    for number, chosen, own in _by_type(rows):
        payload_format = identity.formats[number]
        stated = _stated_ticks(own, payload_format, identity)
        if (is_unstated := stated == UNSTATED).any():
            stated[is_unstated] = usual_step(own, identity.tag_bytes) or (payload_format.clock_rate or 8000) // 50
        ticks[chosen] = stated
        largest = identity.tag_bytes + _largest_silence_bytes(payload_format)
        is_silence[chosen] = (own["size"] <= largest) | (payload_format.name == COMFORT_NOISE)
    return ticks, is_silence


def stated_lengths(rows: Table, identity: Identity) -> Integers:
    """True where `durations_and_silence` has the length from the payload itself, not from the usual timestamp step."""
    is_stated = np.zeros(len(rows), bool)
    for number, chosen, own in _by_type(rows):
        is_stated[chosen] = _stated_ticks(own, identity.formats[number], identity) != UNSTATED
    return is_stated


def _largest_silence_bytes(payload_format: Format) -> int:
    has_no_descriptor = payload_format.name != "G729" and ticks_by_size(payload_format, np.zeros(0, int)) is not None
    return 0 if has_no_descriptor else class_of(payload_format).largest_silence_bytes


def _stated_ticks(rows: Table, payload_format: Format, identity: Identity) -> Integers:
    sizes = rows["size"]
    if identity.is_readable:
        ticks = ticks_by_content(payload_format, rows["head"], sizes)
    else:
        ticks = _ticks_under_tag(rows, payload_format, identity.tag_bytes)
    if ticks is None:
        ticks = np.full(len(rows), UNSTATED)
    ticks[sizes <= identity.tag_bytes] = 0
    if identity.is_decrypted or identity.red_types:
        ticks[seals(rows) == Seal.UNREADABLE] = UNSTATED
    return ticks


def _ticks_under_tag(rows: Table, payload_format: Format, tag_bytes: int) -> Integers | None:
    """A call may begin in the clear, so a size that mostly fits the timestamps as it is has no tag."""
    sizes = rows["size"].astype(int)
    before, steps = steps_after(rows)
    if not tag_bytes or (whole := ticks_by_size(payload_format, before["size"])) is None:
        return None
    votes = np.bincount(before["size"], np.where(whole == steps, 1, -1), minlength=sizes.max() + 1)
    return ticks_by_size(payload_format, np.where(votes[sizes] > 0, sizes, np.maximum(sizes - tag_bytes, 0)))
