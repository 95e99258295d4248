"""SIP addresses (RFC 3261 19.1), as bench files, devices and messages give them."""

import re
from typing import Literal, NamedTuple

DEFAULT_PORT = 5060
QUOTED = r'"(?:[^"\\]|\\.)*+"'

_URI = re.compile(
    r"sips?:(?:(?P<user>[\w.!~*'()&=+$,;?/%#-]+)@)?(?P<host>[A-Za-z0-9.-]+|\[[0-9A-Fa-f:.]+\])"
    r"(?::(?P<port>[0-9]{1,5}))?(?P<parameters>(?:;[\w.!~*'()\[\]/:&=+$%-]*)*)",
    re.ASCII | re.IGNORECASE,
)


class Uri(NamedTuple):
    """Whom a SIP address names, and how to reach them."""

    user: str
    host: str
    port: int
    transport: Literal["udp", "tcp"]


def parse_uri(text: str) -> Uri | None:
    """The parts of a SIP address, or None if the text is not one."""
    found = _URI.fullmatch(text)
    port = int(found["port"] or DEFAULT_PORT) if found else 0
    if not found or not 0 < port < 65536:
        return None
    is_tcp = (parameter(found["parameters"], "transport") or "").lower() == "tcp"
    return Uri(found["user"] or "", found["host"], port, "tcp" if is_tcp else "udp")


def parameter(value: str, name: str) -> str | None:
    """A header value's own parameter, not that of a URI in it. One with no value gives ""."""
    found = re.search(rf";\s*{name}\s*(?:=\s*([^;\s]*)|;|$)", re.sub(f"{QUOTED}|<[^<>]*>", "", value), re.IGNORECASE)
    return (found[1] or "") if found else None
