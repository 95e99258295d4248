"""The bench file: what is wired to the device, and how to reach it."""

import ipaddress
import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    ValidationInfo,
    model_validator,
)

from ...scenarios.bench import FEEDS, TAPS, Point, Terminal
from ...scenarios.procedure import Line
from ..errors import InputError
from .curve_files import read_curve
from .sip_uri import parse_uri
from .specs import read_toml

NAME = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$"


def _ipv4(text: str) -> str:
    address = ipaddress.IPv4Address(text)
    if address.is_unspecified or address.is_multicast:
        raise ValueError("give the one address of this machine at which the device reaches it")
    return text


def _sip_uri(text: str) -> str:
    if not parse_uri(text) or text.lower().startswith("sips"):
        raise ValueError("write it as sip:HOST[:PORT][;transport=tcp]")
    return text


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    found = (info.context or Path()) / path.expanduser()
    if not found.is_file():
        raise ValueError(f"there is no file {found}")
    return found


def _from_file(value: object, info: ValidationInfo) -> object:
    return read_curve(_beside_the_file(Path(value), info)) if isinstance(value, str) else value


File = Annotated[Path, AfterValidator(_beside_the_file)]
Curve = Annotated[Line, BeforeValidator(_from_file)]
Name = Annotated[str, Field(pattern=NAME)]
Number = Annotated[int, Field(ge=1, le=256)]


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def secret(self, name: str) -> str | None:
        """The secret itself, or the content of the environment variable that `NAME_env` names."""
        given: SecretStr | None = getattr(self, name)
        if variable := getattr(self, f"{name}_env"):
            if variable not in os.environ:
                raise InputError(f"The environment variable that the bench file gives as {name}_env is not set.")
            return os.environ[variable]
        return given.get_secret_value() if given else None


class Channel(_Table):
    """A level is that of a full-scale sine, at the device."""

    channel: Number
    full_scale_dbv: float | None = Field(default=None, ge=-120, le=60)
    full_scale_dbpa: float | None = Field(default=None, ge=-60, le=80)

    @property
    def full_scale_db(self) -> float | None:
        return self.full_scale_dbpa if self.full_scale_dbv is None else self.full_scale_dbv


class Loopback(_Table):
    output: Number
    input: Number


class AudioSettings(_Table):
    card: str | int | None = None
    agent: Name | None = None
    sample_rate: int = Field(default=48000, ge=8000, le=192_000)
    latency_ms: float = Field(default=100, ge=5, le=1000)
    device_in: Channel | None = None
    device_out: Channel | None = None
    loopback: Loopback | None = None
    ambient: Channel | None = None
    microphone: Channel | None = None
    microphone_out: Channel | None = None
    di_r1: Channel | None = None
    di_s1: Channel | None = None
    di_s2: Channel | None = None
    di_s2_add: Channel | None = None
    terminal: Terminal | None = None
    hands_free_gain_db: float = Field(default=0, ge=-20, le=20)
    input_adjustment_db: float = Field(default=0, ge=-40, le=40)
    mouth_equaliser: Curve | None = None
    drp_to_erp: Curve | None = None
    diffuse_field: Curve | None = None
    free_field: Curve | None = None

    @property
    def more_channels(self) -> dict[Point, Channel]:
        keys = {point: "microphone" if point == Point.UNPROCESSED else point for point in FEEDS | TAPS}
        return {point: channel for point, key in keys.items() if (channel := getattr(self, key))}

    @model_validator(mode="after")
    def _check_wiring(self) -> "AudioSettings":
        channels = [channel for channel in (self.device_in, self.device_out) if channel]
        if self.agent and self.model_fields_set != {"agent"}:
            raise ValueError("with an agent, the card and its channels belong in the agent's own file")
        if not self.agent and not channels:
            raise ValueError("name device_in, device_out or an agent")
        if all(any(getattr(c, unit) is not None for c in channels) for unit in ("full_scale_dbv", "full_scale_dbpa")):
            raise ValueError("give levels in dBV or in dBPa, not in both")
        outputs, inputs = (
            [c.channel for c in (own, *map(self.more_channels.get, more)) if c]
            for own, more in ((self.device_in, FEEDS), (self.device_out, TAPS))
        )
        if self.loopback and (self.loopback.output in outputs or self.loopback.input in inputs):
            raise ValueError("the loopback needs channels of its own")
        if len({*outputs}) < len(outputs) or len({*inputs}) < len(inputs):
            raise ValueError("each output and each input needs a channel of its own")
        if self.microphone_out and (
            self.microphone_out.full_scale_dbv is None or self.microphone_out.full_scale_dbpa is not None
        ):
            raise ValueError("microphone_out needs full_scale_dbv alone")
        if any(
            entry and entry.full_scale_db is not None for entry in (self.di_r1, self.di_s1, self.di_s2, self.di_s2_add)
        ):
            raise ValueError("a digital interface has no level")
        if any(entry and entry.full_scale_dbpa is None for entry in (self.ambient, self.microphone)):
            raise ValueError("ambient and microphone need full_scale_dbpa")
        is_acoustic = any(channel.full_scale_dbpa is not None for channel in channels)
        if not is_acoustic and (self.ambient or self.microphone or self.terminal not in (None, "electrical")):
            raise ValueError("an acoustic terminal needs full_scale_dbpa for device_in and device_out")
        if is_acoustic and self.terminal == "electrical":
            raise ValueError("an electrical interface has its levels in dBV, or none")
        return self


class SipSettings(_Table):
    port: int = Field(default=0, ge=0, le=65535)
    user: str = Field(default="voipbench", pattern=r"^[A-Za-z0-9_.+-]{1,64}$")
    auth_user: str | None = None
    password: SecretStr | None = None
    password_env: str | None = None
    registrar: Annotated[str, AfterValidator(_sip_uri)] | None = None
    proxy: Annotated[str, AfterValidator(_sip_uri)] | None = None
    caller: Literal["bench", "device"] = "bench"
    device_password: SecretStr | None = None
    device_password_env: str | None = None
    timeout_s: float = Field(default=60, gt=0, le=3600)


class WebrtcSettings(_Table):
    port: int = Field(default=0, ge=0, le=65535)
    certificate: File | None = None
    key: File | None = None
    stun: str | None = Field(default=None, pattern=r"^stun:[A-Za-z0-9.-]+(:[0-9]{1,5})?$")
    token: SecretStr | None = None
    token_env: str | None = None
    timeout_s: float = Field(default=120, gt=0, le=3600)


class MqttSettings(_Table):
    host: str = Field(default="127.0.0.1", pattern=r"^[A-Za-z0-9.:_-]+$")
    port: int | None = Field(default=None, ge=1, le=65535)
    user: str | None = None
    password: SecretStr | None = None
    password_env: str | None = None
    tls: bool = False
    ca: File | None = None
    certificate: File | None = None
    key: File | None = None
    prefix: str = Field(default="voipbench", pattern=r"^[^+#\x00]+$")
    timeout_s: float = Field(default=60, gt=0, le=3600)


class AgentSettings(_Table):
    name: Name
    device: str | None = None


class Action(_Table):
    """One of: a command, an MQTT message, a prompt to the operator, or the action of that name on an agent."""

    command: str | None = None
    topic: str | None = Field(default=None, pattern=r"^[^+#\x00]+$")
    payload: str = ""
    prompt: str | None = None
    agent: Name | None = None
    timeout_s: float = Field(default=60, gt=0, le=86400)

    @model_validator(mode="after")
    def _check_kind(self) -> "Action":
        if sum(bool(way) for way in (self.command, self.topic, self.prompt, self.agent)) != 1:
            raise ValueError("give one of command, topic, prompt and agent")
        return self

    @property
    def kind(self) -> str:
        return next(name for name in ("command", "topic", "prompt", "agent") if getattr(self, name))


class BenchFile(_Table):
    format: Literal[1] = 1
    address: Annotated[str, AfterValidator(_ipv4)] = "127.0.0.1"
    rtp_port: int = Field(default=0, ge=0, le=65534)
    pause_s: float = Field(default=2, ge=1, le=600)
    setup: dict[str, str | bool | int | float] = {}
    """Whatever the report should say about the set-up."""
    noise_dba: dict[str, Annotated[float, Field(ge=0, le=120)]] = {}
    """The levels of the user's noises, by the plan's names for them."""
    audio: AudioSettings | None = None
    sip: SipSettings = SipSettings()
    webrtc: WebrtcSettings = WebrtcSettings()
    mqtt: MqttSettings | None = None
    agent: AgentSettings | None = None
    actions: dict[Name, Action] = {}

    @model_validator(mode="after")
    def _check_broker(self) -> "BenchFile":
        is_needed = any(action.topic or action.agent for action in self.actions.values())
        if not self.mqtt and (is_needed or self.agent or (self.audio and self.audio.agent)):
            raise ValueError("an agent or an MQTT action needs an [mqtt] table")
        return self

    def record(self) -> dict[str, Any]:
        """What a run folder keeps. Commands and messages may hold passwords too, so an action has only its kind."""
        kept = self.model_dump(mode="json", exclude_defaults=True, exclude={"actions", "agent"})
        for name in kept.keys() & {"sip", "webrtc", "mqtt"}:
            kept[name] = {key: value for key, value in kept[name].items() if not re.search("password|token", key)}
        return kept | (
            {"actions": {name: action.kind for name, action in self.actions.items()}} if self.actions else {}
        )


def read_bench_file(path: Path | None) -> BenchFile:
    """With no path, a bench with nothing on it."""
    return read_toml(path, BenchFile, show_values=False) if path else BenchFile()
