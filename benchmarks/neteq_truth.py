"""Holds the glitches that we find against NetEq's own account of what it played.

`python benchmarks/neteq_truth.py [tuning] [held-out]`. Cases with outside speech or traces need VOIPBENCH_TEST_DATA.
The analysis was developed on the tuning set alone.

Speech is each 10 ms of what was sent that is within 25 dB of its active level. Two spans meet if they overlap or are
at most 30 ms apart.

- A concealment is a run of blocks in which NetEq counted concealed samples. It is in speech if a frame that it replaced
  has speech. If NetEq only waited, there must be speech on both sides.
- It is named if it meets a `concealed` glitch. A `dropout` names it only if NetEq played it 15 dB under the speech.
- A `concealed` or a `dropout` is false if it names no concealment.
- A `stretch` or a `jump` is false if NetEq's timestamps do not change by as much across it, to 1 ms. A `stretch` is
  also false unless it meets a time scaling in its direction that no other stretch has claimed. A `jump` is also false
  if it meets a concealment in speech that no glitch names.
- Concealed time is `concealed_percent` against NetEq's count, each concealment weighed by its share in speech.
- A sentence's error of delay is its distance from the nearest delay that NetEq's timestamps give in its speech.
"""

import os
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from voipbench.analysis.alignment import STEP_S
from voipbench.analysis.playout import trace_playout
from voipbench.harness import run
from voipbench.harness.runs.folder import RunFolder
from voipbench.rtp import get_codec
from voipbench.scenarios.bench import Point, Recording
from voipbench.scenarios.jitter.account import Account, Concealment, account_of
from voipbench.scenarios.results import Event, Result

NEAR_S, SAME_CHANGE_MS, SILENT_DB, SAME_DELAY_MS = 0.03, 1.0, -15.0, 0.2
CODECS = ("pcmu", "g722", "opus")
DEFAULT_PROFILES = (
    "dly_profile_20msDRX_10pct_BLER_e2e",
    "dly_profile_40msDRX_10pct_BLER_e2e",
    "dly_profile_40msDRX_22pct_BLER_e2e",
    "dly_artificial_volte_profile",
)


class Cases(NamedTuple):
    """Each profile is played with each speech. `{data}` is the folder of test data, and None the built-in speech."""

    speech: tuple[str | None, ...]
    profiles: tuple[str, ...]
    seed: int


SETS = {
    "tuning": Cases(
        (None, "{data}/speech/p501"),
        (*DEFAULT_PROFILES, "{data}/traces/ATT-LTE-driving-2016.down:cross_kbps=500,timing=as-is"),
        seed=0,
    ),
    "held-out": Cases(
        (None, "{data}/speech/arctic"),
        (
            "gaussian:mean_ms=60,sigma_ms=20,loss_percent=2",
            "pareto:mean_ms=50,sigma_ms=25,loss_percent=3,burst_frames=2",
            "uniform:mean_ms=30,sigma_ms=5,spike_ms=200,spike_every_s=5",
            "fading",
            "{data}/traces/Verizon-LTE-short.down:cross_kbps=500,timing=as-is",
            "{data}/traces/ATT-LTE-driving-2016.up:cross_kbps=100,timing=as-is",
        ),
        seed=7,
    ),
}


@dataclass(frozen=True)
class Score:
    """Of one call, or summed over several."""

    concealments: int = 0
    named: int = 0
    glitches: int = 0
    false: int = 0
    stretches: int = 0
    reported_stretches: int = 0
    concealed_s: float = 0.0
    reported_concealed_s: float = 0.0
    moved_ms: float = 0.0
    """The time added plus the time removed."""
    reported_moved_ms: float = 0.0
    sentences: int = 0
    sentences_right: int = 0
    """Those whose delay is within 0.2 ms. One that has no delay is not right."""
    steps: int = 0
    steps_right: int = 0
    """The same for each 10 ms of speech that NetEq did not conceal."""

    def __add__(self, other: "Score") -> "Score":
        return Score(*(mine + theirs for mine, theirs in zip(astuple(self), astuple(other), strict=True)))

    def __str__(self) -> str:
        return (
            f"{self.named:5}/{self.concealments:<5}{percent(self.named, self.concealments)}"
            f"{self.false:5}/{self.glitches:<5}{percent(self.false, self.glitches)}"
            f"{self.concealed_s:7.2f}/{self.reported_concealed_s:<7.2f}"
            f"{percent(self.concealed_s - self.reported_concealed_s, self.reported_concealed_s)}"
            f"{self.stretches:5}/{self.reported_stretches:<5}"
            f"{percent(self.moved_ms - self.reported_moved_ms, self.reported_moved_ms)}"
            f"{self.sentences_right:5}/{self.sentences:<5}{percent(self.steps_right, self.steps)}"
        )


HEADING = (
    f"{'named':>11}{'%':>6}{'false':>11}{'%':>6}{'concealed, s':>15}{'% off':>6}{'stretches':>11}{'moved':>6}"
    f"{'sentences':>11}{'track':>6}"
)


def percent(part: float, whole: float) -> str:
    return f"{100 * part / whole:6.1f}" if whole else f"{'-':>6}"


def meets(event: Event, start_s: float, end_s: float) -> bool:
    return event.time_s - NEAR_S - 1e-6 <= end_s and start_s <= event.time_s + event.duration_ms / 1000 + NEAR_S + 1e-6


def is_silent(concealment: Concealment, sent: np.ndarray, played: np.ndarray, rate: int) -> bool:
    """Takes both signals from the start of the profile."""

    def power(signal: np.ndarray, start_s: float, end_s: float) -> float:
        part = signal[max(round(start_s * rate), 0) : max(round(end_s * rate), 0)]
        return float(np.mean(part**2)) if part.size else 0.0

    wanted = power(sent, concealment.start_s - STEP_S, concealment.end_s + STEP_S)
    return power(played, *concealment.played_s) < wanted * 10 ** (SILENT_DB / 10)


def changes_as_much(event: Event, delays_s: np.ndarray) -> bool:
    near = round(NEAR_S / STEP_S)
    first, last = round(event.time_s / STEP_S), round((event.time_s + event.duration_ms / 1000) / STEP_S)
    before_s, after_s = (
        delays_s[max(first - near - 1, 0) : first + near],
        delays_s[max(last - near, 0) : last + near + 1],
    )
    return bool(np.any(np.abs(1000 * (after_s - before_s[:, None]) - event.change_ms) <= SAME_CHANGE_MS))


def judge(
    events: Sequence[Event], account: Account, in_speech: Sequence[Concealment], silent: set[Concealment]
) -> tuple[list[Concealment], list[Event]]:
    """The concealments in speech that no glitch names, and the glitches that are false."""

    def names(event: Event, concealment: Concealment) -> bool:
        is_its_kind = event.kind == "concealed" or (event.kind == "dropout" and concealment in silent)
        return is_its_kind and meets(event, concealment.start_s, concealment.end_s)

    unnamed = [each for each in in_speech if not any(names(event, each) for event in events)]
    unclaimed, false = list(account.scalings or ()), []
    for event in events:
        if event.kind in ("concealed", "dropout"):
            is_true = any(names(event, each) for each in account.concealments)
        elif event.kind == "jump":
            hides_one = any(meets(event, each.start_s, each.end_s) for each in unnamed)
            is_true = changes_as_much(event, account.delays_s) and not hides_one
        else:
            own = [
                one for one in unclaimed if one.change_s * event.change_ms > 0 and meets(event, one.time_s, one.time_s)
            ]
            if is_true := bool(own) and changes_as_much(event, account.delays_s):
                unclaimed.remove(own[0])
        if not is_true:
            false.append(event)
    return unnamed, false


def score(result: Result, recording: Recording) -> Score:
    values, rate = result.values, get_codec(result.codec).sample_rate
    start = round(recording.call.profile_start_s * rate)
    sent, played = recording.audio[Point.CODED][start:], recording.audio[Point.DEVICE_OUT][start:]
    count = len(values["sentence_delays_ms"])
    as_sent = trace_playout(sent, sent, rate, [None] * count)
    is_speech, account = as_sent.is_speech, account_of(recording, as_sent)
    in_speech = [each for each in account.concealments if each.share_in(is_speech)]
    silent = {each for each in account.concealments if is_silent(each, sent, played, rate)}
    unnamed, false = judge(result.events, account, in_speech, silent)

    true_ms = 1000 * account.delays_s - values["compensation_ms"]
    is_played = is_speech.copy()
    for each in in_speech:
        is_played[max(round(each.start_s / STEP_S), 0) : round(each.end_s / STEP_S)] = False
    windows = zip(values["sentence_delays_ms"], true_ms.reshape(count, -1), is_speech.reshape(count, -1), strict=True)
    errors_ms = [
        np.inf if delay_ms is None else np.abs(window_ms[inside] + values["ccva_ms"] - delay_ms).min()
        for delay_ms, window_ms, inside in windows
    ]
    speech_s = STEP_S * is_speech.sum()
    return Score(
        concealments=len(in_speech),
        named=len(in_speech) - len(unnamed),
        glitches=len(result.events),
        false=len(false),
        stretches=values["stretches"],
        reported_stretches=values.get("reported_stretches", 0),
        concealed_s=speech_s * values["concealed_percent"] / 100,
        reported_concealed_s=speech_s * values["reported_concealed_percent"] / 100,
        moved_ms=values["time_added_ms"] + values["time_removed_ms"],
        reported_moved_ms=values["reported_time_added_ms"] + values["reported_time_removed_ms"],
        sentences=count,
        sentences_right=sum(bool(error_ms <= SAME_DELAY_MS) for error_ms in errors_ms),
        steps=int(is_played.sum()),
        steps_right=int(np.sum(np.abs(result.curves.delays_ms - true_ms)[is_played] <= SAME_DELAY_MS)),
    )


def scores(device: str = "neteq", **options: object) -> dict[str, Score]:
    """Makes a run with these options, and scores the call under each profile."""
    with tempfile.TemporaryDirectory() as out:
        outcome = run(device=device, calls=1, jobs=1, out=out, **options)
        folder = RunFolder(outcome.folder)
        (cell,) = folder.read_manifest().cells
        recordings = folder.recordings(cell)
        return {each.condition: score(each, recordings[f"speech-{each.condition}"]) for each in outcome.results[1:]}


def with_data(specs: Sequence[str | None]) -> Iterator[str | None]:
    data = os.environ.get("VOIPBENCH_TEST_DATA")
    for spec in specs:
        if spec is None or data or "{data}" not in spec:
            yield spec and spec.format(data=data)
        else:
            print(f"Left out, as VOIPBENCH_TEST_DATA is not set: {spec}")


def print_table(name: str) -> None:
    cases, sums = SETS[name], {}
    profiles, voices = list(with_data(cases.profiles)), list(with_data(cases.speech))
    print(f"\n{name:52}{HEADING}")
    for speech in voices:
        voice = Path(speech).name if speech else "built-in"
        for codec in CODECS:
            for profile, found in scores(codec=codec, speech=speech, profile=profiles, seed=cases.seed).items():
                print(f"{voice:9}{codec:5}{profile[:37]:38}{found}", flush=True)
                for group in ((0, profile), (1, codec), (2, voice), (3, "calls")):
                    sums[group] = sums.get(group, Score()) + found
    for (_, group), total in sorted(sums.items()):
        print(f"all {group[:47]:48}{total}")


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SETS):
        sys.exit(f"There is no set {min(unknown)}. Choose from {', '.join(SETS)}.")
    for chosen in sys.argv[1:] or SETS:
        print_table(chosen)
