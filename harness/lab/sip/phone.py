"""The user agent on real sockets and the monotonic clock."""

import asyncio
import contextlib
import math
import socket
import time
from collections.abc import AsyncIterator, Callable, Iterator
from typing import cast

from ...config.bench_file import SipSettings
from ...config.sip_uri import parse_uri
from ...errors import DeviceError, InputError
from ..pacing import require_route
from .digest import Credentials
from .identity import LocalParty
from .message import Flow, SipError, split_stream
from .registration import Registration
from .transactions import TIMEOUT_S
from .user_agent import UserAgent

_FAREWELL_S = 4.0


class _Datagrams(asyncio.DatagramProtocol):
    def __init__(self, phone: "Phone") -> None:
        self._phone = phone

    def datagram_received(self, data: bytes, address: tuple[str, int]) -> None:
        self._phone.receive(data, Flow("udp", *address))


class _Stream(asyncio.Protocol):
    """One TCP connection. What is sent before it is up waits."""

    def __init__(self, phone: "Phone", flow: Flow | None = None) -> None:
        self._phone, self._flow = phone, flow
        self._transport: asyncio.Transport | None = None
        self._received, self._unsent = bytearray(), b""

    def send(self, data: bytes) -> None:
        self._unsent += data
        if self._transport:
            self._transport.write(self._unsent)
            self._unsent = b""

    def close(self) -> None:
        if self._transport:
            self._transport.close()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._flow = self._flow or Flow("tcp", *(transport.get_extra_info("peername") or ("", 0)))
        self._phone.streams[self._flow] = self
        self.send(b"")

    def data_received(self, data: bytes) -> None:
        assert self._flow
        self._received += data
        try:
            for message in split_stream(self._received):
                self._phone.receive(message, self._flow)
        except SipError:
            self._phone.agent.malformed += 1
            self._received.clear()

    def connection_lost(self, error: Exception | None) -> None:
        if self._flow and self._phone.streams.pop(self._flow, None):
            with self._phone.acting():
                self._phone.agent.identity.transactions.flow_failed(self._flow)


class Phone:
    """Anything that changes the agent does so within `acting`."""

    def __init__(self, agent: UserAgent, settings: SipSettings) -> None:
        self.agent, self.settings = agent, settings
        self.streams: dict[Flow, _Stream] = {}
        self.registration: Registration | None = None
        self._udp: asyncio.DatagramTransport | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._changed = asyncio.Event()
        self._connecting: set[asyncio.Task[None]] = set()

    @classmethod
    @contextlib.asynccontextmanager
    async def open(cls, host: str, settings: SipSettings) -> AsyncIterator["Phone"]:
        """Listens on UDP and TCP, and registers if the settings name a registrar."""
        loop, (udp, tcp) = asyncio.get_running_loop(), _listeners(host, settings.port)
        registrar, password = parse_uri(settings.registrar or ""), settings.secret("password")
        credentials = Credentials(settings.auth_user or settings.user, password) if password else None
        identity = LocalParty(
            settings.user, host, udp.getsockname()[1], registrar.host if registrar else host, credentials
        )
        phone = cls(UserAgent(identity, settings.secret("device_password")), settings)
        phone._udp, _ = await loop.create_datagram_endpoint(lambda: _Datagrams(phone), sock=udp)
        server = await loop.create_server(lambda: _Stream(phone), sock=tcp)
        try:
            if settings.registrar:
                await phone._register(settings.registrar)
            yield phone
        finally:
            try:
                if (registration := phone.registration) and registration.is_registered:
                    with phone.acting():
                        registration.end()
                    await phone.until(lambda: not registration.is_pending, _FAREWELL_S)
            finally:
                server.close()
                phone._close()

    async def flow_to(self, uri: str) -> Flow:
        """The first hop: the proxy if there is one."""
        hop = parse_uri(self.settings.proxy or uri)
        assert hop
        try:
            found = await asyncio.get_running_loop().getaddrinfo(hop.host, hop.port, family=socket.AF_INET)
        except (OSError, UnicodeError) as error:
            raise DeviceError(f"{hop.host} has no IPv4 address.") from error
        host = str(found[0][4][0])
        require_route(self.agent.identity.host, host)
        return Flow(hop.transport, host, hop.port)

    @contextlib.contextmanager
    def acting(self) -> Iterator[None]:
        self.agent.identity.transactions.advance(time.monotonic())
        yield
        self._flush()

    async def until(self, is_so: Callable[[], object], timeout_s: float) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while not is_so():
                    await self._changed.wait()
        return bool(is_so())

    def receive(self, data: bytes, source: Flow) -> None:
        self.agent.receive(data, source, time.monotonic())
        self._flush()

    async def _register(self, registrar: str) -> None:
        flow = await self.flow_to(registrar)
        with self.acting():
            registration = self.registration = Registration(self.agent.identity, registrar, flow)
        await self.until(lambda: not registration.is_pending, 3 * TIMEOUT_S)
        if not registration.is_registered:
            raise DeviceError(f"We could not register with {registrar}: {registration.fault or 'no answer came'}.")

    def _flush(self) -> None:
        if not self._udp:
            return
        for flow, data in self.agent.pop_due(time.monotonic()):
            if flow.transport == "udp":
                self._udp.sendto(data, flow[1:])
            else:
                (self.streams.get(flow) or self._connect(flow)).send(data)
        if self._timer:
            self._timer.cancel()
        if (deadline_s := self.agent.next_deadline_s()) < math.inf:
            self._timer = asyncio.get_running_loop().call_later(deadline_s - time.monotonic(), self._flush)
        self._changed.set()
        self._changed.clear()

    def _connect(self, flow: Flow) -> _Stream:
        stream = self.streams[flow] = _Stream(self, flow)

        async def connect() -> None:
            try:
                local = self.agent.identity.host, 0
                await asyncio.get_running_loop().create_connection(lambda: stream, *flow[1:], local_addr=local)
            except OSError as error:
                stream.connection_lost(error)

        self._connecting.add(task := asyncio.create_task(connect()))
        task.add_done_callback(self._connecting.discard)
        return stream

    def _close(self) -> None:
        udp, self._udp = self._udp, None
        for closing in (udp, *self.streams.values()):
            if closing:
                closing.close()
        for pending in (self._timer, *self._connecting):
            if pending:
                pending.cancel()


def _listeners(host: str, port: int) -> tuple[socket.socket, socket.socket]:
    """A UDP and a TCP socket on one port, which is any free one if `port` is 0."""
    for tries_left in reversed(range(1 if port else 20)):
        udp, tcp = socket.socket(type=socket.SOCK_DGRAM), socket.socket()
        try:
            tcp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            udp.bind((host, port))
            tcp.bind(udp.getsockname())
            break
        except OSError as error:
            udp.close()
            tcp.close()
            if not tries_left:
                raise InputError(f"SIP cannot listen on {host}:{port}: {error.strerror}.") from error
    return udp, tcp
