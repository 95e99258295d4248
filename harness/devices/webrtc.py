"""`webrtc:page`, a browser that a user opens, and `webrtc:whip=URL,whep=URL`, a media server."""

import contextlib
from collections.abc import AsyncIterator
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from ...netem.pacer import Address
from ...rtp.codecs import Codec
from ...scenarios.bench import Point
from ..config.specs import parse_parameters
from ..console import warn
from ..errors import CodecRefused, InputError
from ..lab.call_log import CallLog
from ..lab.lab import Lab
from ..lab.webrtc.page import Page
from ..lab.webrtc.whip import http_signalling
from .base import CallSetup, Endpoint, WiredDevice
from .webrtc_call import Leg, webrtc_call

_BROWSER_CODECS = ("opus", "g722", "pcmu", "pcma")

Url = Annotated[str, Field(pattern=r"^https?://[^\s/@]+(/\S*)?$")]


class PageParameters(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    processing: bool = False


class _ServerParameters(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    whip: Url | None = None
    whep: Url | None = None


def browser_codec(codec: Codec) -> Codec:
    if codec.name not in _BROWSER_CODECS:
        raise CodecRefused(f"Browsers have no {codec.name}. Choose from {', '.join(_BROWSER_CODECS)}.")
    return codec


class Browser(WiredDevice):
    def __init__(self, parameters: PageParameters, lab: Lab) -> None:
        self._parameters, self._lab = parameters, lab
        self._page: Page | None = None

    async def open(self) -> None:
        if not (port := await self._lab.audio()):
            raise InputError("webrtc:page needs a bench file with [audio], which records what the browser plays.")
        self.wire(port)

    def negotiate(self, codec: Codec) -> Codec:
        return browser_codec(codec)

    @contextlib.asynccontextmanager
    async def connect(self, setup: CallSetup, peer: Address) -> AsyncIterator[Endpoint]:
        lab, log = self._lab, CallLog()
        if not self._page:
            self._page = await lab.stack.enter_async_context(Page.serve(lab.file.address, lab.file.webrtc))
            if not await lab.act("open-page", {"url": self._page.url}):
                warn(f"Open {self._page.url} in the browser under test, and press Start.")
        page, options = self._page, {"microphone": Point.DEVICE_IN in self.points, **self._parameters.model_dump()}
        await page.until_open()
        legs = [Leg("sendrecv", lambda offer: page.call(offer, log, **options))]
        try:
            async with (
                self._audio(setup) as record,
                webrtc_call(setup, peer, lab.file.address, lab.file.webrtc.stun, legs, record, log) as endpoint,
            ):
                yield endpoint
        finally:
            await page.hang_up()


class Server(WiredDevice):
    """With both URLs and no audio, it is a peer that echoes."""

    def __init__(self, parameters: _ServerParameters, lab: Lab) -> None:
        self._parameters, self._lab, self._token = parameters, lab, lab.file.webrtc.secret("token")

    async def open(self) -> None:
        self.wire(await self._lab.audio())
        ways = {Point.NETWORK_IN: self._parameters.whip, Point.NETWORK_OUT: self._parameters.whep}
        self.points -= {point for point, url in ways.items() if not url}

    @contextlib.asynccontextmanager
    async def connect(self, setup: CallSetup, peer: Address) -> AsyncIterator[Endpoint]:
        bench, ways = (
            self._lab.file,
            (("WHIP", "sendonly", self._parameters.whip), ("WHEP", "recvonly", self._parameters.whep)),
        )
        async with contextlib.AsyncExitStack() as stack:
            record = await stack.enter_async_context(self._audio(setup))
            legs = [
                Leg(direction, await stack.enter_async_context(http_signalling(url, self._token, what)))
                for what, direction, url in ways
                if url
            ]
            async with webrtc_call(setup, peer, bench.address, bench.webrtc.stun, legs, record, CallLog()) as endpoint:
                yield endpoint


def make(text: str, lab: Lab) -> Browser | Server:
    first, _, rest = text.partition(",")
    if first.strip() in ("", "page"):
        return Browser(parse_parameters(PageParameters, "webrtc:page", rest), lab)
    try:
        return Server(parse_parameters(_ServerParameters, "webrtc", text), lab)
    except InputError:  # its message would quote a URL
        forms = "webrtc:page, or webrtc:whip=URL,whep=URL with either or both"
        raise InputError(f"Write the device as {forms}. A token belongs in the bench file.") from None
