"""Measures the error of the main figures against known truth, on the built-in speech."""

import sys
import tempfile
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import rig

from voipbench.analysis import clock_skew, frequency_response, interruption, sentence_delays, speech_level
from voipbench.analysis.css import looped_css
from voipbench.analysis.signal import resample
from voipbench.harness import run
from voipbench.profiles import Constant, Pareto


def delay_in_noise() -> None:
    reference = rig.speech(16000, 8)
    recording = -0.1 * rig.delayed(reference, 1975.3)
    for snr_db in (20, 0, -10, -15, -20, -25):
        noise = np.random.default_rng(0).normal(0, 0.0078 * 10 ** (-snr_db / 20), len(recording))
        found_s = [found.delay_s for found in sentence_delays(reference, recording + noise, 16000)]
        errors_ms = [1000 * abs(delay_s - 1975.3 / 16000) for delay_s in found_s if delay_s is not None]
        worst_ms = max(errors_ms, default=np.nan)
        print(f"known delay at {snr_db} dB SNR: worst error {worst_ms:.3f} ms, {8 - len(errors_ms)} of 8 null")


def delay_through_codecs() -> None:
    for loss_percent in (0, 20, 50, 60, 80, 95):
        profile, delays_ms = Constant(loss_percent=loss_percent).profile(), []
        for spec in [*rig.CODECS, "amr:4.75", "amr-wb:6.6", "opus:6"]:
            result, _ = rig.jitter_on_sim(profile, spec, 8, buffer="fixed", depth_ms=60)
            delays_ms += result.values["sentence_delays_ms"]
        worst_ms = max((abs(delay_ms - 60) for delay_ms in delays_ms if delay_ms is not None), default=np.nan)
        share = delays_ms.count(None) / len(delays_ms)
        print(f"sim through every codec at {loss_percent} % loss: worst error {worst_ms:.3f} ms, {share:.0%} null")


def others_in_noise() -> None:
    reference, looped, draw = rig.speech(16000, 16), 0.078 * looped_css(16000, 4), np.random.default_rng(0)
    looped[24000:25600] = 0

    def noisy(signal: np.ndarray, snr_db: float) -> np.ndarray:
        return signal + draw.normal(0, 0.078 * 10 ** (-snr_db / 20), len(signal))

    for snr_db in (40, 30, 20, 15, 10, 5, 0, -15, -20):
        skew_ppm = clock_skew(reference, noisy(resample(reference, 16000, 16000.64), snr_db), 16000).skew_ppm
        figures = [f"40 ppm reads {skew_ppm and round(skew_ppm, 2)}"]
        if snr_db >= 0:
            gains_db = frequency_response(reference, noisy(reference, snr_db), 16000, bands_per_octave=3).gains_db
            figures += [
                f"-22.15 dBov reads {speech_level(noisy(reference, snr_db), 16000).active_level_dbov:.2f}",
                f"flat reads within {np.nanmax(np.abs(gains_db)):.2f} dB, {np.isnan(gains_db).sum()} bands null",
                f"a gap of 100 ms reads {interruption(noisy(looped, snr_db), 16000).interruption_ms}",
            ]
        print(f"at {snr_db} dB SNR: {'; '.join(figures)}")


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
                (50 * event.time_s - 2, 50 * event.time_s + event.duration_ms / 20 + 1)
                for event in result.events
                if event.kind in ("concealed", "dropout")
            ]
            hits += [any(first <= frame <= last for first, last in spans) for frame in np.intersect1d(missing, speech)]
            false += [not np.any((concealed >= first - 4) & (concealed <= last)) for first, last in spans]
        print(
            f"{name}: {np.mean(hits):.0%} of missing speech frames lie in a glitch, {np.mean(false):.0%} of spans are "
            f"false, {np.mean(on_track):.1%} of the delay track is within 1 ms"
        )


if __name__ == "__main__":
    for measure in (delay_in_noise, delay_through_codecs, others_in_noise, skew, glitches):
        measure()
