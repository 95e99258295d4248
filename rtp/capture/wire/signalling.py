"""Collects a capture's SIP messages and session descriptions."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from ...sdp import Media, parse_media
from ..files import Frames, Integers
from .payloads import Endpoint, endpoints
from .tcp_framings import is_start_line

_MOST_DESCRIPTIONS = 100_000
_MOST_MESSAGES, _MOST_MESSAGE_BYTES = 200_000, 1 << 27


@dataclass(frozen=True)
class SeenSip:
    """A whole SIP message, with the time of its last byte."""

    time_ns: int
    source: Endpoint
    destination: Endpoint
    data: bytes


class SeenSignalling:
    def __init__(self) -> None:
        self.left_out = 0
        """How many SIP messages were beyond the limits."""
        self._messages: list[tuple[int, bytes, bytes]] = []
        self._message_bytes = 0
        self._whole: list[tuple[int, Media]] = []
        self._scraps: list[tuple[int, Media]] = []  # from bytes that may be only a part of a description

    def add_sip(self, addresses: bytes, time_ns: int, message: bytes) -> None:
        if not is_start_line(message) or _is_rtsp(message):
            return
        if len(self._messages) < _MOST_MESSAGES and self._message_bytes < _MOST_MESSAGE_BYTES:
            self._messages.append((time_ns, addresses, message))
            self._message_bytes += len(message)
        else:
            self.left_out += 1

    def add_from_tcp(self, addresses: bytes, time_ns: int, message: bytes) -> None:
        """Takes a whole message of SIP or RTSP."""
        self.add_sip(addresses, time_ns, message)
        if b"\nm=" in message and len(self._whole) < _MOST_DESCRIPTIONS:
            sections = parse_media(message.decode("latin-1"))
            if _is_rtsp(message):
                sections += _on_connection(sections, addresses, is_answer=message.startswith(b"RTSP/"))
            self._whole += [(time_ns, media) for media in sections]

    def search(self, frames: Frames, is_skipped: Integers, is_whole: Integers, is_piece: Integers) -> None:
        """Looks for SDP in the raw bytes, which finds it in any plain protocol, such as MGCP, MEGACO or HTTP.

        The arguments have a row for each frame. A whole one holds all of a message, and a piece may break off.
        """
        rows = np.flatnonzero(~is_skipped)
        if not rows.size:
            return
        runs = np.flatnonzero(np.diff(rows, prepend=-2) > 1)
        lasts = rows[np.append(runs[1:], len(rows)) - 1]
        for at, end in zip(frames.starts[rows[runs]].tolist(), frames.ends[lasts].tolist(), strict=True):
            while (at := frames.data.find(b"\nm=", at, end)) >= 0:
                row = int(np.searchsorted(frames.starts, at, "right")) - 1
                found = self._whole if is_whole[row] else self._scraps
                if at < frames.ends[row] and len(found) < _MOST_DESCRIPTIONS:
                    text = frames.data[frames.starts[row] : frames.ends[row]].decode("latin-1")
                    text = text[: text.rfind("\n") + 1] if is_piece[row] else text
                    found += [(int(frames.times_ns[row]), media) for media in parse_media(text)]
                at = max(int(frames.ends[row]), at + 1)

    def messages(self) -> list[SeenSip]:
        """In the order of time."""
        ends = {addresses: endpoints(addresses) for addresses in {entry[1] for entry in self._messages}}
        ordered = sorted(self._messages, key=lambda entry: entry[0])
        return [SeenSip(time_ns, *ends[addresses], data) for time_ns, addresses, data in ordered]

    def media(self) -> list[tuple[int, Media]]:
        """In the order of time. A scrap counts only for a port that no whole description names."""
        ports = {media.port for _, media in self._whole}
        scraps = [(time_ns, media) for time_ns, media in self._scraps if media.port not in ports]
        return sorted(self._whole + scraps, key=lambda entry: entry[0])


def _is_rtsp(message: bytes) -> bool:
    return message.startswith(b"RTSP/") or message.partition(b"\n")[0].rstrip()[-8:-3] == b"RTSP/"


def _on_connection(sections: list[Media], addresses: bytes, is_answer: bool) -> list[Media]:
    """RTSP's descriptions name no port. These copies name the client's end of the connection, for RTP within it."""
    address, port = endpoints(addresses)[is_answer]
    uses = Counter(number for media in sections for number in media.formats)
    return [
        replace(media, address=address, port=port, formats={n: f for n, f in media.formats.items() if uses[n] == 1})
        for media in sections
    ]
