"""`voipbench agent`: works a device, a sound card and actions on another machine, as its own file describes them."""

import asyncio
import contextlib
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...rtp import get_codec
from ...rtp.codecs import Codec
from ...scenarios.bench import NOISE_FEEDS, Point
from ..config.equipment import is_all_known, unless_stated
from ..config.secret_words import Redactor
from ..config.specs import validated
from ..devices import get_device, kind_names, kind_of
from ..devices.base import CallSetup, Device
from ..devices.program import ClockCheck
from ..errors import DeviceError, InputError
from ..lab.audio.own_clock import ClockTrial
from ..lab.audio.port import AudioJob, AudioPort, DeviceOutput, Record
from ..lab.call_log import CallLog
from ..lab.lab import Lab
from ..lab.mqtt.commands import VERSION, CommandServer, Document, Operation, Reply
from ..lab.mqtt.documents import (
    CHUNK_BYTES,
    LARGEST_AUDIO_BYTES,
    Acting,
    Capabilities,
    Examining,
    Hello,
    Opened,
    Opening,
    Recorded,
)
from ..lab.pacing import require_route

_NOT_CARRIED = {*NOISE_FEEDS, Point.UNPROCESSED}
_ABANDONED_AFTER_S = 300.0


class Agent:
    """Carries out the operations that runs send. It holds one call at a time."""

    def __init__(self, lab: Lab, device: Device | None, port: AudioPort | None) -> None:
        self._lab = lab
        self._device = device
        self._port = port
        self._audio = bytearray()
        self._call: asyncio.Task[None] | None = None
        self._record: Record | None = None
        self._log = CallLog()
        self._check: ClockCheck | None = None
        self._output: DeviceOutput | None = None
        """The recording of a call whose device is yet to be examined."""
        self._fetched_s = 0.0
        """When a chunk of the recording was last asked for."""

    async def handle(self, operation: str, arguments: Document, data: bytes) -> Reply:
        if operation == Operation.CLOCK:
            return {"now_s": time.monotonic()}, b""
        if operation == Operation.GET:
            self._fetched_s = time.monotonic()
            at = int(arguments["at"])
            return {}, bytes(self._audio[at : at + min(max(int(arguments["size"]), 0), CHUNK_BYTES)])
        if operation == Operation.PUT and not self._call:
            at = int(arguments["at"])
            if 0 <= at <= len(self._audio) < LARGEST_AUDIO_BYTES:
                self._audio[at : at + len(data)] = data
                return {}, b""
        try:
            return await self._carry_out(operation, arguments), b""
        except DeviceError as error:  # the device may have repeated a secret of its command
            redactor = Redactor()
            redactor.spec((self._lab.file.agent and self._lab.file.agent.device) or "")
            raise type(error)(redactor.quotation(str(error))) from None

    async def close(self) -> None:
        call = self._call
        self._call = self._record = self._check = self._output = None
        self._audio = bytearray()
        if call:
            call.cancel()
            await asyncio.gather(call, return_exceptions=True)

    async def _carry_out(self, operation: str, arguments: Document) -> Document:
        if operation == Operation.HELLO:
            device = _capabilities(self._device, self._lab, self._device.controls) if self._device else None
            audio = _capabilities(self._port, self._lab) if self._port else None
            return Hello(version=VERSION, device=device, audio=audio).model_dump(mode="json")
        if operation == Operation.NEGOTIATE and self._device:
            return {"codec": self._device.negotiate(_codec(arguments["codec"])).spec}
        if operation == Operation.OPEN and not self._call:
            return (await self._open(validated(Opening, "open", arguments))).model_dump(mode="json")
        if operation == Operation.RECORD and self._record:
            return (await self._take(self._record, float(arguments["start_s"]))).model_dump(mode="json")
        if operation == Operation.EXAMINE and self._check and self._output:
            trial = validated(Examining, "examine", arguments).trial
            self._check.judge(self._output, ClockTrial(*trial) if trial else None)
            return {}
        if operation == Operation.CLOSE:
            await self.close()
            return {}
        if operation == Operation.ACT:
            acting = validated(Acting, "act", arguments)
            if self._device and acting.name in self._device.controls:
                self._device.act(acting.name, acting.values)
            elif not await self._lab.act(acting.name, acting.values):
                raise InputError(f'Its file has no action "{acting.name[:60]}".')
            return {}
        raise DeviceError(f'It cannot "{operation[:20]}" now. It may be in another run\'s call.')

    async def _open(self, opening: Opening) -> Opened:
        count = opening.microphone_samples
        data = bytes(self._audio[: 4 * (count or 0)])
        if zlib.crc32(data) != opening.microphone_crc:
            raise DeviceError("The microphone's signal is not the one that was sent. Another run may be using it.")
        microphone = None if count is None else np.frombuffer(data, "<f4", count)
        self._check = self._output = None
        self._log = CallLog()
        job = AudioJob(opening.duration_s, opening.sample_rate, microphone, opening.microphone_rate)
        opened: asyncio.Future[Opened] = asyncio.get_running_loop().create_future()
        call = self._call = asyncio.create_task(self._hold(opening, job, opened))
        either: list[asyncio.Future[Any]] = [call, opened]
        await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        if not opened.done():
            self._call = None
            call.result()
        return opened.result()

    async def _hold(self, opening: Opening, job: AudioJob, opened: "asyncio.Future[Opened]") -> None:
        """Keeps the call open until it is closed, or until its run must have died."""
        async with contextlib.AsyncExitStack() as stack:
            if opening.peer and self._device:
                require_route(self._device.address, opening.peer[0])
                changes = tuple((frame, _codec(spec)) for frame, spec in opening.changes)
                setup = CallSetup(_codec(opening.codec), opening.seed, job, changes, opening.cues)
                endpoint = await stack.enter_async_context(self._device.connect(setup, opening.peer))
                self._record = endpoint.record
                self._log = endpoint.log
                self._check = endpoint.examine if isinstance(endpoint.examine, ClockCheck) else None
                opened.set_result(Opened(rtp_address=endpoint.rtp_address, rtcp_address=endpoint.rtcp_address))
            elif self._port and not opening.peer:
                self._record = await stack.enter_async_context(self._port.open(job))
                opened.set_result(Opened())
            else:
                raise DeviceError("Its file has no such device or sound card.")
            await asyncio.sleep(opening.duration_s + _ABANDONED_AFTER_S)
            while (left_s := self._fetched_s + _ABANDONED_AFTER_S - time.monotonic()) > 0:
                await asyncio.sleep(left_s)
        self._call = self._record = None

    async def _take(self, record: Record, start_s: float) -> Recorded:
        self._record = None
        if time.monotonic() > start_s:
            raise DeviceError("The start of the call reached it too late.")
        output = await record(start_s)
        tracks = output.played, output.microphone
        self._audio = bytearray(b"".join(track.samples.astype("<f4").tobytes() for track in tracks if track))
        played, microphone = ((len(track.samples), track.sample_rate) if track else None for track in tracks)
        faults = {name: getattr(output, name) for name in ("time_base_error_ms", "gaps", "overruns", "clipped_samples")}
        if self._check and output.writes:
            self._output = output
            self._audio += np.array(output.writes, "<f8").tobytes()
            faults |= {"writes": len(output.writes[0]), "trial_block_s": self._check.trial_block_s}
        errors_ms = self._log.simulated_send_errors_ms
        self._audio += np.array(errors_ms, "<f8").tobytes()
        return Recorded(played=played, microphone=microphone, send_errors=len(errors_ms), **faults)


def _capabilities(part: Device | AudioPort, lab: Lab, controls: frozenset[str] = frozenset()) -> Capabilities:
    points = part.points - _NOT_CARRIED
    interface = part.interface
    stated = lab.file.equipment
    if stated.model_fields_set and not is_all_known(interface, isinstance(part, Device) and part.is_virtual):
        interface = stated.applied_to(unless_stated(interface))  # what the table leaves out is unknown, and not zero
    return Capabilities(points=points, interface=interface, notes=part.notes, controls=controls)


def _codec(spec: str) -> Codec:
    if "file=" in spec:
        raise InputError("It takes no file name from a message.")
    return get_codec(spec)


async def run_agent(path: Path, on_ready: Callable[[str], None]) -> None:
    async with Lab.open(path) as lab:
        settings = lab.file.agent
        device = None
        if not settings or (lab.file.audio and lab.file.audio.agent):
            raise InputError(f"{path} needs an [agent] table with a name, and may not borrow another agent's audio.")
        if settings.device:
            if not kind_of(settings.device).suits_an_agent:
                kinds = ", ".join(name for name in kind_names() if kind_of(name).suits_an_agent)
                raise InputError(f"{path}: an agent's device is one of {kinds}.")
            device = get_device(settings.device, lab)
            if not device.suits_an_agent:
                raise InputError(f"{path}: an agent's device must take plain RTP, and this one takes SIP.")
            device.address = lab.file.address
            await device.open()
        agent = Agent(lab, device, await lab.audio())
        try:
            await CommandServer(await lab.broker(), settings.name, agent.handle).serve(lambda: on_ready(settings.name))
        finally:
            await agent.close()
