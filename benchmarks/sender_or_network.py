"""Counts how often a captured network is taken for its sender, or the sender for the network.

Calls of 6 to 60 s go through random parts of harsh networks: models, and with VOIPBENCH_TEST_DATA real traces. Half of
them have one fault of the sender, at a time that takes no heed of what the network is doing.
"""

import os
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from voipbench.harness.inputs.captures import open_capture
from voipbench.harness.inputs.profile_sources import resolve_profile
from voipbench.rtp.capture.model.discontinuities import Break, Cause

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from senders import Sender, captured

CALLS_EACH = 60
MODELS = [
    "dly_profile_40msDRX_22pct_BLER_e2e",
    "gaussian:mean_ms=400,sigma_ms=150",
    "pareto:sigma_ms=80,loss_percent=20,burst_frames=5",
    "gaussian:spike_ms=3000,spike_every_s=8",
    "shared-queue:queue_ms=2000",
]
TRACES = [
    "traces/ATT-LTE-driving-2016.down:cross_kbps=500",
    "traces/ATT-LTE-driving-2016.up:cross_kbps=1000",
    "traces/south_n8_v10_01.txt",
    "captures/opus_edge_congestion_sll.pcapng",
    "captures/opus_late_and_loss.pcapng",
]
FAULTS = [
    lambda sender: sender.pause(400, stamped=False),
    lambda sender: sender.pause(400, stamped=False, marked=False),
    lambda sender: sender.jump(250),
    lambda sender: sender.jump(-250),
    lambda sender: sender.jump(numbers=-60),
    lambda sender: sender.jump(numbers=2000),
    lambda sender: sender.jump(123_456, 12_345),
]


def outcome(network_ms: np.ndarray, random: np.random.Generator, has_fault: bool, path: Path) -> str:
    sender, has_pauses, first = Sender(), random.random() < 0.5, int(random.integers(len(network_ms)))
    for half in range(2):
        until_s = sender.time_s + random.uniform(3, 30)
        while sender.time_s < until_s:
            if has_pauses and sender.sent:
                sender.pause(int(random.integers(5, 100)))
            sender.talk(int(random.integers(20, 150)))
        if has_fault and not half:
            FAULTS[random.integers(len(FAULTS))](sender).talk(20)
    true_s = {time_s: network_ms[(first + round(time_s / 0.02)) % len(network_ms)] / 1000 for time_s, *_ in sender.sent}
    captured(sender.sent, lambda time_s: true_s[time_s] if true_s[time_s] >= 0 else None, str(path))
    (stream,) = open_capture(path)[1]
    assert stream.timeline
    arrived = np.flatnonzero(np.array(list(true_s.values())) >= 0)
    sent_s = np.array(list(true_s))[arrived]
    lost, true_lost = stream.sequences[-1] + 1 - len(stream.rows), arrived[-1] - arrived[0] + 1 - len(arrived)
    # Packets that are lost at a restart cannot be counted.
    is_right = len(sent_s) == len(stream.rows) and np.ptp(stream.timeline.media_s - sent_s) < 0.25
    if is_right and abs(lost - true_lost) <= 10:
        return "right to 250 ms and 10 packets"
    found = [each for each in stream.discontinuities if each.kind != Break.PAUSE]
    if any(each.cause == Cause.UNKNOWN for each in found):
        return "off, and said to be undecided"
    return "off, with a warning of a sender's fault" if any(each.needs_a_note for each in found) else "OFF IN SILENCE"


def main() -> None:
    warnings.simplefilter("ignore")
    data = os.environ.get("VOIPBENCH_TEST_DATA")
    random, counts = np.random.default_rng(0), Counter[tuple[bool, str]]()
    with tempfile.TemporaryDirectory() as folder:
        for spec in MODELS + [f"{data}/{name}" for name in TRACES if data]:
            network_ms = resolve_profile(spec).delays_ms
            for has_fault in [False, True] * CALLS_EACH:
                counts[has_fault, outcome(network_ms, random, has_fault, Path(folder, "call.pcap"))] += 1
    for (has_fault, words), count in sorted(counts.items()):
        print(f"{'A faulty' if has_fault else 'A sound'} sender, {words}: {count}")


if __name__ == "__main__":
    main()
