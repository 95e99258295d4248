"""Plays one profile after another to a device, by the jitter test's method."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from ....analysis.level import speech_activity
from ....profiles import Profile
from ....profiles.profile import NO_IMPAIRMENT
from ....scenarios.bench import NETWORK, Recording
from ....scenarios.equipment import without_equipment
from ....scenarios.guards import guards_for
from ....scenarios.implications import why_impossible
from ....scenarios.jitter.delays import CallDelays, call_delays
from ....scenarios.jitter.evaluate import evaluate_call, hear_call
from ....scenarios.jitter.measure import long_call, long_signals
from ....scenarios.jitter.quality import PairScores
from ....scenarios.jitter.short_calls import short_calls
from ....scenarios.procedure import Context, Setup
from ....scenarios.results import Findings, margin_to
from ....scenarios.rig import check_rig
from ....scenarios.skew import clock_trim_ppm
from ....scenarios.stimuli import speech
from ...call.bench import CallBench, CallStore
from ...call.ends import DeviceEnd
from ...call.reference_client import ReferenceClient
from ...devices.site import Site, Station
from ...errors import DeviceError, RigError
from ...execution.workers import Workers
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


@dataclass(frozen=True)
class TrialRig:
    """What all trials share, as data that a worker can be sent. The last three fields come from `Trials.start`."""

    station: Station
    seed: int
    setup: Setup
    context: Context
    value: Harm
    far: ReferenceClient = field(default_factory=ReferenceClient)
    """One for all the calls, so that the speech is coded once."""
    trim_ppm: float = 0.0
    short_calls: CallDelays | None = None
    reference_scores: PairScores | None = None

    async def bench(self, site: Site) -> CallBench:
        near = DeviceEnd(await site.device(self.station), self.context.codec, await site.lab(self.station))
        return CallBench(near, self.far, near.codec, near.device.points, self.seed, CallStore())

    async def call(self, site: Site, profile: Profile) -> Recording:
        signals = long_signals(self.context.codec.sample_rate, self.setup)
        made = await (await self.bench(site)).call(long_call(self.setup, profile, self.trim_ppm), signals)
        return without_equipment(made, self.context)


async def _try(site: Site, task: tuple[TrialRig, Profile]) -> Trial:
    """Plays one profile, and plays it again if the rig was late."""
    rig, profile = task
    assert rig.short_calls
    context = rig.context
    for _ in range(_ATTEMPTS):
        try:
            made = await rig.call(site, profile)
        except DeviceError as error:
            return Trial(math.inf, str(error))
        found = Findings()
        if late := check_rig([made], context.tolerance_ms, found):
            continue
        evaluate_call(made, hear_call(made, context), rig.short_calls, rig.reference_scores, context, found)
        if fault := _broken_guard(found, context):
            return Trial(math.inf, fault)
        value = found.values[rig.value]
        if isinstance(value, int | float):
            return Trial(value)
        return Trial(math.inf, found.reasons[rig.value], is_unknown=not found.values["missing_sentences"])
    raise RigError(f"In {_ATTEMPTS} calls in a row, {late}.")


@dataclass
class Trials:
    """Tries each profile only once."""

    rig: TrialRig
    site: Site
    workers: Workers
    processes: int
    on_progress: OnProgress
    known: dict[bytes, Trial] = field(default_factory=dict)

    def speech_frames(self) -> list[int]:
        """The numbers of the frames that hold speech."""
        codec = self.rig.context.codec
        spoken = speech(self.rig.setup.sentences, self.rig.setup.sentence_count)
        activity = speech_activity(spoken, codec.sample_rate).reshape(-1, codec.frame_samples).mean(axis=1)
        return np.flatnonzero(activity >= 0.5).tolist()

    async def start(self) -> float:
        """Makes the calls that all trials are held against, and gives the value with no impairment."""
        bench = await self.rig.bench(self.site)
        rig = replace(self.rig, trim_ppm=await clock_trim_ppm(bench, self.rig.setup))
        short = await bench.calls(short_calls(bench, rig.setup, rig.trim_ppm, bench.points != NETWORK))
        calls = call_delays([without_equipment(each, rig.context) for each in short], bench.codec)
        made = await rig.call(self.site, NO_IMPAIRMENT)
        heard = hear_call(made, rig.context)
        # Workers are sent the rig with each trial, and need no conditioning speech.
        self.rig = replace(rig, setup=replace(rig.setup, sounds=None), short_calls=calls, reference_scores=heard.scores)
        found = Findings()
        evaluate_call(made, heard, calls, None, rig.context, found)
        value = found.values[rig.value]
        if found.values["missing_sentences"] or not isinstance(value, int | float):
            raise DeviceError(f"With no impairment, the device gives no {rig.value}, or does not play all the speech.")
        if impossible := why_impossible(found.values, bench.codec.packet_ms, rig.context.tolerance_ms):
            raise RigError(f"With no impairment, {impossible}.")
        if doubt := found.doubts.get(rig.value):
            warnings.warn(f"The search may understate {rig.value}: {doubt}.", stacklevel=2)
        if fault := _broken_guard(found, rig.context):
            raise DeviceError(f"The device fails before any search: {fault}. `voipbench run` shows more.")
        return value

    async def of(self, profiles: Sequence[Profile]) -> list[Trial]:
        keys = [profile.delays_ms.tobytes() for profile in profiles]
        new = {key: (self.rig, profile) for key, profile in zip(keys, profiles, strict=True) if key not in self.known}

        def on_done(index: int, trial: Trial) -> None:
            self.known[list(new)[index]] = trial

        await self.workers.map_at_sites(_try, new.values(), min(self.processes, len(new)), on_done)
        self.on_progress(f"{len(self.known)} trials", 0)
        return [self.known[key] for key in keys]
