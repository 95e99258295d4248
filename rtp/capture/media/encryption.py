"""Whether a captured stream is SRTP. Its SDP may not say, so its payloads are held against what the SDP does say."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...codecs.evs_payload import COMPACT_KINDS
from ...sdp import Format, Media
from ..reader import Table
from .lengths import UNSTATED, single_frame_sizes, ticks_by_size
from .randomness import FEWEST_PACKETS, looks_plain, looks_random, shows_structure, stretches
from .steps import steps_after, usual_step
from .wrappings import Seal, seals

TAG_SIZES = (10, 4, 16)
"""Those of SRTP's authentication tag, the commonest first."""

_TRAILER_SIZES = (*TAG_SIZES, *(tag + identifier for identifier in (1, 4, 2) for tag in TAG_SIZES))
_HEADED_CODECS = ("OPUS", "AMR", "AMR-WB", "SPEEX", "RED")
# What codecs with no header send for 20 ms: G.729, iLBC, G.726, G.728, BroadVoice, G.722.1 and 8-bit samples.
_NARROWBAND_BYTES = (20, 38, 40, 80, 100, 160)
_WIDEBAND_BYTES = (40, 60, 80, 120, 160, 320, *COMPACT_KINDS)
_TAIL_PACKETS = 64
_ADVICE = "Give its key with --srtp-key."


@dataclass(frozen=True)
class EncryptionVerdict:
    is_encrypted: bool = False
    is_decrypted: bool = False
    tag_bytes: int = 0
    """What SRTP has added to each payload that is still encrypted. 0 if that is not known."""
    notes: tuple[str, ...] = ()


def judge_encryption(
    rows: Table, by_type: Sequence[tuple[Table, Format | None]], offers: Sequence[Media]
) -> EncryptionVerdict:
    """`by_type` has the rows of each payload type, with its format if known. The nearest of the offers comes first."""
    counts = np.bincount(seals(rows), minlength=len(Seal))
    if counts[Seal.DECRYPTED]:
        return EncryptionVerdict(True, True, notes=_decryption_notes(counts.tolist()))
    handshake = "ZRTP" if counts[Seal.AFTER_ZRTP] else "DTLS" if counts[Seal.AFTER_DTLS] else ""
    is_declared = bool(offers) and offers[0].is_encrypted
    is_offered = any(offer.values("a=crypto:") or offer.values("a=fingerprint:") for offer in offers[:2])
    own, known = max(by_type, key=lambda entry: len(entry[0]))
    is_expected = is_declared or is_offered or bool(handshake)
    tag_bytes = _tag_by_lengths(own, known, is_expected)
    if is_declared:
        if not tag_bytes and len(own) >= FEWEST_PACKETS and looks_plain(own):
            return EncryptionVerdict(notes=("Its SDP announces SRTP, but the payloads are in the clear.",))
    elif not (tag_bytes or _looks_encrypted(own, known, is_expected)):
        return EncryptionVerdict()
    if handshake:
        note = f"The media is encrypted (SRTP), with keys agreed by {handshake}, which a capture does not reveal."
    else:
        note = "The media is encrypted (SRTP), " + ("as its SDP says." if is_declared else "by its looks.")
    if counts[Seal.KEY_FAILS]:
        note += f" No key in the SDP or from you fits: its packets do not authenticate. {_ADVICE}"
    elif counts[Seal.CUT_SHORT]:
        note += " It cannot be decrypted, since the capture holds only the start of each packet."
    return EncryptionVerdict(True, False, tag_bytes or _tag_by_frame_sizes(own, known), (note,))


def _decryption_notes(counts: list[int]) -> tuple[str, ...]:
    notes = ["The media is encrypted (SRTP), and was decrypted."]
    if counts[Seal.UNREADABLE]:
        notes.append(f"{counts[Seal.UNREADABLE]} packets do not authenticate with any known key, and are not read.")
    if counts[Seal.NOTHING_KNOWN]:
        notes.append(f"{counts[Seal.NOTHING_KNOWN]} packets were sent in the clear.")
    return tuple(notes)


def _tag_by_lengths(rows: Table, known: Format | None, is_expected: bool) -> int:
    """By how much the payloads are too long for their timestamps, if that is the size of a tag. Otherwise 0."""
    if known is None or ticks_by_size(known, rows["size"][:1]) is None:
        return 0
    for stretch in stretches(rows):
        before, steps = steps_after(stretch)
        is_odd = steps != ticks_by_size(known, before["size"])
        enough = max(min(0.6 * len(steps), FEWEST_PACKETS), 1)
        for tag_bytes in _TRAILER_SIZES if is_odd.sum() >= enough else ():
            fitting = before[
                is_odd & (steps > 0) & (ticks_by_size(known, before["size"].astype(int) - tag_bytes) == steps)
            ]
            if len(fitting) >= enough and (is_expected or not shows_structure(fitting)):
                return tag_bytes
    return 0


def _tag_by_frame_sizes(rows: Table, known: Format | None) -> int:
    """The size of tag that leaves whole frames of AMR or EVS in nearly all payloads. Otherwise 0."""
    frame_sizes = single_frame_sizes(known) if known else []
    sizes = rows["size"][-5000:].astype(int)
    shares = [np.isin(sizes - tag_bytes, frame_sizes).mean() for tag_bytes in TAG_SIZES]
    return TAG_SIZES[np.argmax(shares)] if max(shares) > 0.8 else 0


def _looks_encrypted(rows: Table, known: Format | None, is_expected: bool) -> bool:
    """Random bytes are not enough where a codec with no header would explain them."""
    if known and known.name in _HEADED_CODECS:
        return looks_random(rows, _TAIL_PACKETS) or _firsts_all_differ(rows)
    before, steps = steps_after(rows[-_TAIL_PACKETS:])
    if known and (ticks := ticks_by_size(known, before["size"])) is not None:
        is_odd = ticks != steps if is_expected else ticks == UNSTATED
        return bool(is_odd.sum() > 0.8 * len(steps)) and looks_random(rows)
    if _has_size_of_plain_frames(rows, known):
        return is_expected and known is None and looks_random(rows)
    return looks_random(rows) or (is_expected and looks_random(rows, _TAIL_PACKETS)) or _firsts_all_differ(rows)


def _firsts_all_differ(rows: Table) -> bool:
    """For a stream too short for statistics: a header takes few values."""
    if not 6 <= len(rows) < FEWEST_PACKETS or rows["size"].min() < min(TAG_SIZES):
        return False
    firsts = rows["head"] >> 24
    return len(set(firsts.tolist())) > 0.8 * len(firsts) and len(set((firsts >> 5).tolist())) > 2


def _has_size_of_plain_frames(rows: Table, known: Format | None) -> bool:
    tail = rows[-500:]
    size, step = int(np.bincount(tail["size"]).argmax()), usual_step(tail)
    if size < min(TAG_SIZES) or (known and known.name == "G723" and (size % 24 == 0 or size % 20 == 0)):
        return True
    if np.mean(tail["size"] == size) < 0.5 or not step:
        return False
    span_s = max(int(tail["time_ns"][-1] - tail["time_ns"][0]), 1) / 1e9
    rate = known.clock_rate if known else (int(tail["timestamp"][-1]) - int(tail["timestamp"][0])) % 2**32 / span_s
    if rate < 12000:
        return size * 160 / step in _NARROWBAND_BYTES or size * 240 / step in (20, 24, 50)  # G.723.1 and iLBC
    return size * (320 if rate < 24000 else 640) / step in _WIDEBAND_BYTES and rate < 40000
