"""The bench: the reference client and the impairment stage around one device."""

import contextlib
import time
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from ..analysis.signal import FloatArray, excerpt, resample
from ..netem.link import Link, LinkLog, Sent
from ..netem.stage import Stage
from ..profiles.profile import NO_IMPAIRMENT
from ..rtp import PacketError, RtpPacket
from ..rtp.clock import Clock
from ..rtp.codecs import FRAME_S, Codec, Frame, Pcm, to_pcm
from ..rtp.concealment import decode_all
from ..rtp.packet import is_rtcp
from ..rtp.rtcp import ReportBlock, parse_reports
from ..rtp.sender import Sender
from ..rtp.session import Session
from ..rtp.static_buffer import StaticBuffer, StaticPlayout
from ..scenarios.bench import Call, PacketLog, Point, Recording, RigLog
from .devices.base import CallSetup, Device
from .drivers import Outcome, run_realtime, run_virtual
from .stages import Detour

Keep = Callable[[Recording, Outcome], Recording]


class DeviceBench:
    """Implements `scenarios.bench.Bench`. Each finished call goes through `keep`, which stores it."""

    def __init__(
        self,
        device: Device,
        codec: Codec,
        *,
        realtime: bool,
        seed: int,
        keep: Keep,
        on_progress: Callable[[str, float], None],
        stage: Stage | None = None,
    ) -> None:
        self.codec, self.points, self.has_own_clock = codec, device.points, device.has_own_clock
        self._device, self._realtime, self._seed = device, realtime, seed
        self._keep, self._on_progress, self._stage = keep, on_progress, stage
        self._last_coded: tuple[Pcm, list[Frame], FloatArray] | None = None

    async def call(self, call: Call, signals: Mapping[Point, FloatArray]) -> Recording:
        codec, clock, seed = self.codec, Clock(call.clock_ppm), f"{self._seed} {call.name}"
        length, host_rate = round(call.duration_s * codec.sample_rate), codec.sample_rate / clock.second_s
        audio = {point: excerpt(signal, 0, length) for point, signal in signals.items()}
        frames: list[Frame] = []
        if Point.NETWORK_IN in audio:
            frames, audio[Point.CODED] = self._code(to_pcm(audio[Point.NETWORK_IN]))
        session = Session(Sender.seeded(codec, seed, clock), frames, rtcp=True, epoch_s=time.time())
        start_frame = round(call.profile_start_s / FRAME_S)
        detour = Detour(self._stage, call.profile, start_frame, codec.clock_rate) if self._stage else None
        make_link = partial(Link, session, NO_IMPAIRMENT if detour else call.profile, start_frame, call.loopback_s)
        setup = CallSetup(codec, call.duration_s * clock.second_s, seed, audio.get(Point.DEVICE_IN), host_rate)

        on_progress = partial(self._on_progress, call.name)
        node = None if self._realtime or detour else self._device.virtual_node(setup)
        if node:
            outcome = await run_virtual(make_link(), node, setup.duration_s, on_progress)
        else:
            outcome = await run_realtime(make_link, self._device, setup, detour, on_progress)

        output = outcome.output
        audio[Point.DEVICE_OUT] = excerpt(resample(_as_float(output.pcm), output.sample_rate, host_rate), 0, length)
        received = _play_out(outcome.log, codec, clock, call.duration_s)
        if Point.DEVICE_IN in audio:
            audio[Point.NETWORK_OUT] = _as_float(received.pcm)
        report = _last_report(outcome.log, session.sender.ssrc)
        rig = RigLog(
            realtime=not node,
            steal_percent=outcome.steal_percent,
            time_base_error_ms=output.time_base_error_ms,
            output_gaps=output.gaps,
            buffer_delay_s=received.delay_s,
            buffer_underruns=received.underruns,
            buffer_overruns=received.overruns,
            received_lost=received.lost,
            received_undecodable=received.undecodable,
            rtcp_lost=report.lost if report else None,
            rtcp_jitter_ms=1000 * report.jitter_ticks / codec.clock_rate if report else None,
        )
        return self._keep(Recording(call, audio, _packet_log(outcome.log), rig), outcome)

    def _code(self, pcm: Pcm) -> tuple[list[Frame], FloatArray]:
        """The frames and their clean decoding. Calls in a row play one signal, with more or less silence after it."""
        if self._last_coded is None or not np.array_equal(self._last_coded[0][: len(pcm)], pcm):
            padded = np.pad(pcm, (0, self.codec.sample_rate))
            frames = self.codec.encode(padded)
            self._last_coded = padded, frames, _as_float(decode_all(self.codec, [f.payload for f in frames], "codec"))
        _, frames, coded = self._last_coded
        return frames[: len(pcm) // self.codec.frame_samples], coded[: len(pcm)]


def _as_float(pcm: Pcm) -> FloatArray:
    return pcm / np.float32(32768)


def _play_out(log: LinkLog, codec: Codec, clock: Clock, duration_s: float) -> StaticPlayout:
    buffer = StaticBuffer(codec, clock)
    for time_s, to_device, data in log.datagrams:
        if not to_device:
            with contextlib.suppress(PacketError):
                buffer.push(RtpPacket.parse(data), time_s)
    return buffer.play(duration_s)


def _last_report(log: LinkLog, ssrc: int) -> ReportBlock | None:
    blocks = []
    for _, to_device, data in log.datagrams:
        if not to_device and is_rtcp(data):
            with contextlib.suppress(PacketError):
                blocks += [block for report in parse_reports(data) for block in report.blocks if block.ssrc == ssrc]
    return blocks[-1] if blocks else None


def _packet_log(log: LinkLog) -> PacketLog:
    return PacketLog.from_table(np.array(log.sent, dtype=float).reshape(-1, len(Sent._fields)))
