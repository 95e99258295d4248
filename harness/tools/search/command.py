"""From the options of `voipbench search` to what it found, with the command that replays that."""

import contextlib
import math
import os
import shlex
from collections.abc import AsyncIterator, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field, model_validator

from ....analysis.delay import WINDOW_S
from ....profiles import Profile, write_profile
from ....profiles.motifs import Budget
from ....profiles.profile import LOST, REFERENCE, FloatArray
from ....rtp import get_codec
from ....rtp.codecs import FRAME_S
from ....scenarios.bench import FULL_RATE
from ....scenarios.jitter import JITTER
from ....scenarios.jitter.measure import with_its_length
from ....scenarios.procedure import Context, Setup
from ....scenarios.stimuli import BANDS
from ...config.settings import Settings
from ...config.specs import Strict, without_secrets
from ...devices.site import Site, Station
from ...errors import InputError
from ...execution.scorers import open_scorers
from ...execution.workers import Workers
from ...files import replacing
from ...inputs.profile_sources import resolve_profile
from ...inputs.speech.sentences import load_speech
from ...inputs.speech.sounds import SoundLibrary
from ...progress import OnProgress
from . import methods
from .trials import Harm, Trial, TrialRig, Trials

_CALM_FRAMES = 250  # so that the profile does not wrap before the call ends


class Goal(Strict):
    """What to search for, and within which budget."""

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


def _setup(settings: Settings, sample_rate: int, has_clean_sentences: bool) -> Setup:
    """That of the run which `_replay` gives."""
    speech = load_speech(settings.speech)
    sentences = speech.sentences[: settings.sentences]
    setup = Setup(
        [sentence.window(sample_rate) for sentence in sentences],
        settings.sentences,
        1,
        (),
        "auto",
        sounds=SoundLibrary(speech, settings.speech, None).pick(JITTER.sequences, ()),
        clean_sentences=[sentence.window(FULL_RATE) for sentence in sentences] if has_clean_sentences else (),
    )
    return with_its_length(setup)


@contextlib.asynccontextmanager
async def _trials(settings: Settings, value: Harm, on_progress: OnProgress) -> AsyncIterator[Trials]:
    station = Station("A", settings.bench, settings.device[0])
    async with Site({}, is_home=True) as site:
        scorers = site.enter_context(open_scorers(settings))
        device = await site.device(station)
        if JITTER.why_skipped(device.points):
            raise InputError("The bench does not record what this device plays.")
        codec = device.negotiate(get_codec(settings.codec[0]))
        codec.check()
        setup = _setup(settings, codec.sample_rate, scorers.quality.takes_fullband)
        interface = (await site.device_facts(station, None)).interface
        scorer = scorers.quality_in(BANDS[codec.sample_rate][0])
        context = Context(codec, device.points, scorer, settings.tolerance_ms, interface)
        workers = site.enter_context(Workers(settings.jobs, site))
        can_spread = device.is_virtual and scorers.are_ours and not settings.bench
        processes = workers.count_for(methods.BATCH) if can_spread else 1
        yield Trials(TrialRig(station, settings.seed, setup, context, value), site, workers, processes, on_progress)


def _replay(settings: Settings, profile: str) -> str:
    """The command that plays a profile as the search did."""
    given = settings.model_dump(include=settings.model_fields_set - {"device", "codec", "sentences", "jobs"})
    given |= {"scorer": without_secrets(settings.scorer)} if "scorer" in given else {}
    options = {"device": without_secrets(settings.device[0]), "codec": settings.codec[0], "profile": profile}
    options |= {"sentences": str(settings.sentences), "calls": "1"} | dict(sorted(given.items()))
    flags = [word for name, value in options.items() for word in (f"--{name.replace('_', '-')}", str(value))]
    return shlex.join(["voipbench", "run", "jitter", *flags])


def _described(delays_ms: FloatArray, trial: Trial, path: Path) -> dict[str, Any]:
    return {
        "file": str(path),
        "harm": trial.harm if math.isfinite(trial.harm) else None,
        "reason": trial.reason,
        "packets": int(np.count_nonzero(delays_ms)),
        "lost": int(np.sum(delays_ms == LOST)),
    }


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

        calm = await trials.start()
        budget = Budget(frames, lost_frames, goal.jitter_ms, trials.speech_frames())
        whole, harm = await methods.worst(budget, judge, goal.trials, settings.seed)
        _save(profile(whole), whole_path, _replay(settings, str(whole_path)))
        is_failed = goal.limit is not None and harm.harm > goal.limit
        least = calm + goal.keep_percent / 100 * (harm.harm - calm)
        if is_failed and math.isfinite(least):  # then the shrunk profile need only break the limit
            least = math.nextafter(goal.limit or 0, math.inf)
        small, is_minimal = await methods.shrunk(whole, judge, least, goal.trials)
        replay = _replay(settings, str(path))
        _save(profile(small), path, replay)
        verdict = "fail" if is_failed else "measured" if goal.limit is None else "pass"
        return {
            "verdict": "invalid" if harm.is_unknown else verdict,
            "value": goal.value,
            "reference": calm,
            "worst": _described(whole, harm, whole_path),
            "shrunk": _described(small, (await judge([small]))[0], path) | {"is_minimal": is_minimal},
            "trials": len(trials.known),
            "replay": replay,
        }


async def find_threshold(settings: Settings, goal: Goal, on_progress: OnProgress) -> dict[str, Any]:
    """Loss is random, and jitter is spread evenly from 0. One seed serves all, so more of either only adds."""
    assert goal.limit is not None
    limit = goal.limit
    is_loss = goal.threshold == "loss"
    steps = []
    name, default = ("loss_percent", 50.0) if is_loss else ("jitter_ms", 1000.0)

    def spec(amount: float) -> str:
        if is_loss:
            return f"constant:loss_percent={amount:g}"
        return f"uniform:mean_ms={amount / 2:g},sigma_ms={amount / 12**0.5:.5g}"

    async with _trials(settings, goal.value, on_progress) as trials:

        async def meets(amount: float) -> bool:
            (trial,) = await trials.of([resolve_profile(spec(amount), seed=settings.seed)])
            steps.append({name: amount, "harm": trial.harm if math.isfinite(trial.harm) else None})
            return trial.harm <= limit

        calm = await trials.start()
        most = getattr(goal, name) if name in goal.model_fields_set else default
        met, missed = (None, 0.0) if calm > limit else await methods.threshold(meets, most)
    head = {"verdict": "fail" if met is None else "measured", "value": goal.value, "reference": calm, "limit": limit}
    return head | {
        "swept": name,
        "threshold": met,
        "missed_at": missed,
        "steps": steps,
        "replay": _replay(settings, spec(most if missed is None else missed)),
    }
