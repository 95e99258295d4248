"""Takes the link's headers off all frames at once."""

from dataclasses import dataclass

import numpy as np

from ..files import ETHERNET, Frames, Integers, gather
from .envelopes import NFLOG, PKTAP, count_batched, open_nflog, open_pktap
from .payloads import among, mixed

_IPV4, _IPV6 = 0x0800, 0x86DD
VN_TAG = 0x8926
_TAGS = (0x8100, 0x88A8, 0x9100, VN_TAG)
_PPPOE_AND_MPLS = (0x8864, 0x8847)
_MOST_TAGS = 4

# By link type: the header's size, where it has the EtherType (None if IP follows), and where it has eight bytes
# that differ between the points at which one packet can be captured.
_LINKS: dict[int, tuple[int, int | None, int | None]] = {
    ETHERNET: (14, 12, 4),
    113: (16, 14, 1),
    276: (20, 0, 4),
    **dict.fromkeys((0, 108), (4, None, None)),
    **dict.fromkeys((12, 14, 101, 228, 229), (0, None, None)),
}
_WIFI, _WIFI_BEHIND_RADIO_HEADER = 105, (127, 192)


@dataclass(frozen=True)
class Links:
    """The columns have a row for each frame."""

    ends: Integers
    """Where the link's headers end."""
    ether_types: Integers
    """That of IPv4 for a link that can hold only IP, and 0 for one that is not known here."""
    paths: Integers
    opened: list[tuple[Integers, Frames]]
    """Frames that were envelopes, and the frames in them."""
    batched: int
    """How many seem to have the time of a batch of NFLOG, and not their own."""

    @property
    def is_ip(self) -> Integers:
        return among(self.ether_types, (_IPV4, _IPV6))

    @property
    def is_unusual(self) -> Integers:
        """Whether scapy may find IP in it."""
        return among(self.ether_types, (0, *_PPPOE_AND_MPLS))


def take_off_links(frames: Frames) -> Links:
    data, at, paths = frames.data, frames.starts.copy(), frames.interfaces.astype(np.int64)
    types, opened, batched = np.zeros(len(at), np.int64), [], 0
    for link_type in np.flatnonzero(np.bincount(frames.link_types)).tolist():
        rows = np.flatnonzero(frames.link_types == link_type)
        if link_type in PKTAP:
            opened.append(open_pktap(frames, rows))
        elif link_type == NFLOG:
            opened.append(open_nflog(frames, rows))
            batched = count_batched(opened[-1][1])
        elif link_type in _LINKS:
            size, type_at, point_at = _LINKS[link_type]
            types[rows] = _IPV4 if type_at is None else np.maximum(gather(data, at[rows] + type_at, ">u2"), 1)
            if point_at is not None:
                paths[rows] = mixed(paths[rows], gather(data, at[rows] + point_at, "<i8"))
            at[rows] += size
    for _ in range(_MOST_TAGS):
        if not (rows := np.flatnonzero(among(types, _TAGS))).size:
            break
        sizes = np.where(types[rows] == VN_TAG, 4, 2)
        paths[rows] = mixed(paths[rows], gather(data, at[rows], ">u4") >> 8 * (4 - sizes))
        types[rows] = np.maximum(gather(data, at[rows] + sizes, ">u2"), 1)
        at[rows] += sizes + 2
    return Links(at, types, paths, opened, batched)


def is_wifi(frames: Frames) -> Integers:
    return among(frames.link_types, (_WIFI, *_WIFI_BEHIND_RADIO_HEADER))


def is_encrypted_wifi(frames: Frames) -> Integers:
    """Whether each is a data frame of IEEE 802.11 with the Protected bit."""
    radio_sizes = np.where(frames.link_types == _WIFI, 0, gather(frames.data, frames.starts + 2, "<u2"))
    return is_wifi(frames) & (gather(frames.data, frames.starts + radio_sizes, ">u2") & 0x0C40 == 0x0840)
