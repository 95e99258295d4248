"""The bench: makes a procedure's calls between the device under test and a far end."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...analysis.signal import FloatArray, excerpt, resample
from ...netem.detour import Stage
from ...netem.link import LinkLog, Sent
from ...rtp.clock import Clock
from ...rtp.codecs import FRAME_S, Codec, get_codec
from ...scenarios.bench import FEEDS, NETWORK, TAPS, Bench, Call, PacketLog, Point, Recording, RigLog, Values
from ..devices.base import CallSetup
from ..errors import DeviceError
from ..lab.audio.port import AudioJob
from ..progress import OnProgress, quietly
from .drivers import OnFraction, run_realtime, run_virtual
from .ends import Audio, CallNetwork, DeviceEnd, FarEnd, Party, PartyLog


class CallStore:
    """Where a bench leaves its calls. This one keeps none."""

    def find(self, call: Call) -> Recording | None:
        """The call's recording, if it has been made already."""
        return None

    def keep(self, recording: Recording, logs: Sequence[PartyLog]) -> Recording:
        """Takes a finished call, and returns it as it will be read from now on.

        It gets `Point.CODED` as 16-bit integers, which saves 115 MB in an hour's call.
        """
        return recording


@dataclass
class CallBench(Bench):
    """Runs each call in virtual time, unless something in it needs the wall clock."""

    near: DeviceEnd
    far: FarEnd
    codec: Codec
    """The one in whose band the speech is played and scored."""
    points: frozenset[Point]
    seed: int
    store: CallStore
    realtime: bool = False
    stage: Stage | None = None
    on_progress: OnProgress = quietly

    def __post_init__(self) -> None:
        self.has_own_clock = self.near.device.has_own_clock
        self.interface = self.near.lab.file.equipment.applied_to(
            self.near.device.interface, self.near.device.is_virtual
        )
        self.controls = self.near.device.controls.union(self.near.lab.file.actions)

    async def act(self, action: str, values: Values) -> None:
        await self.near.act(action, values)

    async def call(self, call: Call, signals: Mapping[Point, FloatArray]) -> Recording:
        if stored := self.store.find(call):
            return stored
        call = self._with_caveat_on_caller(self.far.adjusted(call))
        rate = call.sample_rate or (self._agreed(call.codec) if call.codec else self.codec).sample_rate
        length = round(call.duration_s * rate)
        audio = {point: excerpt(signal, 0, length) for point, signal in signals.items()}
        audio.pop(Point.CLEAN, None)  # it is not played, and has a length of its own
        setup = self._setup(call, audio, rate)
        network = self.far.join(Party(self.near, setup), call, audio)
        logs, is_realtime = await self._run(network, partial(self.on_progress, call.name))

        for party, log in zip(network.parties, logs, strict=True):
            if Point.DEVICE_OUT in party.end.device.points and not log.output.played:
                raise DeviceError("The device gave no recording of what it played.")
        output = logs[0].output
        tracks = {Point.DEVICE_OUT: output.played, Point.DEVICE_IN: output.microphone, **output.taps}
        for point, track in tracks.items():
            if track:
                on_our_clock = resample(track.samples, track.sample_rate, setup.audio.microphone_rate)
                audio[point] = excerpt(on_our_clock, 0, length)
        rig = _rig_log(network.parties, logs, is_realtime)
        made = network.completed(Recording(call, audio, packet_log(logs[0].link), rig), logs)
        kept = {point: samples for point, samples in made.audio.items() if call.kept is None or point in call.kept}
        if Point.CLEAN in signals:
            kept[Point.CLEAN] = signals[Point.CLEAN]
        return self.store.keep(replace(made, audio=kept), logs)

    def _with_caveat_on_caller(self, call: Call) -> Call:
        device = self.near.device
        # What only sends our RTP back is no terminal, and nobody expects it to dial.
        if not (call.device_calls and device.why_not_caller and device.points != NETWORK):
            return call
        caveat = f"the standard has the device originate the call, but {device.why_not_caller}"
        return replace(call, caveats=(*call.caveats, caveat))

    def _agreed(self, spec: str) -> Codec:
        return self.near.device.negotiate(get_codec(spec))

    def _setup(self, call: Call, audio: Audio, rate: int) -> CallSetup:
        """What the device under test is told. It is on the host's clock, where the call is on the rig's."""
        second_s = Clock(call.clock_ppm).second_s
        feeds = {point: audio[point] for point in FEEDS & audio.keys()}
        taps = TAPS.intersection(call.kept or ())
        microphone = audio.get(Point.DEVICE_IN)
        job = AudioJob(call.duration_s * second_s, rate, microphone, rate / second_s, feeds, taps, call.noise_before_s)
        changes = tuple((round(cue.time_s / FRAME_S), self._agreed(cue.codec)) for cue in call.cues if cue.codec)
        codec = self._agreed(call.codec) if call.codec else self.near.codec
        return CallSetup(codec, f"{self.seed} {call.name}", job, changes, call.cues, device_calls=call.device_calls)

    async def _run(self, network: CallNetwork, on_fraction: OnFraction) -> tuple[list[PartyLog], bool]:
        """What was seen of each party, and whether the call ran on the wall clock."""
        parties = network.parties
        are_virtual = all(party.end.device.is_virtual for party in parties)
        if are_virtual and network.has_downlink:
            parties = await _rehearsed(network, on_fraction)
        has_live_cue = any(cue.action in self.near.lab.file.actions for cue in parties[0].setup.cues)
        async with contextlib.AsyncExitStack() as stack:
            for party in parties:
                await party.end.lab.act("before-call")
                stack.push_async_callback(party.end.lab.act, "after-call")
            if network.driver:
                return await network.driver(self.stage, on_fraction), True
            if self.realtime or self.stage or has_live_cue or not are_virtual:
                return await run_realtime(network, parties, self.stage, on_fraction), True
            devices = [party.end.device.virtual_node(party.setup) for party in parties]
            return await run_virtual(network, devices, on_fraction), False


async def _rehearsed(network: CallNetwork, on_fraction: OnFraction) -> Sequence[Party]:
    """The parties, of which each that works out its echo in advance has been told what it will play."""
    stand_ins = [party.end.device.rehearsal(party.setup) for party in network.parties]
    if not any(stand_ins):
        return network.parties
    cast = list(zip(network.parties, stand_ins, strict=True))
    devices = [stand_in or party.end.device.virtual_node(party.setup) for party, stand_in in cast]
    logs = await run_virtual(network, devices, on_fraction)
    return [
        Party(party.end, replace(party.setup, rehearsal=log.output.played)) if stand_in else party
        for (party, stand_in), log in zip(cast, logs, strict=True)
    ]


def _rig_log(parties: Sequence[Party], logs: Sequence[PartyLog], is_realtime: bool) -> RigLog:
    """What the rig noted at all the devices together."""
    outputs = [log.output for log in logs]
    setups_ms = [log.noted.setup_ms for log in logs if log.noted.setup_ms is not None]
    steps = [
        (time_s - log.start_s, f"leg {party.end.name}: {step}" if len(parties) > 1 else step)
        for party, log in zip(parties, logs, strict=True)
        for time_s, step in log.noted.steps
    ]
    return RigLog(
        realtime=is_realtime,
        steal_percent=logs[0].steal_percent,
        time_base_error_ms=_greatest(output.time_base_error_ms for output in outputs),
        clock_uncertainty_ms=_greatest(output.clock_uncertainty_ms for output in outputs),
        output_gaps=sum(output.gaps for output in outputs),
        waiting_writes=sum(output.waiting_writes for output in outputs),
        audio_overruns=sum(output.overruns for output in outputs),
        clipped_samples=sum(output.clipped_samples for output in outputs),
        other_input=outputs[0].other_input,
        held_s=max(log.held_s for log in logs),
        simulated_send_errors_ms=[error_ms for log in logs for error_ms in log.noted.simulated_send_errors_ms],
        remarks=[remark for log in logs for remark in log.remarks],
        setup_ms=sum(setups_ms) if len(setups_ms) == len(logs) else None,
        steps=[(round(time_s, 4), step) for time_s, step in sorted(steps, key=lambda entry: entry[0])],
    )


def _greatest(figures: Iterable[float | None]) -> float | None:
    return max((figure for figure in figures if figure is not None), default=None)


def packet_log(log: LinkLog) -> PacketLog:
    return PacketLog.from_table(np.array(log.sent, dtype=float).reshape(-1, len(Sent._fields)))
