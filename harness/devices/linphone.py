"""The softphone linphone as a device, over SIP and a virtual sound card."""

import configparser
import contextlib
from collections.abc import AsyncIterator
from pathlib import Path
from typing import ClassVar, Literal

from pydantic import Field, model_validator

from ...netem.pacer import Address
from ...rtp.codecs import Codec
from ...rtp.codecs.opus import Opus
from ...scenarios.bench import CODEC_CHANGE, RECEIVING, SENDING
from ..config.sip_settings import SipSettings
from ..config.specs import Strict, parse_parameters
from ..errors import CodecRefused, DeviceError
from ..lab.audio.pulse import SINK, SOURCE, UNCALIBRATED, require_pulse
from ..lab.lab import Lab
from ..lab.listening import can_see_ports
from ..lab.pacing import LOOPBACK, free_rtp_port
from ..lab.processes import require_program
from ..lab.sip_phone import Phone
from .base import CallSetup, Device, Endpoint
from .softphone import Softphone, free_sip_port

_USER = "linphone"
_DRIVER = "PulseAudio Unknown"  # how linphone's names for our card's devices begin
# Each codec's name, clock rate and channels, as linphone lists them.
_CODECS = {
    "pcmu": ("PCMU", 8000, 1),
    "pcma": ("PCMA", 8000, 1),
    "g722": ("G722", 8000, 1),
    "g729": ("G729", 8000, 1),
    "opus": ("opus", 48000, 2),
}
_HEADER_BYTES = 40  # of IPv4, UDP and RTP
_ENCRYPTION = {"off": "none", "sdes": "srtp", "dtls": "dtls"}


class LinphoneParameters(Strict):
    """The defaults of the jitter buffer are linphone's own."""

    caller: Literal["bench", "device"] | None = None
    transport: Literal["udp", "tcp"] = "udp"
    srtp: Literal["off", "sdes", "dtls"] = "off"
    buffer: Literal["adaptive", "fixed"] = "adaptive"
    depth_ms: int = Field(default=60, ge=1, le=1500)
    """The fixed buffer's depth, and the one with which the adaptive buffer starts."""
    min_depth_ms: int = Field(default=40, ge=1, le=1500)
    max_depth_ms: int = Field(default=500, ge=20, le=1500)
    algorithm: Literal["rls", "basic"] = "rls"
    echo_canceller: bool = False
    rate_control: bool = False
    """Whether it changes its bit rate and packet time by what our RTCP reports."""

    @model_validator(mode="after")
    def _check_buffer(self) -> "LinphoneParameters":
        # Linphone would move the bound without a word.
        if "min_depth_ms" in self.model_fields_set and self.min_depth_ms > self.depth_ms:
            raise ValueError(f"min_depth_ms is above depth_ms, which is {self.depth_ms}")
        if "max_depth_ms" in self.model_fields_set and self.max_depth_ms < self.depth_ms:
            raise ValueError(f"max_depth_ms is below depth_ms, which is {self.depth_ms}")
        return self


def _settings(parameters: LinphoneParameters, codec: Codec, sip_port: int) -> dict[str, dict[str, object]]:
    """The sections of linphone's configuration file."""
    sections: dict[str, dict[str, object]] = {
        "sip": {
            "contact": f"sip:{_USER}@{LOOPBACK}",
            "guess_hostname": 0,
            "bind_address": LOOPBACK,
            "use_ipv6": 0,
            "ipv6_migration_done": 1,  # or it turns IPv6 on again
            "sip_port": sip_port if parameters.transport == "udp" else 0,
            "sip_tcp_port": sip_port if parameters.transport == "tcp" else 0,
            "sip_tls_port": 0,
            "auto_net_state_mon": 0,
            "media_encryption": _ENCRYPTION[parameters.srtp],
            "media_encryption_mandatory": int(parameters.srtp != "off"),
        },
        "net": {
            "dns_srv_enabled": 0,
            "dns_search_enabled": 0,
            "adaptive_rate_control": int(parameters.rate_control),
            "download_ptime": codec.packet_ms,
        },
        "rtp": {
            "bind_address": LOOPBACK,
            "audio_rtp_port": free_rtp_port(),
            "audio_jitt_comp": parameters.depth_ms,
            "audio_adaptive_jitt_comp_enabled": int(parameters.buffer == "adaptive"),
            "jitter_buffer_min_size": parameters.min_depth_ms,
            "jitter_buffer_max_size": parameters.max_depth_ms,
            "jitter_buffer_algorithm": parameters.algorithm,
            "nortp_timeout": 100_000,  # a profile may hold a long outage
            "rtcp_xr_enabled": 1,
            "rtcp_xr_rcvr_rtt_mode": "all",
            "rtcp_xr_stat_summary_enabled": 1,
            "rtcp_xr_voip_metrics_enabled": 1,
        },
        "sound": {
            "playback_dev_id": f"{_DRIVER}: {SINK}",
            "ringer_dev_id": f"{_DRIVER}: {SINK}",
            "capture_dev_id": f"{_DRIVER}: {SOURCE}",
            "echocancellation": int(parameters.echo_canceller),
            "echolimiter": 0,
            "noisegate": 0,
            "agc": 0,
        },
        "misc": {"tone_indications": 0},
    }
    for number, (name, clock_rate, channels) in enumerate(_CODECS.values()):
        entry: dict[str, object] = {"mime": name, "rate": clock_rate, "channels": channels, "enabled": 1}
        if isinstance(codec, Opus) and name == "opus":
            # It counts the headers in, and by default allows so little that it would send at 16 kbit/s.
            entry["bitrate"] = codec.bitrate + 8000 * _HEADER_BYTES // codec.packet_ms
            entry["recv_fmtp"] = f"useinbandfec={int(codec.fec)}"
        sections[f"audio_codec_{number}"] = entry
    return sections


def _write(path: Path, sections: dict[str, dict[str, object]]) -> None:
    file = configparser.ConfigParser(interpolation=None)
    file.read_dict(sections)
    with path.open("w") as stream:
        file.write(stream, space_around_delimiters=False)


class Linphone(Device):
    """linphonec is started anew for each call. It has no account, and so no server to turn to."""

    forms: ClassVar = {"linphone": "The softphone linphone, over SIP"}
    is_self_contained = can_be_doubled = True
    points = RECEIVING | SENDING
    controls = frozenset({CODEC_CHANGE})
    notes = (UNCALIBRATED,)

    def __init__(self, text: str, lab: Lab) -> None:
        self._parameters = parse_parameters(LinphoneParameters, "linphone", text)
        if self._parameters.caller == "bench":
            self.why_not_caller = "we called it, as caller=bench asks"
        require_program("linphonec", "linphone-cli")
        require_pulse()
        if not can_see_ports():
            raise DeviceError("The device linphone needs Linux.")

    def negotiate(self, codec: Codec) -> Codec:
        if codec.name not in _CODECS:
            raise CodecRefused(f"linphone has no {codec.name}. Choose from {', '.join(_CODECS)}.")
        if codec.redundancy:
            raise CodecRefused("linphone has no redundant audio (RFC 2198). Leave out red.")
        return codec

    @contextlib.asynccontextmanager
    async def connect(self, setup: CallSetup, peer: Address) -> AsyncIterator[Endpoint]:
        parameters = self._parameters
        settings = SipSettings(timeout_s=20, srtp=parameters.srtp)
        async with Phone.open(LOOPBACK, settings) as phone, Softphone.open("linphone", setup) as softphone:
            sip_port = free_sip_port()
            path = softphone.folder / "linphonerc"
            _write(path, _settings(parameters, setup.codec, sip_port))
            (softphone.folder / ".local/share/linphone").mkdir(parents=True)  # it needs its databases to be there
            argv = ["linphonec", "-c", str(path)]
            if (parameters.caller or ("bench" if setup.is_callee else "device")) == "device":
                ours = f"sip:{settings.user}@{LOOPBACK}:{phone.agent.identity.port};transport={parameters.transport}"
                await softphone.start([*argv, "-s", ours])
                calling = softphone.dialling(phone, setup, peer)
            else:
                await softphone.start([*argv, "-a"])
                calling = softphone.listening(phone, setup, peer, _USER, parameters.transport, sip_port)
            async with calling as endpoint:
                yield endpoint
