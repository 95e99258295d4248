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
from ..lab.pacing import require_route
from .base import CallSetup, Endpoint, WiredDevice


class PlainRtp(WiredDevice):
    forms: ClassVar = {"rtp:HOST:PORT": "Plain RTP, with the bench's sound card or as an echo"}
    suits_an_agent = True
    controls = frozenset({CODEC_CHANGE})

    def __init__(self, text: str, lab: Lab) -> None:
        super().__init__(text, lab)
        found = re.fullmatch(r"([A-Za-z0-9.-]+):([0-9]{1,5})", text)
        if not found or not 0 < int(found[2]) < 65536:
            raise InputError("Write the device as rtp:HOST:PORT, with an IPv4 address or a host name.")
        try:
            host = socket.gethostbyname(found[1])
        except (OSError, UnicodeError) as error:
            raise DeviceError(f"{found[1]} has no IPv4 address.") from error
        require_route(lab.file.address, host)
        self._target = host, int(found[2])

    @contextlib.asynccontextmanager
    async def connect(self, setup: CallSetup, peer: Address) -> AsyncIterator[Endpoint]:
        async with self._audio(setup) as record:
            await self._lab.act("dial", {"address": peer[0], "port": peer[1], "codec": setup.codec.name})
            yield Endpoint(self._target, None, record)
