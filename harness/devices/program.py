"""`exec:COMMAND`: any program that takes RTP on a port and writes what it plays to standard output."""

import contextlib
from collections.abc import AsyncIterator, Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar

from ...netem.link import LinkLog
from ...netem.pacer import Address
from ...rtp.codecs import Codec
from ..errors import DeviceError
from ..lab.audio.own_clock import sign_of_no_clock, writes_that_waited
from ..lab.audio.pipe_recorder import PipeRecorder
from ..lab.audio.port import DeviceOutput
from ..lab.lab import Lab
from ..lab.pacing import free_rtp_port
from ..lab.processes import child, fill_in, split_command
from .base import CallSetup, Device, Endpoint
from .commands import PROGRAM, codec_fields, require_command

# Five times the greatest skew that our clock can be trimmed to.
_GREATEST_RATE_ERROR = 0.005


class Program(Device):
    forms: ClassVar = {"exec:COMMAND": "Any program that takes RTP and writes what it plays"}
    suits_an_agent = True

    def __init__(self, text: str, lab: Lab) -> None:
        self._words = split_command(text, "exec", required=())
        self._takes_rtcp = "{rtcp_port}" in text
        self._paced_codecs: set[str] = set()
        """The codecs with which it has been seen to keep its own time."""
        require_command(self._words)

    @contextlib.asynccontextmanager
    async def connect(self, setup: CallSetup, peer: Address) -> AsyncIterator[Endpoint]:
        port = free_rtp_port(self.address)
        codec = setup.codec
        values = {"address": self.address, "port": port, "rtcp_port": port + 1, **codec_fields(codec)}
        async with contextlib.AsyncExitStack() as stack:
            try:
                program = await stack.enter_async_context(child(fill_in(self._words, values), ends_daemons=True))
            except OSError as error:
                raise DeviceError(f"{PROGRAM} cannot start: {self._words[0]}: {error.strerror}.") from error
            recorder = await stack.enter_async_context(PipeRecorder.once_ready(program, PROGRAM, codec.sample_rate))
            yield Endpoint(
                (self.address, port),
                (self.address, port + 1) if self._takes_rtcp else None,
                lambda start_s: recorder.record(start_s, setup.duration_s, [(PROGRAM, program)]),
                examine=partial(self._examine, recorder, codec),
            )

    async def _examine(
        self, recorder: PipeRecorder, codec: Codec, output: DeviceOutput, log: LinkLog, send: Callable[[bytes], object]
    ) -> DeviceOutput:
        """Refuses a program that does not play by a steady clock of its own, since its delay would be made up."""
        assert output.played and output.writes
        if codec.spec not in self._paced_codecs:
            if sign := await sign_of_no_clock(recorder, log, codec, send):
                raise DeviceError(
                    f"{PROGRAM} writes audio as its packets arrive, not as it would play: {sign}. Its delay cannot be "
                    "measured. Give it a jitter buffer, and make it write by a clock of its own."
                )
            self._paced_codecs.add(codec.spec)
        # On a host too busy for its time stamps, the run is invalid, and the device is not to blame.
        doubt = 4 * (output.time_base_error_ms or 0) / 1000 / (len(output.played.samples) / codec.sample_rate)
        if abs(output.played.sample_rate / codec.sample_rate - 1) > _GREATEST_RATE_ERROR + doubt:
            raise recorder.wrong_rate(output.played.sample_rate)
        return replace(output, waiting_writes=writes_that_waited(*output.writes, log))
