"""TS 103 189's network figures from captures at two ends, and a stream's access time from one."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ....rtp.capture.files import CaptureError
from ....rtp.capture.one_way import ClockLink, find_passages, link_by_ping
from ....scenarios.end_to_end.network import NetworkParameters, add_network, in_sequence
from ....scenarios.results import Findings
from ..captures import label
from .one_capture import open_for_import
from .options import ImportOptions
from .two_captures import watched_span, with_drift


@dataclass(frozen=True)
class Access:
    ssrc: int
    server: str
    access_time_ms: float


def network_figures(
    paths: tuple[Path, Path], offset_ms: float | None, parameters: NetworkParameters
) -> list[tuple[str, int, Findings]]:
    """For each stream that both hold: its way, its SSRC and its values. `offset_ms` is how far B's clock is ahead."""
    ends, found = [open_for_import(path, ImportOptions()) for path in paths], dict[int, tuple[str, int, Findings]]()
    for way, sign in (("A to B", 1), ("B to A", -1)):
        (sender, sent), (receiver, received) = ends[::sign]
        known = (
            link_by_ping(sender, receiver) if offset_ms is None else ClockLink(sign * offset_ms / 1000, sender.first_ns)
        )
        for passage in find_passages(sent, received):
            if not passage.is_forward(known):
                continue
            line, link = passage.timeline, with_drift(known or ClockLink(0.0, sender.first_ns), passage)
            shifts_s = link.offsets_s(line.rows["time_ns"])
            span, delays_ms = watched_span(passage, shifts_s, receiver), 1000 * (passage.differences_s - shifts_s)
            # Telephone events have numbers too, and are no loss.
            numbers = np.arange(len(delays_ms)) + np.cumsum(np.append(0, line.missing_after[:-1]))
            is_absolute, figures = known and np.nanmin(delays_ms) >= 0, Findings()
            delays_ms = delays_ms - (0 if is_absolute else np.nanmin(delays_ms))
            add_network(figures, *in_sequence(numbers[span], line.arrivals_s[span], delays_ms[span]), parameters)
            for name in () if is_absolute else ("network_delay_ms", "interval_delays_ms"):
                figures.add(name, None, "the two clocks are not linked: give --clock-offset-ms, or capture a ping")
            # With no link and no jitter, a stream seems to go both ways. It goes the way in which packets are lost.
            ssrc = passage.stream.ssrc
            if ssrc not in found or (not found[ssrc][2].values["packets_lost"] and figures.values["packets_lost"]):
                found[ssrc] = way, ssrc, figures
    if not found:
        raise CaptureError(f"{paths[0]} and {paths[1]} have no RTP packet in common.")
    return list(found.values())


def access_times(path: Path, portal: str | None) -> list[Access]:
    """From the first SYN of the client's last connection to the server before each stream, to its first packet."""
    capture, streams = open_for_import(path, ImportOptions())
    accesses, firsts_ns = (
        [],
        {(client, server): time_ns for time_ns, client, server in sorted(capture.syns, reverse=True)},
    )
    for stream in streams:
        first_ns, hosts = int(stream.rows["time_ns"].min()), (stream.destination[0], portal or stream.source[0])
        asked = [ns for (client, server), ns in firsts_ns.items() if (client[0], server[0]) == hosts and ns <= first_ns]
        accesses += [Access(stream.ssrc, hosts[1], round((first_ns - max(asked)) / 1e6, 3))] if asked else []
    if not accesses:
        cause = (
            f"no TCP SYN to its server precedes stream {label(streams[0])}; try --portal"
            if streams
            else "no RTP stream was found"
        )
        raise CaptureError(f"{path}: {cause}.")
    return accesses
