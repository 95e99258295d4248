"""A run's side of an agent."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass

import numpy as np

from ...config.specs import validated
from ...errors import DeviceError
from ..audio.port import AudioJob, AudioPort, DeviceOutput, Record, Track
from .broker import Broker
from .commands import VERSION, CommandClient, Document, Operation
from .documents import CHUNK_BYTES, Hello, Opened, Opening, Recorded

_PINGS = 20


@dataclass(frozen=True)
class _Offset:
    """The agent's clock less ours, at `at_s` on ours. It is right to `uncertainty_s`, however uneven the path."""

    uncertainty_s: float
    offset_s: float
    at_s: float


class RemoteAgent:
    def __init__(self, caller: CommandClient, name: str, hello: Hello) -> None:
        self._caller, self.name, self.hello = caller, name, hello

    @classmethod
    async def find(cls, broker: Broker, name: str) -> "RemoteAgent":
        caller = CommandClient(broker, name)
        hello = await caller.start()
        if hello.get("version") != VERSION:
            raise DeviceError(f"The agent {name} is of another version of voipbench.")
        return cls(caller, name, validated(Hello, f"The agent {name}", hello))

    async def act(self, name: str, values: Mapping[str, str | float]) -> None:
        await self._caller.call(Operation.ACT, {"name": name, "values": dict(values)})

    async def negotiate(self, spec: str) -> str:
        return str((await self._caller.call(Operation.NEGOTIATE, {"codec": spec}))[0].get("codec"))

    @contextlib.asynccontextmanager
    async def open(self, job: AudioJob, device_call: Document) -> AsyncIterator[tuple[Opened, Record]]:
        call, microphone = self._caller.call, job.microphone
        data = b"" if microphone is None else microphone.astype("<f4").tobytes()
        for at in range(0, len(data), CHUNK_BYTES):
            await call(Operation.PUT, {"at": at}, data[at : at + CHUNK_BYTES])
        opening = Opening(
            duration_s=job.duration_s,
            sample_rate=job.sample_rate,
            microphone_samples=None if microphone is None else len(microphone),
            microphone_rate=job.microphone_rate,
            **device_call,
        )
        opened = validated(
            Opened, f"The agent {self.name}", (await call(Operation.OPEN, opening.model_dump(mode="json")))[0]
        )
        try:
            before = await self._offset()
            yield opened, lambda start_s: self._record(start_s, before)
        except BaseException:
            with contextlib.suppress(TimeoutError, DeviceError):
                await asyncio.wait_for(call(Operation.CLOSE), 3)
            raise
        await call(Operation.CLOSE)

    async def _offset(self) -> _Offset:
        readings = []
        for _ in range(_PINGS):
            asked_s = time.monotonic()
            theirs_s = (await self._caller.call(Operation.CLOCK))[0].get("now_s")
            middle_s = (asked_s + time.monotonic()) / 2
            if not isinstance(theirs_s, float):
                raise DeviceError(f"The agent {self.name} does not tell its time.")
            readings.append(_Offset(middle_s - asked_s, theirs_s - middle_s, middle_s))
        return min(readings, key=lambda reading: reading.uncertainty_s)

    async def _record(self, start_s: float, before: _Offset) -> DeviceOutput:
        """The offset is read before and after the call, and taken to change evenly between."""
        document, _ = await self._caller.call(Operation.RECORD, {"start_s": start_s + before.offset_s})
        recorded, after = validated(Recorded, f"The agent {self.name}", document), await self._offset()
        drift = (after.offset_s - before.offset_s) / (after.at_s - before.at_s)
        data, size = bytearray(), 4 * sum(track[0] for track in (recorded.played, recorded.microphone) if track)
        while len(data) < size:
            if not (chunk := (await self._caller.call(Operation.GET, {"at": len(data)}))[1]):
                raise DeviceError(f"The agent {self.name} has lost its recording.")
            data += chunk
        samples, tracks = np.nan_to_num(np.frombuffer(data, "<f4", size // 4)), []
        for entry in (recorded.played, recorded.microphone):
            tracks.append(Track(samples[: entry[0]], entry[1] * (1 + drift)) if entry else None)
            samples = samples[entry[0] if entry else 0 :]
        uncertainty_s = max(before.uncertainty_s, after.uncertainty_s) + abs(drift) * (start_s - before.at_s)
        faults = recorded.time_base_error_ms, recorded.gaps, recorded.overruns, recorded.clipped_samples
        return DeviceOutput(tracks[0], tracks[1], *faults, clock_uncertainty_ms=1000 * uncertainty_s)


class RemoteAudio(AudioPort):
    """An agent's sound card."""

    def __init__(self, agent: RemoteAgent) -> None:
        if not (offer := agent.hello.audio):
            raise DeviceError(f"The agent {agent.name} has no [audio] in its file.")
        self._agent, self.points, self.interface, self.notes = agent, offer.points, offer.interface, offer.notes

    @contextlib.asynccontextmanager
    async def open(self, job: AudioJob) -> AsyncIterator[Record]:
        async with self._agent.open(job, {}) as (_, record):
            yield record
