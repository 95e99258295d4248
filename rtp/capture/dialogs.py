"""What a capture's SIP says about each call: who took part, when, and where each wanted its media."""

import contextlib
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum

from ..sdp import parse_media
from ..sip.message import Message, SipError, parse_message, printable, uri_in
from ..sip.uri import address_in
from .reader import Endpoint, SeenSip

_OF_A_CALL = re.compile(rb"(?im)^cseq[ \t]*:\s*[0-9]+\s+(?:INVITE|ACK|PRACK|UPDATE|BYE)\b")
_NO_ADDRESS = "0.0.0.0"  # RFC 2543's way to put a call on hold, and ICE's to say that addresses will follow
_LONGEST_CALL_ID = 120


class Role(Enum):
    CALLER = "caller"
    CALLEE = "callee"

    @property
    def other(self) -> "Role":
        return Role.CALLEE if self is Role.CALLER else Role.CALLER


@dataclass
class SeenDialog:
    """The messages of one Call-ID. Of their text it keeps only the Call-ID and two names."""

    call_id: str
    names: dict[Role, str]
    caller_tag: str
    began_ns: int
    is_under_way: bool
    """Whether it began before the capture. The caller is then only the first to have sent a request."""
    answered_ns: int | None = None
    ended_ns: int | None = None
    announced: dict[Endpoint, Role] = field(default_factory=dict)
    """Where each party wanted its media."""
    is_ringing: bool = False
    """Whether the callee said that it rang or had early media, and never answered."""
    directions: dict[Role, set[str]] = field(default_factory=dict)
    """All that each party's SDP ever said of its audio, such as "sendrecv"."""

    @property
    def has_hold(self) -> bool:
        """Whether an SDP ever asked for audio in only one direction, or in none."""
        return any(said != {"sendrecv"} for said in self.directions.values())

    def is_only_to_listen(self, role: Role) -> bool:
        """Whether the SDP never let that party send audio."""
        own, others = (self.directions.get(each, {"sendrecv"}) for each in (role, role.other))
        return own <= {"recvonly", "inactive"} or others <= {"sendonly", "inactive"}


def find_dialogs(messages: Iterable[SeenSip]) -> list[SeenDialog]:
    """The calls that announced any media, in the order of their first messages."""
    dialogs: dict[str, SeenDialog] = {}
    for seen in sorted(messages, key=lambda seen: seen.time_ns):
        if _OF_A_CALL.search(seen.data):
            with contextlib.suppress(SipError):
                message = parse_message(seen.data)
                call_id = message.get("call-id")
                if call_id not in dialogs:
                    names = {Role.CALLER: _name_in(message.get("from")), Role.CALLEE: _name_in(message.get("to"))}
                    shown = printable(call_id, _LONGEST_CALL_ID)
                    is_under_way = not message.status and bool(message.tag("to"))
                    dialogs[call_id] = SeenDialog(shown, names, message.tag("from"), seen.time_ns, is_under_way)
                _note(dialogs[call_id], message, seen)
    return [dialog for dialog in dialogs.values() if dialog.announced]


def _note(dialog: SeenDialog, message: Message, seen: SeenSip) -> None:
    asker = Role.CALLER if message.tag("from") == dialog.caller_tag else Role.CALLEE
    author = asker.other if message.status else asker
    if message.method == "INVITE" and 200 <= message.status < 300:
        dialog.answered_ns = dialog.answered_ns or seen.time_ns
        dialog.is_ringing = False
    elif message.method == "INVITE" and 180 <= message.status < 200:
        dialog.is_ringing = dialog.answered_ns is None
    elif message.method == "BYE":
        dialog.ended_ns = dialog.ended_ns or seen.time_ns
    for media in parse_media(message.sdp) if message.body else ():
        if media.kind == "audio" and media.port:
            is_held = media.address == _NO_ADDRESS and not media.values("a=ice-ufrag:")
            dialog.directions.setdefault(author, set()).add("sendonly" if is_held else media.direction)
        if media.port:
            dialog.announced.setdefault((_as_the_reader_writes(media.address), media.port), author)
            # Behind a NAT the SDP has a private address, and the message comes from the public one.
            dialog.announced.setdefault((seen.source[0], media.port), author)


def _as_the_reader_writes(address: str) -> str:
    """IPv6 has many spellings of one address."""
    return str(address_in(address) or address) if ":" in address else address


def _name_in(header: str) -> str:
    """The user or the number in a From or To header, or else its host. A password and all parameters are left out."""
    user, at, host = re.sub("(?i)^(?:sips?|tel|urn):", "", uri_in(header)).rpartition("@")
    return printable(re.split("[:;?]", user)[0] if at else re.split("[;?]", host)[0])
