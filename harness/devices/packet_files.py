"""Writes the RTP of a call as it arrived, for a program or a person to play. Time 0 is the first packet's arrival."""

from pathlib import Path

from ...netem.pacer import Arrivals
from ...rtp.pcap_writer import write_pcap
from ...rtp.rtpdump import write_rtpdump

_SOURCE, _DESTINATION = ("127.0.0.1", 40000), ("127.0.0.1", 40002)


def _from_first(arrivals: Arrivals) -> Arrivals:
    return [(time_s - arrivals[0][0], data) for time_s, data in arrivals]


def write_arrivals_pcap(path: Path, arrivals: Arrivals) -> None:
    """With Ethernet headers, since WebRTC's tools read no raw IP."""
    datagrams = ((time_s, _SOURCE, _DESTINATION, data) for time_s, data in _from_first(arrivals))
    write_pcap(path, datagrams, as_ethernet=True)


def write_arrivals_rtpdump(path: Path, arrivals: Arrivals) -> None:
    write_rtpdump(path, _DESTINATION, _from_first(arrivals))
