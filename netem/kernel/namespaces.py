"""Network namespaces that have no name, and so end with the process that made them."""

import ctypes
import os
import socket
from pathlib import Path

_CLONE_NEWNET = 0x40000000


def _check(status: int) -> None:
    if status:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def enter_new_namespace() -> int:
    """Moves this thread to a new namespace with its loopback up. Returns a descriptor that names it."""
    from pyroute2 import IPRoute

    _check(ctypes.CDLL(None, use_errno=True).unshare(_CLONE_NEWNET))
    with IPRoute() as route:
        route.link("set", index=1, state="up")
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


def _enter(namespace: int) -> None:
    _check(ctypes.CDLL(None, use_errno=True).setns(namespace, _CLONE_NEWNET))


def sockets_around_a_router() -> list[socket.socket]:
    """Two bound UDP sockets in namespaces of their own. This thread ends up in a third, which routes between them."""
    from pyroute2 import IPRoute

    hosts, router = [enter_new_namespace(), enter_new_namespace()], enter_new_namespace()
    Path("/proc/sys/net/ipv4/ip_forward").write_text("1")
    sockets = []
    for number, host in enumerate(hosts):
        # From the range that RFC 2544 sets aside for benchmarks.
        inner, outer = f"198.18.{number}.1", f"198.18.{number}.2"
        with IPRoute() as route:
            route.link("add", ifname=f"to{number}", kind="veth", peer={"ifname": "out", "net_ns_fd": host})
        for namespace, name, address in ((router, f"to{number}", inner), (host, "out", outer)):
            _enter(namespace)
            with IPRoute() as route:
                (index,) = route.link_lookup(ifname=name)
                route.addr("add", index=index, address=address, prefixlen=24)
                route.link("set", index=index, state="up")
                if namespace == host:
                    route.route("add", dst="198.18.0.0/16", gateway=inner)
        sockets.append(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        sockets[-1].bind((outer, 0))
        _enter(router)
    return sockets
