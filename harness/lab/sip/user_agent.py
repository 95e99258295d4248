"""Hands each message to its transaction, its call or the registrar."""

from collections.abc import Iterable

from . import digest
from .dialog import Dialog, DialogState, MediaSession
from .identity import ALLOWED, LocalParty
from .message import Flow, Message, SipError, parse_message
from .registration import Registrar, user_of
from .transactions import response_to


class UserAgent:
    """With a `device_password`, whoever registers with us or calls us must know it."""

    def __init__(self, identity: LocalParty, device_password: str | None = None) -> None:
        self.identity, self.registrar, self.malformed = identity, Registrar(), 0
        self._transactions, self._password, self._nonce = identity.transactions, device_password, identity.token()
        self._dialogs: list[Dialog] = []
        self._awaited_callers: dict[Dialog, str] = {}

    def call(self, uri: str, flow: Flow, media: MediaSession) -> Dialog:
        dialog = self._new_dialog(media)
        dialog.call(uri, flow)
        return dialog

    def await_call(self, user: str, media: MediaSession) -> Dialog:
        """The dialog that will answer the next call from `user`, or from anyone if that is empty."""
        dialog = self._new_dialog(media)
        self._awaited_callers[dialog] = user
        return dialog

    def receive(self, data: bytes, source: Flow, now_s: float) -> None:
        self._transactions.advance(now_s)
        try:
            message = parse_message(data)
        except SipError:
            self.malformed += bool(data.strip(b"\r\n\0 "))  # the rest are keep-alives
            return
        if message.status:
            self._transactions.receive_response(message)
        elif self._transactions.is_new(message, source):
            self._on_request(message, source)

    def pop_due(self, now_s: float) -> list[tuple[Flow, bytes]]:
        self._transactions.advance(now_s)
        due, self._transactions.outbox = self._transactions.outbox, []
        return due

    def next_deadline_s(self) -> float:
        return self._transactions.next_deadline_s()

    def _new_dialog(self, media: MediaSession) -> Dialog:
        self._dialogs = [dialog for dialog in self._dialogs if dialog.state != DialogState.ENDED]
        self._dialogs.append(Dialog(self.identity, media))
        return self._dialogs[-1]

    def _on_request(self, request: Message, source: Flow) -> None:
        def respond(status: int, headers: Iterable[tuple[str, str]] = ()) -> None:
            self._transactions.respond(request, source, response_to(request, status, self.identity.token(), headers))

        method, tags = request.method, (request.tag("to"), request.tag("from"))
        calls = [dialog for dialog in self._dialogs if dialog.call_id == request.get("call-id")]
        # The callee's first request can overtake its answer, which is what brings its tag.
        dialog = next((call for call in calls if tags == (call.local_tag, call.remote_tag or tags[1])), None)
        if method == "ACK":
            if dialog:
                dialog.receive(request, source)
        elif method not in ALLOWED.split(", "):
            respond(405, [("allow", ALLOWED)])
        elif method == "CANCEL":
            respond(200 if calls else 481)  # every INVITE has been answered at once, so there is nothing to stop
        elif required := request.items("require"):
            respond(420, [("unsupported", ", ".join(required))])
        elif dialog:
            dialog.receive(request, source)
        elif method == "OPTIONS":
            respond(200, [("allow", ALLOWED), ("accept", "application/sdp")])
        elif method not in ("REGISTER", "INVITE") or (method == "INVITE" and tags[0]):
            respond(481)
        elif self._password and not digest.is_authorised(request, self._password, self._nonce):
            is_wrong = digest.fields_of(request.get("authorization")).get("nonce") == self._nonce
            respond(403) if is_wrong else respond(401, [digest.challenge(self._nonce)])
        elif method == "REGISTER":
            respond(200, self.registrar.register(request, source, self._transactions.now_s))
        elif callee := self._awaiting(user_of(request.get("from"))):
            callee.take_invite(request, source)
        else:
            respond(486)

    def _awaiting(self, caller: str) -> Dialog | None:
        self._awaited_callers = {
            call: user for call, user in self._awaited_callers.items() if call.state == DialogState.NEW
        }
        return next((call for call, user in self._awaited_callers.items() if user in ("", caller)), None)
