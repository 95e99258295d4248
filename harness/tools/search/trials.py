"""Plays one profile after another to a device, by the jitter test's method."""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ....analysis.level import speech_activity
from ....profiles import Profile
from ....profiles.profile import NO_IMPAIRMENT
from ....scenarios.bench import Recording
from ....scenarios.guards import guards_for
from ....scenarios.jitter.delays import call_delays
from ....scenarios.jitter.evaluate import evaluate_call, hear_call
from ....scenarios.jitter.measure import long_call, long_signals
from ....scenarios.jitter.short_calls import short_calls
from ....scenarios.procedure import Context, Setup
from ....scenarios.results import Findings, margin_to
from ....scenarios.rig import check_rig
from ....scenarios.skew import clock_trim_ppm
from ....scenarios.stimuli import speech
from ...call.bench import DeviceBench
from ...errors import DeviceError, RigError
from ...execution.workers import spread
from ...progress import OnProgress

Harm = Literal["quality_loss", "max_quality_loss", "delay_ms", "max_delay_ms", "late_loss_percent", "dropouts"]

_ATTEMPTS = 3


@dataclass(frozen=True)
class Trial:
    """`harm` is infinite, with a `reason`, if the device died, broke a guard or left nothing to measure."""

    harm: float
    reason: str | None = None
    is_unknown: bool = False
    """Whether the device played all the speech, and the value still could not be measured."""


def _broken_guard(found: Findings, context: Context) -> str | None:
    """What would fail the call in `run`, whatever the value that is searched. A mute device has no late packets."""
    for guard in guards_for(context.interface):
        value = found.values.get(guard.limit.value)
        if isinstance(value, int | float) and (margin_to(value, guard.limit.min, guard.limit.max) or 0) < 0:
            return f"{guard.fault} ({guard.limit.value} is {value:g})"
    return None


class Trials:
    def __init__(
        self, bench: DeviceBench, setup: Setup, context: Context, value: Harm, workers: int, on_progress: OnProgress
    ) -> None:
        self._bench, self._setup, self._context, self._value = bench, setup, context, value
        self._workers, self._on_progress = workers, on_progress
        self._known: dict[bytes, Trial] = {}

    @property
    def count(self) -> int:
        return len(self._known)

    def speech_frames(self) -> list[int]:
        codec, spoken = self._context.codec, speech(self._setup.sentences, self._setup.sentence_count)
        activity = speech_activity(spoken, codec.sample_rate).reshape(-1, codec.frame_samples).mean(axis=1)
        return np.flatnonzero(activity >= 0.5).tolist()

    async def start(self) -> float:
        """Makes the calls that all trials are held against, and gives the value with no impairment."""
        self._trim_ppm = await clock_trim_ppm(self._bench, self._setup)
        calls = await self._bench.calls(short_calls(self._bench, self._setup.calls, self._trim_ppm))
        self._calls, found = call_delays(calls, self._context.codec), Findings()
        heard = hear_call(made := await self._call(NO_IMPAIRMENT), self._context)
        self._reference = heard.scores
        evaluate_call(made, heard, self._calls, None, self._context, found)
        if found.values["missing_sentences"] or not isinstance(value := found.values[self._value], int | float):
            raise DeviceError(
                f"With no impairment, the device gives no {self._value}, or does not play all the speech."
            )
        if fault := _broken_guard(found, self._context):
            raise DeviceError(f"The device fails before any search: {fault}. `voipbench run` shows more.")
        return value

    async def _call(self, profile: Profile) -> Recording:
        signals = long_signals(self._context.codec.sample_rate, self._setup)
        return await self._bench.call(long_call(self._setup, profile, self._trim_ppm), signals)

    async def _try(self, profile: Profile) -> Trial:
        for _ in range(_ATTEMPTS):
            try:
                made, found = await self._call(profile), Findings()
            except DeviceError as error:
                return Trial(math.inf, str(error))
            if not (late := check_rig([made], self._context.tolerance_ms, found)):
                evaluate_call(made, hear_call(made, self._context), self._calls, self._reference, self._context, found)
                if fault := _broken_guard(found, self._context):
                    return Trial(math.inf, fault)
                value = found.values[self._value]
                if isinstance(value, int | float):
                    return Trial(value)
                return Trial(math.inf, found.reasons[self._value], is_unknown=not found.values["missing_sentences"])
        raise RigError(f"In {_ATTEMPTS} calls in a row, {late}.")

    async def of(self, profiles: Sequence[Profile]) -> list[Trial]:
        new = {key: profile for profile in profiles if (key := profile.delays_ms.tobytes()) not in self._known}
        if self._workers > 1 < len(new):
            keys = list(new)
            for index, trial in spread(
                lambda key: asyncio.run(self._try(new[key])), keys, min(self._workers, len(new))
            ):
                self._known[keys[index]] = trial
            await asyncio.sleep(0)  # an interruption comes as a cancellation
        for key in (key for key in new if key not in self._known):
            self._known[key] = await self._try(new[key])
        self._on_progress(f"{self.count} trials", 0)
        return [self._known[profile.delays_ms.tobytes()] for profile in profiles]
