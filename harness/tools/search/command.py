"""From the options of `voipbench search` to what it found, with the command that replays that."""

import contextlib
import math
import os
import shlex
from collections.abc import AsyncIterator, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from ....analysis.delay import WINDOW_S
from ....profiles import Profile, write_profile
from ....profiles.motifs import Budget
from ....profiles.profile import LOST, REFERENCE, FloatArray
from ....rtp import get_codec
from ....rtp.codecs import FRAME_S
from ....scenarios.bench import RECEIVING
from ....scenarios.procedure import Context, Setup
from ...call.bench import DeviceBench
from ...config.settings import Settings
from ...config.specs import without_secrets
from ...devices import get_device
from ...errors import InputError
from ...execution.scorers import open_scorer
from ...execution.workers import worker_count
from ...files import replacing
from ...inputs.profile_sources import resolve_profile
from ...inputs.speech.sentences import load_speech
from ...lab.lab import Lab
from ...progress import OnProgress, quietly
from . import methods
from .trials import Harm, Trial, Trials

_CALM_FRAMES = 250  # so that the profile does not wrap before the call ends


class Goal(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    loss_percent: float = Field(default=2, ge=0, le=100)
    jitter_ms: float = Field(default=100, ge=0, le=1500)
    value: Harm = "quality_loss"
    limit: float | None = None
    threshold: Literal["loss", "jitter"] | None = None
    trials: int = Field(default=200, ge=1, le=100_000)
    keep_percent: float = Field(default=70, gt=0, le=100)

    @model_validator(mode="after")
    def _check_limit(self) -> "Goal":
        if self.threshold and self.limit is None:
            raise ValueError("--threshold needs --limit")
        return self


@contextlib.asynccontextmanager
async def _trials(settings: Settings, value: Harm, on_progress: OnProgress) -> AsyncIterator[Trials]:
    async with Lab.open(settings.bench) as lab:
        scorer, spec = lab.stack.enter_context(open_scorer(settings.scorer, settings.scorer_timeout_s))
        await (device := get_device(settings.device[0], lab)).open()
        if not device.points >= RECEIVING:
            raise InputError("The bench does not record what this device plays.")
        (codec := device.negotiate(get_codec(settings.codec[0]))).check()
        sentences = load_speech(settings.speech).sentences[: settings.sentences]
        setup = Setup([sentence.window(codec.sample_rate) for sentence in sentences], settings.sentences, 1, (), "auto")
        bench = DeviceBench(
            device, codec, realtime=False, seed=settings.seed, keep=lambda made, _: made, on_progress=quietly, lab=lab
        )
        is_shared = not device.is_virtual or settings.bench or not spec.startswith("builtin")
        workers = 1 if is_shared else worker_count(settings.jobs, 8)
        yield Trials(
            bench, setup, Context(codec, device.points, scorer, settings.tolerance_ms), value, workers, on_progress
        )


def _replay(settings: Settings, profile: str) -> str:
    given = settings.model_dump(include=settings.model_fields_set - {"device", "codec", "sentences", "jobs"})
    given |= {"scorer": without_secrets(settings.scorer)} if "scorer" in given else {}
    options: dict[str, object] = {
        "device": without_secrets(settings.device[0]),
        "codec": settings.codec[0],
        "profile": profile,
    }
    options |= {"sentences": settings.sentences, "calls": 1} | dict(sorted(given.items()))
    return shlex.join(
        [
            "voipbench",
            "run",
            "jitter",
            *(word for name, value in options.items() for word in (f"--{name.replace('_', '-')}", str(value))),
        ]
    )


def _told(delays_ms: FloatArray, trial: Trial, path: Path) -> dict[str, Any]:
    counts = {"packets": int(np.count_nonzero(delays_ms)), "lost": int(np.sum(delays_ms == LOST))}
    return {
        "file": str(path),
        "harm": trial.harm if math.isfinite(trial.harm) else None,
        "reason": trial.reason,
    } | counts


def _save(profile: Profile, path: Path, command: str) -> None:
    with replacing(path) as partial:
        write_profile(profile, partial)
        comment = "".join(f"# {line}\n" for line in command.splitlines())
        partial.write_text(comment + partial.read_text(), encoding="utf-8", errors="backslashreplace")


async def find_worst(settings: Settings, goal: Goal, path: Path, on_progress: OnProgress) -> dict[str, Any]:
    """The worst profile is saved before it is shrunk."""
    whole_path = path.parent / f"{path.stem}-whole{path.suffix}"
    frames = round(settings.sentences * WINDOW_S / FRAME_S)
    for each in (path, whole_path):  # no file is replaced, and so no input
        if os.path.lexists(each) or not each.parent.is_dir() or each.stem == REFERENCE:
            raise InputError(f"{each} exists or cannot be written. Give -o another name.")
    if not (lost_frames := int(frames * goal.loss_percent / 100)) and goal.jitter_ms < 1:
        raise InputError(f"The budget allows no delay, and no loss among {frames} packets.")

    def profile(delays_ms: FloatArray) -> Profile:
        return Profile(path.stem, np.pad(delays_ms, (0, _CALM_FRAMES)))

    async with _trials(settings, goal.value, on_progress) as trials:

        async def judge(candidates: Sequence[FloatArray]) -> list[Trial]:
            return await trials.of(list(map(profile, candidates)))

        calm, budget = await trials.start(), Budget(frames, lost_frames, goal.jitter_ms, trials.speech_frames())
        whole, harm = await methods.worst(budget, judge, goal.trials, settings.seed)
        _save(profile(whole), whole_path, _replay(settings, str(whole_path)))
        is_failed = goal.limit is not None and harm.harm > goal.limit
        least = calm + goal.keep_percent / 100 * (harm.harm - calm)
        least = math.nextafter(goal.limit or 0, math.inf) if is_failed and math.isfinite(least) else least
        small, is_minimal = await methods.shrunk(whole, judge, least, goal.trials)
        _save(profile(small), path, replay := _replay(settings, str(path)))
        verdict = "fail" if is_failed else "measured" if goal.limit is None else "pass"
        return {
            "verdict": "invalid" if harm.is_unknown else verdict,
            "value": goal.value,
            "reference": calm,
            "worst": _told(whole, harm, whole_path),
            "shrunk": _told(small, (await judge([small]))[0], path) | {"is_minimal": is_minimal},
            "trials": trials.count,
            "replay": replay,
        }


async def find_threshold(settings: Settings, goal: Goal, on_progress: OnProgress) -> dict[str, Any]:
    """Loss is random, and jitter is spread evenly from 0. One seed serves all, so more of either only adds."""
    assert goal.limit is not None
    limit, is_loss, steps = goal.limit, goal.threshold == "loss", []
    name, default = ("loss_percent", 50.0) if is_loss else ("jitter_ms", 1000.0)

    def spec(amount: float) -> str:
        return (
            f"constant:loss_percent={amount:g}"
            if is_loss
            else f"uniform:mean_ms={amount / 2:g},sigma_ms={amount / 12**0.5:.5g}"
        )

    async with _trials(settings, goal.value, on_progress) as trials:

        async def meets(amount: float) -> bool:
            (trial,) = await trials.of([resolve_profile(spec(amount), seed=settings.seed)])
            steps.append({name: amount, "harm": trial.harm if math.isfinite(trial.harm) else None})
            return trial.harm <= limit

        calm, most = await trials.start(), getattr(goal, name) if name in goal.model_fields_set else default
        met, missed = (None, 0.0) if calm > limit else await methods.threshold(meets, most)
    head = {"verdict": "fail" if met is None else "measured", "value": goal.value, "reference": calm, "limit": limit}
    return head | {
        "swept": name,
        "threshold": met,
        "missed_at": missed,
        "steps": steps,
        "replay": _replay(settings, spec(most if missed is None else missed)),
    }
