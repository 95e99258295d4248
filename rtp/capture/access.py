"""How long a streaming server takes to answer a request."""

from collections.abc import Sequence
from dataclasses import dataclass

from .reader import Capture
from .streams import Stream


@dataclass(frozen=True)
class AccessTime:
    """From the first SYN of the client's last connection to the server before a stream, to its first packet."""

    ssrc: int
    server: str
    access_time_ms: float


def find_access_times(capture: Capture, streams: Sequence[Stream], portal: str | None) -> list[AccessTime]:
    """Those of the streams that a connection precedes. `portal` is the server's address, if not the stream's source."""
    firsts_ns = {(client, server): time_ns for time_ns, client, server in sorted(capture.syns, reverse=True)}
    accesses = []
    for stream in streams:
        first_ns = int(stream.rows["time_ns"].min())
        hosts = stream.destination[0], portal or stream.source[0]
        asked = [ns for (client, server), ns in firsts_ns.items() if (client[0], server[0]) == hosts and ns <= first_ns]
        if asked:
            accesses.append(AccessTime(stream.ssrc, hosts[1], round((first_ns - max(asked)) / 1e6, 3)))
    return accesses
