"""`rtp:HOST:PORT`: a device that takes RTP with no signalling."""

import contextlib
import re
import socket
from collections.abc import AsyncIterator
from typing import ClassVar

from ...netem.pacer import Address
from ...scenarios.bench import CODEC_CHANGE
from ..errors import DeviceError, InputError
from ..lab.lab import Lab
from ..lab.pacing import LOOPBACK, family_of, is_loopback, require_route
from .base import CallSetup, Endpoint, WiredDevice


class PlainRtp(WiredDevice):
    forms: ClassVar = {"rtp:HOST:PORT": "Plain RTP, with the bench's sound card or as an echo"}
    suits_an_agent = True
    controls = frozenset({CODEC_CHANGE})

    def __init__(self, text: str, lab: Lab) -> None:
        super().__init__(text, lab)
        found = re.fullmatch(r"([A-Za-z0-9.-]+|\[[0-9A-Fa-f:.]+\]):([0-9]{1,5})", text)
        if not found or not 0 < int(found[2]) < 65536:
            raise InputError("Write the device as rtp:HOST:PORT, with a host name, an IPv4 address or an [IPv6] one.")
        try:
            addresses = socket.getaddrinfo(found[1].strip("[]"), None, type=socket.SOCK_DGRAM)
        except (OSError, UnicodeError) as error:
            raise DeviceError(f"{found[1]} has no address.") from error
        hosts = [str(address[0]) for *_, address in addresses]
        host = next((each for each in hosts if family_of(each) == family_of(self.address)), hosts[0])
        if is_loopback(host) and is_loopback(self.address) and family_of(host) != family_of(self.address):
            self.address = "::1" if ":" in host else LOOPBACK
        require_route(self.address, host)
        if "dial" not in lab.file.actions:
            self.why_not_caller = "the bench file has no action dial, so it is not known who did"
        port = int(found[2])
        self._target = host, port
        self._rtcp_target = (host, port + 1) if port < 65535 else None  # RFC 3550 11

    @contextlib.asynccontextmanager
    async def connect(self, setup: CallSetup, peer: Address) -> AsyncIterator[Endpoint]:
        async with self._audio(setup) as record:
            await self._lab.act("dial", {"address": peer[0], "port": peer[1], "codec": setup.codec.name})
            yield Endpoint(self._target, self._rtcp_target, record)
