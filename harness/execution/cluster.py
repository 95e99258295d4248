"""Runs cells on Dask distributed. A worker is sent all that a cell needs, and sends its files back."""

import asyncio
import contextlib
import importlib.metadata
import logging
import pickle
import warnings
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

from ...rtp.codecs import Codec
from ...scenarios import Result
from ...scenarios.procedures import PROCEDURES
from ..config.bench_file import Action, BenchFile
from ..config.settings import Settings
from ..devices import get_device, kind_of
from ..devices.base import Device
from ..errors import InputError, RigError
from ..inputs.speech.sounds import SoundLibrary
from ..lab.lab import Lab
from ..lab.leftovers import temporary_folder
from ..planning.cell import Cell
from ..planning.planner import Job
from ..progress import OnProgress
from ..runs.folder import RunFolder
from ..runs.manifest import Manifest
from .cell_calls import make_calls
from .evaluation import Collected, Scorers, evaluate_cell
from .scorers import open_scorer

T = TypeVar("T")

_VERSION = importlib.metadata.version("voipbench")
_WAIT_S, _POLL_S = 30, 0.05
_DESCRIBED = ("points", "interface", "controls", "has_own_clock", "notes")


def _on_a_worker(version: str, work: bytes) -> tuple[Any, Exception | None]:
    """Bad input comes back as a value, which Dask neither logs nor tries again."""
    if version != _VERSION:
        return None, InputError(f"A worker has voipbench {_VERSION}, and this is {version}.")
    try:
        return asyncio.run(pickle.loads(work)()), None
    except (ValueError, RigError) as error:
        return None, error


@contextlib.asynccontextmanager
async def _opened(bench: Path | None, spec: str) -> AsyncIterator[tuple[Lab, Device]]:
    async with Lab.open(bench) as lab:
        await (device := get_device(spec, lab)).open()
        yield lab, device


async def _read_bench(bench: Path) -> BenchFile:
    """What planning needs of it. Addresses, commands and secrets stay on the worker."""
    file = Lab(bench).file
    actions = {name: Action(**{action.kind: "withheld"}) for name, action in file.actions.items()}  # type: ignore[arg-type]
    return BenchFile.model_construct(pause_s=file.pause_s, setup=file.setup, noise_dba=file.noise_dba, actions=actions)


async def _describe(bench: Path | None, spec: str) -> dict[str, Any]:
    async with _opened(bench, spec) as (_, device):
        return {name: getattr(device, name) for name in _DESCRIBED}


async def _negotiate(bench: Path | None, spec: str, codec: Codec) -> Codec:
    async with _opened(bench, spec) as (_, device):
        return device.negotiate(codec)


def _same(value: T) -> T:
    return value


async def _measure(
    job: Job, spec: str | None, manifest: Manifest, trim_ppm: float | None, known: frozenset[str]
) -> tuple[dict[str, bytes], list[Result] | None]:
    """The cell's files, less the `known` signals, and its results if no scorer of the user's is needed."""
    settings = manifest.settings
    async with contextlib.AsyncExitStack() as stack:
        folder = RunFolder(stack.enter_context(temporary_folder()))
        (folder.path / "signals").mkdir()
        lab, device = await stack.enter_async_context(_opened(settings.bench, spec or "sim"))
        await make_calls(replace(job, lab=lab, device=device if spec else job.device), settings, folder, trim_ppm)
        results = None
        if manifest.scorer.startswith("builtin") and not (settings.noise_scorer or settings.video_scorer):
            results = evaluate_cell(
                job.cell, folder, manifest, Scorers(stack.enter_context(open_scorer(manifest.scorer, 1))[0])
            )
        paths = (path for path in folder.path.rglob("*") if path.is_file() and path.name not in known)
        return {path.relative_to(folder.path).as_posix(): path.read_bytes() for path in paths}, results


@dataclass(eq=False)
class _Distant(Device):
    """What planning needs to know of a device on a worker."""

    spec: str
    ask: Callable[..., Any]

    def negotiate(self, codec: Codec) -> Codec:
        return self.ask(_negotiate, self.spec, codec)

    def connect(self, *_: Any) -> Any:
        raise RigError("This device is on a worker.")


def _is_news(record: logging.LogRecord) -> bool:
    """Dask warns if a worker dies with a finished cell on it, and then runs that cell again, as it does any other."""
    return not record.getMessage().startswith("Couldn't gather")


class Cluster:
    """A cell on the wall clock needs one unit of a resource: the bench file's stem, or else `realtime`."""

    def __init__(self, client: Any, settings: Settings) -> None:
        self._client, self._settings = client, settings
        self._resource = settings.bench.stem if settings.bench else "realtime"
        self._ask = cache(lambda work, *more: self._outcome(self._submit(partial(work, settings.bench, *more), True)))

    @classmethod
    @contextlib.contextmanager
    def open(cls, settings: Settings) -> Iterator["Cluster"]:
        try:
            from distributed import Client
        except ImportError:
            raise InputError('--scheduler needs Dask. In the voipbench folder, run: pip install ".[dask]"') from None
        logging.getLogger("distributed.client").addFilter(_is_news)
        try:
            client = Client(settings.scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {settings.scheduler}.") from error
        with contextlib.closing(client):
            yield cls(client, settings)

    def lab(self) -> Lab:
        lab = Lab()
        lab.file = self._ask(_read_bench) if self._settings.bench else lab.file
        return lab

    def device(self, spec: str, lab: Lab) -> Device:
        if kind_of(spec).is_virtual:
            return get_device(spec, lab)
        vars(device := _Distant(spec, self._ask)).update(self._ask(_describe, spec))
        return device

    def _workers(self) -> list[dict[str, Any]]:
        try:
            self._client.wait_for_workers(1, timeout=_WAIT_S)
        except TimeoutError:
            raise InputError(f"The scheduler has had no worker for {_WAIT_S} s.") from None
        return list(self._client.scheduler_info(n_workers=-1)["workers"].values())

    def _submit(self, work: Callable[[], Any], is_live: bool) -> Any:
        if is_live and not any(self._resource in worker["resources"] for worker in self._workers()):
            raise InputError(f'No worker has this bench. Start one on it with --resources "{self._resource}=1".')
        with warnings.catch_warnings(action="ignore"):  # speech makes a task large
            resources = {self._resource: 1} if is_live else None
            return self._client.submit(_on_a_worker, _VERSION, pickle.dumps(work), resources=resources, pure=False)

    @staticmethod
    def _outcome(future: Any) -> Any:
        try:
            value, error = future.result()
        except Exception as failure:
            raise RigError(f"The cluster failed: {type(failure).__name__}: {failure}") from failure
        if error:
            raise error
        return value

    def _order(self, job: Job, trim_ppm: float | None, manifest: Manifest, folder: RunFolder) -> Any:
        assert job.setup
        setup, device, link = job.setup(), job.device, job.connection
        assert isinstance(setup.sounds, SoundLibrary)
        procedure = PROCEDURES[job.cell.test.procedure]
        parameters = dict(setup.read(procedure.parameters))
        noises = [*parameters.get("noises", ()), *filter(None, [parameters.get("noise")])]
        setup = replace(setup, sounds=setup.sounds.portable(procedure.sequences, [noise[0] for noise in noises]))
        if link:
            link = replace(link, subject=replace(link.subject, lab=Lab()), other=replace(link.other, lab=Lab()))
        spec = device.spec if isinstance(device, _Distant) else None
        sent = replace(
            job,
            setup=partial(_same, setup),
            lab=None,
            connection=link,
            device=get_device("sim", Lab()) if spec else device,
        )
        known = frozenset(path.name for path in (folder.path / "signals").iterdir())
        work = partial(
            _measure,
            sent,
            spec,
            manifest.model_copy(update={"cells": [], "settings": self._settings.model_copy(update={"jobs": 1})}),
            trim_ppm,
            known,
        )
        return self._submit(work, self._settings.is_live or not job.is_virtual)

    async def measure(
        self,
        orders: Sequence[tuple[Job, float | None]],
        manifest: Manifest,
        folder: RunFolder,
        collected: Collected,
        on_progress: OnProgress,
    ) -> list[tuple[Job, float | None]]:
        """Returns the orders that must run here: those that read the user's videos."""
        here = [order for order in orders if order[0].stream and self._settings.video]
        waiting = [order for order in orders[::-1] if not (order[0].stream and self._settings.video)]
        running: dict[Any, Cell] = {}
        if any(job.connection and (self._settings.is_live or not job.is_virtual) for job, _ in orders):
            raise InputError("A call between two terminals runs on a cluster only between two sims, in virtual time.")
        while waiting or running:
            room = 2 * sum(worker["nthreads"] for worker in self._workers()) - len(running)
            for job, trim_ppm in (waiting.pop() for _ in range(min(room, len(waiting)))):
                running[self._order(job, trim_ppm, manifest, folder)] = job.cell
            await asyncio.sleep(_POLL_S)
            for future in [future for future in running if future.done()]:
                cell, (files, results) = running.pop(future), self._outcome(future)
                folder.adopt(cell, files)
                if results is not None:
                    collected.add(cell, results)
                on_progress(cell.test.id, 1 - (len(waiting) + len(running)) / len(orders))
        return here
