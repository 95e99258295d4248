"""The benches and devices that are open in one process, and the plain data that planning gets of them."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Literal

from ...rtp.codecs import Codec
from ...scenarios.bench import Interface, Point, Preset
from ..config.equipment import is_all_known, unless_stated
from ..lab.lab import Lab
from . import get_device
from .base import Device
from .python import PythonBuffer

Side = Literal["A", "B"]
"""A is the terminal of `--device`, and B that of `--far-device`."""
BufferClasses = Mapping[str, Callable[..., Any]]
"""The jitter buffers that the calling program knows, each by its `python:MODULE:CLASS`."""

_EQUIPMENT_UNUSED = "The bench file's [equipment] is not taken off, since this device's packets go through none."


@dataclass(frozen=True)
class Station:
    """A device on its bench, as the user names the two."""

    side: Side
    bench: Path | None
    device: str


@dataclass(frozen=True)
class DeviceFacts:
    """The attributes of these names that a `Device` has."""

    points: frozenset[Point]
    interface: Interface
    controls: frozenset[str]
    is_virtual: bool
    has_own_clock: bool
    can_be_doubled: bool
    notes: tuple[str, ...]
    digest: str


@dataclass(frozen=True)
class BenchFacts:
    """What a bench file says, less its commands and secrets."""

    actions: frozenset[str]
    pause_s: float
    noise_dba: Mapping[str, float]
    record: dict[str, Any]
    """What the run folder keeps of the file."""


class Site(contextlib.AsyncExitStack):
    """Opens each bench and device when it is first asked for, and closes them all on leaving.

    `is_home` says that this is the process of the program that gave the `classes`, and not a worker.
    """

    def __init__(self, classes: BufferClasses, is_home: bool) -> None:
        super().__init__()
        self.classes = classes
        self._is_home = is_home
        self._labs: dict[Side, Lab] = {}
        self._devices: dict[Station, Device] = {}

    def given_class(self, station: Station) -> Callable[..., Any] | None:
        return self.classes.get(station.device.partition(",")[0])

    async def lab(self, station: Station) -> Lab:
        if station.side not in self._labs:
            self._labs[station.side] = await self.enter_async_context(Lab.open(station.bench))
        return self._labs[station.side]

    async def device(self, station: Station) -> Device:
        if station not in self._devices:
            lab = await self.lab(station)
            if given := self.given_class(station):
                device: Device = PythonBuffer(station.device.partition(":")[2], lab, given, is_shared=self._is_home)
            else:
                device = get_device(station.device, lab)
            await device.open()
            self._devices[station] = device
        return self._devices[station]

    async def bench_facts(self, station: Station) -> BenchFacts:
        file = (await self.lab(station)).file
        record = file.record()
        if not self._is_home:  # a worker's addresses and wiring stay on the worker
            record = {key: record[key] for key in ("pause_s", "setup", "noise_dba", "actions") if key in record}
        return BenchFacts(frozenset(file.actions), file.pause_s, file.noise_dba, record)

    async def device_facts(self, station: Station, preset: Preset | None) -> DeviceFacts:
        device = (await self.device(station)).for_test(preset)
        facts = DeviceFacts(*(getattr(device, field.name) for field in fields(DeviceFacts)))
        is_outside = device.has_own_clock and not device.is_virtual
        interface = unless_stated(facts.interface) if is_outside else facts.interface
        stated = (await self.lab(station)).file.equipment
        if stated.model_fields_set and is_all_known(interface, device.is_virtual):
            return replace(facts, notes=(*facts.notes, _EQUIPMENT_UNUSED))
        return replace(facts, interface=stated.applied_to(interface))

    async def negotiate(self, station: Station, codec: Codec) -> Codec:
        return (await self.device(station)).negotiate(codec)
