"""A UDP relay that impairs the RTP passing through it. It needs no privileges."""

import contextlib
import selectors
import socket
import struct
import sys
import time
import warnings
from dataclasses import dataclass
from typing import Any

from ..profiles import Profile
from .impairer import IDLE_S, Impairer
from .serving import StageError, monotonic_from_unix

_SO_TIMESTAMPNS = 35
_TIMESPEC = struct.Struct("ll")
_BUFFER_BYTES = 1 << 22
_READS_AT_ONCE = 16
_MOST_SELECTED = 500  # on Windows, `select` takes 512 sockets

_Held = tuple[socket.socket, Any, bytes]  # the socket to leave by, the address, the datagram


@dataclass
class _Call:
    """One caller. It has a socket of its own towards the far end, so that answers find their way back."""

    caller: Any
    front: socket.socket
    back: socket.socket
    last_s: float


def _udp_socket(family: int) -> socket.socket:
    udp = socket.socket(family, socket.SOCK_DGRAM)
    udp.setblocking(False)
    with contextlib.suppress(OSError):
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
        if sys.platform == "linux":
            udp.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    return udp


def _receive(udp: socket.socket) -> tuple[bytes, Any, float]:
    """A datagram, its source, and when it arrived: by the kernel's stamp on Linux, and elsewhere by the time now."""
    if not hasattr(udp, "recvmsg"):  # Windows
        data, source = udp.recvfrom(65536)
        return data, source, time.monotonic()
    data, stamps, _, source = udp.recvmsg(65536, 64)
    seconds, nanoseconds = _TIMESPEC.unpack(stamps[0][2]) if stamps else (0, 0)
    return data, source, monotonic_from_unix(seconds + nanoseconds / 1e9)


def _resolve(host: str, port: int) -> tuple[int, Any]:
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        raise StageError(f'"{host}" is not a known host.') from error
    family, _, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    return family, address


class Relay:
    """An adapter for `serve`. With `rtcp`, the port above `listen` is passed on to the port above `to`."""

    def __init__(
        self,
        listen: tuple[str, int],
        to: tuple[str, int],
        profile: Profile | None,
        return_profile: Profile | None = None,
        clock_rate: int | None = None,
        rtcp: bool = True,
    ) -> None:
        self.impairers: list[Impairer[_Held]] = [Impairer(each, clock_rate) for each in (profile, return_profile)]
        self.failed_sends = 0
        self._selector = selectors.DefaultSelector()
        # epoll and kqueue have a descriptor that stands for all their sockets. Windows has neither.
        self._selector_fd: int | None = self._selector.fileno() if hasattr(self._selector, "fileno") else None
        self._calls: dict[tuple[socket.socket, Any], _Call] = {}
        self._sweep_s = 0.0
        (family, here), (self._far_family, there) = _resolve(*listen), _resolve(*to)
        if (
            here[1] == there[1]
            and here[0] in (there[0], "0.0.0.0", "::")
            and there[0].startswith((here[0], "127.", "::1"))
        ):
            raise StageError("The relay would send to itself. Give --to another address or port.")
        try:
            self.address = self._listen(family, here, there)
        except OSError as error:
            raise StageError(f"Cannot listen on {listen[0]}:{listen[1]}: {error.strerror}.") from error
        if rtcp:
            self._listen_for_rtcp(family, there)

    def _listen(self, family: int, here: Any, there: Any) -> Any:
        front = _udp_socket(family)
        try:
            front.bind(here)
        except (OSError, OverflowError):
            front.close()
            raise
        self._selector.register(front, selectors.EVENT_READ, there)
        return front.getsockname()

    def _listen_for_rtcp(self, family: int, there: Any) -> None:
        here, above = ((address[0], address[1] + 1, *address[2:]) for address in (self.address, there))
        with contextlib.suppress(OSError, OverflowError):
            # Neighbouring ports would make the relay take the far end's place, or feed itself.
            if abs(there[1] - self.address[1]) > 1 or there[0] != self.address[0]:
                self._listen(family, here, above)
                return
        warnings.warn(f"Port {here[1]} is not free, so only RTCP on the RTP port is passed on.", stacklevel=2)

    def descriptors(self) -> list[int]:
        if self._selector_fd is None:
            return [key.fd for key in self._selector.get_map().values()]
        return [self._selector_fd]

    def take_in(self) -> None:
        for key, _ in self._selector.select(0):
            udp = key.fileobj
            assert isinstance(udp, socket.socket)
            for _ in range(1 if isinstance(key.data, _Call) else _READS_AT_ONCE):
                try:
                    data, source, arrival_s = _receive(udp)
                except OSError:  # nothing more to read, or word that the far end is not listening yet
                    break
                self._route(udp, key.data, source, data, arrival_s)

    def _route(self, udp: socket.socket, behind: Any, source: Any, data: bytes, now_s: float) -> None:
        held: _Held
        if isinstance(behind, _Call):
            call, impairer, held = behind, self.impairers[1], (behind.front, behind.caller, data)
        elif found := self._calls.get((udp, source)) or self._new_call(udp, source, behind, now_s):
            call, impairer, held = found, self.impairers[0], (found.back, None, data)
        else:
            self.failed_sends += 1
            return
        call.last_s = now_s
        if impairer.offer(held, call.back, data, now_s) is None:
            self.release(held, is_duplicate=False)

    def _new_call(self, front: socket.socket, caller: Any, there: Any, now_s: float) -> _Call | None:
        if now_s >= self._sweep_s:
            self._sweep_s = now_s + 1
            for key in [key for key, call in self._calls.items() if time.monotonic() - call.last_s > IDLE_S]:
                self._selector.unregister(self._calls[key].back)
                self._calls.pop(key).back.close()
        if self._selector_fd is None and len(self._selector.get_map()) >= _MOST_SELECTED:
            return None
        try:
            back = _udp_socket(self._far_family)
            back.connect(there)
        except OSError:  # out of sockets, or no route
            return None
        call = self._calls[front, caller] = _Call(caller, front, back, now_s)
        self._selector.register(back, selectors.EVENT_READ, call)
        return call

    def release(self, packet: _Held, is_duplicate: bool) -> None:
        udp, address, data = packet
        for _ in range(2):  # a send may fail only to report that an earlier one was refused
            with contextlib.suppress(OSError):
                udp.sendto(data, address) if address else udp.send(data)
                return
        self.failed_sends += 1

    def close(self) -> None:
        for key in list(self._selector.get_map().values()):
            assert isinstance(key.fileobj, socket.socket)
            key.fileobj.close()
        self._selector.close()
