"""The softphone baresip as a device, over SIP and a virtual sound card."""

import contextlib
from collections.abc import AsyncIterator
from pathlib import Path
from typing import ClassVar, Literal

from pydantic import Field, model_validator

from ...netem.pacer import Address
from ...rtp.codecs import Codec
from ...scenarios.bench import CODEC_CHANGE, RECEIVING, SENDING
from ..config.sip_settings import SipSettings
from ..config.specs import Strict, parse_parameters
from ..errors import CodecRefused, DeviceError
from ..lab.audio.pulse import SINK, SOURCE, UNCALIBRATED, require_pulse
from ..lab.lab import Lab
from ..lab.leftovers import temporary_folder
from ..lab.pacing import LOOPBACK
from ..lab.processes import require_program
from ..lab.sip_phone import Phone
from .base import CallSetup, Device, Endpoint
from .softphone import Softphone

_USER = "baresip"
_MODULES = {"pcmu": "g711", "pcma": "g711", "g722": "g722", "opus": "opus", "amr": "amr", "amr-wb": "amr"}
_SRTP_MODULES = {"sdes": "srtp", "dtls": "dtls_srtp"}
_ENCRYPTIONS = {"sdes": "srtp-mand", "dtls": "dtls_srtp"}


class BaresipParameters(Strict):
    caller: Literal["bench", "device"] | None = None
    transport: Literal["udp", "tcp", "tls"] = "udp"
    srtp: Literal["off", "sdes", "dtls"] = "off"
    min_frames: int = Field(default=5, ge=1, le=50)
    max_frames: int = Field(default=10, ge=2, le=100)

    @model_validator(mode="after")
    def _check_buffer(self) -> "BaresipParameters":
        if self.min_frames > self.max_frames:
            raise ValueError("min_frames is above max_frames")
        return self


def module_folder() -> Path:
    """Where baresip keeps its modules. Raises `DeviceError` if baresip, or its PulseAudio module, is missing."""
    prefix = Path(require_program("baresip", "baresip-core")).resolve().parents[1]
    for module in prefix.glob("lib*/baresip/modules/pulse.so"):
        return module.parent
    raise DeviceError("baresip lacks its module pulse. Install the package baresip-x11 (Debian and Ubuntu).")


def configuration(parameters: BaresipParameters, audio_lines: str) -> str:
    modules = ["pulse", "ausine", "plc", *dict.fromkeys(_MODULES.values())]
    if parameters.srtp != "off":
        modules.append(_SRTP_MODULES[parameters.srtp])
    return (
        f"module_path {module_folder()}\n"
        f"sip_listen {LOOPBACK}:0\nnet_interface {LOOPBACK}\ndns_server {LOOPBACK}:53\n"
        f"jitter_buffer_delay {parameters.min_frames}-{parameters.max_frames}\n"
        f"opus_stereo no\nopus_sprop_stereo no\naudio_path /nonexistent\n{audio_lines}\n"
        + "".join(f"module {name}.so\n" for name in modules)
        + "module_tmp account.so\nmodule_app menu.so\n"
    )


class Baresip(Device):
    """baresip is started anew for each call, and registers with us."""

    forms: ClassVar = {"baresip": "The softphone baresip, over SIP"}
    is_self_contained = can_be_doubled = True
    points = RECEIVING | SENDING
    controls = frozenset({CODEC_CHANGE})
    notes = (UNCALIBRATED,)

    def __init__(self, text: str, lab: Lab) -> None:
        self._parameters = parse_parameters(BaresipParameters, "baresip", text)
        if self._parameters.caller == "bench":
            self.why_not_caller = "we called it, as caller=bench asks"
        module_folder()
        require_pulse()

    def negotiate(self, codec: Codec) -> Codec:
        if codec.name not in _MODULES:
            raise CodecRefused(f"baresip is not set up for {codec.name}. Choose from {', '.join(_MODULES)}.")
        return codec.with_octet_alignment()

    @contextlib.asynccontextmanager
    async def connect(self, setup: CallSetup, peer: Address) -> AsyncIterator[Endpoint]:
        async with contextlib.AsyncExitStack() as stack:
            settings = self._settings(stack.enter_context(temporary_folder()))
            phone = await stack.enter_async_context(Phone.open(LOOPBACK, settings))
            softphone = await stack.enter_async_context(Softphone.open("baresip", setup))
            folder = softphone.folder
            identity, transport = phone.agent.identity, self._parameters.transport
            ours = f"{LOOPBACK}:{identity.tls_port if transport == 'tls' else identity.port};transport={transport}"
            audio_lines = f"audio_player pulse,{SINK}\naudio_source pulse,{SOURCE}\nausrc_channels 1\nauplay_channels 1"
            (folder / "config").write_text(configuration(self._parameters, audio_lines))
            account = f"<sip:{_USER}@{ours}>;regint=600;answermode=auto;ptime={setup.codec.packet_ms}"
            if encryption := _ENCRYPTIONS.get(self._parameters.srtp):
                account += f";mediaenc={encryption}"
            (folder / "accounts").write_text(account + "\n")
            argv = ["baresip", "-4", "-f", str(folder)]
            if (self._parameters.caller or ("bench" if setup.is_callee else "device")) == "device":
                await softphone.start([*argv, "-e", f"/dial sip:voipbench@{ours}"])
                calling = softphone.dialling(phone, setup, peer)
            else:
                await softphone.start(argv)
                calling = softphone.registering(phone, setup, peer, _USER)
            yield await stack.enter_async_context(calling)

    def _settings(self, folder: Path) -> SipSettings:
        """For TLS, baresip connects to us, and takes the certificate that we make for it."""
        certificate = None
        if self._parameters.transport == "tls":
            from ..lab.dtls import write_certificate

            write_certificate(certificate := folder / "voipbench.pem")
        return SipSettings(timeout_s=20, srtp=self._parameters.srtp, certificate=certificate)
