"""Checks and decrypts single SRTP packets whose index is given (RFC 3711, RFC 6188, RFC 7714).

A call uses libsrtp, which follows a stream from its first packet. A capture may begin at any rollover count, repeats
packets, and may have suites that pylibsrtp lacks. So this keeps no state from one packet to the next.
"""

import hmac

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from .srtp_suites import OfferedKey, Trailer

_COUNTER_SALT_BYTES, _GCM_SALT_BYTES = 14, 12
_ENCRYPTION_LABEL, _AUTHENTICATION_LABEL, _SALT_LABEL = 0, 1, 2
_SHA1_BYTES, _AES_BLOCK_BYTES = 20, 16
_AES_192_BYTES, _AES_256_BYTES = 24, 32


def ciphers_of(key: OfferedKey) -> list["PacketCipher"]:
    """One, but for AES-192, whose session keys libsrtp has long derived as if the secret were one of AES-256."""
    key_bytes = len(key.secret) - (_GCM_SALT_BYTES if key.is_gcm else _COUNTER_SALT_BYTES)
    splits = (key_bytes, _AES_256_BYTES) if key_bytes == _AES_192_BYTES else (key_bytes,)
    return [PacketCipher(key, master_bytes) for master_bytes in splits]


class PacketCipher:
    """The session keys of one master key, with a key derivation rate of 0."""

    def __init__(self, key: OfferedKey, master_bytes: int) -> None:
        salt_bytes = _GCM_SALT_BYTES if key.is_gcm else _COUNTER_SALT_BYTES
        master, salt = key.secret[:master_bytes], key.secret[master_bytes:]
        session_key = _derived(master, salt, _ENCRYPTION_LABEL, len(key.secret) - salt_bytes)
        self._salt = int.from_bytes(_derived(master, salt, _SALT_LABEL, salt_bytes))
        self._authentication_key = _derived(master, salt, _AUTHENTICATION_LABEL, _SHA1_BYTES)
        self._gcm = AESGCM(session_key) if key.is_gcm else None
        # Counter mode from single blocks, which saves a new context for each packet.
        self._blocks = Cipher(algorithms.AES(session_key), modes.ECB()).encryptor() if key.encrypts else None

    def plain(self, packet: bytes, rollovers: int, trailer: Trailer) -> bytes | None:
        """The packet as RTP, or None if it does not authenticate."""
        start, end = _payload_start(packet), len(packet) - trailer.tag_bytes - trailer.identifier_bytes
        if end < start or not 0 <= rollovers < 1 << 32:
            return None
        header, count = packet[:start], rollovers.to_bytes(4)
        nonce = self._salt ^ int.from_bytes(packet[8:12] + count + packet[2:4])
        if self._gcm:
            try:
                return header + self._gcm.decrypt(nonce.to_bytes(12), packet[start : end + trailer.tag_bytes], header)
            except InvalidTag:
                return None
        tag = hmac.digest(self._authentication_key, packet[:end] + count, "sha1")[: trailer.tag_bytes]
        return header + self._decrypted(packet[start:end], nonce) if packet.endswith(tag) else None

    def _decrypted(self, payload: bytes, nonce: int) -> bytes:
        if self._blocks is None:
            return payload
        size, prefix = len(payload), nonce.to_bytes(_COUNTER_SALT_BYTES)
        counters = b"".join([prefix + number.to_bytes(2) for number in range(-(-size // _AES_BLOCK_BYTES))])
        return (int.from_bytes(payload) ^ int.from_bytes(self._blocks.update(counters)[:size])).to_bytes(size)


def _derived(master: bytes, salt: bytes, label: int, size: int) -> bytes:
    """RFC 3711 4.3.1."""
    counter = bytearray(salt.ljust(_AES_BLOCK_BYTES, b"\0"))
    counter[7] ^= label
    return Cipher(algorithms.AES(master), modes.CTR(bytes(counter))).encryptor().update(bytes(size))


def _payload_start(packet: bytes) -> int:
    start = 12 + 4 * (packet[0] & 0x0F)
    return start + 4 + 4 * int.from_bytes(packet[start + 2 : start + 4]) if packet[0] & 0x10 else start
