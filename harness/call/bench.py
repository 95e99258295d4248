"""The bench: the reference client and the impairment stage around one device."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from ...analysis.signal import FloatArray, excerpt, resample
from ...netem.link import LinkLog, Sent
from ...netem.stage import Stage
from ...profiles.profile import NO_IMPAIRMENT
from ...rtp.clock import Clock
from ...rtp.codecs import FRAME_S, Codec, get_codec
from ...rtp.static_buffer import StaticPlayout
from ...scenarios.bench import FEEDS, TAPS, Bench, Call, PacketLog, Point, Recording, RigLog, Values
from ..devices.base import CallSetup, Device
from ..lab.audio.port import AudioJob
from ..lab.lab import Lab
from .detour import Detour
from .drivers import Outcome, run_realtime, run_virtual
from .reference_client import Coder, ReferenceClient
from .traffic import Traffic, last_report, play_out

Keep = Callable[[Recording, Outcome], Recording]
"""It gets `Point.CODED` as 16-bit integers, which saves 115 MB in an hour's call."""


async def act_on(device: Device, lab: Lab, action: str, values: Values) -> None:
    if action in device.controls:
        device.act(action, dict(values))
    await lab.set(action, values)


class DeviceBench(Bench):
    """Each finished call goes through `keep`, which stores it."""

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
        lab: Lab | None = None,
    ) -> None:
        self.codec, self.points, self.has_own_clock = codec, device.points, device.has_own_clock
        self._device, self._realtime, self._seed, self._lab = device, realtime, seed, lab or Lab()
        self.interface, self.controls = device.interface, device.controls | self._lab.file.actions.keys()
        self._keep, self._on_progress, self._stage = keep, on_progress, stage
        self._coder = Coder()

    async def act(self, action: str, values: Values) -> None:
        await act_on(self._device, self._lab, action, values)

    async def call(self, call: Call, signals: Mapping[Point, FloatArray]) -> Recording:
        codec, clock = self._codec(call.codec), Clock(call.clock_ppm)
        rate = call.sample_rate or codec.sample_rate
        length, host_rate = round(call.duration_s * rate), rate / clock.second_s
        audio: dict[Point, FloatArray] = {
            point: excerpt(signal, 0, length) for point, signal in signals.items() if point != Point.CLEAN
        }
        feeds, taps = {point: audio[point] for point in FEEDS & audio.keys()}, TAPS.intersection(call.kept or ())
        job = AudioJob(call.duration_s * clock.second_s, rate, audio.get(Point.DEVICE_IN), host_rate, feeds, taps)
        changes = tuple((round(cue.time_s / FRAME_S), self._codec(cue.codec)) for cue in call.cues if cue.codec)
        setup = CallSetup(codec, f"{self._seed} {call.name}", job, changes, call.cues)
        start_frame = round(call.profile_start_s / FRAME_S)
        detour = Detour(self._stage, call.profile, start_frame, codec.clock_rate) if self._stage else None
        profile = NO_IMPAIRMENT if detour else call.profile
        client = ReferenceClient(call, setup, audio.get(Point.NETWORK_IN), profile, self._coder)

        on_progress = partial(self._on_progress, call.name)
        is_live = self._realtime or detour or any(cue.action in self._lab.file.actions for cue in call.cues)
        if audio.keys() & {Point.NETWORK_IN, Point.DI_R1} and (stand_in := self._device.rehearsal(setup)):
            rehearsed = await run_virtual(client.link()(), stand_in, setup.duration_s, on_progress)
            setup = replace(setup, rehearsal=rehearsed.output.played)
        node = self._device.virtual_node(setup) if self._device.is_virtual and not is_live else None
        is_realtime = not node
        await self._lab.act("before-call")
        try:
            if node:
                outcome = await run_virtual(client.link()(), node, setup.duration_s, on_progress)
            else:
                outcome = await run_realtime(client, self._device, setup, detour, self._lab, on_progress)
        finally:
            await self._lab.act("after-call")
        del node  # it holds every packet

        is_file = codec.is_from_file
        kept, output = set(call.kept or Point), outcome.output
        if Point.NETWORK_IN in audio and Point.CODED in kept and not (call.sample_rate or call.cues or is_file):
            audio[Point.CODED] = excerpt(cast(FloatArray, self._coder.decoded()), 0, length)
        tracks = {Point.DEVICE_OUT: output.played, Point.DEVICE_IN: output.microphone, **output.taps}
        for point, track in tracks.items():
            if track:
                audio[point] = excerpt(resample(track.samples, track.sample_rate, host_rate), 0, length)
        ours, theirs = (Traffic.of(outcome.log, client.terms, to_device) for to_device in (True, False))
        playouts: list[StaticPlayout] = []
        is_sending = Point.DEVICE_IN in audio or (Point.NETWORK_OUT in self.points and Point.DEVICE_OUT not in audio)
        if is_sending and not is_file:
            audio[Point.NETWORK_OUT], playouts = play_out(theirs, call, rate)
        rig = _rig_log(outcome, playouts, ours, theirs, codec, realtime=is_realtime)
        if changes and playouts:  # it is the speech after the change that is measured
            rig = replace(rig, buffer_delay_s=playouts[-1].delay_s)
        audio = {point: samples for point, samples in audio.items() if point in kept}
        audio |= {point: signal for point, signal in signals.items() if point == Point.CLEAN}
        return self._keep(Recording(call, audio, packet_log(outcome.log), rig), outcome)

    def _codec(self, spec: str | None) -> Codec:
        return self._device.negotiate(get_codec(spec)) if spec else self.codec


def _rig_log(
    outcome: Outcome, playouts: list[StaticPlayout], ours: Traffic, theirs: Traffic, codec: Codec, realtime: bool
) -> RigLog:
    output, log = outcome.output, outcome.device_log
    report = next((last_report(outcome.log, first.ssrc) for _, first in ours.packets()), None)
    longest = max(playouts, key=lambda playout: np.count_nonzero(playout.pcm), default=None)
    return RigLog(
        realtime=realtime,
        steal_percent=outcome.steal_percent,
        time_base_error_ms=output.time_base_error_ms,
        output_gaps=output.gaps,
        waiting_writes=output.waiting_writes,
        buffer_delay_s=longest.delay_s if longest else None,
        buffer_underruns=sum(playout.underruns for playout in playouts),
        buffer_overruns=sum(playout.overruns for playout in playouts),
        received_lost=sum(playout.lost for playout in playouts),
        received_undecodable=sum(playout.undecodable for playout in playouts),
        rtcp_lost=report.lost if report else None,
        rtcp_jitter_ms=1000 * report.jitter_ticks / codec.clock_rate if report else None,
        audio_overruns=output.overruns,
        clipped_samples=output.clipped_samples,
        other_input=output.other_input,
        clock_uncertainty_ms=output.clock_uncertainty_ms,
        setup_ms=log.setup_ms,
        steps=[
            (round(time_s - outcome.start_s, 4), step) for time_s, step in sorted(log.steps, key=lambda entry: entry[0])
        ],
        sent_modes=ours.modes(),
        received_modes=theirs.modes(),
        reported_delays_ms=[(round(time_s - outcome.start_s, 3), ms) for time_s, ms in log.reported_delays_ms],
    )


def packet_log(log: LinkLog) -> PacketLog:
    return PacketLog.from_table(np.array(log.sent, dtype=float).reshape(-1, len(Sent._fields)))
