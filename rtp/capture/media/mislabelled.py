"""Finds the codec that payloads really have, where it is one that is often taken for another."""

from collections.abc import Sequence

import numpy as np

from ...codecs.amr_payload import AMR_BITS, AMR_WB_BITS, NO_MODE_REQUEST, unpack
from ...codecs.g726 import G726_BITS
from ...packet import PacketError
from ...sdp import Format
from ..formats import codec_of
from .waveforms import FrameShapes, frame_shapes

_AMR_FORMS = {
    f"{name}{':octet-align=1' if is_aligned else ''}": (bits, is_aligned)
    for name, bits in [("amr", AMR_BITS), ("amr-wb", AMR_WB_BITS)]
    for is_aligned in (False, True)
}
_OTHER_LAW = {"PCMU": "PCMA", "PCMA": "PCMU"}
_FEWEST_PAYLOADS = _FEWEST_FRAMES = 16
_AUDIBLE_DBOV = -60


def likelier_codec(payloads: Sequence[bytes], named: Format) -> str | None:
    """As `--codec` takes it. The payloads are a few seconds in a row, and all decode as `named`."""
    if named.name in _OTHER_LAW:
        return _if_clearer(payloads, named, _OTHER_LAW[named.name], by_db=2.0) or _amr_form(payloads)
    if named.name in G726_BITS:
        other_order = named.name.removeprefix("AAL2-") if "AAL2" in named.name else f"AAL2-{named.name}"
        return _amr_form(payloads) or _if_clearer(payloads, named, other_order, by_db=0.7)
    if named.name == "G722":
        return _law_taken_for_g722(payloads, named)
    return None if named.name.startswith("AMR") else _amr_form(payloads)


def _shapes(payloads: Sequence[bytes], payload_format: Format) -> FrameShapes:
    codec = codec_of(payload_format)
    decoder = codec.decoder()
    return frame_shapes(np.concatenate([decoder.decode(payload) for payload in payloads]), codec.sample_rate)


def _if_clearer(payloads: Sequence[bytes], named: Format, rival: str, by_db: float) -> str | None:
    """The wrong law or bit order adds distortion, which flattens the spectrum of any sound."""
    ours, theirs = _shapes(payloads, named), _shapes(payloads, Format(rival, 8000))
    if len(ours.levels_dbov) < _FEWEST_FRAMES:
        return None
    is_loud = ours.levels_dbov >= max(float(np.median(ours.levels_dbov)), _AUDIBLE_DBOV)
    gains_db = (theirs.colours_db - ours.colours_db)[is_loud]
    if len(gains_db) < _FEWEST_FRAMES / 2:
        return None
    return rival.lower() if gains_db.mean() > max(by_db, 2.5 * gains_db.std() / np.sqrt(len(gains_db))) else None


def _law_taken_for_g722(payloads: Sequence[bytes], named: Format) -> str | None:
    """G.711 drives G.722's decoder into its limits, and true G.722 read as G.711 is white noise."""
    clipped_shares = _shapes(payloads, named).clipped_shares
    if len(clipped_shares) < _FEWEST_FRAMES or clipped_shares.mean() < 0.1:
        return None
    colours_db = {law: np.quantile(_shapes(payloads, Format(law, 8000)).colours_db, 0.75) for law in _OTHER_LAW}
    law = max(colours_db, key=lambda each: colours_db[each])
    return law.lower() if colours_db[law] > 4 else None


def _amr_form(payloads: Sequence[bytes]) -> str | None:
    """Other codecs' decoders often take AMR without complaint."""
    distinct = set(payloads)
    usual = [payload for payload in distinct if payload[0] >> 4 == NO_MODE_REQUEST]
    if len(usual) >= max(_FEWEST_PAYLOADS, 0.9 * len(distinct)):
        for spec, (bits, is_aligned) in _AMR_FORMS.items():
            if sum(_unpacks(payload, bits, is_aligned) for payload in usual) > 0.95 * len(usual):
                return spec
    return None


def _unpacks(payload: bytes, bits: dict[int, int], is_aligned: bool) -> bool:
    try:
        return bool(unpack(payload, bits, is_aligned))
    except PacketError:
        return False
