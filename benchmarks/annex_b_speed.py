"""Times TS 26.132 Annex B on 35 s at 48 kHz, beside SciPy's correlation of the signals. Target: 100 times real time."""

import os
import timeit

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy import signal

from voipbench.analysis import echo_control
from voipbench.harness.inputs.speech.sentences import load_speech
from voipbench.harness.inputs.speech.sounds import SoundLibrary

RATE, LENGTH_S = 48000, 35


def main() -> None:
    sounds = SoundLibrary(load_speech(), None, None).pick([], [])
    near, far = (sounds.sequence(name).samples[: LENGTH_S * RATE] for name in ("double-talk", "single-talk"))
    send = near * (1 + 0.8 * np.sin(np.arange(len(near)) * 20 / RATE)) + 0.05 * far
    ours_s = min(timeit.repeat(lambda: echo_control(send, near, far, RATE), number=1, repeat=7))
    peer_s = min(timeit.repeat(lambda: signal.correlate(send, near), number=1, repeat=7))
    print(f"Annex B {ours_s:.3f} s, {LENGTH_S / ours_s:.0f} times real time; scipy.signal.correlate {peer_s:.3f} s")


if __name__ == "__main__":
    main()
