"""`app:COMMAND`: any softphone, on a private virtual sound card. Its placeholders say how it is reached."""

import contextlib
import hashlib
import os
import re
import shutil
import stat
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Literal

from pydantic import Field

from ...netem.pacer import Address
from ...rtp.codecs import Codec
from ...scenarios.bench import CODEC_CHANGE, RECEIVING, SENDING
from ..config.sip_settings import SipSettings
from ..config.specs import Strict
from ..errors import InputError
from ..lab.audio.pulse import UNCALIBRATED, require_pulse
from ..lab.lab import Lab
from ..lab.listening import can_see_ports
from ..lab.pacing import LOOPBACK, free_rtp_port, is_loopback
from ..lab.sip_phone import Phone
from .base import CallSetup, Device, Endpoint
from .commands import digest_of, name_of, parse_command, require_red
from .rtp_command import call_fields, rtcp_address
from .softphone import Softphone, free_sip_port

_FOR_SIP = ("uri", "registrar", "sip_port")
_FOR_RTP = ("port", "sdp")
_PLACEHOLDERS = (
    *_FOR_SIP, *_FOR_RTP, "user", "address", "rtcp_port", "peer_address", "peer_port", "folder",
    "codec", "encoding_name", "sample_rate", "clock_rate", "payload_type", "red_payload_type", "packet_ms",
)  # fmt: skip
_PLACEHOLDER = re.compile(rf"(?<!\$)\{{({'|'.join(_PLACEHOLDERS)})\}}")  # not a shell's ${NAME}
_LARGEST_HOME_BYTES = 50_000_000


class AppOptions(Strict):
    """They stand before the command, as in `app:transport=tcp ./phone {sip_port}`."""

    home: str | None = Field(default=None, min_length=1)
    """A folder whose files are copied into the program's home, with the placeholders in them filled in."""
    timeout_s: float = Field(default=20, gt=0, le=3600)
    """How long the program has for each of opening its port, registering, and dialling or answering."""
    confine: bool = True
    """Whether it is kept from listening on any interface but loopback."""
    user: str = Field(default="app", pattern=r"^[A-Za-z0-9_.+-]{1,64}$")
    transport: Literal["udp", "tcp"] = "udp"
    """By which we call it at `{sip_port}`, and which `{uri}` names."""
    srtp: Literal["auto", "off", "sdes", "dtls"] = "auto"


@dataclass(frozen=True)
class _Recipe:
    """How to start the program for each call."""

    options: AppOptions
    command: list[str]
    texts: dict[Path, str]
    """The files of `home` that hold placeholders, by their path within it."""
    home_digest: str
    """Changes when any file of `home` does."""

    @property
    def placeholders(self) -> set[str]:
        return set(_PLACEHOLDER.findall("\n".join([*self.command, *self.texts.values()])))

    async def start(self, softphone: Softphone, values: Mapping[str, object], is_local: bool) -> None:
        if self.options.home:
            # The folder's own mode must stay private, so only what is in it is copied.
            for entry in _home(self.options).iterdir():
                if entry.is_dir():
                    shutil.copytree(entry, softphone.folder / entry.name)
                else:
                    shutil.copy(entry, softphone.folder)
        for path, text in self.texts.items():
            copy = softphone.folder / path
            copy.chmod(copy.stat().st_mode | stat.S_IWUSR)
            copy.write_bytes(_filled(text, values).encode())
        argv = [_filled(word, values) for word in self.command]
        await softphone.start(argv, is_confined=self.options.confine and is_local)


class App(Device):
    """The program is started anew for each call."""

    forms: ClassVar = {"app:COMMAND": "Any softphone, on a virtual sound card, over SIP or plain RTP"}
    suits_an_agent: ClassVar[bool] = True
    can_be_doubled = True
    notes = (UNCALIBRATED,)

    def __init__(self, recipe: _Recipe) -> None:
        self._recipe = recipe
        self._name = name_of(recipe.command)
        self.digest = digest_of(recipe.command) + recipe.home_digest
        if not can_see_ports():
            raise InputError("app: needs Linux.")
        require_pulse()

    @classmethod
    def parse(cls, text: str, lab: Lab) -> Device:
        options, command = parse_command(AppOptions, "app", text, _PLACEHOLDERS)
        recipe = _Recipe(options, command, *(_read_home(_home(options)) if options.home else ({}, "")))
        if recipe.placeholders.intersection(_FOR_SIP):
            return SipApp(recipe)
        if not recipe.placeholders.intersection(_FOR_RTP):
            raise InputError(
                "app: the command must say how the program is reached. For plain RTP, put {port} or {sdp} into it. "
                "For SIP, put {sip_port} where it listens, {uri} for it to dial, or {registrar} to register with."
            )
        if for_sip := sorted(options.model_fields_set & {"user", "transport", "srtp"}):
            raise InputError(f"app: {for_sip[0]} is an option for SIP, and this command takes plain RTP.")
        return RtpApp(recipe)

    def _values(self, setup: CallSetup, address: Address, peer: Address, folder: Path) -> dict[str, object]:
        known = {"peer_address": peer[0], "peer_port": peer[1], "user": self._recipe.options.user}
        return call_fields(setup.codec, address, folder) | known


class RtpApp(App):
    """It takes RTP on a port that we choose. It has a microphone only if it is told where to send."""

    def __init__(self, recipe: _Recipe) -> None:
        super().__init__(recipe)
        self.points = RECEIVING | SENDING if "peer_port" in recipe.placeholders else RECEIVING

    def negotiate(self, codec: Codec) -> Codec:
        require_red(codec, [*self._recipe.command, *self._recipe.texts.values()])
        return codec

    @contextlib.asynccontextmanager
    async def connect(self, setup: CallSetup, peer: Address) -> AsyncIterator[Endpoint]:
        recipe = self._recipe
        async with Softphone.open(self._name, setup) as softphone:
            address = self.address, free_rtp_port(self.address)
            values = self._values(setup, address, peer, softphone.folder)
            await recipe.start(softphone, values, is_loopback(self.address))
            await softphone.until_listening("udp", address[1], recipe.options.timeout_s)
            yield Endpoint(address, rtcp_address(address, recipe.placeholders), softphone.record)


class SipApp(App):
    """With `{uri}` it calls us. Otherwise we call it: once it has registered if it has `{registrar}`, or at once."""

    suits_an_agent = False
    points = RECEIVING | SENDING
    controls = frozenset({CODEC_CHANGE})

    def __init__(self, recipe: _Recipe) -> None:
        super().__init__(recipe)
        if "uri" not in recipe.placeholders:
            self.why_not_caller = "we called it, since its command has no {uri} to dial"

    @contextlib.asynccontextmanager
    async def connect(self, setup: CallSetup, peer: Address) -> AsyncIterator[Endpoint]:
        recipe = self._recipe
        options = recipe.options
        settings = SipSettings(timeout_s=options.timeout_s, srtp=options.srtp)
        async with Phone.open(LOOPBACK, settings) as phone, Softphone.open(self._name, setup) as softphone:
            ours = f"{LOOPBACK}:{phone.agent.identity.port}"
            uri = f"sip:{settings.user}@{ours}" + (";transport=tcp" if options.transport == "tcp" else "")
            sip_port = free_sip_port()
            values = self._values(setup, (LOOPBACK, free_rtp_port()), peer, softphone.folder)
            await recipe.start(softphone, values | {"uri": uri, "registrar": ours, "sip_port": sip_port}, True)
            if "uri" in recipe.placeholders:
                calling = softphone.dialling(phone, setup, peer)
            elif "registrar" in recipe.placeholders:
                calling = softphone.registering(phone, setup, peer, options.user)
            else:
                calling = softphone.listening(phone, setup, peer, options.user, options.transport, sip_port)
            async with calling as endpoint:
                yield endpoint


def _filled(text: str, values: Mapping[str, object]) -> str:
    return _PLACEHOLDER.sub(lambda found: str(values[found[1]]), text)


def _home(options: AppOptions) -> Path:
    return Path(os.path.expanduser(options.home or ""))  # unlike Path's, this leaves an unknown user as it is


def _read_home(home: Path) -> tuple[dict[Path, str], str]:
    """The text files in a folder that hold placeholders, and a digest of all its files."""
    if not home.is_dir():
        raise InputError(f"app: home = {home}: there is no such folder.")
    files = {}
    size = 0
    for folder, _, names in os.walk(home, followlinks=True):
        for path in (Path(folder, name) for name in names):
            if not path.is_file():
                raise InputError(f"app: home = {home}: {path} is not an ordinary file, and cannot be copied.")
            size += path.stat().st_size
            if size > _LARGEST_HOME_BYTES:
                raise InputError(f"app: home = {home}: it holds over 50 MB. Give a folder with the settings alone.")
            files[path.relative_to(home)] = path.read_bytes()
    texts = {}
    digest = hashlib.sha256()
    for path, data in sorted(files.items()):
        digest.update(os.fsencode(path) + data)
        with contextlib.suppress(UnicodeDecodeError):
            if _PLACEHOLDER.search(text := data.decode()):
                texts[path] = text
    return texts, digest.hexdigest()[:16]
