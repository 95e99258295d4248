"""Builds a cell's bench and makes the calls that its folder lacks. Every process and cluster worker runs this."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from ...analysis.signal import FloatArray
from ...profiles import Profile
from ...profiles.profile import NO_IMPAIRMENT
from ...rtp import get_codec
from ...scenarios.bench import THROUGH_SERVER, Call, Point, Purpose, Recording, Values
from ...scenarios.procedure import Setup, calls_for
from ...scenarios.skew import TRIM_ERROR, trim_error_ppm
from ..call.bench import CallBench, CallStore
from ..call.ends import DeviceEnd, FarEnd, PartyLog
from ..call.far_terminal import FarTerminal
from ..call.reference_client import ReferenceClient
from ..call.streaming import StreamBench
from ..config.settings import Timing
from ..devices.site import Site
from ..inputs.video_library import VideoLibrary
from ..planning.cell import Cell, PlannedCell
from ..progress import OnProgress, quietly
from ..runs.folder import RunFolder
from .workers import Workers

Signals = Mapping[Point, FloatArray]


@dataclass(frozen=True)
class CellOrder:
    """All that it takes to make one cell's calls, as plain data."""

    planned: PlannedCell
    setup: Setup
    timing: Timing
    videos: VideoLibrary
    folder: RunFolder
    trim_error_ppm: float | None = None
    """Of the setup's trim, if an earlier cell measured that."""

    @property
    def network(self) -> Profile:
        """The profile of all its calls, in a cell that has only one."""
        return next((each for each in self.setup.profiles if each.name == self.planned.cell.network), NO_IMPAIRMENT)


async def make_calls(
    site: Site, order: CellOrder, workers: Workers | None = None, on_progress: OnProgress = quietly
) -> None:
    """With `workers`, calls that do not depend on each other may be spread over them."""
    cell = order.planned.cell
    store = _CellStore(order.folder, cell, order.folder.recordings(cell), trim_error_ppm=order.trim_error_ppm)

    def on_call(call: str, fraction: float) -> None:
        on_progress(f"{cell.test.id}: {call}", fraction)

    if measure_video := cell.procedure.measure_video:
        recordings = await measure_video(
            StreamBench(order.videos, order.network, cell.seed or 0, store, on_call), order.setup
        )
    else:
        bench = await _bench(site, order, store, on_call)
        bench.workers = workers
        recordings = await cell.procedure.measure(bench, order.setup)
    trims_ppm = [made.call.clock_ppm for made in recordings.values() if made.call.purpose is not Purpose.CLOCK]
    order.folder.mark_finished(cell, trims_ppm[-1] if trims_ppm else 0.0)


@dataclass
class _CellStore(CallStore):
    """A cell's part of the run folder. A call that is there is not made again."""

    folder: RunFolder
    cell: Cell
    stored: Mapping[str, Recording] = field(default_factory=dict)
    numbers: dict[str, int] = field(default_factory=dict)
    """By each call's name: its place in the order in which the procedure asks for them."""
    trim_error_ppm: float | None = None

    def find(self, call: Call) -> Recording | None:
        self.numbers.setdefault(call.name, len(self.numbers) + 1)
        return self.stored.get(call.name)

    def keep(self, recording: Recording, logs: Sequence[PartyLog]) -> Recording:
        call = recording.call
        if (
            call.clock_ppm
            and call.purpose is not Purpose.CLOCK
            and (error_ppm := self.known_trim_error_ppm()) is not None
        ):
            recording = replace(recording, call=replace(call, marks={**call.marks, TRIM_ERROR: error_ppm}))
        kept = self.folder.keep(self.cell, self.numbers[call.name], recording, logs)
        if call.purpose is Purpose.CLOCK:
            self.stored = {**self.stored, call.name: kept}
        return kept

    def known_trim_error_ppm(self) -> float | None:
        """It goes into each trimmed call, since the calls that measured the trim may lie in another cell."""
        if self.trim_error_ppm is None and calls_for(Purpose.CLOCK, self.stored):
            self.trim_error_ppm = trim_error_ppm(self.stored, get_codec(self.cell.codec))
        return self.trim_error_ppm


@dataclass(frozen=True)
class _CallOrder:
    """One call of a cell, for another process."""

    order: CellOrder
    actions: Sequence[tuple[str, Values]]
    """What the procedure has done to the bench before it."""
    number: int
    call: Call
    signals: Signals


@dataclass(kw_only=True)
class _CellBench(CallBench):
    """A bench that can have other processes build its like, to make calls side by side."""

    store: _CellStore
    order: CellOrder
    workers: Workers | None = None
    actions: list[tuple[str, Values]] = field(default_factory=list)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.interface = replace(self.interface, equipment=self.order.planned.ends[0].device.interface.equipment)

    async def act(self, action: str, values: Values) -> None:
        self.actions.append((action, values))
        await super().act(action, values)

    async def call(self, call: Call, signals: Signals) -> Recording:
        try:
            return await super().call(call, signals)
        except Exception as error:
            self.store.folder.keep_failed(self.store.cell, call.name, error)
            raise

    async def calls(self, planned: Sequence[tuple[Call, Signals]]) -> list[Recording]:
        store = self.store
        missing = [(call, signals) for call, signals in planned if not store.find(call)]
        count = self.workers.count_for_calls([call.duration_s for call, _ in missing]) if self.workers else 1
        if self.workers and count > 1 and self.workers.can_open(end.station for end in self.order.planned.ends):
            # A call brings its own signals and profile. Those of a large sweep are too many to send with each.
            setup = replace(
                self.order.setup, sentences=(), clean_sentences=(), sounds=None, profiles=[self.order.network]
            )
            order = replace(self.order, setup=setup, trim_error_ppm=store.known_trim_error_ppm())
            tasks = [
                _CallOrder(order, self.actions, store.numbers[call.name], call, signals) for call, signals in missing
            ]
            done: list[int] = []

            def on_done(index: int, _: None) -> None:
                done.append(index)
                self.on_progress(tasks[index].call.name, len(done) / len(tasks))

            await self.workers.map_at_sites(_make_one_call, tasks, count, on_done)
            store.stored = store.folder.recordings(store.cell)
        return await super().calls(planned)


async def _make_one_call(site: Site, task: _CallOrder) -> None:
    order, numbers = task.order, {task.call.name: task.number}
    store = _CellStore(order.folder, order.planned.cell, numbers=numbers, trim_error_ppm=order.trim_error_ppm)
    bench = await _bench(site, order, store, quietly)
    for action, values in task.actions:
        await bench.act(action, values)
    await bench.call(task.call, task.signals)


def _far_end(ends: Sequence[DeviceEnd], order: CellOrder) -> FarEnd:
    if len(ends) > 1:
        return FarTerminal(ends[1], order.network)
    if THROUGH_SERVER in ends[0].device.controls:
        from ..call.through_server import ThroughServer  # SIP loads only in a run that needs it

        return ThroughServer()
    return ReferenceClient()


async def _bench(site: Site, order: CellOrder, store: _CellStore, on_call: OnProgress) -> _CellBench:
    """The bench in the cell's state. That is set even for a cell that goes on from stored calls."""
    planned = order.planned
    ends: list[DeviceEnd] = []
    for end in reversed(planned.ends):
        device = (await site.device(end.station)).for_test(end.preset)
        ends.insert(0, DeviceEnd(device, end.codec, await site.lab(end.station), end.station.side))
        for action, values in end.state.settings.items():
            await ends[0].act(action, values)
    return _CellBench(
        near=ends[0],
        far=_far_end(ends, order),
        codec=planned.codec,
        points=frozenset(planned.cell.points),
        seed=planned.cell.seed or 0,
        realtime=order.timing.realtime,
        stage=order.timing.outside_stage,
        on_progress=on_call,
        store=store,
        order=order,
    )
