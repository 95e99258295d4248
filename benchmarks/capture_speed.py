"""Times `voipbench pcap` beside tshark on 500,000 packets, whole command against whole command.

Targets: three times as fast, in under 500 MB.
"""

import json
import statistics
import struct
import subprocess
import tempfile
from pathlib import Path

from commands import VOIPBENCH, timed

STREAMS, PACKETS_EACH = 50, 10_000


def write_capture(path: Path, packets_each: int = PACKETS_EACH) -> None:
    with path.open("wb") as file:
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1))
        for number in range(packets_each):
            for stream in range(STREAMS):
                time_us = 20_000 * number + 300 * stream + number * 7919 % 250
                file.write(struct.pack("<IIII", 1_700_000_000 + time_us // 10**6, time_us % 10**6, 214, 214))
                file.write(
                    struct.pack("!12xHBxHHxxBBxxII", 0x0800, 0x45, 200, number % 65536, 64, 17, 0xC0000201, 0xC0000202)
                )
                file.write(struct.pack("!HHHxx", 10_000 + 2 * stream, 20_000 + 2 * stream, 180))
                file.write(struct.pack("!BBHII", 0x80, 0, number % 65536, 160 * number, 1000 + stream) + b"\xff" * 160)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_capture(Path(folder, "calls.pcap"))
        subprocess.run(["editcap", "calls.pcap", "calls.pcapng"], cwd=folder, check=True)
        for path in sorted(map(str, Path(folder).iterdir())):
            ours = [*VOIPBENCH, "pcap", path, "--json"]
            theirs = ["tshark", "-n", "-q", "-r", path, "-o", "rtp.heuristic_rtp:TRUE", "-z", "rtp,streams"]
            our_runs, their_runs = zip(*((timed(ours), timed(theirs)) for _ in range(5)), strict=True)
            assert [stream["packets"] for stream in json.loads(our_runs[0][2])["streams"]] == [PACKETS_EACH] * STREAMS
            assert their_runs[0][2].count(b"g711U") == STREAMS
            our_s, their_s = (statistics.median(run[0] for run in runs) for runs in (our_runs, their_runs))
            print(
                f"{Path(path).suffix:8} voipbench {our_s:.2f} s, {our_runs[0][1]:.0f} MB; "
                f"tshark {their_s:.2f} s, {their_runs[0][1]:.0f} MB: {their_s / our_s:.1f} times as fast"
            )


if __name__ == "__main__":
    main()
