"""Keeps a program's sockets on loopback, where it has no setting for that.

baresip binds its RTP, RTCP and DNS sockets to every interface, and Chromium binds one to each. A seccomp filter
holds up each of their `bind` calls until we have looked at the address (see seccomp_unotify(2)). That needs Linux 5.5,
but no privilege. It is a guard for a program that we trust, not a sandbox.
"""

import asyncio
import contextlib
import ctypes
import errno
import ipaddress
import os
import platform
import re
import select
import socket
import struct
import sys
import warnings
from collections.abc import AsyncIterator, Mapping, Sequence
from functools import partial
from pathlib import Path

from .processes import Child, child

# For each processor: its AUDIT_ARCH value, and the numbers of the system calls seccomp and bind.
_MACHINES = {"x86_64": (0xC000003E, 317, 49), "aarch64": (0xC00000B7, 277, 200)}
# From linux/prctl.h, linux/filter.h and linux/seccomp.h.
_PR_SET_NO_NEW_PRIVS = 38
_LOAD, _JUMP_IF_EQUAL, _RETURN = 0x20, 0x15, 0x06
_NUMBER_OFFSET, _ARCH_OFFSET = 0, 4
_ALLOW, _NOTIFY = 0x7FFF0000, 0x7FC00000
_SET_MODE_FILTER = 1
_FLAG_SPEC_ALLOW, _FLAG_NEW_LISTENER = 4, 8
_FLAG_CONTINUE = 1
_IOCTL_RECEIVE, _IOCTL_SEND = 0xC0502100, 0xC0182101
_NOTICE = struct.Struct("=QI20x6Q")  # id, process, the call's arguments
_ANSWER = struct.Struct("=QqiI")  # id, result, error, flags
# For each family: where the host's address lies in a `struct sockaddr`, and that of loopback.
_HOSTS: dict[int, tuple[int, bytes]] = {
    socket.AF_INET: (4, ipaddress.ip_address("127.0.0.1").packed),
    socket.AF_INET6: (8, ipaddress.ip_address("::1").packed),
}


def _is_possible() -> bool:
    """Whether this is 64-bit Linux 5.5 or later, on a processor whose system calls we know."""
    kernel = [int(number) for number in re.findall(r"\d+", platform.release())[:2]]
    return sys.platform == "linux" and platform.machine() in _MACHINES and sys.maxsize > 2**32 and kernel >= [5, 5]


def _install_filter(library: ctypes.CDLL, to_parent: socket.socket) -> None:
    """Runs in the child, and sends us the descriptor on which its calls are announced."""
    arch, seccomp, bind = _MACHINES[platform.machine()]
    steps = [
        (_LOAD, 0, 0, _ARCH_OFFSET),
        (_JUMP_IF_EQUAL, 0, 3, arch),
        (_LOAD, 0, 0, _NUMBER_OFFSET),
        (_JUMP_IF_EQUAL, 0, 1, bind),
        (_RETURN, 0, 0, _NOTIFY),
        (_RETURN, 0, 0, _ALLOW),
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    program = struct.pack("HP", len(steps), ctypes.addressof(code))
    library.prctl(*map(ctypes.c_ulong, (_PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)))
    flags = _FLAG_SPEC_ALLOW | _FLAG_NEW_LISTENER
    listener = library.syscall(*map(ctypes.c_long, (seccomp, _SET_MODE_FILTER, flags)), program)
    if listener >= 0:
        socket.send_fds(to_parent, [b"!"], [listener])


def _confine(pid: int, pointer: int) -> bool:
    """Turns "every interface" into loopback in the caller's memory. False if it asks for another interface."""
    with open(f"/proc/{pid}/mem", "r+b", buffering=0) as memory:
        family = int.from_bytes(os.pread(memory.fileno(), 2, pointer), sys.byteorder)
        if family not in _HOSTS:
            return True
        offset, loopback = _HOSTS[family]
        host = ipaddress.ip_address(os.pread(memory.fileno(), len(loopback), pointer + offset))
        if host.is_unspecified:
            os.pwrite(memory.fileno(), loopback, pointer + offset)
        return host.is_unspecified or host.is_loopback


def _answer(listener: int, name: str) -> None:
    """Lets a `bind` that is held up go on, or makes it fail if it asks for an interface other than loopback."""
    import fcntl  # Windows has none

    waiting = select.poll()
    waiting.register(listener, select.POLLIN)
    events = dict(waiting.poll(0)).get(listener, 0)
    if events & select.POLLHUP:
        asyncio.get_running_loop().remove_reader(listener)
    if not events & select.POLLIN:
        return
    with contextlib.suppress(FileNotFoundError):  # the caller has died meanwhile
        notice = bytearray(_NOTICE.size)
        fcntl.ioctl(listener, _IOCTL_RECEIVE, notice)
        call, pid, _, pointer, *_ = _NOTICE.unpack(notice)
        try:
            may_go_on = _confine(pid, pointer)
        except (OSError, ValueError) as error:
            may_go_on = True
            if isinstance(error, PermissionError):
                warn_of_open_ports(name)
        answer = (0, _FLAG_CONTINUE) if may_go_on else (-errno.EADDRNOTAVAIL, 0)
        fcntl.ioctl(listener, _IOCTL_SEND, _ANSWER.pack(call, 0, *answer))


def warn_of_open_ports(name: str) -> None:
    warnings.warn(
        f"{name} cannot be kept to loopback on this system, so its media ports are open to the network during a call.",
        stacklevel=1,
    )


@contextlib.asynccontextmanager
async def loopback_child(argv: Sequence[str], env: Mapping[str, str]) -> AsyncIterator[Child]:
    """Like `child`, but the program can listen on loopback only. Warns on a system where that cannot be enforced."""
    name = Path(argv[0]).name
    async with contextlib.AsyncExitStack() as stack:
        ours, theirs = map(stack.enter_context, socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM))
        ours.setblocking(False)
        prepare = partial(_install_filter, ctypes.CDLL(None), theirs) if _is_possible() else None
        program = await stack.enter_async_context(child(argv, env, ends_daemons=True, prepare=prepare))
        try:
            (listener,) = socket.recv_fds(ours, 1, 1)[1]
        except BlockingIOError:
            warn_of_open_ports(name)
        else:
            loop = asyncio.get_running_loop()
            stack.callback(os.close, listener)
            stack.callback(loop.remove_reader, listener)
            loop.add_reader(listener, _answer, listener, name)
        yield program
