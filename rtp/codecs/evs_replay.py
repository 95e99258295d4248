"""EVS's decoder: it has `EVS_dec` decode a whole stream, and hands that out payload by payload."""

import bisect
import contextlib
from collections.abc import Mapping

import numpy as np

from ..packet import PacketError
from . import evs_files
from .base import BufferedStream, CodecError, Pcm, RecoveringDecoder
from .evs_copies import copy_offset, decode_with_copies
from .evs_payload import GOOD, IO, LOST, NO_DATA, EvsFrame, unpack
from .evs_tools import WHOLE_FILES, run_tool

_LONGEST_FRAMES = 6 * 3600 * 50


class Replay(RecoveringDecoder):
    """Only a `BufferedStream` says when each partial copy was there, so only that has missing frames recovered."""

    def __init__(self, payloads: Mapping[int, bytes], header_full: bool, sample_rate: int) -> None:
        self._header_full = header_full
        self._position = 0
        self._starts: dict[bytes, list[int]] = {}
        self._frames: dict[int, EvsFrame] = {}
        carriers: dict[int, int] = {}
        first = min(payloads, default=0)
        for start, payload in sorted((number - first, payload) for number, payload in payloads.items()):
            with contextlib.suppress(PacketError):
                if start < _LONGEST_FRAMES:
                    frames = dict(enumerate(unpack(payload, header_full)[0], start))
                    self._frames |= frames
                    self._starts.setdefault(payload, []).append(start)
                    if isinstance(payloads, BufferedStream):
                        carriers |= _copies_in(frames, max(payloads.next_frames[first + start] - first, 0))
        self._carriers = {number: carrier for number, carrier in carriers.items() if number not in self._frames}
        if self._carriers:
            with_data = {number: frame for number, frame in self._frames.items() if frame.data}
            blocks = decode_with_copies(with_data, self._carriers, sample_rate)
            # The last payload may end with frames that have no data.
            self._blocks = np.pad(blocks, ((0, max(self._frames) + 1 - len(blocks)), (0, 0)), "edge")
        else:
            self._blocks = _decode(self._frames, sample_rate)

    def decode(self, payload: bytes) -> Pcm:
        frames = unpack(payload, self._header_full)[0]
        starts = self._starts.get(payload)
        if not starts:
            raise PacketError("the payload is not of this stream")
        start = starts[min(bisect.bisect_left(starts, self._position), len(starts) - 1)]
        self._position = start + len(frames)
        self.in_pause = not frames[-1].bitrate
        return self._blocks[start : self._position].ravel()

    def recover(self) -> Pcm | None:
        if self._position not in self._carriers:
            return None
        self.in_pause = False
        return self.fill()

    def fill(self) -> Pcm | None:
        if self._position >= len(self._blocks) or self._position in self._frames:
            return self._blocks[self._position - 1] if self.in_pause else None
        self._position += 1
        return self._blocks[self._position - 1]


def _copies_in(frames: Mapping[int, EvsFrame], first_unplayed: int) -> dict[int, int]:
    """The frames still to be played of which these have a partial copy, each with the number of the one that has it."""
    copies = {number - offset: number for number, frame in frames.items() if (offset := copy_offset(frame))}
    return {number: carrier for number, carrier in copies.items() if number >= first_unplayed}


def _decode(frames: Mapping[int, EvsFrame], sample_rate: int) -> Pcm:
    """One row of samples for each frame from 0 to the last."""
    stream = []
    absent = NO_DATA
    for number in range(max(frames, default=-1) + 1):
        stream.append(frames.get(number, EvsFrame(absent)))
        if stream[-1].data:  # what is missing after speech was lost, and after a silence descriptor was never sent
            absent = stream[-1].kind & (IO | GOOD) | (LOST if stream[-1].bitrate else NO_DATA)
    arguments = [*WHOLE_FILES, str(sample_rate // 1000)]
    data = run_tool("EVS_dec", arguments, {"input": evs_files.to_mime(stream)}, len(stream))[0] if stream else b""
    if len(data) != 2 * len(stream) * sample_rate // 50:
        raise CodecError(f"EVS_dec wrote {len(data) // 2} samples for {len(stream)} frames.")
    return np.frombuffer(data, np.int16).reshape(-1, sample_rate // 50)
