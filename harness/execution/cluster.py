"""Runs cells on Dask distributed. A worker is sent all that a cell needs, and sends its files back."""

import asyncio
import contextlib
import importlib.metadata
import itertools
import logging
import pickle
import warnings
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import replace
from typing import Any

from ...scenarios import Result
from ..config.settings import Subjects
from ..devices import kind_of
from ..devices.site import Site, Station
from ..errors import InputError, RigError
from ..lab.leftovers import temporary_folder
from ..planning.cell import Cell, PlannedCell
from ..runs.folder import RunFolder
from ..threads import run_to_end
from .cell_calls import CellOrder, make_calls
from .evaluation import Collected, Evaluator
from .shipping import packed

_VERSION = importlib.metadata.version("voipbench")
_WAIT_S = 30
_POLL_S = 0.05


def _on_a_worker(version: str, classes: bytes | None, request: bytes) -> tuple[Any, Exception | None]:
    """Calls a function with a site of its own. Bad input comes back as a value, which Dask neither logs nor retries."""

    async def at_a_site(work: Callable[..., Awaitable[Any]], *arguments: object) -> Any:
        async with Site(pickle.loads(classes) if classes else {}, is_home=False) as site:
            return await work(site, *arguments)

    if version != _VERSION:
        return None, InputError(f"A worker has voipbench {_VERSION}, and this is {version}.")
    try:
        return run_to_end(at_a_site(*pickle.loads(request))), None
    except (ValueError, RigError) as error:
        return None, error


async def _measure(
    site: Site, order: CellOrder, evaluator: Evaluator | None, known: frozenset[str]
) -> tuple[dict[str, bytes], list[Result] | None]:
    """The cell's files, less the `known` signals, and its results if there is an `evaluator`."""
    with temporary_folder() as path:
        (path / "signals").mkdir()
        await make_calls(site, replace(order, folder=RunFolder(path)))
        results = replace(evaluator, folder=RunFolder(path)).evaluate(order.planned.cell) if evaluator else None
        files = (file for file in path.rglob("*") if file.is_file() and file.name not in known)
        return {file.relative_to(path).as_posix(): file.read_bytes() for file in files}, results


def _is_news(record: logging.LogRecord) -> bool:
    """Dask warns if a worker dies with a finished cell on it, and then runs that cell again, as it does any other."""
    return not record.getMessage().startswith("Couldn't gather")


class Cluster(contextlib.AbstractContextManager["Cluster"]):
    """Work on the wall clock needs a worker that has one unit of a resource for each bench file, named by its stem.

    With no bench file, the resource is `realtime`.
    """

    def __init__(self, address: str, subjects: Subjects, site: Site, has_users_videos: bool) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError('--scheduler needs Dask. In the voipbench folder, run: pip install ".[dask]"') from None
        benches = [bench.stem for bench in (subjects.bench, subjects.far_bench) if bench]
        self._resources = dict.fromkeys(benches or ["realtime"], 1)
        self._site = site
        self._classes = packed(site.classes, may_import=True)
        self._has_users_videos = has_users_videos
        logging.getLogger("distributed.client").addFilter(_is_news)
        try:
            self._client = Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {address}.") from error

    def __exit__(self, *_: object) -> None:
        self._client.close()

    async def ask(self, question: Callable[..., Awaitable[Any]], station: Station, *arguments: object) -> Any:
        """The `Ask` of a survey. A bench file, and a device on the wall clock, are on their worker alone."""
        if not station.bench and kind_of(station.device).is_virtual:
            return await question(self._site, station, *arguments)
        return _outcome(self._submit(True, question, station, *arguments))

    def can_take(self, planned: PlannedCell) -> bool:
        """The user's videos stay here, and so does a class that cannot be packed."""
        if not planned.ends:
            return not self._has_users_videos
        return bool(self._classes) or not any(self._site.given_class(end.station) for end in planned.ends)

    async def measure(
        self,
        orders: Iterable[tuple[CellOrder, bool]],
        evaluator: Evaluator,
        collected: Collected,
        on_done: Callable[[int, None], None],
    ) -> None:
        """Each order comes with whether it needs the wall clock. Scorers other than ours stay here."""
        folder = evaluator.folder
        sent_along = evaluator if evaluator.scorers.are_ours else None
        waiting = enumerate(orders)
        running: dict[Any, tuple[int, Cell]] = {}
        while True:
            room = 2 * sum(worker["nthreads"] for worker in self._workers()) - len(running)
            for index, (order, is_live) in itertools.islice(waiting, max(room, 0)):
                known = frozenset(path.name for path in (folder.path / "signals").iterdir())
                running[self._submit(is_live, _measure, order, sent_along, known)] = index, order.planned.cell
            if room and not running:
                return
            await asyncio.sleep(_POLL_S)
            for future in [future for future in running if future.done()]:
                index, cell = running.pop(future)
                files, results = _outcome(future)
                folder.adopt(cell, files)
                if results is not None:
                    collected.add(cell, results)
                on_done(index, None)

    def _workers(self) -> list[dict[str, Any]]:
        try:
            self._client.wait_for_workers(1, timeout=_WAIT_S)
        except TimeoutError:
            raise InputError(f"The scheduler has had no worker for {_WAIT_S} s.") from None
        return list(self._client.scheduler_info(n_workers=-1)["workers"].values())

    def _submit(self, is_live: bool, *request: object) -> Any:
        """`request` is a function that takes a site, and its other arguments."""
        resources = self._resources if is_live else None
        if resources and not any(resources.keys() <= worker["resources"].keys() for worker in self._workers()):
            names = ",".join(f"{name}=1" for name in resources)
            raise InputError(f'No worker has this bench. Start one on it with --resources "{names}".')
        arguments = _VERSION, self._classes, pickle.dumps(request)
        with warnings.catch_warnings(action="ignore"):  # speech makes a task large
            return self._client.submit(_on_a_worker, *arguments, resources=resources, pure=False)


def _outcome(future: Any) -> Any:
    try:
        value, error = future.result()
    except Exception as failure:
        raise RigError(f"The cluster failed: {type(failure).__name__}: {failure}") from failure
    if error:
        raise error
    return value
