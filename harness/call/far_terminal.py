"""A second terminal as the far end. Its input and output stand where the reference client's would."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...analysis.signal import excerpt, resample
from ...netem.crossing import Crossing, StagedCrossing
from ...netem.detour import Detour, Stage
from ...netem.link import LinkLog
from ...netem.pacer import Arrivals, Node
from ...profiles import Profile
from ...rtp.client import Terms
from ...scenarios.bench import NOMINAL_DBOV, SIGNALLING_FRAME, Call, Point, Recording, RigLog
from ...scenarios.results import Findings
from ...scenarios.scoring import as_heard
from ..devices.base import CallSetup
from ..errors import DeviceError
from ..lab.audio.port import AudioJob, DeviceOutput
from .bench import packet_log
from .ends import Audio, CallNetwork, DeviceEnd, FarEnd, Party, PartyLog, Route
from .simulated_setup import simulated_setup


@dataclass(frozen=True)
class FarTerminal(FarEnd):
    """Both directions of all its calls go through `profile`. Its nominal level counts as that of the network."""

    end: DeviceEnd
    profile: Profile

    def adjusted(self, call: Call) -> Call:
        """A call lasts longer by the network's least delay, in whole frames."""
        longer_s = math.ceil(self.profile.compensation_ms / 20) / 50
        return replace(call, profile=self.profile, duration_s=call.duration_s + longer_s)

    def join(self, near: Party, call: Call, audio: Audio) -> CallNetwork:
        job = near.setup.audio
        # A terminal with nothing to say still sends, as it would in a real call.
        silence = np.zeros(round(call.duration_s * job.sample_rate), np.float32)
        near_job = replace(job, microphone=audio.get(Point.DEVICE_IN, silence))
        far_job = AudioJob(job.duration_s, job.sample_rate, audio.get(Point.NETWORK_IN, silence), job.sample_rate)
        seed = near.setup.seed
        near_setup = replace(near.setup, seed=f"{seed} {near.end.name}", audio=near_job, is_callee=True)
        far_setup = CallSetup(self.end.codec, f"{seed} {self.end.name}", far_job, is_callee=False)
        return _Crossings([Party(near.end, near_setup), Party(self.end, far_setup)], self.profile)


class _Crossings(CallNetwork):
    """One crossing for each direction."""

    has_downlink = True
    on_entry = staticmethod(StagedCrossing.enter)

    def __init__(self, parties: Sequence[Party], profile: Profile) -> None:
        self.parties = parties
        self._profile = profile
        self._terms: list[Terms] = []
        self._changes: list[str] = []

    def detours(self, stage: Stage) -> list[Detour]:
        return [Detour(stage, self._profile, 0, party.setup.codec.clock_rate) for party in self.parties]

    def node_makers(
        self, settled: Sequence[Terms | None], can_change: bool, detours: Sequence[Detour]
    ) -> list[Callable[[], Node[LinkLog]]]:
        setups = [party.setup for party in self.parties]
        self._terms = [terms or Terms.usual(setup.codec) for terms, setup in zip(settled, setups, strict=True)]
        first, second = (terms.codec for terms in self._terms)
        if first.is_mode_of(second) and not first.is_packed_like(second):
            raise DeviceError(
                f"One terminal packs {first.encoding_name} as {first.spec}, and the other as {second.spec}. "
                "Give --codec with the option that they differ in, such as octet-align=1."
            )
        makers: list[Callable[[], Node[LinkLog]]] = []
        for side, setup in enumerate(setups):
            way = self._terms[side], self._terms[1 - side], f"{setup.seed} gateway"
            makers.append(
                partial(StagedCrossing, detours[side], *way) if detours else partial(Crossing, self._profile, *way)
            )
        return makers

    def routes(self, devices: Sequence[Node[DeviceOutput]], nodes: Sequence[Node[LinkLog]]) -> list[Route]:
        return [*zip(devices, nodes, strict=True), *zip(nodes, reversed(devices), strict=True)]

    def follow(self, party: int, terms: Terms) -> list[Callable[[Any, float], None]]:
        name = self.parties[party].end.name
        other = self._terms[1 - party].codec
        if not terms.codec.is_packed_like(self._terms[party].codec):
            if not (terms.codec.is_packed_like(other) or (terms.codec.is_live and other.is_live)):
                raise DeviceError(f"Terminal {name} changed to {terms.codec.spec}, and no gateway can transcode EVS.")
            self._changes.append(f"terminal {name} changed to {terms.codec.spec} during the call")
        self._terms[party] = terms
        return [partial(Crossing.agree, source=self._terms[side], destination=self._terms[1 - side]) for side in (0, 1)]

    def link_logs(self, logs: Sequence[LinkLog], exits: Sequence[Arrivals]) -> list[LinkLog]:
        seen = []
        for outward, inward in (logs, reversed(logs)):
            datagrams = [datagram for datagram in outward.datagrams if not datagram.to_device]
            datagrams += [datagram for datagram in inward.datagrams if datagram.to_device]
            seen.append(LinkLog(inward.sent, sorted(datagrams, key=lambda datagram: datagram.time_s)))
        return seen

    def completed(self, recording: Recording, logs: Sequence[PartyLog]) -> Recording:
        rate = self.parties[0].setup.audio.sample_rate
        length = round(recording.call.duration_s * rate)
        audio = dict(recording.audio)
        for point, track in ((Point.NETWORK_OUT, logs[1].output.played), (Point.NETWORK_IN, logs[1].output.microphone)):
            if track and point in (recording.call.kept or ()):
                audio[point] = excerpt(resample(track.samples, track.sample_rate, rate), 0, length)
        interface = self.parties[1].end.device.interface
        found = Findings()
        nominal_dbov = interface.nominal_output_dbov
        if nominal_dbov is None:  # what a terminal of unknown level plays says nothing about the network
            audio.pop(Point.NETWORK_OUT, None)
        elif Point.NETWORK_OUT in audio:
            heard = as_heard(audio[Point.NETWORK_OUT], rate, Point.DEVICE_OUT, interface, found)
            audio[Point.NETWORK_OUT] = heard * 10 ** ((NOMINAL_DBOV - nominal_dbov) / 20)
        caveats = [*recording.call.caveats, *dict.fromkeys(self._changes)]
        caveats += [f"for the far terminal, {caveat}" for caveat in found.caveats]
        far = self.parties[1].end
        if (far.lab.file.equipment.send_ms or far.lab.file.equipment.receive_ms) and not far.device.is_virtual:
            caveats.append("the delay of the far terminal's test equipment is not subtracted")
        call = replace(recording.call, caveats=tuple(caveats))
        return Recording(call, audio, recording.packets, self._with_signalling(recording), packet_log(logs[1].link))

    def _with_signalling(self, recording: Recording) -> RigLog:
        """Virtual terminals have no signalling, so where a test times the set-up, that is simulated."""
        callee, caller = (party.end for party in self.parties)
        first_frame = recording.call.marks.get(SIGNALLING_FRAME)
        if first_frame is None or not (callee.device.is_virtual and caller.device.is_virtual):
            return recording.rig
        log = simulated_setup(callee.codec, callee.device.answer_delay_s, self._profile, round(first_frame))
        steps = [(round(time_s, 4), f"{caller.name}: {step}") for time_s, step in log.steps]
        return replace(recording.rig, setup_ms=log.setup_ms, steps=steps)
