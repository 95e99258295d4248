"""`sip:USER@HOST[:PORT]`, `sips:USER@HOST[:PORT]`, and `sip:USER` for a device that registers with us."""

import contextlib
import re
import time
from collections.abc import AsyncIterator
from typing import ClassVar

from ...netem.pacer import Address
from ...rtp.sip.message import Flow
from ...rtp.sip.uri import plain_user, read_uri
from ...scenarios.bench import CODEC_CHANGE
from ..config.bench_file import BenchFile
from ..errors import InputError
from ..lab.lab import Lab
from .base import CallSetup, Endpoint, WiredDevice
from .sip_calls import registered, sip_call

_IPV6_LOOPBACK = "::1"


def _why_we_call(file: BenchFile, lacks_certificate: bool) -> str | None:
    """Why a device that we usually call cannot call us for one test. None if it can."""
    if "caller" in file.sip.model_fields_set or file.sip.early_media:
        return "we called it, as [sip] in the bench file asks"
    if "dial" not in file.actions:
        return "we called it, since the bench file has no action dial"
    if lacks_certificate:
        return "we called it, since [sip] in the bench file has no certificate for it to call us over TLS"
    return None


class SipDevice(WiredDevice):
    forms: ClassVar = {"sip:USER@HOST": "A SIP phone or server, with the bench's sound card or as an echo"}
    controls = frozenset({CODEC_CHANGE})
    _scheme = "sip"

    def __init__(self, text: str, lab: Lab) -> None:
        super().__init__(text, lab)
        settings = lab.file.sip
        self._uri: str | None = None
        is_user = self._scheme == "sip" and re.fullmatch(r"[\w.+-]*", text, re.ASCII)
        if is_user and (text or settings.caller == "device"):
            self._user = text
        else:
            self._uri = f"{self._scheme}:{text}"
            try:
                self._user = plain_user(read_uri(self._uri).user)
            except ValueError as error:  # the text is not quoted, since it may hold a password
                raise InputError(
                    f"Write the device as sip:USER@HOST[:PORT][;transport=tcp|tls] or sips:USER@HOST[:PORT]: {error}. "
                    "An IPv6 address goes in brackets. A password belongs in the bench file."
                ) from None
        needs_tls = self._uri is not None and read_uri(self._uri).transport == "tls" and not settings.registrar
        lacks_certificate = needs_tls and not settings.certificate
        if settings.caller == "bench":
            self.why_not_caller = _why_we_call(lab.file, lacks_certificate)
        elif lacks_certificate:
            raise InputError("For a device to call us over TLS, give `certificate` and `key` under [sip].")
        hop = settings.proxy or self._uri or settings.registrar
        if hop and read_uri(hop).host == _IPV6_LOOPBACK and "address" not in lab.file.model_fields_set:
            self.address = _IPV6_LOOPBACK
        if not settings.check_certificate:
            self.notes += ("TLS certificates were not checked, so the peer's identity is not known.",)

    async def open(self) -> None:
        await super().open()
        await self._lab.phone(self.address)

    @contextlib.asynccontextmanager
    async def connect(self, setup: CallSetup, peer: Address) -> AsyncIterator[Endpoint]:
        phone = await self._lab.phone(self.address)
        identity = phone.agent.identity
        target: tuple[str, Flow] | str = self._user
        device_calls = phone.settings.caller == "device" or (setup.device_calls and not self.why_not_caller)
        if not device_calls:
            target = (self._uri, await phone.flow_to(self._uri)) if self._uri else await registered(phone, self._user)
        flow = Flow(read_uri(self._uri).transport if self._uri else "udp", "", 0)
        ours = identity.address.strip("<>") if phone.registration else identity.uri(flow, self._scheme == "sips")
        action = "dial" if device_calls else "answer"
        async with (
            self._audio(setup) as record,
            sip_call(phone, setup, peer, record, target, lambda: self._lab.act(action, {"uri": ours})) as endpoint,
        ):
            endpoint.log.steps += phone.registration.steps if phone.registration else []
            if binding := phone.agent.registrar.find(self._user, time.monotonic()):
                endpoint.log.steps.append((binding.since_s, "the device registered"))
            yield endpoint


class SipsDevice(SipDevice):
    forms: ClassVar = {"sips:USER@HOST": "The same over TLS, with its certificate checked"}
    _scheme = "sips"
