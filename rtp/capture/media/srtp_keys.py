"""The SRTP keys that a capture's SDP or its user gives. No message quotes one."""

import base64
import binascii
import re
from collections.abc import Sequence

from ...sdp import Media
from ...srtp_suites import SECRET_BYTES, OfferedKey
from ..files import CaptureError

_KEY = re.compile(r"([A-Za-z0-9+/]{1,100})=*(?:\|(?:2\^)?[0-9]+)?(?:\|[0-9]+:([0-9]{1,3}))?")
_INLINE = re.compile(r"inline:([^;\s]*)", re.I)
_USUAL_IDENTIFIER_SIZES = (0, 1, 2, 3, 4)
_MOST_KEYS_IN_A_SECTION = 32


def described_keys(media: Media) -> list[OfferedKey]:
    """Those of its `a=crypto` lines (RFC 4568). Lines that make no sense are passed over."""
    return [key for line in media.values("a=crypto:") for key in _keys_in(line, (0,))][:_MOST_KEYS_IN_A_SECTION]


def users_keys(texts: Sequence[str]) -> list[list[OfferedKey]]:
    """Those in each text, which is a key with its salt in hex or base64, or all or part of an `a=crypto` line."""
    keys = []
    for number, text in enumerate(texts, 1):
        digits = re.sub(r"^0x|[\s:]", "", text.strip().lower())
        if re.fullmatch("([0-9a-f]{2})+", digits) and len(digits) // 2 in SECRET_BYTES:
            found = [OfferedKey(bytes.fromhex(digits), _USUAL_IDENTIFIER_SIZES)]
        else:
            found = _keys_in(text if _INLINE.search(text) else f"inline:{text.strip()}", _USUAL_IDENTIFIER_SIZES)
        if not found:
            raise CaptureError(
                f"SRTP key {number} cannot be used. Give the master key followed by its salt, in base64 as after "
                '"inline:" in SDP, or in hex: 30, 38 or 46 bytes for AES in counter mode, or 28 or 44 for GCM.'
            )
        keys.append(found)
    return keys


def _keys_in(line: str, unstated_identifier_sizes: tuple[int, ...]) -> list[OfferedKey]:
    words = line.upper().split()
    # Packets of these ciphers would authenticate, and then be decrypted to noise.
    if any(word.startswith(("F8_", "SEED_", "ARIA_")) for word in words):
        return []
    encrypts = not any(word == "UNENCRYPTED_SRTP" or word.startswith("NULL_") for word in words)
    keys = []
    for found in filter(None, map(_KEY.fullmatch, _INLINE.findall(line))):
        try:
            secret = base64.b64decode(found[1] + "==")
        except binascii.Error:
            continue
        if len(secret) in SECRET_BYTES:
            keys.append(OfferedKey(secret, (int(found[2]),) if found[2] else unstated_identifier_sizes, encrypts))
    return keys
