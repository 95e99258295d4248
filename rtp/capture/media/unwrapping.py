"""Reads a capture, and takes SRTP and RED off its payloads where that can be done."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from ...sdp import Format
from ..reader import Capture, read_capture
from .decryption import Decryption, mark_handshakes
from .red import red_candidates, take_off_red
from .srtp_keys import users_keys


def read_unwrapped(
    path: Path, keep: Collection[int], told: Mapping[int | None, Format], keys: Sequence[str]
) -> Capture:
    """Both need whole packets. Only once the file is read is it known whose, so it is then read a second time."""
    offered = users_keys(keys)
    capture = read_capture(path, keep)
    decryption, candidates = Decryption(capture, offered), red_candidates(capture, told)
    if needed := (decryption.ssrcs | {ssrc for (_, _, ssrc), _ in candidates}) - set(keep):
        if path.is_file():
            capture = read_capture(path, {*keep, *needed})
        else:
            capture.warnings.append("SRTP and RED are not read from a pipe. Save the capture as a file.")
    decryption.decrypt(capture)
    mark_handshakes(capture)
    take_off_red(capture, red_candidates(capture, told) if decryption.ssrcs else candidates)
    if needed:
        _forget_packets(capture, needed)
    return capture


def _forget_packets(capture: Capture, ssrcs: Collection[int]) -> None:
    kept = np.zeros(len(capture.packets), bool)
    for (_, _, ssrc), rows in capture.streams.items():
        if ssrc in ssrcs:
            rows["packet"] = -1
        kept[rows["packet"][rows["packet"] >= 0]] = True
    places = np.append(np.cumsum(kept) - 1, -1)  # the last is for the rows that have no packet
    for rows in capture.streams.values():
        rows["packet"] = places[rows["packet"]]
    capture.packets = [capture.packets[index] for index in np.flatnonzero(kept).tolist()]
