"""Times the default run's 800 s of long calls on the real buffers, beside `sim` in the same run.

Target: `neteq` with PCMU at 80 times real time or more. Its adapter is compiled before the timing.
"""

import statistics
import tempfile

from commands import VOIPBENCH, timed


def seconds(device: str, codec: str, *options: str) -> float:
    with tempfile.TemporaryDirectory() as out:
        return timed([*VOIPBENCH, "run", "--device", device, "--codec", codec, "--out", out, *options])[0]


if __name__ == "__main__":
    seconds("neteq", "pcmu", "--sentences", "1", "--calls", "1")
    for codec, repeats in (("pcmu", 5), ("g722", 1), ("opus", 1)):
        for device in ("neteq", "speexdsp", "sim"):
            taken_s = statistics.median(seconds(device, codec) for _ in range(repeats))
            print(f"{device:9}{codec:5}{taken_s:5.1f} s, {800 / taken_s:.0f} times real time", flush=True)
