"""The built-in device: a software terminal whose every property is a parameter."""

import contextlib
import math
import random
from collections.abc import AsyncIterator
from functools import partial
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from ...analysis.signal import resample
from ...netem.pacer import Address
from ...rtp.clock import Clock
from ...rtp.codecs import to_pcm
from ...rtp.concealment import Concealment
from ...rtp.jitter_buffer import AdaptiveBuffer, FixedBuffer, JitterBuffer, Played
from ...rtp.pitch import Block
from ...rtp.sender import Sender
from ...rtp.session import Session
from ...scenarios.bench import RECEIVING, SENDING
from ..pacing import loopback_socket, paced
from .base import CallSetup, Device, DeviceOutput, Endpoint

_DEFAULT_DEPTHS_MS = {"fixed": 60.0, "adaptive": 20.0}
# A packet that arrives at the very moment of its play-out is in time, whatever the rounding.
_TIE_S = 1e-7


class SimParameters(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    buffer: Literal["adaptive", "fixed"] = "adaptive"
    depth_ms: float | None = Field(default=None, ge=0, le=1500)
    max_depth_ms: float = Field(default=500, ge=0, le=1500)
    memory_s: float = Field(default=8, ge=0.1)
    time_scaling: bool = True
    concealment: Concealment = "auto"
    output_delay_ms: float = Field(default=0, ge=0, le=400)
    call_variation_ms: float = Field(default=0, ge=0, le=100)
    send_delay_ms: float = Field(default=40, ge=20, le=1000)
    skew_ppm: float = Field(default=0, ge=-500, le=500)

    @model_validator(mode="after")
    def _check_buffer(self) -> "SimParameters":
        unused = self.model_fields_set & {"max_depth_ms", "memory_s", "time_scaling"}
        if self.buffer == "fixed" and unused:
            raise ValueError(f"{min(unused)} is for the adaptive buffer")
        if self.buffer == "adaptive" and self.depth_s > self.max_depth_ms / 1000:
            raise ValueError("depth_ms is above max_depth_ms")
        return self

    @property
    def depth_s(self) -> float:
        return (_DEFAULT_DEPTHS_MS[self.buffer] if self.depth_ms is None else self.depth_ms) / 1000


class Terminal:
    """The sim for one call, as a node. With no microphone signal it is muted, and sends only RTCP."""

    def __init__(self, parameters: SimParameters, setup: CallSetup) -> None:
        codec, clock = setup.codec, Clock(parameters.skew_ppm)
        self._second_s, self._rate = clock.second_s, codec.sample_rate
        self._host_rate = codec.sample_rate / clock.second_s
        frames = []
        if setup.microphone is not None:
            frames = codec.encode(to_pcm(resample(setup.microphone, setup.microphone_rate, self._host_rate)))
        sender = Sender.seeded(codec, f"{setup.seed} sim", clock, parameters.send_delay_ms / 1000)
        self._session = Session(sender, frames, rtcp=True)
        self._buffer: JitterBuffer
        if parameters.buffer == "fixed":
            self._buffer = FixedBuffer(codec, parameters.depth_s, parameters.concealment)
        else:
            depths_s = (parameters.depth_s, parameters.max_depth_ms / 1000)
            self._buffer = AdaptiveBuffer(
                codec, *depths_s, parameters.memory_s, parameters.time_scaling, parameters.concealment
            )
        variation_ms = random.Random(setup.seed).uniform(0, parameters.call_variation_ms)
        self._output_delay = round((parameters.output_delay_ms + variation_ms) / 1000 * codec.sample_rate)
        self._blocks: list[Block] = [np.zeros(self._output_delay, np.float32)]
        self._samples = 0
        self._next_pull_s = math.inf

    def receive(self, data: bytes, now_s: float) -> None:
        packet = self._session.receive(data, now_s)
        if packet is None:
            return
        if self._next_pull_s == math.inf:
            self._play(np.zeros(round(now_s * self._host_rate), np.float32))
        else:
            self._play_until(now_s)
        self._buffer.push(packet, now_s / self._second_s)

    def pop_due(self, now_s: float) -> list[bytes]:
        report = self._session.pop_report(now_s)
        return [packet.to_bytes() for _, packet in self._session.pop_packets(now_s)] + ([report] if report else [])

    def sent(self, now_s: float) -> None:
        pass

    def next_deadline_s(self) -> float:
        # Play-out needs no deadline: nothing but the next packet can change it, so it is caught up on then.
        return self._session.next_deadline_s()

    def finish(self, now_s: float) -> DeviceOutput:
        self._play_until(now_s)
        return DeviceOutput(to_pcm(np.concatenate(self._blocks) / 32768), self._host_rate)

    def played(self) -> list[Played]:
        """The true time, on the host's clock, at which each frame was played. Frame 0 is the first that arrived."""
        delay_s = self._output_delay / self._rate
        return [entry._replace(time_s=(entry.time_s + delay_s) * self._second_s) for entry in self._buffer.log]

    def _play_until(self, now_s: float) -> None:
        while self._next_pull_s + _TIE_S < now_s:
            self._play(self._buffer.pull(self._samples / self._rate))

    def _play(self, block: Block) -> None:
        self._blocks.append(block)
        self._samples += len(block)
        self._next_pull_s = self._samples / self._host_rate


class Sim(Device):
    points = RECEIVING | SENDING

    def __init__(self, parameters: SimParameters) -> None:
        self._parameters = parameters
        self.has_own_clock = parameters.skew_ppm != 0

    def virtual_node(self, setup: CallSetup) -> Terminal:
        return Terminal(self._parameters, setup)

    @contextlib.asynccontextmanager
    async def connect(self, setup: CallSetup, peer: Address) -> AsyncIterator[Endpoint]:
        with loopback_socket() as udp:
            async with paced(partial(Terminal, self._parameters, setup), udp, peer, peer, setup.duration_s) as pacer:

                async def record(start_s: float) -> DeviceOutput:
                    return (await pacer.run(start_s))[0]

                yield Endpoint(udp.getsockname(), udp.getsockname(), record)
