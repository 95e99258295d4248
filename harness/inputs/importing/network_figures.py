"""TS 103 189's network figures from captures at two ends, and a stream's access time from one."""

from pathlib import Path

import numpy as np

from ....rtp.capture.access import AccessTime, find_access_times
from ....rtp.capture.files import CaptureError
from ....rtp.capture.one_way import ClockLink, Passage, find_passages, known_link
from ....rtp.capture.reader import Capture
from ....scenarios.end_to_end.network import NetworkParameters, add_network, in_sequence
from ....scenarios.results import Findings
from ..captures import label
from .one_capture import open_for_import


def network_figures(
    paths: tuple[Path, Path], offset_ms: float | None, parameters: NetworkParameters
) -> list[tuple[str, int, Findings]]:
    """For each stream that both hold: its way, its SSRC and its values. `offset_ms` is how far B's clock is ahead."""
    a, b = map(open_for_import, paths)
    found: dict[int, tuple[str, int, Findings]] = {}
    for way, sign, (sender, sent), (receiver, received) in (("A to B", 1, a, b), ("B to A", -1, b, a)):
        known = known_link(sender, receiver, None if offset_ms is None else sign * offset_ms)
        for passage in find_passages(sent, received, known):
            if not passage.is_forward(known):
                continue
            figures = _figures(passage, known, sender, receiver, parameters)
            # With no link and no jitter, a stream seems to go both ways. It goes the way in which packets are lost.
            ssrc = passage.stream.ssrc
            if ssrc not in found or (not found[ssrc][2].values["packets_lost"] and figures.values["packets_lost"]):
                found[ssrc] = way, ssrc, figures
    if not found:
        raise CaptureError(f"{paths[0]} and {paths[1]} have no RTP packet in common.")
    return list(found.values())


def _figures(
    passage: Passage, known: ClockLink | None, sender: Capture, receiver: Capture, parameters: NetworkParameters
) -> Findings:
    line = passage.timeline
    shifts_s = passage.with_drift(known or ClockLink(0.0, sender.first_ns)).offsets_s(line.rows["time_ns"])
    span = passage.watched_span(shifts_s, receiver)
    delays_ms = 1000 * (passage.differences_s - shifts_s)
    is_absolute = known and np.nanmin(delays_ms) >= 0
    if not is_absolute:
        delays_ms -= np.nanmin(delays_ms)
    # The packets are numbered anew, since telephone events take sequence numbers too, and are no loss.
    numbers = np.arange(len(delays_ms)) + np.cumsum(np.append(0, line.missing_after[:-1]))
    figures = Findings()
    add_network(figures, *in_sequence(numbers[span], line.arrivals_s[span], delays_ms[span]), parameters)
    if not is_absolute:
        for name in ("network_delay_ms", "interval_delays_ms"):
            figures.add(name, None, "the two clocks are not linked: give --clock-offset-ms, or capture a ping")
    return figures


def access_times(path: Path, portal: str | None) -> list[AccessTime]:
    """The access time of each stream in a capture that shows the request for it."""
    capture, streams = open_for_import(path)
    if not streams:
        raise CaptureError(f"{path}: no RTP stream was found.")
    accesses = find_access_times(capture, streams, portal)
    if not accesses:
        raise CaptureError(f"{path}: no TCP SYN to its server precedes stream {label(streams[0])}; try --portal.")
    return accesses
