"""The gateway's packet filter rules, in nftables tables of its own."""

import re
import socket
import struct
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network
from typing import Any

from .claims import claim

Network = IPv4Network | IPv6Network
Ports = tuple[int, int]

_FAMILIES = {4: socket.AF_INET, 6: 10}
_ADDRESS_OFFSETS = {4: (12, 16), 6: (8, 24)}
_NETWORK_HEADER, _TRANSPORT_HEADER = 1, 2
_EQUAL, _AT_MOST, _AT_LEAST = 0, 3, 5
_META_L4PROTO, _REGISTER, _BYPASS = 16, 1, 1


@dataclass(frozen=True)
class Flows:
    """Which forwarded UDP to take. What is None does not matter."""

    source: Network | None = None
    destination: Network | None = None
    source_ports: Ports | None = None
    destination_ports: Ports | None = None

    def reversed(self) -> "Flows":
        return Flows(self.destination, self.source, self.destination_ports, self.source_ports)

    @property
    def versions(self) -> set[int]:
        return set(_FAMILIES).intersection(*({net.version} for net in (self.source, self.destination) if net))


def table_name(queue: int) -> str:
    return f"voipbench_gateway_{queue}"


def add_rules(table: str, queues: dict[int, Flows]) -> None:
    """Sends each set of flows to its queue, the first that fits. With no listener, packets pass."""
    from pyroute2.nftables.main import NFTables

    for version, family in _FAMILIES.items():
        rules = [_rule(flows, version, queue) for queue, flows in queues.items() if version in flows.versions]
        if rules:
            with NFTables(nfgen_family=family) as nft:
                nft.table("add", name=table)
                nft.chain("add", table=table, name="forward", hook="forward", type="filter", policy=1, priority=100)
                for rule in rules:
                    nft.rule("add", table=table, chain="forward", expressions=(rule,))


def remove_tables(own: str | None = None) -> list[str]:
    """Removes the table `own`, or else every gateway's table that has no living process. Returns their names."""
    from pyroute2.nftables.main import NFTables

    removed = set()
    for family in _FAMILIES.values():
        with NFTables(nfgen_family=family) as nft:
            for name in [table.get_attr("NFTA_TABLE_NAME") for table in nft.get_tables()]:
                held = claim(name) if own is None and re.fullmatch("voipbench_gateway_[0-9]+", name) else None
                if held or name == own:
                    nft.table("del", name=name)
                    removed.add(name)
                if held:
                    held.close()
    return sorted(removed)


def _rule(flows: Flows, version: int, queue: int) -> list[Any]:
    from pyroute2.nftables.expressions import genex

    def data(value: bytes) -> dict[str, Any]:
        return {"attrs": [("NFTA_DATA_VALUE", value)]}

    def load(base: int, offset: int, size: int) -> Any:
        return genex("payload", {"dreg": _REGISTER, "base": base, "offset": offset, "len": size})

    def compare(operator: int, value: bytes) -> Any:
        return genex("cmp", {"sreg": _REGISTER, "op": operator, "data": data(value)})

    rule = [genex("meta", {"dreg": _REGISTER, "key": _META_L4PROTO}), compare(_EQUAL, bytes([socket.IPPROTO_UDP]))]
    for offset, net in zip(_ADDRESS_OFFSETS[version], (flows.source, flows.destination), strict=True):
        if net:
            first, last = net.network_address.packed, net.broadcast_address.packed
            rule += [load(_NETWORK_HEADER, offset, len(first)), compare(_AT_LEAST, first), compare(_AT_MOST, last)]
    for offset, ports in ((0, flows.source_ports), (2, flows.destination_ports)):
        if ports:
            rule += [
                load(_TRANSPORT_HEADER, offset, 2),
                compare(_AT_LEAST, ports[0].to_bytes(2)),
                compare(_AT_MOST, ports[1].to_bytes(2)),
            ]
    # The iptables target, because more kernels have it than nftables' own `queue`.
    return [*rule, genex("target", {"name": "NFQUEUE", "rev": 3, "info": struct.pack("HHHxx", queue, 1, _BYPASS)})]
