"""Decrypts the streams of a capture with the keys of its SDP and of its user.

SDP does not always show which key is whose: a NAT changes ports, an offer has several keys, and a re-INVITE brings
new ones. So keys are tried, the likeliest first, and one counts only for the packets that it authenticates.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain, product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...srtp_suites import OfferedKey, Trailer
from ...wrap import SEQUENCE_BITS, wrapped_steps
from ..files import Integers
from ..reader import Capture, Name, Table
from .randomness import looks_plain
from .srtp_keys import described_keys
from .wrappings import Seal, add_wrapping_columns, describe_payloads, payload_of

if TYPE_CHECKING:
    from ...srtp_cipher import PacketCipher

_MOST_KEYS_FOR_A_STREAM = 256
_NEIGHBOURS = 4  # descriptions on each side in time, among which is the other half of an offer and its answer
_PROBES = 12
_MOST_ROLLOVERS = 512  # a week of audio
_SPARE_TRIALS, _TRIALS_FOR_EACH_PACKET = 1_000_000, 20


class _Fit(NamedTuple):
    """What authenticates a packet."""

    key: OfferedKey
    cipher: "PacketCipher"
    trailer: Trailer
    unseen_rollovers: int
    """The sender's rollover count less the one that the capture shows."""


class Decryption:
    """`ssrcs` are the sources whose whole packets `decrypt` needs."""

    def __init__(self, capture: Capture, users_keys: Sequence[Sequence[OfferedKey]]) -> None:
        self._users_keys = users_keys
        keyed = [(time_ns, media.port, keys) for time_ns, media in capture.media if (keys := described_keys(media))]
        self._described = sorted(keyed, key=lambda entry: entry[0])
        self._by_port = defaultdict(list)
        for place, (_, port, _) in enumerate(self._described):
            self._by_port[port].append(place)
        self._names = [name for name, rows in capture.streams.items() if self._may_be_protected(name, rows)]
        self._ciphers: dict[OfferedKey, list[PacketCipher]] = {}
        self._trials_left = _SPARE_TRIALS
        self._used: set[bytes] = set()
        self.ssrcs = {ssrc for _, _, ssrc in self._names}

    def decrypt(self, capture: Capture) -> None:
        """Puts plain payloads in the place of those that a key fits, and marks the rows of the others."""
        if self._names:
            add_wrapping_columns(capture)
        for name in self._names:
            if name in capture.streams:
                self._decrypt_stream(name, capture.streams[name], capture.packets)
        if self._trials_left <= 0:
            capture.warnings.append(
                "Too many SRTP keys did not fit, so not all were tried. Cut the capture to one call."
            )
        for number, keys in enumerate(self._users_keys, 1):
            if not self._used & {key.secret for key in keys}:
                capture.warnings.append(f"SRTP key {number} fits no stream: no packet authenticates with it.")

    def _may_be_protected(self, name: Name, rows: Table) -> bool:
        if not (self._described or self._users_keys):
            return False
        return bool(self._own_places(name)) or not looks_plain(_without_repeats(rows))

    def _own_places(self, name: Name) -> list[int]:
        """Those of the descriptions with keys that name one of the stream's ports. The sender's come first."""
        (_, source_port), (_, destination_port), _ = name
        return self._by_port.get(source_port, []) + self._by_port.get(destination_port, [])

    def _keys_for(self, name: Name, rows: Table) -> list[OfferedKey]:
        first_ns, last_ns = int(rows["time_ns"][0]), int(rows["time_ns"][-1])

        def distance_ns(place: int) -> int:
            return max(first_ns - self._described[place][0], self._described[place][0] - last_ns, 0)

        own = sorted(self._own_places(name), key=distance_ns)[:_MOST_KEYS_FOR_A_STREAM]
        start = bisect_left(self._described, first_ns, key=lambda entry: entry[0])
        near = [place + step for place in [*own, start] for step in range(-_NEIGHBOURS, _NEIGHBOURS + 1)]
        places = [place for place in dict.fromkeys(own + near) if 0 <= place < len(self._described)]
        described = [key for place in places for key in self._described[place][2]]
        return list(dict.fromkeys(chain(*self._users_keys, described[:_MOST_KEYS_FOR_A_STREAM])))

    def _decrypt_stream(self, name: Name, rows: Table, packets: list[bytes]) -> None:
        keys = self._keys_for(name, rows)
        indices = int(rows["sequence"][0]) + np.cumsum(np.append(0, wrapped_steps(rows["sequence"], SEQUENCE_BITS)))
        rollovers = indices >> SEQUENCE_BITS
        pending = np.flatnonzero(rows["packet"] >= 0)
        self._trials_left += _TRIALS_FOR_EACH_PACKET * len(pending)
        fits: list[_Fit] = []
        while fit := self._search([packets[each] for each in rows["packet"][pending]], rollovers[pending], keys, fits):
            fits.append(fit)
            self._used.add(fit.key.secret)
            self._decrypt_with(fit, rows, pending, rollovers, packets)
            pending = pending[rows["seal"][pending] != Seal.DECRYPTED]
        if fits:
            _mark_the_rest(rows, fits[0].trailer)
        elif self._users_keys or self._own_places(name):
            rows["seal"] = Seal.KEY_FAILS if pending.size else Seal.CUT_SHORT

    def _search(
        self, packets: list[bytes], rollovers: Integers, keys: list[OfferedKey], earlier: list[_Fit]
    ) -> _Fit | None:
        """What fits one of a few packets that are spread over those given."""
        from ...srtp_cipher import ciphers_of  # a capture in the clear does not wait for the library to load

        for place, key, counts in _attempts(rollovers, keys, earlier):
            if self._trials_left <= 0:
                break
            if key not in self._ciphers:
                self._ciphers[key] = ciphers_of(key)
            for cipher, trailer in product(self._ciphers[key], key.trailers):
                self._trials_left -= len(counts)
                for count in counts:
                    if cipher.plain(packets[place], count, trailer):
                        return _Fit(key, cipher, trailer, count - int(rollovers[place]))
        return None

    def _decrypt_with(
        self, fit: _Fit, rows: Table, chosen: Integers, rollovers: Integers, packets: list[bytes]
    ) -> None:
        places, payloads = [], []
        self._trials_left -= len(chosen)
        counts = rollovers[chosen] + fit.unseen_rollovers
        for place, index, count in zip(chosen.tolist(), rows["packet"][chosen].tolist(), counts.tolist(), strict=True):
            if plain := fit.cipher.plain(packets[index], count, fit.trailer):
                packets[index] = plain
                places.append(place)
                payloads.append(payload_of(plain))
        rows["seal"][places] = Seal.DECRYPTED
        describe_payloads(rows, places, payloads)


def _attempts(
    rollovers: Integers, keys: list[OfferedKey], earlier: list[_Fit]
) -> Iterator[tuple[int, OfferedKey, Sequence[int]]]:
    """A packet, a key and the rollover counts to try. The likely counts go first, as the others take long."""
    if not len(rollovers):
        return
    probes = np.unique(np.linspace(0, len(rollovers) - 1, _PROBES).astype(int)).tolist()
    unseen = earlier[-1].unseen_rollovers if earlier else 0
    for place in probes:
        seen = int(rollovers[place])
        likely = list({0, seen, seen + unseen - 1, seen + unseen, seen + unseen + 1})
        yield from ((place, key, likely) for key in keys)
    for place in dict.fromkeys([probes[len(probes) // 2], probes[-1]]):
        yield from ((place, key, range(_MOST_ROLLOVERS)) for key in keys[: 4 * _NEIGHBOURS])


def _mark_the_rest(rows: Table, trailer: Trailer) -> None:
    """A run of packets that no key fits was sent in the clear if it looks so. Otherwise it is not to be read."""
    edges = np.flatnonzero(np.diff(rows["seal"] != Seal.DECRYPTED, prepend=False, append=False))
    for start, end in edges.reshape(-1, 2).tolist():
        run = rows[start:end]
        if not looks_plain(_without_repeats(run)):
            run["seal"], run["head"], run["packet"] = Seal.UNREADABLE, 0, -1
            run["size"] = np.maximum(run["size"].astype(int) - trailer.tag_bytes - trailer.identifier_bytes, 0)


def _without_repeats(rows: Table) -> Table:
    """Copies of one packet are alike, encrypted or not."""
    return rows.compress(np.append(True, rows["sequence"][1:] != rows["sequence"][:-1]))


def mark_handshakes(capture: Capture) -> None:
    """Marks the packets that follow a handshake between their two ends, unless their stream was decrypted."""
    for name in list(capture.streams) if capture.handshakes else []:
        source, destination, _ = name
        if handshake := capture.handshakes.get((source, destination)) or capture.handshakes.get((destination, source)):
            add_wrapping_columns(capture)
            rows, (began_ns, protocol) = capture.streams[name], handshake
            if not np.any(rows["seal"] == Seal.DECRYPTED):
                rows["seal"][rows["time_ns"] >= began_ns] = Seal.AFTER_ZRTP if protocol == "ZRTP" else Seal.AFTER_DTLS
