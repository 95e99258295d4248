"""A run's side of an agent."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass

import numpy as np

from ....analysis.signal import FloatArray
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
    """An agent on another machine, with a device, a sound card or both. `hello` says which."""

    def __init__(self, client: CommandClient, name: str, hello: Hello) -> None:
        self._call = client.call
        self.name = name
        self.hello = hello

    @classmethod
    async def find(cls, broker: Broker, name: str) -> "RemoteAgent":
        """Waits for the agent of this name to answer. Raises `DeviceError` if it does not."""
        client = CommandClient(broker, name)
        hello = await client.start()
        if hello.get("version") != VERSION:
            raise DeviceError(f"The agent {name} is of another version of voipbench.")
        return cls(client, name, validated(Hello, f"The agent {name}", hello))

    async def act(self, name: str, values: Mapping[str, str | float]) -> None:
        await self._call(Operation.ACT, {"name": name, "values": dict(values)})

    async def negotiate(self, spec: str) -> str:
        """The codec that the agent's device would use if it were offered this one."""
        reply, _ = await self._call(Operation.NEGOTIATE, {"codec": spec})
        return str(reply.get("codec"))

    @contextlib.asynccontextmanager
    async def open(self, job: AudioJob, device_call: Document) -> AsyncIterator[tuple[Opened, Record]]:
        """Gets the agent ready for one call. `device_call` has the fields of `Opening` that concern a device."""
        data = b"" if job.microphone is None else job.microphone.astype("<f4").tobytes()
        for at in range(0, len(data), CHUNK_BYTES):
            await self._call(Operation.PUT, {"at": at}, data[at : at + CHUNK_BYTES])
        opening = Opening(
            duration_s=job.duration_s,
            sample_rate=job.sample_rate,
            microphone_samples=None if job.microphone is None else len(job.microphone),
            microphone_rate=job.microphone_rate,
            **device_call,
        )
        reply, _ = await self._call(Operation.OPEN, opening.model_dump(mode="json"))
        opened = validated(Opened, f"The agent {self.name}", reply)
        try:
            before = await self._offset()
            yield opened, lambda start_s: self._record(start_s, before)
        except BaseException:
            with contextlib.suppress(TimeoutError, DeviceError):
                await asyncio.wait_for(self._call(Operation.CLOSE), 3)
            raise
        await self._call(Operation.CLOSE)

    async def _offset(self) -> _Offset:
        """Reads the agent's clock several times, and keeps the reading with the quickest round trip."""
        readings = []
        for _ in range(_PINGS):
            asked_s = time.monotonic()
            theirs_s = (await self._call(Operation.CLOCK))[0].get("now_s")
            middle_s = (asked_s + time.monotonic()) / 2
            if not isinstance(theirs_s, float):
                raise DeviceError(f"The agent {self.name} does not tell its time.")
            readings.append(_Offset(middle_s - asked_s, theirs_s - middle_s, middle_s))
        return min(readings, key=lambda reading: reading.uncertainty_s)

    async def _record(self, start_s: float, before: _Offset) -> DeviceOutput:
        """Has the call recorded. The clocks' offset is read before and after, and taken to change evenly between."""
        reply, _ = await self._call(Operation.RECORD, {"start_s": start_s + before.offset_s})
        recorded = validated(Recorded, f"The agent {self.name}", reply)
        after = await self._offset()
        drift = (after.offset_s - before.offset_s) / (after.at_s - before.at_s)
        played_length, played_rate = recorded.played or (0, 0)
        spoken_length, spoken_rate = recorded.microphone or (0, 0)
        samples = await self._fetch(played_length + spoken_length)
        uncertainty_s = max(before.uncertainty_s, after.uncertainty_s) + abs(drift) * (start_s - before.at_s)
        return DeviceOutput(
            played=Track(samples[:played_length], played_rate * (1 + drift)) if recorded.played else None,
            microphone=Track(samples[played_length:], spoken_rate * (1 + drift)) if recorded.microphone else None,
            clock_uncertainty_ms=1000 * uncertainty_s,
            **recorded.model_dump(exclude={"played", "microphone"}),
        )

    async def _fetch(self, length: int) -> FloatArray:
        """The samples of the agent's recording."""
        data = bytearray()
        while len(data) < 4 * length:
            _, chunk = await self._call(Operation.GET, {"at": len(data)})
            if not chunk:
                raise DeviceError(f"The agent {self.name} has lost its recording.")
            data += chunk
        return np.nan_to_num(np.frombuffer(data, "<f4", length))


class RemoteAudio(AudioPort):
    """An agent's sound card."""

    def __init__(self, agent: RemoteAgent) -> None:
        if not (card := agent.hello.audio):
            raise DeviceError(f"The agent {agent.name} has no [audio] in its file.")
        self._agent = agent
        self.points, self.interface, self.notes = card.points, card.interface, card.notes

    @contextlib.asynccontextmanager
    async def open(self, job: AudioJob) -> AsyncIterator[Record]:
        async with self._agent.open(job, {}) as (_, record):
            yield record
