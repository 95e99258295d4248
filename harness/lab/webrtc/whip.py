"""Signalling by HTTP: WHIP to publish (RFC 9725), and WHEP to play."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable

import aiohttp
from yarl import URL

from ...errors import DeviceError

_LARGEST_ANSWER_BYTES = 1 << 18
_NOT_YET = (404, 409, 425, 503)


@contextlib.asynccontextmanager
async def http_signalling(url: str, token: str | None, what: str) -> AsyncIterator[Callable[[str], Awaitable[str]]]:
    """Gives a function that posts an offer and returns the answer. On leaving, it deletes the server's session.

    Errors call the server `what`, and leave out the URL, which may hold a key.
    """
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    posting = headers | {"Content-Type": "application/sdp"}
    sessions: list[URL] = []
    async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(20)) as client:

        async def exchange(offer: str) -> str:
            try:
                for _ in range(10):  # a stream that has only just been published may not be playable yet
                    async with client.post(url, data=offer, headers=posting) as reply:
                        if reply.status in (200, 201):
                            places = reply.headers.getall("Location", [])
                            sessions.extend(reply.url.join(URL(place)) for place in places)
                            return (await _read_all(reply)).decode(errors="replace")
                    if reply.status not in _NOT_YET:
                        break
                    await asyncio.sleep(0.3)
            except (aiohttp.ClientError, TimeoutError, ValueError) as error:
                raise DeviceError(f"The {what} server cannot be reached: {type(error).__name__}.") from None
            raise DeviceError(f"The {what} server answered {reply.status} {(reply.reason or '')[:60]}.")

        try:
            yield exchange
        finally:
            for session in sessions:
                with contextlib.suppress(aiohttp.ClientError, TimeoutError):
                    own = headers if session.origin() == URL(url).origin() else {}  # the token goes to no other host
                    await client.delete(session, headers=own, timeout=aiohttp.ClientTimeout(3))


async def _read_all(reply: aiohttp.ClientResponse) -> bytes:
    """The body, cut off at the largest size that an answer may have."""
    try:
        return await reply.content.readexactly(_LARGEST_ANSWER_BYTES)
    except asyncio.IncompleteReadError as end:
        return end.partial
