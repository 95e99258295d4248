"""Keeps apart the hosts of a file that holds the output of several pings."""

import re
from collections.abc import Callable

from ...text import Rows
from ..probes import chosen_host
from .fields import address_in

# "PING name (address)" on Unix, and "name [address]" on Windows.
_NAME = re.compile(r"(?:PING |(?<![\w.-])(?=[\w.-]{1,255} \[))([\w.-]{1,255}) ?[(\[]", re.ASCII)


def rows_of_host(
    rows: Rows, is_header: Callable[[str], bool], is_reply: Callable[[str], bool], wanted: str | None, source: str
) -> Rows:
    """A reply belongs to the host that sent it, and any other line to the host of the header or reply before it."""
    names: dict[str, str] = {}  # a name may stand for another address in each run
    targets: dict[str, None] = {}
    answering: dict[str, None] = {}
    hosts: list[str | None] = []
    host = None
    for _, text in rows:
        if is_header(text) and (address := address_in(text)):
            name = _NAME.search(text)
            host = names[address] = name[1] if name else names.get(address, address)
            targets[host] = None
        elif is_reply(text) and (address := address_in(text)):
            host = names.get(address, address)
            answering[host] = None
        hosts.append(host)
    if not wanted and len(targets) <= 1 and len(answering) <= 1:  # a host may answer from another address
        return rows
    chosen = chosen_host(targets | answering, wanted and names.get(wanted, wanted), source)
    first = next(filter(None, hosts), None)
    return [row for row, host in zip(rows, hosts, strict=True) if (host or first) == chosen]
