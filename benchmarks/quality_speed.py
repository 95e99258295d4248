"""Times the built-in score beside `pesq` on the same 8 s clips. Target: at least three times as fast."""

import os
import statistics
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # one core each

import numpy as np
from pesq import pesq

from voipbench.analysis import quality_score
from voipbench.harness.inputs.speech.sentences import load_speech
from voipbench.rtp import get_codec
from voipbench.rtp.codecs import to_pcm
from voipbench.rtp.concealment import decode_all


def main() -> None:
    codec, random = get_codec("g722"), np.random.default_rng(0)
    pairs = np.concatenate([sentence.window(16000) for sentence in load_speech().sentences]).reshape(4, -1)
    times_s: dict[str, list[float]] = {"built-in": [], "pesq": []}
    for loss in (0, 0.01, 0.03, 0.1) * 3:
        for pair in pairs * np.float32(random.uniform(0.9, 1)):  # so that no work on a reference is remembered
            payloads = [None if random.random() < loss else frame.payload for frame in codec.encode(to_pcm(pair))]
            degraded = decode_all(codec, payloads) / np.float32(32768)
            start_s = time.perf_counter()
            quality_score(pair, degraded, 16000)
            middle_s = time.perf_counter()
            pesq(16000, pair, degraded, "wb")
            times_s["built-in"].append(middle_s - start_s)
            times_s["pesq"].append(time.perf_counter() - middle_s)
    ours_s, theirs_s = map(statistics.median, times_s.values())
    print(
        f"built-in {1000 * ours_s:.1f} ms, pesq {1000 * theirs_s:.1f} ms a clip: {theirs_s / ours_s:.1f} times as fast"
    )


if __name__ == "__main__":
    main()
