"""Finds out what devices and benches can do, wherever they are, so that planning never holds one."""

from collections.abc import Awaitable, Callable
from typing import Any

from ...rtp.codecs import Codec
from ...scenarios.bench import Preset
from ..config.bench_file import BenchFile
from ..devices.site import BenchFacts, Site, Station
from .cell import PlannedEnd

Ask = Callable[..., Awaitable[Any]]
"""Takes a method of `Site`, a station and any more arguments, and calls the method at that station's site."""

_EMPTY_BENCH = BenchFacts(frozenset(), BenchFile().pause_s, {}, {})


class Survey:
    """Asks each question once."""

    def __init__(self, ask: Ask) -> None:
        self._ask = ask
        self._answers: dict[tuple[object, ...], Any] = {}

    async def _answer(self, *question: object) -> Any:
        if question not in self._answers:
            self._answers[question] = await self._ask(*question)
        return self._answers[question]

    async def bench(self, station: Station) -> BenchFacts:
        return await self._answer(Site.bench_facts, station) if station.bench else _EMPTY_BENCH

    async def end(self, station: Station, preset: Preset | None, codec: Codec) -> PlannedEnd:
        """The station as a test with this preset gets it. The device is not asked about the codec."""
        device = await self._answer(Site.device_facts, station, preset)
        return PlannedEnd(station, preset, device, await self.bench(station), codec)

    async def negotiate(self, station: Station, codec: Codec) -> Codec:
        """The codec in the form that the device takes. Raises `CodecRefused` if there is none."""
        return await self._answer(Site.negotiate, station, codec)
