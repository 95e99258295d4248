"""Our side of a pacer process."""

import contextlib
import pickle
import socket
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from ..netem import pacer
from .errors import RigError
from .processes import Child, child, python_command

R = TypeVar("R")

LOOPBACK = "127.0.0.1"


def loopback_socket(port: int = 0) -> socket.socket:
    udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        udp.bind((LOOPBACK, port))
    except OSError:
        udp.close()
        raise
    return udp


def free_rtp_port() -> int:
    """An even port that is free, as is the one above it."""
    for _ in range(100):
        with loopback_socket() as first, contextlib.suppress(OSError):
            port: int = first.getsockname()[1]
            with loopback_socket(port ^ 1):
                return port & ~1
    raise RigError("No pair of UDP ports is free.")


@dataclass(frozen=True)
class Pacer(Generic[R]):
    _child: Child

    async def run(self, start_s: float) -> tuple[R, pacer.Arrivals]:
        """Runs the node from `start_s` on the monotonic clock, and returns its result and the detour's arrivals."""
        self._child.stdin.write(pickle.dumps(start_s))
        try:
            result: tuple[R, pacer.Arrivals] = pickle.loads(await self._child.stdout.read())
        except (EOFError, pickle.UnpicklingError) as error:
            raise RigError(f"The pacer {await self._child.last_words()}") from error
        return result


@contextlib.asynccontextmanager
async def paced(
    make_node: Callable[[], pacer.Node[R]],
    udp: socket.socket,
    rtp_peer: pacer.Address,
    rtcp_peer: pacer.Address | None,
    duration_s: float,
    detour_fds: tuple[int, int] | None = None,
) -> AsyncIterator[Pacer[R]]:
    """A pacer that has built its node and waits for its start time. `make_node` must be picklable."""
    async with child(python_command(pacer.__name__), pass_fds=[udp.fileno(), *(detour_fds or ())]) as process:
        process.stdin.write(
            pickle.dumps(pacer.Job(make_node, udp.fileno(), rtp_peer, rtcp_peer, duration_s, detour_fds))
        )
        if await process.stdout.readline() != pacer.READY:
            raise RigError(f"The pacer {await process.last_words()}")
        yield Pacer(process)
