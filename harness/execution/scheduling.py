"""Puts a run's cells in order, and has their calls made: here, by worker processes, or on a cluster."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from ...scenarios.skew import noted_trim_error_ppm
from ..config.settings import Timing
from ..devices.site import Site
from ..errors import CodecRefused
from ..planning.cell import Cell, PlannedCell
from ..planning.setups import Setups
from ..progress import OnProgress
from ..runs.manifest import Manifest
from .cell_calls import CellOrder, make_calls
from .cluster import Cluster
from .evaluation import Collected, Evaluator
from .workers import Workers


@dataclass
class Scheduler:
    """Keeps `manifest` up to date with the fallback rows that are needed, and the cells that turn out skipped.

    Cells on the wall clock go first and one at a time, so that they compete with nothing.
    """

    manifest: Manifest
    setups: Setups
    evaluator: Evaluator
    site: Site
    workers: Workers
    cluster: Cluster | None
    on_progress: OnProgress
    collected: Collected = field(default_factory=Collected)
    """The results of the cells that a cluster has evaluated too."""
    _trims_ppm: dict[tuple[str, int | None], float] = field(default_factory=dict)
    """By device and seed. The many rows of a standard's plan share one measurement of the device's clock."""
    _trim_errors_ppm: dict[tuple[str, int | None], float | None] = field(default_factory=dict)

    async def measure(self, cells: Sequence[PlannedCell]) -> None:
        has_a_codec: set[tuple[str, str]] = set()  # by test and device
        failed_gates: dict[tuple[str, str], str] = {}  # by plan and device
        later = []
        for planned in cells:
            cell = planned.cell
            plan = cell.test.id.partition(":")[0], cell.device
            lacks_codec = planned.lacks_codec
            if planned.row.is_fallback:
                if (cell.test.id, cell.device) in has_a_codec:
                    continue
                self._list(cell)
            if cell.why_skipped:
                pass
            elif plan in failed_gates:
                self._list(cell.model_copy(update={"skipped": f"{failed_gates[plan]} failed"}))
            elif self._can_wait(planned):
                later.append(planned)
            elif not await self._measure_in_turn(planned):
                lacks_codec = True
            elif cell.test.gate and any(result.verdict == "fail" for result in self.evaluator.evaluate(cell)):
                failed_gates[plan] = cell.test.id
            if not lacks_codec and not planned.row.is_fallback:
                has_a_codec.add((cell.test.id, cell.device))
        await self._measure_all(later)

    def _list(self, cell: Cell) -> None:
        """Adds a cell to the manifest, or puts it in the place of its earlier self."""
        cells = [cell, *(other for other in self.manifest.cells if other.folder != cell.folder)]
        self.manifest = self.manifest.model_copy(update={"cells": sorted(cells, key=lambda each: each.number)})
        self.evaluator.folder.write_manifest(self.manifest)

    def _can_wait(self, planned: PlannedCell) -> bool:
        """Whether it runs in virtual time, and no other cell depends on it."""
        cell = planned.cell
        skew_ppm = self.manifest.settings.skew_ppm
        has_own_clock = any(end.device.has_own_clock for end in planned.ends[:1])
        needs_trim = skew_ppm == "measure" or (skew_ppm == "auto" and has_own_clock)
        gives_trim = cell.test.codecs and needs_trim and (cell.device, cell.seed) not in self._trims_ppm
        return not (cell.test.gate or gives_trim or self._is_live(planned))

    def _is_live(self, planned: PlannedCell) -> bool:
        return self.manifest.settings.is_live or not planned.is_virtual

    async def _measure_in_turn(self, planned: PlannedCell) -> bool:
        """False if the device turns a planned codec down."""
        cell = planned.cell
        try:
            await self._measure_all([planned])
        except CodecRefused as error:
            if not planned.row.is_planned:
                raise
            self._list(cell.model_copy(update={"skipped": str(error).removesuffix("."), "is_refused": True}))
            return False
        if cell.test.codecs and (trim_ppm := self.evaluator.folder.finished_trim_ppm(cell)):
            self._trims_ppm[cell.device, cell.seed] = trim_ppm
            self._trim_errors_ppm[cell.device, cell.seed] = noted_trim_error_ppm(self.evaluator.folder.recordings(cell))
        return True

    async def _measure_all(self, cells: Sequence[PlannedCell]) -> None:
        left = [planned for planned in cells if self.evaluator.folder.finished_trim_ppm(planned.cell) is None]
        if self.cluster:
            away = list(filter(self.cluster.can_take, left))
            orders = ((self._order(planned), self._is_live(planned)) for planned in away)
            await self.cluster.measure(orders, self.evaluator, self.collected, self._counter(away))
            left = [planned for planned in left if not self.cluster.can_take(planned)]
        elif self.workers.count_for(len(left)) > 1:
            away = list(filter(self._suits_a_worker, left))
            left = [planned for planned in left if not self._suits_a_worker(planned)]
            count = self.workers.count_for(len(away))
            await self.workers.map_at_sites(make_calls, map(self._order, away), count, self._counter(away))
        for planned in left:
            workers = None if self._is_live(planned) else self.workers
            await make_calls(self.site, self._order(planned), workers, self.on_progress)

    def _suits_a_worker(self, planned: PlannedCell) -> bool:
        return self.workers.can_open(end.station for end in planned.ends)

    def _counter(self, cells: Sequence[PlannedCell]) -> Callable[[int, object], None]:
        """A function to call with each cell's index as it ends, which tells the progress."""
        counts = itertools.count(1)
        return lambda index, _: self.on_progress(cells[index].cell.test.id, next(counts) / len(cells))

    def _order(self, planned: PlannedCell) -> CellOrder:
        cell = planned.cell
        setup = self.setups.make(cell.test, planned.plan_folder, planned.row, cell.seed or 0)
        error_ppm = None
        if cell.test.codecs and (trim_ppm := self._trims_ppm.get((cell.device, cell.seed))):
            setup = replace(setup, skew_ppm=trim_ppm)
            error_ppm = self._trim_errors_ppm[cell.device, cell.seed]
        if len(planned.ends) != 1:  # each condition is a cell of its own
            setup = replace(setup, profiles=[profile for profile in setup.profiles if profile.name == cell.network])
        timing = Timing.of(self.manifest.settings)
        return CellOrder(planned, setup, timing, self.setups.videos, self.evaluator.folder, error_ppm)
