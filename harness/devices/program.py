"""`exec:COMMAND`: any program that takes RTP on a port and writes what it plays to standard output."""

import contextlib
import shutil
from collections.abc import AsyncIterator

from ...netem.pacer import Address
from ..audio.pipe_recorder import PipeRecorder
from ..errors import DeviceError
from ..lab import Lab
from ..pacing import free_rtp_port
from ..processes import child, fill_in, split_command
from .base import CallSetup, Device, Endpoint

_NAME = "The device"


class Program(Device):
    def __init__(self, command: str) -> None:
        self._words = split_command(command, "exec", required=())
        self._takes_rtcp = "{rtcp_port}" in command
        if not shutil.which(self._words[0]):
            raise DeviceError(f'{_NAME} cannot start: there is no program "{self._words[0]}".')

    @contextlib.asynccontextmanager
    async def connect(self, setup: CallSetup, peer: Address) -> AsyncIterator[Endpoint]:
        port, codec = free_rtp_port(self.address), setup.codec
        values = {
            "address": self.address,
            "port": port,
            "rtcp_port": port + 1,
            "codec": codec.name,
            "sample_rate": codec.sample_rate,
            "payload_type": codec.payload_type,
        }
        async with contextlib.AsyncExitStack() as stack:
            try:
                program = await stack.enter_async_context(child(fill_in(self._words, values), ends_daemons=True))
            except OSError as error:
                raise DeviceError(f"{_NAME} cannot start: {self._words[0]}: {error.strerror}.") from error
            recorder = await stack.enter_async_context(PipeRecorder.once_ready(program, _NAME, codec.sample_rate))
            yield Endpoint(
                (self.address, port),
                (self.address, port + 1) if self._takes_rtcp else None,
                lambda start_s: recorder.record(start_s, setup.duration_s, [(_NAME, program)]),
            )


def make(text: str, lab: Lab) -> Program:
    return Program(text)
