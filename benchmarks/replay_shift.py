"""Shifts traces by up to 4 s, and counts how often the quality loss moves by both 0.1 and a fifth.

`python benchmarks/replay_shift.py [DEVICE SENTENCES]`. The real traces need VOIPBENCH_TEST_DATA.
A shift that cuts an event off, or carries it from one end to the other, makes another trace, and is counted apart.
"""

import os
import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from voipbench.harness import run
from voipbench.harness.inputs.profile_sources import resolve_profile
from voipbench.profiles import Profile, write_profile
from voipbench.profiles.editing import worst_start_s
from voipbench.scenarios.replay.events import harm_of

SHIFTS = (33, 107, 200)  # in frames
REAL = (
    "traces/ATT-LTE-driving-2016.down:cross_kbps=500",
    "traces/ATT-LTE-driving-2016.up",
    "traces/Verizon-LTE-short.down:cross_kbps=500",
    "traces/arterial_n78_v80_run01.txt",
    "traces/south_n8_v10_01.txt",
    "traces/urban_n78_30ms.txt",
    "captures/opus_late_and_loss.pcapng",
    "captures/opus_edge_congestion_sll.pcapng",
)


def with_stalls(length_s: int, stalls_ms: dict[float, int]) -> np.ndarray:
    delays_ms = (50 + np.arange(50 * length_s) * 7 % 23) / 2
    for start_s, stall_ms in stalls_ms.items():
        held_ms = np.arange(stall_ms, 0, -20)
        delays_ms[round(50 * start_s) :][: len(held_ms)] += held_ms
    return delays_ms


def traces() -> Iterator[tuple[str, np.ndarray]]:
    draw = np.random.default_rng(0)
    yield "a handover in 300 s", with_stalls(300, {200: 200})
    yield "a handover in 10 s", with_stalls(10, {5: 300})
    yield "three stalls in 16 s", with_stalls(16, {5: 200, 7.3: 300, 13: 200})
    yield "four stalls in 32 s", with_stalls(32, {5: 200, 13.3: 300, 22: 200, 30: 260})
    yield "jitter for 10 s", np.maximum(draw.normal(80, 25, 500), 0).round(1)
    yield "jitter for 60 s", np.maximum(draw.normal(80, 25, 3000), 0).round(1)
    yield "2 % loss for 60 s", np.where(draw.random(3000) < 0.02, -1, 30.0)
    for spec in REAL if (data := os.environ.get("VOIPBENCH_TEST_DATA")) else ():
        yield Path(spec).name, resolve_profile(f"{data}/{spec}").delays_ms


def shifted(delays_ms: np.ndarray) -> Iterator[tuple[str, np.ndarray, bool]]:
    """Each way to shift, with the result and whether it leaves the events as they are."""
    harm, usual_ms = harm_of(delays_ms), np.percentile(delays_ms[delays_ms >= 0], 25)
    for frames in SHIFTS:
        yield f"calm-{frames}", np.append(np.full(frames, usual_ms), delays_ms), True
        yield f"start-{frames}", delays_ms[frames:], not harm[:frames].any()
        yield f"rotated-{frames}", np.roll(delays_ms, frames), not harm[-frames:].any()


def cases(name: str, delays_ms: np.ndarray, sentences: int) -> Iterator[tuple[str, np.ndarray, list, str]]:
    """The whole trace, and of a long one also `worst_s` after the shift and before it."""
    yield name, delays_ms, list(shifted(delays_ms)), ""
    if len(delays_ms) > 200 * sentences + 3000:
        yield f"{name}, worst_s", delays_ms, list(shifted(delays_ms)), f",worst_s={4 * sentences}"
        first = round(50 * worst_start_s(Profile(name, delays_ms), 4 * sentences))
        part_ms = delays_ms[first:][: 200 * sentences]
        yield f"{name}, its worst part", part_ms, list(shifted(part_ms)), ""


def losses(versions: dict[str, np.ndarray], keys: str, device: str, sentences: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        for name, delays_ms in versions.items():
            write_profile(Profile(name, delays_ms), f"{folder}/{name}.dat")
        profiles = [f"{folder}/{name}.dat:timing=placed{keys}" for name in versions]
        outcome = run(out=f"{folder}/run", device=device, profile=profiles, sentences=sentences, calls=1)
    return {result.condition: result.values["quality_loss"] for result in outcome.results}


def measure(device: str, sentences: int) -> None:
    tried, held = Counter[bool](), Counter[bool]()
    for trace in traces():
        for name, delays_ms, shifts, keys in cases(*trace, sentences):
            found = losses({"base": delays_ms} | {way: each for way, each, _ in shifts}, keys, device, sentences)
            base, missed = found["base"], []
            for way, _, keeps_events in shifts:
                has_held = abs(found[way] - base) < max(0.1, base / 5)
                tried[keeps_events] += 1
                held[keeps_events] += has_held
                if not has_held:
                    missed.append(f"{way}{'' if keeps_events else ' (other events)'} {found[way]:.2f}")
            print(f"  {name}: {base:.2f}", *missed, sep="; ", flush=True)
    print(
        f"{device}, {sentences} sentences: {held[True]} of {tried[True]} shifts held that keep the events, "
        f"and {held[False]} of {tried[False]} others"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:]:
        measure(sys.argv[1], int(sys.argv[2]))
    else:
        for device, sentences in (("sim", 8), ("neteq", 8), ("sim", 40), ("neteq", 40)):
            measure(device, sentences)
