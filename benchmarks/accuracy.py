"""Measures the error of the main figures against known truth, on the built-in speech."""

import sys
import tempfile
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import rig

from voipbench.analysis import sentence_delays
from voipbench.harness import run
from voipbench.profiles import Constant, Pareto


def delay_in_noise() -> None:
    reference = rig.speech(16000, 8)
    recording = -0.1 * rig.delayed(reference, 1975.3)
    for snr_db in (20, 0, -10, -20):
        noise = np.random.default_rng(0).normal(0, 0.0078 * 10 ** (-snr_db / 20), len(recording))
        found_s = [found.delay_s for found in sentence_delays(reference, recording + noise, 16000)]
        errors_ms = [1000 * abs(delay_s - 1975.3 / 16000) for delay_s in found_s if delay_s is not None]
        worst_ms = max(errors_ms, default=np.nan)
        print(f"known delay at {snr_db} dB SNR: worst error {worst_ms:.3f} ms, {8 - len(errors_ms)} of 8 null")


def delay_through_codecs() -> None:
    for loss_percent in (0, 20):
        profile, errors_ms = Constant(loss_percent=loss_percent).profile(), []
        for spec in [*rig.CODECS, "amr:4.75", "amr-wb:6.6", "opus:6"]:
            result, _ = rig.jitter_on_sim(profile, spec, 8, buffer="fixed", depth_ms=60)
            errors_ms += [abs(delay_ms - 60) for delay_ms in result.values["sentence_delays_ms"]]
        print(f"sim through every codec at {loss_percent} % loss: worst error {max(errors_ms):.3f} ms")


def skew() -> None:
    errors_ppm = []
    for ppm in (-200, -45, 10, 49, 200):
        with tempfile.TemporaryDirectory() as out:
            device = f"sim:buffer=fixed,depth_ms=20,skew_ppm={ppm}"
            for result in run("skew", device=device, codec=["g722", "amr"], out=out).results:
                errors_ppm += [abs(result.values["receive_skew_ppm"] - ppm), abs(result.values["send_skew_ppm"] + ppm)]
    print(f"skew from -200 to 200 ppm through buffer jumps: worst error {max(errors_ppm):.2f} ppm")


def glitches() -> None:
    cases = {
        "2 % loss": (Constant(loss_percent=2).profile(), {"buffer": "fixed"}),
        "constant time scaling": (Pareto(sigma_ms=15).profile(), {"memory_s": 1}),
    }
    for name, (profile, parameters) in cases.items():
        hits, false, on_track = [], [], []
        for spec in ("pcmu", "g722", "opus", "amr-wb"):
            result, log = rig.jitter_on_sim(profile, spec, 24, **parameters)
            track_ms = result.curves.delays_ms[::2]
            speech = np.flatnonzero(~np.isnan(track_ms))
            on_track += [abs(track_ms[frame] - log[frame][0]) < 1 for frame in speech]
            missing = np.array([frame for frame, (_, kind) in log.items() if kind == "missing"])
            # A buffer that waits for a frame conceals meanwhile.
            waited = [frame for frame in speech if log[frame][0] - log[frame - 1][0] > 19]
            concealed = np.concatenate([missing, waited])
            spans = [
                (50 * e.time_s - 2, 50 * e.time_s + e.duration_ms / 20 + 1) for e in result.events if not e.change_ms
            ]
            hits += [any(first <= frame <= last for first, last in spans) for frame in np.intersect1d(missing, speech)]
            false += [not np.any((concealed >= first - 4) & (concealed <= last)) for first, last in spans]
        print(
            f"{name}: {np.mean(hits):.0%} of missing speech frames lie in a glitch, {np.mean(false):.0%} of spans are "
            f"false, {np.mean(on_track):.1%} of the delay track is within 1 ms"
        )


if __name__ == "__main__":
    for measure in (delay_in_noise, delay_through_codecs, skew, glitches):
        measure()
