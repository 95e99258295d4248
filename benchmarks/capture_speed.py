"""Times `voipbench pcap` beside tshark on 500,000 packets, whole command against whole command.

Targets: three times as fast, in under 500 MB.
"""

import heapq
import json
import random
import statistics
import struct
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from commands import VOIPBENCH, timed

PACKETS = 500_000
# By name: the streams, and the mean of their jitter in microseconds.
CAPTURES = {"calm": (50, 100), "jitter": (50, 15_000), "short-calls": (500, 15_000)}


def arrivals(packets: int, streams: int, jitter_us: int) -> Iterator[tuple[int, int, int]]:
    """Each packet's time, stream and number, in the order of time."""
    draw, under_way = random.Random(0), []
    for number in range(packets // streams):
        for stream in range(streams):
            delay_us = 30 * stream + round(draw.expovariate(1 / jitter_us))
            heapq.heappush(under_way, (20_000 * number + delay_us, stream, number))
        while under_way and under_way[0][0] <= 20_000 * number:
            yield heapq.heappop(under_way)
    yield from sorted(under_way)


def write_capture(path: Path, packets: int, streams: int = 50, jitter_us: int = 100) -> None:
    with path.open("wb") as file:
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1))
        for time_us, stream, number in arrivals(packets, streams, jitter_us):
            file.write(struct.pack("<IIII", 1_700_000_000 + time_us // 10**6, time_us % 10**6, 214, 214))
            file.write(
                struct.pack("!12xHBxHHxxBBxxII", 0x0800, 0x45, 200, number % 65536, 64, 17, 0xC0000201, 0xC0000202)
            )
            file.write(struct.pack("!HHHxx", 10_000 + 2 * stream, 20_000 + 2 * stream, 180))
            file.write(struct.pack("!BBHII", 0x80, 0, number % 65536, 160 * number, 1000 + stream) + b"\xff" * 160)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name, shape in CAPTURES.items():
            write_capture(Path(folder, f"{name}.pcap"), PACKETS, *shape)
        subprocess.run(["editcap", "calm.pcap", "calm.pcapng"], cwd=folder, check=True)
        for path in sorted(map(str, Path(folder).iterdir())):
            streams = CAPTURES[Path(path).stem][0]
            ours = [*VOIPBENCH, "pcap", path, "--json"]
            theirs = ["tshark", "-n", "-q", "-r", path, "-o", "rtp.heuristic_rtp:TRUE", "-z", "rtp,streams"]
            our_runs, their_runs = zip(*((timed(ours), timed(theirs)) for _ in range(5)), strict=True)
            found = json.loads(our_runs[0][2])["streams"]
            assert [stream["packets"] for stream in found] == [PACKETS // streams] * streams
            assert their_runs[0][2].count(b"g711U") == streams
            our_s, their_s = (statistics.median(run[0] for run in runs) for runs in (our_runs, their_runs))
            print(
                f"{Path(path).name:17} voipbench {our_s:.2f} s, {our_runs[0][1]:.0f} MB; "
                f"tshark {their_s:.2f} s, {their_runs[0][1]:.0f} MB: {their_s / our_s:.1f} times as fast"
            )


if __name__ == "__main__":
    main()
