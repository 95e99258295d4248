"""The built-in device: a software terminal whose every property is a parameter."""

import contextlib
import math
from collections.abc import AsyncIterator
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

from ....netem.pacer import Address
from ....netem.punctuality import Timed
from ....scenarios.bench import CODEC_CHANGE, FEEDS, PLAYS_EVENTS, RECEIVING, SENDING, TAPS, Preset
from ...config.specs import parse_parameters
from ...errors import DeviceError
from ...lab.audio.port import DeviceOutput
from ...lab.call_log import CallLog
from ...lab.lab import Lab
from ...lab.pacing import paced, udp_socket
from ..base import CallSetup, Device, Endpoint
from . import speex
from .blocks import Handling
from .echo_path import has_echo
from .parameters import SimParameters
from .terminal import SimTerminal

__all__ = ["Sim", "SimParameters"]


class _PacedTerminal(Timed[DeviceOutput]):
    def finish(self, now_s: float) -> Any:
        """Returns the error of a hang-up. Raised in the pacer process, it would count as a fault of the rig."""
        try:
            return super().finish(now_s)
        except DeviceError as error:
            return error


class Sim(Device):
    """With a preset, it also takes the actions that an operator or a test system would carry out on such a terminal."""

    forms: ClassVar = {"sim": "The built-in software terminal"}
    is_virtual = is_self_contained = suits_an_agent = can_be_doubled = True

    def __init__(self, parameters: SimParameters) -> None:
        self._parameters = parameters
        self._handling = Handling()
        self._switches: dict[str, bool] = {}  # the processing stops if `enhancement` or `bluetooth` turns it off
        self._volume_db = 0.0
        self._has_remote_volume = False  # then the other end of the wireless link applies the volume
        self.has_own_clock = parameters.skew_ppm != 0
        self.interface = replace(parameters.interface, equipment=parameters.stated_equipment)
        self.answer_delay_s = parameters.answer_delay_ms / 1000
        self.points = RECEIVING | SENDING
        self.controls = frozenset({CODEC_CHANGE, PLAYS_EVENTS})
        if self.interface.kind == "acoustic":
            self.points |= FEEDS | TAPS
            self.controls |= {"volume", "enhancement", "place", "shift", "reflector"}
        elif parameters.preset:
            self.controls |= {"enhancement", "echo-path", "bluetooth" if self.interface.kind == "digital" else "volume"}
        if parameters.preset == "wireless":
            self.controls |= {"volume", "remote-volume"}

    @classmethod
    def parse(cls, text: str, lab: Lab) -> "Sim":
        return cls(parse_parameters(SimParameters, "sim", text))

    async def open(self) -> None:
        if self._parameters.canceller == "speexdsp":
            speex.library()

    def for_test(self, preset: Preset | None) -> "Sim":
        given = self._parameters.model_dump(exclude_unset=True)
        return type(self)(SimParameters.model_validate({"preset": preset} | given))

    def act(self, action: str, values: dict[str, str | float]) -> None:
        settings, handling = self._parameters, self._handling
        if action == "volume":
            level, _, steps = str(values["level"]).partition("-")
            volume_db = settings.max_volume_db - int(steps or 0) * settings.volume_step_db
            self._volume_db = {"nominal": 0, "minimum": settings.min_volume_db}.get(level, volume_db)
        elif action == "remote-volume":
            self._has_remote_volume = values["support"] == "on"
        elif action == "place":
            self._handling = replace(handling, position=str(values["position"]))
        elif action == "shift":
            off_mm = math.hypot(float(values["y_mm"]) - settings.ear_y_mm, float(values["z_mm"]) - settings.ear_z_mm)
            self._handling = replace(handling, misplaced_mm=off_mm)
        elif action == "echo-path":
            loss_db = None if values["loss_db"] == "off" else float(values["loss_db"])
            delay_ms = float(values.get("delay_ms", settings.echo_delay_ms))
            self._handling = replace(handling, bench_echo_loss_db=loss_db, bench_echo_delay_ms=delay_ms)
        elif action != "reflector":  # that one moves only on a call's cue
            self._switches[action] = values["processing"] == "on"
            is_enhancing = all(self._switches.values()) or not settings.stops_enhancing
            self._handling = replace(handling, is_enhancing=is_enhancing)
        self._handling = replace(self._handling, volume_db=0.0 if self._has_remote_volume else self._volume_db)

    def rehearsal(self, setup: CallSetup) -> SimTerminal | None:
        if setup.audio.microphone is None or not has_echo(self._parameters, self._handling):
            return None
        return SimTerminal(self._parameters, self._handling, setup, is_rehearsal=True)

    def virtual_node(self, setup: CallSetup) -> SimTerminal:
        return SimTerminal(self._parameters, self._handling, setup)

    @contextlib.asynccontextmanager
    async def connect(self, setup: CallSetup, peer: Address) -> AsyncIterator[Endpoint]:
        make_node = partial(_PacedTerminal, partial(SimTerminal, self._parameters, self._handling, setup))
        log = CallLog()
        with udp_socket(self.address) as udp:
            async with paced(make_node, udp, peer, peer, setup.duration_s) as pacer:

                async def record(start_s: float) -> DeviceOutput:
                    outcome, _ = await pacer.run(start_s)
                    if isinstance(outcome, DeviceError):
                        raise outcome
                    output, log.simulated_send_errors_ms = outcome
                    return output

                yield Endpoint(udp.getsockname(), udp.getsockname(), record, log=log)
