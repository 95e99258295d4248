"""The ways in which messages follow each other in a TCP connection, and how to find one's place among them."""

import re
from collections.abc import Callable, Collection, Iterator
from enum import Enum, auto
from typing import NamedTuple

from ...sip.message import LARGEST_BYTES

LONGEST_START_LINE = 1100

_VERSION = rb"(?:SIP/2|RTSP/[12])\.0"
_START_LINE = re.compile(rb"%b +[1-6][0-9][0-9]\b|[A-Z][A-Z_-]{2,19} +[!-~]{1,1024} +%b *\r?\n" % (_VERSION, _VERSION))
_ANY_VERSION = re.compile(_VERSION)
_USUAL_METHOD = re.compile(rb"(?:INVITE|PRACK|ACK|BYE|CANCEL|UPDATE) ")
# An empty line, or the next start line, which shows that the first was only quoted in a body.
_END_OF_HEAD = re.compile(rb"\n(?:\r?\n|(%b))" % _START_LINE.pattern)
_CONTENT_LENGTH = re.compile(rb"(?i)\n(?:content-length|l)[ \t]*:\s*([0-9]{1,9})")
_STUN = rb"[\0-\3]...\x21\x12\xa4\x42"
# STUN, ZRTP and the start of a DTLS handshake, none of which is met by chance.
_UNMISTAKABLE = re.compile(rb"(?s)%b|\x10...ZRTP|\x16\xfe[\xfd\xff]\0\0\0" % _STUN)
# The start of one of those, or of what could be RTP after a length of under 4,096.
_LIKELY_PACKET = re.compile(rb"(?s)[\x80-\xbf](?<=[\0-\x0f]..)|\x21\x12\xa4\x42|ZRTP|\x16\xfe[\xfd\xff]")
_IS_STUN = re.compile(rb"(?s)" + _STUN)
_LONGEST_CHAIN = 8
_LONGEST_LINK_BYTES = 1 << 12  # a longer message is more likely a misread length than worth the wait
_FARTHEST_NUMBER = 1000
_LONGEST_PREFIX_BYTES = 8  # a channel's header, and STUN's up to its cookie


class Doubt(Enum):
    """Why no message can be given."""

    NOT_HERE = auto()
    NEEDS_MORE = auto()


class _Proof(Enum):
    """What shows that a message starts at a place: its own stream or kind, or only the messages that follow."""

    ITSELF = auto()
    OTHERS = auto()


class MessageSpan(NamedTuple):
    """Where a message's content lies, and where the next message starts. A keep-alive has no content."""

    start: int
    stop: int
    next: int
    is_text: bool = False


Framing = Callable[[bytes, int], MessageSpan | Doubt]
"""Measures the message that starts at a place in the bytes. The span may reach beyond them."""


def is_start_line(data: bytes) -> bool:
    return bool(_START_LINE.match(data))


def _counted(data: bytes, at: int) -> MessageSpan | Doubt:
    """RFC 4571: each packet follows its length."""
    if data[at : at + 2] == b"\0\0":
        return MessageSpan(at + 2, at + 2, at + 2)
    if at + 10 > len(data):
        return Doubt.NEEDS_MORE
    stop, first = at + 2 + (data[at] << 8 | data[at + 1]), data[at + 2]
    is_known = first >> 6 == 2 or 16 <= first < 64 or _IS_STUN.match(data, at + 2)  # RFC 7983
    return MessageSpan(at + 2, stop, stop) if is_known else Doubt.NOT_HERE


def _turn(data: bytes, at: int) -> MessageSpan | Doubt:
    """STUN messages and ChannelData, which is padded to four bytes (RFC 8656 12.5)."""
    if at + 8 > len(data):
        return Doubt.NEEDS_MORE
    size = data[at + 2] << 8 | data[at + 3]
    if data[at] >> 6 == 1:
        return MessageSpan(at, at + 4 + size, at + 4 + size + -size % 4)
    return MessageSpan(at, at + 20 + size, at + 20 + size) if _IS_STUN.match(data, at) else Doubt.NOT_HERE


def _text(data: bytes, at: int) -> MessageSpan | Doubt:
    """SIP and RTSP, with the packets that RTSP puts between its messages (RFC 2326 10.12)."""
    if at >= len(data):
        return Doubt.NEEDS_MORE
    if data[at] in b"\r\n":
        return MessageSpan(at + 1, at + 1, at + 1)
    if data[at] == ord("$"):
        return _counted(data, at + 2)
    if not _START_LINE.match(data, at):
        may_grow = len(data) - at < LONGEST_START_LINE and data[at : at + 1].isupper() and data.find(b"\n", at) < 0
        return Doubt.NEEDS_MORE if may_grow else Doubt.NOT_HERE
    head = _END_OF_HEAD.search(data, at, at + LARGEST_BYTES)
    if not head:
        return Doubt.NEEDS_MORE if len(data) - at < LARGEST_BYTES else Doubt.NOT_HERE
    if head[1]:
        return Doubt.NOT_HERE
    length = _CONTENT_LENGTH.search(data, at, head.end())
    stop = head.end() + (int(length[1]) if length else 0)
    return MessageSpan(at, stop, stop, is_text=True) if stop - at <= LARGEST_BYTES else Doubt.NOT_HERE


def rtp_header_in(data: bytes, span: MessageSpan) -> bytes | None:
    """The fixed header of the RTP packet in a message, also behind a channel's number."""
    at = span.start + 4 * (data[span.start : span.start + 1] < b"\x80")
    head = data[at : min(at + 12, span.stop)]
    is_rtp = len(head) == 12 and head[0] >> 6 == 2 and not 192 <= head[1] <= 223
    return head if is_rtp and not span.is_text else None


def find_start(
    data: bytes, at: int, known: Framing | None, ssrcs: Collection[bytes], is_all: bool
) -> tuple[int, Framing | None]:
    """Where the first message from `at` on starts, and its framing. If none is sure, where to look again later.

    `known` and `ssrcs` are what the connection had before. `is_all` says not to wait for more bytes.
    """
    text = _first_start_line(data, at) if known in (None, _text) else None
    again = len(data) if is_all else max(at, len(data) - LONGEST_START_LINE)
    ssrcs = ssrcs if known else ()
    for framing, start, packet in _likely_starts(data, at, len(data) if text is None else text, known):
        answer = _bears_out(framing, data, start, packet, ssrcs)
        if answer is _Proof.OTHERS:
            # A misread length may lead to true messages, and would swallow those before them.
            stop = packet + int.from_bytes(data[packet - 2 : packet])
            for inner, inner_start, inner_packet in _likely_starts(data, start + 1, stop, known):
                if _bears_out(inner, data, inner_start, inner_packet, ssrcs) is _Proof.ITSELF:
                    return inner_start, inner
        if isinstance(answer, _Proof):
            return start, framing
        if answer is Doubt.NEEDS_MORE and not is_all:
            # If this one fails, the next likely packet may have a start that lies before this one's.
            return min(max(at, packet - _LONGEST_PREFIX_BYTES), again), None
    return (again, None) if text is None else (text, _text)


def _likely_starts(data: bytes, at: int, stop: int, known: Framing | None) -> Iterator[tuple[Framing, int, int]]:
    """Each framing that may fit a likely packet, where its message would start, and where the packet does."""
    for likely in _LIKELY_PACKET.finditer(data, at, stop):
        packet = likely.start() - 4 * (likely[0] in (b"ZRTP", b"\x21\x12\xa4\x42"))
        for framing, start in ((_text, packet - 4), (_turn, packet - 4), (_counted, packet - 2), (_turn, packet)):
            if start >= at and known in (None, framing) and (framing is not _text or data[start] == ord("$")):
                yield framing, start, packet


def _first_start_line(data: bytes, at: int) -> int | None:
    """Looks for the version first, which is far quicker."""
    version = _ANY_VERSION.search(data, at)
    line = version and _START_LINE.search(data, max(at, version.start() - LONGEST_START_LINE))
    if not line:
        return None
    # The bytes before a method may happen to be capitals too.
    method = _USUAL_METHOD.search(data, line.start(), data.index(b" ", line.start()) + 1)
    return (method or line).start()


def _bears_out(framing: Framing, data: bytes, at: int, packet: int, ssrcs: Collection[bytes]) -> Doubt | _Proof:
    """Whether messages start here: the first is unmistakable, or the lengths lead to more of their kind."""
    span = framing(data, at)
    if isinstance(span, Doubt):
        return span
    if span.start == span.stop or span.is_text:
        return Doubt.NOT_HERE
    if _UNMISTAKABLE.match(data, packet):
        stated = 20 + int.from_bytes(data[packet + 2 : packet + 4]) if data[packet] < 4 else span.stop - packet
        is_bare = framing is _turn and at == packet  # only STUN stands in TURN with no channel
        is_whole = span.stop - packet == stated and (data[packet] < 4 or not is_bare)
        return _Proof.ITSELF if is_whole else Doubt.NOT_HERE
    sequences: dict[bytes, int] = {}  # by SSRC
    for _ in range(_LONGEST_CHAIN):
        if span.start + 16 > len(data) and span.stop > len(data):
            return Doubt.NEEDS_MORE
        if header := rtp_header_in(data, span):
            ssrc, number = header[8:], int.from_bytes(header[2:4])
            step = (number - sequences.setdefault(ssrc, number) + 2**15) % 2**16 - 2**15
            # Data that merely repeats itself, as a tone does, would repeat the number too, or give a far one.
            if ssrc in ssrcs or 0 < abs(step) <= _FARTHEST_NUMBER:
                return _Proof.ITSELF if ssrc == data[packet + 8 : packet + 12] else _Proof.OTHERS
        elif span.start < span.stop and not _is_control(data, span):
            return Doubt.NOT_HERE
        if span.stop - span.start > _LONGEST_LINK_BYTES and not span.is_text:
            return Doubt.NOT_HERE
        span = framing(data, span.next)
        if isinstance(span, Doubt):
            return span
    return _Proof.OTHERS if len(sequences) >= _LONGEST_CHAIN - 2 else Doubt.NOT_HERE  # many streams in turn


def _is_control(data: bytes, span: MessageSpan) -> bool:
    """Whether a message is one of those that go between RTP packets: RTCP, STUN, a handshake or text."""
    starts = (span.start, span.start + 4) if data[span.start] >> 6 == 1 else (span.start,)
    is_rtcp = any(b"\x80" <= data[at : at + 1] < b"\xc0" <= data[at + 1 : at + 2] < b"\xe0" for at in starts)
    return span.is_text or is_rtcp or any(_UNMISTAKABLE.match(data, at) for at in starts)
