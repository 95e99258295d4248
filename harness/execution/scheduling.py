"""Puts a run's cells in order, and has their calls made: here, by worker processes, or on a cluster."""

import asyncio
from typing import TYPE_CHECKING

from ..errors import CodecRefused
from ..planning.planner import Job
from ..progress import OnProgress
from ..runs.folder import RunFolder
from ..runs.manifest import Manifest
from .cell_calls import make_calls
from .evaluation import Collected, Scorers, evaluate_cell
from .workers import spread, worker_count

if TYPE_CHECKING:
    from .cluster import Cluster


class Measurer:
    """Keeps the manifest up to date with the fallback rows that are needed, and the cells that turn out skipped.

    Cells on the wall clock go first and one at a time, so that they compete with nothing.
    """

    def __init__(self, manifest: Manifest, scorers: Scorers, folder: RunFolder, cluster: "Cluster | None") -> None:
        self._manifest, self._settings, self._scorers = manifest, manifest.settings, scorers
        self._folder, self._cluster, self.collected = folder, cluster, Collected()
        self._has_a_codec: set[tuple[str, str]] = set()
        self._failed_gates: dict[tuple[str, str], str] = {}
        # The many rows of a standard's plan share one measurement of the device's clock.
        self._trims_ppm: dict[tuple[str, int | None], float] = {}

    async def measure(self, jobs: list[Job], on_progress: OnProgress) -> None:
        later = []
        for job in jobs:
            cell, lacks_codec = job.cell, job.lacks_codec
            if job.row.is_fallback:
                if (cell.test.id, cell.device) in self._has_a_codec:
                    continue
                self._list(job, jobs)
            if job.setup and (gate := self._failed_gates.get(self._plan_of(job))):
                cell.skipped = f"{gate} failed"
            elif job.setup and self._can_wait(job):
                later.append(job)
            elif job.setup:
                lacks_codec = not await self._measure_in_turn(job, on_progress)
            if not lacks_codec and not job.row.is_fallback:
                self._has_a_codec.add((cell.test.id, cell.device))
        await self._measure_all(later, on_progress)

    async def _measure_all(self, jobs: list[Job], on_progress: OnProgress) -> None:
        orders = [(job, self._trim_ppm(job)) for job in jobs if self._folder.finished_trim_ppm(job.cell) is None]
        if self._cluster:
            orders = await self._cluster.measure(orders, self._manifest, self._folder, self.collected, on_progress)
        if (workers := worker_count(self._settings.jobs, len(orders))) < 2:
            for job, trim_ppm in orders:
                await make_calls(job, self._settings, self._folder, trim_ppm, on_progress)
            return
        made = spread(
            lambda order: asyncio.run(make_calls(order[0], self._settings, self._folder, order[1])), orders, workers
        )
        for count, (index, _) in enumerate(made, 1):
            on_progress(orders[index][0].cell.test.id, count / len(orders))
            await asyncio.sleep(0)  # an interruption comes as a cancellation

    @staticmethod
    def _plan_of(job: Job) -> tuple[str, str]:
        return job.cell.test.id.partition(":")[0], job.cell.device

    def _trim_ppm(self, job: Job) -> float | None:
        return self._trims_ppm.get((job.cell.device, job.cell.seed)) if job.cell.test.codecs else None

    def _list(self, job: Job, jobs: list[Job]) -> None:
        listed = {job.cell.folder, *(cell.folder for cell in self._manifest.cells)}
        self._manifest.cells = [other.cell for other in jobs if other.cell.folder in listed]
        self._folder.write_manifest(self._manifest)

    def _can_wait(self, job: Job) -> bool:
        """Whether it runs in virtual time, and no other cell depends on it."""
        skew_ppm = self._settings.skew_ppm
        needs_trim = skew_ppm == "measure" or (skew_ppm == "auto" and job.device.has_own_clock)
        if job.cell.test.gate or (job.cell.test.codecs and needs_trim and self._trim_ppm(job) is None):
            return False
        return job.is_virtual and not self._settings.is_live

    async def _measure_in_turn(self, job: Job, on_progress: OnProgress) -> bool:
        """False if the device turns a planned codec down."""
        cell = job.cell
        try:
            await self._measure_all([job], on_progress)
        except CodecRefused as error:
            if not job.row.is_planned:
                raise
            cell.skipped, cell.is_refused = str(error).removesuffix("."), True
            self._folder.write_manifest(self._manifest)
            return False
        if cell.test.codecs and (trim_ppm := self._folder.finished_trim_ppm(cell)):
            self._trims_ppm[cell.device, cell.seed] = trim_ppm
        results = evaluate_cell(cell, self._folder, self._manifest, self._scorers) if cell.test.gate else []
        if any(result.verdict == "fail" for result in results):
            self._failed_gates[self._plan_of(job)] = cell.test.id
        return True
