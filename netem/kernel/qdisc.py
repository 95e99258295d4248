"""Sets kernel netem on an interface, reads it back, and takes it off again.

pyroute2 carries the messages. The options are packed here, because its own netem support lacks distribution
tables, burst loss and rate.
"""

import contextlib
import errno
import select
import socket
import statistics
import struct
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

from ..serving import StageError
from .claims import claim, kernel_access
from .nfqueue import attribute, attributes
from .settings import TABLE_ENTRIES, TABLE_SCALE, NetemSettings

# "vb": the handle by which our qdisc is told from anyone else's.
_HANDLE, _ROOT = 0x7662_0000, 0xFFFF_FFFF
_NEW_QDISC, _DELETE_QDISC, _GET_QDISC = 36, 37, 38
_REQUEST_AND_ACK, _DUMP, _CREATE, _EXCLUSIVE = 0x5, 0x301, 0x400, 0x200
_DISTRIBUTION, _REORDER, _LOSS, _RATE, _LATENCY, _JITTER, _GILBERT_ELLIOTT = 2, 3, 5, 6, 10, 11, 2
_BASICS = struct.Struct("=IIIIII")  # latency, limit, loss, gap, duplicate, jitter
_CERTAIN = 2**32 - 1
# The kernel's default of 1,000 packets would drop some at long delays.
_LIMIT_PACKETS = 1_000_000


@cache
def _message_class() -> Any:
    from pyroute2.netlink import nlmsg

    fields = (
        ("family", "B"),
        ("pad", "B"),
        ("pad2", "H"),
        ("index", "i"),
        ("handle", "I"),
        ("parent", "I"),
        ("info", "I"),
    )
    names = (("TCA_UNSPEC", "none"), ("TCA_KIND", "asciiz"), ("TCA_OPTIONS", "cdata"))
    return type("RawQdisc", (nlmsg,), {"fields": fields, "nla_map": names})


@cache
def _normal_table() -> tuple[int, ...]:
    normal = statistics.NormalDist(0, TABLE_SCALE)
    return tuple(round(normal.inv_cdf((index + 0.5) / TABLE_ENTRIES)) for index in range(TABLE_ENTRIES))


def _pack(settings: NetemSettings) -> bytes:
    """Every attribute is always sent, because a change keeps those that it leaves out."""

    def chance(fraction: float) -> int:
        return round(min(fraction, 1) * _CERTAIN)

    loss, table = settings.loss_percent / 100, settings.table or _normal_table()
    random_loss = 0 if settings.burst_frames else chance(loss)
    options = _BASICS.pack(
        0, _LIMIT_PACKETS, random_loss, bool(settings.reorder_percent), chance(settings.duplicate_percent / 100), 0
    )
    options += attribute(_LATENCY, struct.pack("=q", round(settings.delay_ms * 1e6)))
    options += attribute(_JITTER, struct.pack("=q", round(settings.jitter_ms * 1e6)))
    options += attribute(_DISTRIBUTION, struct.pack(f"={len(table)}h", *table))
    options += attribute(_REORDER, struct.pack("=II", chance(settings.reorder_percent / 100), 0))
    options += attribute(_RATE, struct.pack("=IiIi", round(settings.rate_kbps * 125), 0, 0, 0))
    if settings.burst_frames:
        leave = 1 / settings.burst_frames
        options += attribute(
            _LOSS,
            attribute(_GILBERT_ELLIOTT, struct.pack("=IIII", chance(leave * loss / (1 - loss)), chance(leave), 0, 0)),
        )
    return options


def _unpack(options: bytes) -> dict[str, float | None]:
    """The kernel tells all but the distribution table."""
    _, _, loss, gap, duplicate, _ = _BASICS.unpack_from(options)
    found, loss, burst = attributes(options[_BASICS.size :]), loss / _CERTAIN, None
    if model := attributes(found.get(_LOSS, b"")).get(_GILBERT_ELLIOTT):
        enter, leave = struct.unpack_from("=II", model)
        loss, burst = enter / (enter + leave), _CERTAIN / leave
    values = {
        "delay_ms": struct.unpack("=q", found[_LATENCY])[0] / 1e6,
        "jitter_ms": struct.unpack("=q", found[_JITTER])[0] / 1e6,
        "loss_percent": 100 * loss,
        "burst_frames": burst,
        "duplicate_percent": 100 * duplicate / _CERTAIN,
        "reorder_percent": 100 * struct.unpack_from("=I", found[_REORDER])[0] / _CERTAIN if gap else 0.0,
        "rate_kbps": struct.unpack_from("=I", found[_RATE])[0] / 125,
    }
    return {name: value and round(value, 4) for name, value in values.items()}


class _Qdiscs:
    def __init__(self) -> None:
        from pyroute2.netlink.nlsocket import NetlinkSocket

        self._route = NetlinkSocket(family=socket.NETLINK_ROUTE)
        self._route.marshal.msg_map = {_NEW_QDISC: _message_class()}

    def close(self) -> None:
        self._route.close()

    def roots(self) -> dict[int, Any]:
        """Each interface's root qdisc, by the interface's index."""
        found = self._route.nlm_request(_message_class()(), _GET_QDISC, _DUMP)
        return {qdisc["index"]: qdisc for qdisc in found if qdisc["parent"] == _ROOT}

    def send(self, kind: int, flags: int, index: int, options: bytes | None = None) -> None:
        message = _message_class()()
        message["index"], message["handle"], message["parent"] = index, _HANDLE, _ROOT
        message["attrs"] = [("TCA_KIND", "netem")] + ([("TCA_OPTIONS", options)] if options else [])
        list(self._route.nlm_request(message, kind, _REQUEST_AND_ACK | flags))


def _is_ours(qdisc: Any) -> bool:
    return bool(qdisc) and qdisc["handle"] == _HANDLE and qdisc.get_attr("TCA_KIND") == "netem"


class Netem:
    """netem on what leaves one interface."""

    def __init__(self, qdiscs: _Qdiscs, index: int) -> None:
        self._qdiscs, self._index = qdiscs, index

    def change(self, settings: NetemSettings) -> dict[str, float | None]:
        """Packets that are held stay held. Returns what the kernel says that it now does, once that is checked."""
        self._qdiscs.send(_NEW_QDISC, 0, self._index, _pack(settings))
        active = _unpack(self._qdiscs.roots()[self._index].get_attr("TCA_OPTIONS"))
        for name, value in active.items():
            wanted = getattr(settings, name) or 0
            if abs((value or 0) - wanted) > 0.01 + 1e-4 * wanted:
                raise StageError(f"The kernel set {name} to {value}, not to {wanted:g}.")
        return active

    def play(
        self,
        steps: Sequence[tuple[float, NetemSettings]],
        start_s: float,
        end_s: float,
        stop_fd: int,
        on_step: Callable[[float, dict[str, float | None]], None],
    ) -> None:
        """Takes each step at its time after `start_s`, until `end_s` or until `stop_fd` is readable."""

        def wait_until(time_s: float) -> bool:
            while (left_s := time_s - time.monotonic()) > 0:
                if select.select([stop_fd], [], [], min(left_s, 60))[0]:
                    return False
            return True

        for at_s, settings in steps:
            if start_s + at_s >= end_s:
                break
            if not wait_until(start_s + at_s):
                return
            on_step(at_s, self.change(settings))
        wait_until(end_s)


@contextlib.contextmanager
def open_netem(interface: str) -> Iterator[Netem]:
    """Puts netem, doing nothing yet, in place of an interface's default qdisc, which returns when the block ends."""
    with kernel_access("netem"), contextlib.ExitStack() as stack:
        from pyroute2 import NetlinkError

        index = {name: number for number, name in socket.if_nameindex()}.get(interface)
        if index is None:
            raise StageError(f'There is no interface "{interface}".')
        if (held := claim(f"voipbench_netem_{index}")) is None:
            raise StageError(f"Another voipbench is using {interface}.")
        stack.enter_context(held)
        qdiscs = stack.enter_context(contextlib.closing(_Qdiscs()))
        present = qdiscs.roots().get(index)
        if _is_ours(present):
            qdiscs.send(_DELETE_QDISC, 0, index)
        elif present and present["handle"]:
            raise StageError(f"{interface} has a {present.get_attr('TCA_KIND')} qdisc of its own, which is left alone.")
        try:
            qdiscs.send(_NEW_QDISC, _CREATE | _EXCLUSIVE, index, _pack(NetemSettings()))
        except NetlinkError as error:
            if error.code == errno.ENOENT:
                raise StageError(
                    "This kernel has no netem (sch_netem). `voipbench gateway` needs none, and plays profiles exactly."
                ) from error
            raise
        try:
            yield Netem(qdiscs, index)
        finally:
            if _is_ours(qdiscs.roots().get(index)):
                qdiscs.send(_DELETE_QDISC, 0, index)


def remove_qdiscs() -> list[str]:
    """Removes each of our qdiscs that has no living process, and returns the interfaces' names."""
    removed = []
    with contextlib.closing(_Qdiscs()) as qdiscs:
        for index, qdisc in qdiscs.roots().items():
            if _is_ours(qdisc) and (held := claim(f"voipbench_netem_{index}")):
                with held:
                    qdiscs.send(_DELETE_QDISC, 0, index)
                removed.append(socket.if_indextoname(index))
    return removed
