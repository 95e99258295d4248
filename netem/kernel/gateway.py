"""A transparent gateway: impairs the RTP that this Linux host forwards."""

import contextlib
import math
import socket
from collections.abc import Iterator

from ...profiles import Profile
from ..impairer import Impairer
from ..serving import StageError, monotonic_from_unix
from .claims import claim, kernel_access
from .nfqueue import Queued, QueueSocket
from .rules import Flows, add_rules, remove_tables, table_name

_QUEUES = range(27100, 27300, 2)
_HEADERS_BYTES, _WHOLE_BYTES = 96, 65531
_READS_AT_ONCE = 16
_SO_TIMESTAMP = 29


class Gateway:
    """An adapter for `serve`. The kernel holds each packet until it gets our verdict."""

    def __init__(self, queues: QueueSocket, first_queue: int, impairers: list[Impairer[Queued]]) -> None:
        self.impairers = impairers
        self._queues, self._first_queue = queues, first_queue
        self._failed_copies = 0

    @property
    def failed_sends(self) -> int:
        return self._failed_copies + self._queues.overflows

    def descriptors(self) -> list[int]:
        return [self._queues.fileno()]

    def take_in(self) -> None:
        for _ in range(_READS_AT_ONCE):
            if (packet := self._queues.receive()) is None:
                return
            flow, payload = _udp_of(packet.data)
            impairer = self.impairers[packet.queue - self._first_queue]
            outcome = impairer.offer(packet, flow, payload, monotonic_from_unix(packet.unix_s))
            if not outcome:
                self._queues.decide(packet, accept=outcome is None)

    def release(self, packet: Queued, is_duplicate: bool) -> None:
        if not is_duplicate:
            self._queues.decide(packet, accept=True)
            return
        # A verdict cannot make a second packet, so the copy is sent from this host.
        family, address = (
            (socket.AF_INET6, packet.data[24:40]) if packet.data[0] >> 4 == 6 else (socket.AF_INET, packet.data[16:20])
        )
        try:
            with socket.socket(family, socket.SOCK_RAW, socket.IPPROTO_RAW) as raw:
                raw.sendto(packet.data, (socket.inet_ntop(family, address), 0))
        except OSError:
            self._failed_copies += 1

    def let_go(self) -> None:
        """Passes on all that is held, which closing the socket would drop."""
        for impairer in self.impairers:
            for _, packet, is_duplicate in impairer.queue.pop_due(math.inf):
                if not is_duplicate:
                    self._queues.decide(packet, accept=True)
        while unread := self._queues.receive():
            self._queues.decide(unread, accept=True)


def _udp_of(packet: bytes) -> tuple[bytes, bytes]:
    """The addresses and ports, and the payload. Both are empty for a later fragment or behind IPv6 options."""
    if len(packet) >= 48 and packet[0] >> 4 == 6 and packet[6] == socket.IPPROTO_UDP:
        return packet[8:44], packet[48:]
    if len(packet) >= 28 and packet[0] >> 4 == 4 and not int.from_bytes(packet[6:8]) & 0x1FFF:
        at = 4 * (packet[0] & 15)
        return packet[12:20] + packet[at : at + 4], packet[at + 8 :]
    return b"", b""


@contextlib.contextmanager
def open_gateway(
    flows: Flows, profile: Profile, return_profile: Profile | None = None, clock_rate: int | None = None
) -> Iterator[Gateway]:
    """Diverts the flows, and with a `return_profile` their way back, until the block ends."""
    if not flows.versions:
        raise StageError("The source and the destination must both be IPv4, or both IPv6.")
    if return_profile and flows == flows.reversed():
        raise StageError("A profile for the way back needs a filter that tells the two directions apart.")
    profiles = [profile, return_profile] if return_profile else [profile]
    # The queue sends the first copy of a packet by verdict, so a lost one cannot have a duplicate.
    if any(((each.delays_ms < 0) & (each.duplicate_delays_ms >= 0)).any() for each in profiles):
        raise StageError("The gateway cannot play a duplicate of a lost frame.")
    copy_bytes = _WHOLE_BYTES if any(each.statistics().duplicates for each in profiles) else _HEADERS_BYTES
    with kernel_access("The gateway"), contextlib.ExitStack() as stack:
        first, held = next(((queue, held) for queue in _QUEUES if (held := claim(table_name(queue)))), (0, None))
        if held is None:
            raise StageError(f"{len(_QUEUES)} gateways are running already.")
        stack.enter_context(held)
        # The kernel stamps arriving packets only while some socket asks for that.
        stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM)).setsockopt(
            socket.SOL_SOCKET, _SO_TIMESTAMP, 1
        )
        queues = stack.enter_context(contextlib.closing(QueueSocket()))
        wanted = dict(zip(range(first, first + len(profiles)), (flows, flows.reversed()), strict=False))
        remove_tables(table_name(first))  # a killed gateway's rules would feed our queues
        for queue in wanted:
            queues.bind(queue, copy_bytes)
        gateway = Gateway(queues, first, [Impairer(each, clock_rate) for each in profiles])
        stack.callback(remove_tables, table_name(first))
        stack.callback(gateway.let_go)  # first, because removing a hook drops what it has queued
        add_rules(table_name(first), wanted)
        yield gateway
