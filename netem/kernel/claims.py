"""Tells what a running voipbench has set up from what a killed one left behind.

A claim is an abstract Unix socket. It belongs to one network namespace, and ends with its process.
"""

import contextlib
import errno
import socket
import sys
from collections.abc import Iterator

from ..serving import StageError


def claim(name: str) -> socket.socket | None:
    """A socket to keep open for as long as `name` is in use, or None if another process has it."""
    held = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    try:
        held.bind(f"\0{name}")
    except OSError:
        held.close()
        return None
    return held


@contextlib.contextmanager
def kernel_access(what: str) -> Iterator[None]:
    """Turns the kernel's refusals into errors that say what to do."""
    if sys.platform != "linux":
        raise StageError(f"{what} works on Linux only. `voipbench relay` works here too.")
    from pyroute2 import NetlinkError

    try:
        yield
    except (OSError, NetlinkError) as error:
        code = error.errno if isinstance(error, OSError) else error.code
        if code in (errno.EPERM, errno.EACCES):
            raise StageError(f"{what} needs root.") from error
        raise StageError(
            f"{what}: the kernel refused: {errno.errorcode.get(code or 0, '')} {error.args[-1]}."
        ) from error
