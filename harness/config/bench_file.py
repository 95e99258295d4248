"""The bench file: what is wired to the device, and how to reach it."""

import ipaddress
import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SecretStr,
    SerializerFunctionWrapHandler,
    ValidationInfo,
    WithJsonSchema,
    WrapSerializer,
    model_validator,
)

from ...scenarios.bench import FEEDS, NOISE_FEEDS, TAPS, Point, Terminal
from ...scenarios.procedure import Line
from .bench_tables import File, WithSecrets, beside_the_file
from .curve_files import read_curve
from .equipment import EquipmentSettings
from .server_settings import AnsweringSettings, LoadSettings
from .sip_settings import SipSettings
from .specs import Strict, read_toml

NAME = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$"


def _own_address(text: str) -> str:
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        raise ValueError("give an IPv4 or IPv6 address, with no brackets and no port") from None
    if address.version == 6 and (address.is_link_local or address.scope_id or address.ipv4_mapped):
        raise ValueError("an IPv6 address must not be link-local, have a zone, or stand for an IPv4 address")
    if address.is_unspecified or address.is_multicast:
        raise ValueError("give the one address of this machine at which the device reaches it")
    return str(address)


def _from_file(value: object, info: ValidationInfo) -> object:
    return read_curve(beside_the_file(Path(value), info)) if isinstance(value, str) else value


_POINTS_SCHEMA = {
    "type": "array",
    "items": {"type": "array", "items": {"type": "number"}, "minItems": 2, "maxItems": 2},
}

Curve = Annotated[Line, BeforeValidator(_from_file), WithJsonSchema({"anyOf": [{"type": "string"}, _POINTS_SCHEMA]})]
"""Pairs of Hz and dB, or the name of a file that holds them."""
Name = Annotated[str, Field(pattern=NAME)]
ChannelNumber = Annotated[int, Field(ge=1, le=256)]


class Channel(Strict):
    """One channel of the sound card. Its level is the one that a full-scale sine has at the device."""

    channel: ChannelNumber
    """Counted from 1."""
    full_scale_dbv: float | None = Field(default=None, ge=-120, le=60)
    """The level at an electrical interface."""
    full_scale_dbpa: float | None = Field(default=None, ge=-60, le=80)
    """The level at an artificial mouth, an ear, a loudspeaker or a measuring microphone."""

    @property
    def full_scale_db(self) -> float | None:
        return self.full_scale_dbpa if self.full_scale_dbv is None else self.full_scale_dbv


class NoiseChannel(Channel):
    """A loudspeaker for noise. Its level is the one that it alone gives at the device, at 1 kHz."""

    equaliser: Curve | None = None
    """Added to what it plays: pairs of Hz and dB, or the name of a file of them."""
    delay_ms: float = Field(default=0, ge=0, le=500)
    """Keeps loudspeakers that play the same track from adding up in phase."""
    track: ChannelNumber | None = None
    """The channel of a noise recording that it plays. By default, that is its own place in the list."""

    @model_validator(mode="after")
    def _check_equaliser(self) -> "NoiseChannel":
        if self.equaliser is not None and not self.equaliser:  # it would count as equalised
            raise ValueError("the equaliser has no points: leave it out, or give [[1000, 0]] for a flat loudspeaker")
        return self


def _as_list(value: object) -> object:
    entries = value if isinstance(value, list | tuple) else [value]
    if not entries or not all(isinstance(entry, dict | NoiseChannel) for entry in entries):
        raise ValueError("give a table such as { channel = 2, full_scale_dbpa = 20 }, or a list of such tables")
    if len(entries) > len(NOISE_FEEDS):
        raise ValueError(f"give at most {len(NOISE_FEEDS)} loudspeakers, and not {len(entries)}")
    return entries


def _alone_as_table(value: list["NoiseChannel"], dump: SerializerFunctionWrapHandler) -> Any:
    """A run folder keeps a single loudspeaker as a table, which `--resume` compares with the bench file's."""
    return dump(value)[0] if len(value) == 1 else dump(value)


NoiseChannels = Annotated[
    list[NoiseChannel],
    Field(min_length=1, max_length=len(NOISE_FEEDS)),
    BeforeValidator(_as_list, json_schema_input_type=NoiseChannel | list[NoiseChannel]),
    WrapSerializer(_alone_as_table),
]


class Loopback(Strict):
    """Two spare channels of the sound card that a plain cable joins, and that show the card's own delay."""

    output: ChannelNumber
    input: ChannelNumber


class AudioSettings(Strict):
    """The sound card, and how it is wired to the device."""

    card: str | int | None = None
    """A part of its name, or its number."""
    agent: Name | None = None
    """The agent that lends the sound card of its own bench file. No other key goes with this one."""
    sample_rate: int = Field(default=48000, ge=8000, le=192_000)
    """The card's, in Hz."""
    latency_ms: float = Field(default=100, ge=5, le=1000)
    """The latency to ask of the card's driver."""
    device_in: Channel | None = None
    """Our output, to the device's microphone."""
    device_out: Channel | None = None
    """Our input, from the device's earpiece."""
    second_ear: Channel | None = None
    """Our input from the artificial head's other ear."""
    loopback: Loopback | None = None
    ambient: NoiseChannels | None = None
    """Our output to the loudspeaker for noise, or a list of up to eight."""
    microphone: Channel | None = None
    """Our input from a measuring microphone beside the device's own."""
    microphone_out: Channel | None = None
    """Our input from the device's microphone alone."""
    di_r1: Channel | None = None
    """Our output to P.1100's digital interface, in place of the far end's speech."""
    di_s1: Channel | None = None
    """Our input from P.1100's digital interface after all sending processing."""
    di_s2: Channel | None = None
    """Our input from P.1100's digital interface after the microphone's converter."""
    di_s2_add: Channel | None = None
    """Our output that is added behind `di_s2`."""
    terminal: Terminal | None = None
    """The kind of device. With levels in dBPa, the default is a handset."""
    binaural: bool = False
    """Whether the headset has two earphones."""
    hands_free_gain_db: float = Field(default=0, ge=-20, le=20)
    """How far above -4.7 dBPa the mouth must be to give -28.7 dBPa at the hands-free reference point."""
    input_adjustment_db: float = Field(default=0, ge=-40, le=40)
    """Raises all that the device is given, and its nominal level with it."""
    mouth_equaliser: Curve | None = None
    """Added to what the mouth plays: pairs of Hz and dB, or the name of a file of them."""
    drp_to_erp: Curve | None = None
    """Added to what the ear records, to give the ear reference point: pairs of Hz and dB, or the name of a file."""
    diffuse_field: Curve | None = None
    """The ear's diffuse-field correction: pairs of Hz and dB, or the name of a file of them."""
    free_field: Curve | None = None
    """The ear's free-field correction: pairs of Hz and dB, or the name of a file of them."""

    @property
    def more_channels(self) -> dict[Point, Channel]:
        """The channels besides the device's own input and output, by their access points."""
        others = (FEEDS | TAPS).difference(NOISE_FEEDS)
        keys = {point: "microphone" if point == Point.UNPROCESSED else point for point in others}
        return {**self.loudspeakers, **{point: each for point, key in keys.items() if (each := getattr(self, key))}}

    @property
    def loudspeakers(self) -> dict[Point, NoiseChannel]:
        return dict(zip(NOISE_FEEDS, self.ambient or (), strict=False))

    @model_validator(mode="after")
    def _check_wiring(self) -> "AudioSettings":
        own = [channel for channel in (self.device_in, self.device_out) if channel]
        is_acoustic = any(channel.full_scale_dbpa is not None for channel in own)
        if self.agent and self.model_fields_set != {"agent"}:
            raise ValueError("with an agent, the card and its channels belong in the agent's own file")
        if not self.agent and not own:
            raise ValueError("name device_in, device_out or an agent")
        if is_acoustic and any(channel.full_scale_dbv is not None for channel in own):
            raise ValueError("give levels in dBV or in dBPa, not in both")
        outputs = [each.channel for each in (self.device_in, *map(self.more_channels.get, FEEDS)) if each]
        inputs = [each.channel for each in (self.device_out, *map(self.more_channels.get, TAPS)) if each]
        if self.loopback and (self.loopback.output in outputs or self.loopback.input in inputs):
            raise ValueError("the loopback needs channels of its own")
        for side, channels in (("output", outputs), ("input", inputs)):
            if shared := [channel for channel in channels if channels.count(channel) > 1]:
                raise ValueError(f"each {side} needs a channel of its own, but two have channel {shared[0]}")
        tap = self.microphone_out
        if tap and (tap.full_scale_dbv is None or tap.full_scale_dbpa is not None):
            raise ValueError("microphone_out needs full_scale_dbv alone")
        digital = (self.di_r1, self.di_s1, self.di_s2, self.di_s2_add)
        if any(each and each.full_scale_db is not None for each in digital):
            raise ValueError("a digital interface has no level")
        in_the_room = {f"ambient {place}": each for place, each in enumerate(self.ambient or (), 1)}
        for name, each in {**in_the_room, "microphone": self.microphone, "second_ear": self.second_ear}.items():
            if each and (each.full_scale_dbpa is None or each.full_scale_dbv is not None):
                raise ValueError(f"{name} needs full_scale_dbpa, and no level in dBV")
        if self.second_ear and not (self.device_out and self.device_out.full_scale_dbpa is not None):
            raise ValueError("second_ear needs the first one: give device_out with full_scale_dbpa")
        if self.binaural and self.terminal != "headset":
            raise ValueError('binaural is for terminal = "headset"')
        if not is_acoustic and (self.ambient or self.microphone or self.terminal not in (None, "electrical")):
            raise ValueError("an acoustic terminal needs full_scale_dbpa for device_in and device_out")
        if is_acoustic and self.terminal == "electrical":
            raise ValueError("an electrical interface has its levels in dBV, or none")
        return self


class WebrtcSettings(WithSecrets):
    """How the bench reaches a browser or a media server."""

    port: int = Field(default=0, ge=0, le=65535)
    """The port of our page. 0 takes a free one."""
    certificate: File | None = None
    """For HTTPS. A browser on another machine gives its microphone only to such a page."""
    key: File | None = None
    """The file with the certificate's private key."""
    stun: str | None = Field(default=None, pattern=r"^stun:[A-Za-z0-9.-]+(:[0-9]{1,5})?$")
    """A STUN server, as stun:HOST[:PORT]."""
    token: SecretStr | None = None
    """The bearer token for WHIP and WHEP."""
    token_env: str | None = None
    """The environment variable that holds `token`."""
    timeout_s: float = Field(default=120, gt=0, le=3600)
    """How long the browser has to open the page."""


class MqttSettings(WithSecrets):
    """The MQTT broker through which agents and actions are reached."""

    host: str = Field(default="127.0.0.1", pattern=r"^[A-Za-z0-9.:_-]+$")
    port: int | None = Field(default=None, ge=1, le=65535)
    """By default 1883, or 8883 with TLS."""
    user: str | None = None
    password: SecretStr | None = None
    password_env: str | None = None
    """The environment variable that holds `password`."""
    tls: bool = False
    ca: File | None = None
    """The file with the certificate of your own authority."""
    certificate: File | None = None
    """The file with our client certificate."""
    key: File | None = None
    """The file with that certificate's private key."""
    prefix: str = Field(default="voipbench", pattern=r"^[^+#\x00]+$")
    """The beginning of all topics."""
    timeout_s: float = Field(default=60, gt=0, le=3600)
    """How long the broker or an agent may be away."""


class AgentSettings(Strict):
    """What `voipbench agent` offers to runs on other machines."""

    name: Name
    """The name by which they know it, as in `--device mqtt:NAME`."""
    device: str | None = None
    """The device that it starts for each call, as `--device` takes it."""


class Action(Strict):
    """One of: a command, an MQTT message, a prompt to the operator, or the action of that name on an agent."""

    command: str | None = None
    """It runs with no shell, and must end with status 0 within `timeout_s`."""
    topic: str | None = Field(default=None, pattern=r"^[^+#\x00]+$")
    """The MQTT topic on which `payload` is published."""
    payload: str = ""
    prompt: str | None = None
    """The operator is shown this text, and presses Enter."""
    agent: Name | None = None
    """The agent that carries out its own action of the same name."""
    timeout_s: float = Field(default=60, gt=0, le=86400)

    @model_validator(mode="after")
    def _check_kind(self) -> "Action":
        if sum(bool(way) for way in (self.command, self.topic, self.prompt, self.agent)) != 1:
            raise ValueError("give one of command, topic, prompt and agent")
        return self

    @property
    def kind(self) -> str:
        return next(name for name in ("command", "topic", "prompt", "agent") if getattr(self, name))


class BenchFile(Strict):
    """What is wired to the device, and how to reach it. Every key is optional."""

    format: Literal[1] = 1
    address: Annotated[str, AfterValidator(_own_address)] = "127.0.0.1"
    """Our IPv4 or IPv6 address, as the device reaches it. We listen on no other."""
    rtp_port: int = Field(default=0, ge=0, le=65534)
    """Our port for RTP. 0 takes a free one."""
    pause_s: float = Field(default=2, ge=1, le=600)
    """The time that a handover or a change of codec needs."""
    setup: dict[str, str | bool | int | float] = Field(default_factory=dict)
    """Whatever the report should say about the set-up."""
    noise_dba: dict[str, Annotated[float, Field(ge=0, le=120)]] = Field(default_factory=dict)
    """The levels of the user's noises, by the plan's names for them."""
    audio: AudioSettings | None = None
    equipment: EquipmentSettings = EquipmentSettings()
    sip: SipSettings = SipSettings()
    answering: AnsweringSettings = AnsweringSettings()
    load: LoadSettings = LoadSettings()
    webrtc: WebrtcSettings = WebrtcSettings()
    mqtt: MqttSettings | None = None
    agent: AgentSettings | None = None
    actions: dict[Name, Action] = Field(default_factory=dict)
    """How this bench dials, answers, sets the volume and so on, by the name of the action."""

    @model_validator(mode="after")
    def _check_broker(self) -> "BenchFile":
        is_needed = any(action.topic or action.agent for action in self.actions.values())
        if not self.mqtt and (is_needed or self.agent or (self.audio and self.audio.agent)):
            raise ValueError("an agent or an MQTT action needs an [mqtt] table")
        return self

    def record(self) -> dict[str, Any]:
        """What a run folder keeps. Commands and messages may hold passwords too, so an action has only its kind."""
        kept = self.model_dump(mode="json", exclude_defaults=True, exclude={"actions", "agent"})
        for name in kept.keys() & {"sip", "answering", "webrtc", "mqtt"}:
            kept[name] = {key: value for key, value in kept[name].items() if not re.search("password|token", key)}
        if self.actions:
            kept["actions"] = {name: action.kind for name, action in self.actions.items()}
        return kept


def read_bench_file(path: Path | None) -> BenchFile:
    """Reads and checks a bench file. With no path, it gives a bench with nothing on it."""
    return read_toml(path, BenchFile, show_values=False) if path else BenchFile()
