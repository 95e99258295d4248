"""Times whole commands, and the delay search beside SciPy's.

Targets: `voipbench run` 100 times real time; `--help` under 0.3 s; 40 delays ten times as fast as `correlate` and
`hilbert`; a call of an hour and 5 million packets in proportion to their size, and under 1 GB.
"""

import os
import statistics
import sys
import tempfile
import timeit
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from capture_speed import write_capture
from commands import VOIPBENCH, timed
from scipy import signal

from voipbench.analysis import sentence_delays
from voipbench.harness.inputs.speech.sentences import load_speech

RATE, WINDOW = 48000, 4 * 48000


def run(*options: str) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as out:
        return timed([*VOIPBENCH, "run", "--out", out, *options])[:2]


def commands() -> None:
    help_s, bare_s = (
        min(timed(argv)[0] for _ in range(7)) for argv in ([*VOIPBENCH, "--help"], [sys.executable, "-c", ""])
    )
    print(f"--help {help_s:.2f} s; Python alone {bare_s:.2f} s")
    seconds, alone_s = statistics.median(run()[0] for _ in range(5)), run("--jobs", "1")[0]
    print(f"run {seconds:.1f} s, {800 / seconds:.0f} times real time; with one job {alone_s:.1f} s")


def delays() -> None:
    reference = np.tile(np.concatenate([sentence.window(RATE) for sentence in load_speech().sentences]), 5)
    reference *= np.linspace(1, 0.9, len(reference), dtype=np.float32)  # so that no window's work is remembered
    recording = np.pad(reference, (5000, RATE))

    def by_scipy() -> list[int]:
        pairs = (
            (recording[start : start + WINDOW], reference[start : start + WINDOW])
            for start in range(0, 40 * WINDOW, WINDOW)
        )
        return [int(np.abs(signal.hilbert(signal.correlate(*pair))).argmax()) - WINDOW + 1 for pair in pairs]

    assert (
        set(by_scipy())
        == {round(found.delay_s * RATE) for found in sentence_delays(reference, recording, RATE)}
        == {5000}
    )
    ours_s, peer_s = (
        min(timeit.repeat(work, number=1, repeat=3))
        for work in (lambda: sentence_delays(reference, recording, RATE), by_scipy)
    )
    print(f"40 delays {ours_s:.2f} s; SciPy {peer_s:.2f} s: {peer_s / ours_s:.1f} times as fast")


def sizes() -> None:
    for sentences in (90, 900):
        seconds, megabytes = run("--profile", "reference", "--calls", "1", "--sentences", str(sentences))
        print(f"a call of {sentences // 15} min: {seconds:.1f} s, {megabytes:.0f} MB")
    for packets in (500_000, 5_000_000):
        with tempfile.TemporaryDirectory() as folder:
            write_capture(path := Path(folder, "calls.pcap"), packets)
            seconds, megabytes, _ = timed([*VOIPBENCH, "pcap", path, "--json"])
        print(f"{packets} packets: {seconds:.1f} s, {megabytes:.0f} MB")


if __name__ == "__main__":
    for part in (commands, sizes, delays):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
