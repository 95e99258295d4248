"""What a session description says about its RTP streams (RFC 8866)."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Format:
    """What a payload type stands for. The name is in upper case."""

    name: str
    clock_rate: int
    channels: int = 1
    parameters: str = ""
    spelling: str = field(default="", compare=False, repr=False)
    """How to write the name in a description, if not in upper case."""

    def parameter(self, name: str) -> str | None:
        found = re.search(rf"(?:^|[;\s]){re.escape(name)}\s*=\s*((?:,\s*|[^;\s])*)", self.parameters, re.I)
        return found[1] if found else None


# RFC 3551, tables 4 and 5.
STATIC_FORMATS = {
    **{number: Format(name, 8000) for number, name in [(0, "PCMU"), (3, "GSM"), (4, "G723"), (8, "PCMA"), (9, "G722")]},
    **{number: Format(name, 8000) for number, name in [(13, "CN"), (15, "G728"), (18, "G729")]},
    **{number: Format(name, 90000) for number, name in [(14, "MPA"), (26, "JPEG"), (31, "H261"), (32, "MPV")]},
    **{33: Format("MP2T", 90000), 34: Format("H263", 90000), 10: Format("L16", 44100, 2), 11: Format("L16", 44100)},
}
VIDEO_CLOCK_RATE = 90000
CLOCK_RATES = (8000, 16000, 32000, 44100, 48000, VIDEO_CLOCK_RATE)


@dataclass(frozen=True)
class Media:
    """One `m=` section: where its author wants to receive, and in which formats."""

    address: str
    port: int
    is_encrypted: bool
    formats: Mapping[int, Format]
    """Those that have an `rtpmap` line."""
    kind: str = "audio"
    index: int = 0
    """Its place among all the sections."""
    payload_types: tuple[int, ...] = ()
    direction: str = "sendrecv"
    packet_ms: int | None = None
    max_packet_ms: int | None = None
    rtcp_port: int | None = None
    has_rtcp_mux: bool = False
    protocol: str = "RTP/AVP"
    rtcp_host: str = ""
    """Where RTCP goes, if `a=rtcp` names a host (RFC 3605)."""
    lines: tuple[str, ...] = field(default=(), repr=False)
    """All of its own, which may hold keys."""
    session_lines: tuple[str, ...] = field(default=(), repr=False)

    def values(self, prefix: str) -> list[str]:
        """What follows `prefix` in each of its lines that begins so. If it has none, in those of the session."""
        for lines in (self.lines, self.session_lines):
            if found := [line.removeprefix(prefix).strip() for line in lines if line.startswith(prefix)]:
                return found
        return []


def parse_media(text: str) -> list[Media]:
    """The RTP sections of a description. Text around it, and lines that make no sense, are passed over."""
    session, *sections = re.split(r"(?m)^m=", text)
    found = [_parse_section(section, index, session) for index, section in enumerate(sections)]
    return [media for media in found if media]


def refused_sections(text: str) -> list[str]:
    """For each `m=` section of any kind, the line that declines it, with port 0 (RFC 3264 6)."""
    heads = re.findall(r"(?m)^m=(\S+) \S+ ([\w/]+ [\w.*-]+)|^m=", text)
    return [f"m={kind or 'application'} 0 {rest or 'UDP 0'}" for kind, rest in heads]


def _parse_section(section: str, index: int, session: str) -> Media | None:
    head = re.match(r"(\w+) ([0-9]{1,5})(?:/[0-9]+)? (\S*RTP\S*)([0-9 ]*)", section)
    if not head:
        return None

    def first(pattern: str) -> str:
        found = re.search(f"(?m)^{pattern}", section) or re.search(pattern, session)
        return found[1] if found else ""

    def number(attribute: str) -> int | None:
        value = int(first(f"a={attribute}: *([0-9]{{1,5}})") or 0)
        return value if 0 < value < 65536 else None

    parameters = dict(re.findall(r"(?m)^a=fmtp:([0-9]{1,3}) +([^\r\n]*)", section))
    maps = re.findall(r"(?m)^a=rtpmap:([0-9]{1,3}) +([\w.+-]{1,40})/([1-9][0-9]{2,6})(?:/([1-9]))?", section)
    formats = {
        int(number): Format(name.upper(), int(rate), int(channels or 1), parameters.get(number, ""))
        for number, name, rate, channels in maps
    }
    return Media(
        address=first(r"c=IN IP[46] ([^\s/]+)"),
        port=int(head[2]),
        is_encrypted="SAVP" in head[3],
        formats=formats,
        kind=head[1],
        index=index,
        payload_types=tuple(int(word) for word in head[4].split() if len(word) < 4 and int(word) < 128),
        direction=first("a=(sendrecv|sendonly|recvonly|inactive)") or "sendrecv",
        packet_ms=number("ptime"),
        max_packet_ms=number("maxptime"),
        rtcp_port=number("rtcp"),
        has_rtcp_mux=bool(first(r"a=(rtcp-mux)\b")),
        protocol=head[3],
        rtcp_host=first(r"a=rtcp: *[0-9]{1,5} +IN IP[46] ([^\s/]+)"),
        lines=tuple(section.splitlines()),
        session_lines=tuple(session.splitlines()),
    )


def nearest_clock_rate(ticks_per_s: float, within: float) -> int | None:
    """The usual clock rate that a measured one is, if it is within that fraction of one."""
    nearest = min(CLOCK_RATES, key=lambda rate: abs(ticks_per_s / rate - 1))
    return nearest if abs(ticks_per_s / nearest - 1) <= within else None
