"""The bench with two terminals. The other's input and output stand where the reference client's are."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ....analysis.signal import FloatArray, excerpt, resample
from ....profiles import Profile
from ....rtp.codecs import Codec
from ....scenarios.bench import FEEDS, NETWORK, NOMINAL_DBOV, SIGNALLING_FRAME, Call, Point, Recording, RigLog, Values
from ...devices.base import CallSetup
from ...lab.audio.port import AudioJob
from ..bench import Keep, act_on, packet_log
from ..drivers import OnProgress, Outcome
from .drivers import Side, run_realtime_pair, run_virtual_pair
from .signalling import simulated_setup

_NO_ECHO = "sim has no echo, and its echo control hears nothing, opposite a real terminal"


@dataclass(frozen=True)
class Connection:
    subject: Side
    other: Side
    profile: Profile

    @property
    def codec(self) -> Codec:
        """The wider of the two, in whose band the speech is played and scored."""
        return max(self.subject.codec, self.other.codec, key=lambda codec: codec.sample_rate)

    @property
    def points(self) -> frozenset[Point]:
        ours, theirs = self.subject.device.points, self.other.device.points
        is_heard = Point.DEVICE_OUT in theirs and self.other.device.interface.output_db is not None
        reached = {Point.NETWORK_IN: Point.DEVICE_IN in theirs, Point.NETWORK_OUT: is_heard}
        return frozenset(point for point in ours if point not in NETWORK or reached[point])

    @property
    def is_virtual(self) -> bool:
        return self.subject.device.is_virtual and self.other.device.is_virtual

    @property
    def caveats(self) -> list[str]:
        return [_NO_ECHO] * (self.subject.device.is_virtual != self.other.device.is_virtual)


class PairBench:
    """Implements `scenarios.bench.Bench`. The other terminal's nominal level is that of the network."""

    has_own_clock = False  # neither terminal's clock is ours to trim

    def __init__(
        self,
        connection: Connection,
        *,
        realtime: bool,
        seed: int,
        keep: Keep,
        on_progress: Callable[[str, float], None],
    ) -> None:
        self._connection, self._sides = connection, (connection.subject, connection.other)
        self.codec, self.points, self.interface = (
            connection.codec,
            connection.points,
            connection.subject.device.interface,
        )
        self.controls = connection.subject.device.controls | connection.subject.lab.file.actions.keys()
        self._realtime, self._seed, self._keep, self._on_progress = realtime, seed, keep, on_progress

    async def act(self, action: str, values: Values) -> None:
        await act_on(self._sides[0].device, self._sides[0].lab, action, values)

    async def call(self, call: Call, signals: Mapping[Point, FloatArray]) -> Recording:
        profile, rate = self._connection.profile, call.sample_rate or self.codec.sample_rate
        duration_s = call.duration_s + float(np.ceil(profile.compensation_ms / 20)) / 50
        call, length = replace(call, profile=profile, duration_s=duration_s), round(duration_s * rate)
        audio = {point: excerpt(signal, 0, length) for point, signal in signals.items()}
        setups = []
        for side, point in zip(self._sides, (Point.DEVICE_IN, Point.NETWORK_IN), strict=True):
            is_subject = side is self._sides[0]
            feeds = {fed: audio[fed] for fed in FEEDS & audio.keys() if is_subject}
            job = AudioJob(duration_s, rate, audio.get(point, np.zeros(length, np.float32)), rate, feeds)
            setups.append(CallSetup(side.codec, f"{self._seed} {call.name} {side.name}", job, is_callee=is_subject))
        async with contextlib.AsyncExitStack() as stack:
            for side in self._sides:
                await side.lab.act("before-call")
                stack.push_async_callback(side.lab.act, "after-call")
            near, far = await self._run(setups, partial(self._on_progress, call.name))
        tracks = {Point.DEVICE_OUT: near.output.played, Point.DEVICE_IN: near.output.microphone}
        tracks |= {Point.NETWORK_OUT: far.output.played, Point.NETWORK_IN: far.output.microphone}
        for point, track in tracks.items():
            if track and point in (call.kept or ()) and point in self.points:
                audio[point] = excerpt(resample(track.samples, track.sample_rate, rate), 0, length)
        if Point.NETWORK_OUT in audio:
            nominal_dbov = self._sides[1].device.interface.nominal_output_dbov or 0
            audio[Point.NETWORK_OUT] = audio[Point.NETWORK_OUT] * 10 ** ((NOMINAL_DBOV - nominal_dbov) / 20)
        rig = self._rig_log(call, near, far)
        return self._keep(
            Recording(call, audio, packet_log(near.log), rig, packet_log(far.log)), replace(near, far=far)
        )

    async def _run(self, setups: list[CallSetup], on_progress: OnProgress) -> list[Outcome]:
        profile, devices = self._connection.profile, [side.device for side in self._sides]

        def nodes() -> list:  # type: ignore[type-arg]
            return [device.virtual_node(setup) for device, setup in zip(devices, setups, strict=True)]

        stand_ins = [device.rehearsal(setup) for device, setup in zip(devices, setups, strict=True)]
        if self._connection.is_virtual and any(stand_ins):
            cast = [
                stand_in or device.virtual_node(setup)
                for stand_in, device, setup in zip(stand_ins, devices, setups, strict=True)
            ]
            rehearsed = await run_virtual_pair(list(filter(None, cast)), setups, profile, on_progress)
            setups = [
                replace(setup, rehearsal=outcome.output.played if stand_in else None)
                for setup, outcome, stand_in in zip(setups, rehearsed, stand_ins, strict=True)
            ]
        if self._connection.is_virtual and not self._realtime:
            return await run_virtual_pair(nodes(), setups, profile, on_progress)
        return await run_realtime_pair(self._sides, setups, profile, on_progress)

    def _rig_log(self, call: Call, *outcomes: Outcome) -> RigLog:
        outputs, logs = [outcome.output for outcome in outcomes], [outcome.device_log for outcome in outcomes]
        legs_ms = [log.setup_ms for log in logs if log.setup_ms is not None]
        setup_ms = sum(legs_ms) if len(legs_ms) == len(logs) else None
        steps = [
            (time_s - outcome.start_s, f"leg {side.name}: {step}")
            for side, outcome in zip(self._sides, outcomes, strict=True)
            for time_s, step in outcome.device_log.steps
        ]
        if self._connection.is_virtual and SIGNALLING_FRAME in call.marks:
            callee = self._sides[0]
            log = simulated_setup(
                callee.codec, callee.device.answer_delay_s, call.profile, round(call.marks[SIGNALLING_FRAME])
            )
            setup_ms, steps = log.setup_ms, [(time_s, f"{self._sides[1].name}: {step}") for time_s, step in log.steps]
        return RigLog(
            realtime=self._realtime or not self._connection.is_virtual,
            steal_percent=outcomes[0].steal_percent,
            time_base_error_ms=_greatest([output.time_base_error_ms for output in outputs]),
            output_gaps=sum(output.gaps for output in outputs),
            audio_overruns=sum(output.overruns for output in outputs),
            clipped_samples=sum(output.clipped_samples for output in outputs),
            clock_uncertainty_ms=_greatest([output.clock_uncertainty_ms for output in outputs]),
            setup_ms=setup_ms,
            steps=[(round(time_s, 4), step) for time_s, step in sorted(steps, key=lambda entry: entry[0])],
        )


def _greatest(figures: Sequence[float | None]) -> float | None:
    return max((figure for figure in figures if figure is not None), default=None)
