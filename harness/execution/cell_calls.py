"""Makes the calls of one cell that its folder lacks."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

from ...scenarios.bench import Bench, Call, Recording
from ...scenarios.procedures import PROCEDURES
from ..call.bench import DeviceBench, Keep, act_on
from ..call.drivers import Outcome
from ..call.pair.bench import PairBench
from ..call.streaming import StreamBench
from ..config.settings import Settings
from ..planning.planner import Job
from ..progress import OnProgress, quietly
from ..runs.folder import RunFolder
from .workers import spread, workers_for_calls


class _Resuming:
    """A bench that answers with the calls that are stored. Actions still take place, since later calls rest on them."""

    def __init__(self, job: Job, settings: Settings, folder: RunFolder, on_progress: OnProgress) -> None:
        self._cell, self._folder, self._stored = job.cell, folder, folder.recordings(job.cell)
        self._jobs = settings.jobs if job.is_virtual and not settings.is_live else 1
        self._numbers: dict[str, int] = {}
        self._bench: Any = _bench(job, settings, self._keep, on_progress)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._bench, name)

    def _keep(self, made: Recording, outcome: Outcome) -> Recording:
        return self._folder.keep(self._cell, self._numbers[made.call.name], made, outcome)

    def _found(self, call: Call) -> Recording | None:
        self._numbers.setdefault(call.name, len(self._numbers) + 1)
        return self._stored.get(call.name)

    async def call(self, call: Call, *more: Any) -> Recording:
        return self._found(call) or await self._bench.call(call, *more)

    async def stream(self, call: Call, *more: Any, **options: Any) -> Recording:
        return self._found(call) or await self._bench.stream(call, *more, **options)

    async def calls(self, planned: Sequence[tuple[Call, Any]]) -> list[Recording]:
        missing = [each for each in planned if not self._found(each[0])]
        if (workers := workers_for_calls(self._jobs, [call.duration_s for call, _ in missing])) > 1:
            for _ in spread(lambda each: asyncio.run(self.call(*each)).call.name, missing, workers):
                await asyncio.sleep(0)  # an interruption comes as a cancellation
            self._stored = self._folder.recordings(self._cell)
        return [await self.call(*each) for each in planned]


def _bench(job: Job, settings: Settings, keep: Keep, on_progress: OnProgress) -> object:
    seed, realtime = job.cell.seed or 0, settings.realtime

    def on_call(call: str, fraction: float) -> None:
        on_progress(f"{job.cell.test.id}: {call}", fraction)

    if job.stream:
        return StreamBench(*job.stream, seed, keep, on_call)
    if job.connection:
        return PairBench(job.connection, realtime=realtime, seed=seed, keep=keep, on_progress=on_call)
    stage = None if settings.stage == "builtin" else settings.stage
    return DeviceBench(
        job.device, job.codec, realtime=realtime, stage=stage, seed=seed, keep=keep, on_progress=on_call, lab=job.lab
    )


async def make_calls(
    job: Job, settings: Settings, folder: RunFolder, trim_ppm: float | None, on_progress: OnProgress = quietly
) -> None:
    """`trim_ppm` is the device's clock, if another cell has measured it."""
    assert job.setup
    cell, setup = job.cell, job.setup()
    bench = cast(Bench, _Resuming(job, settings, folder, on_progress))
    if job.connection:
        for action, values in job.far_state.settings.items():
            await act_on(job.connection.other.device, job.connection.other.lab, action, values)
    for action, values in job.state.settings.items():
        await bench.act(action, values)
    recordings = await PROCEDURES[cell.test.procedure].measure(
        bench, setup if trim_ppm is None else replace(setup, skew_ppm=trim_ppm)
    )
    trims_ppm = [made.call.clock_ppm for name, made in recordings.items() if not name.startswith("skew-")]
    folder.mark_finished(cell, trims_ppm[-1] if trims_ppm else 0.0)
