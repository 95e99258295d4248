"""One call (RFC 3261 12 to 15), as its caller or its callee."""

from dataclasses import replace
from enum import StrEnum
from typing import Protocol

from ..offer_answer import Disagreement
from .identity import ALLOWED, Conversation, LocalParty, failure
from .message import Flow, Message, uri_in
from .transactions import companion, response_to
from .uri import parse_uri

_SDP = ("content-type", "application/sdp")
_NOT_ACCEPTABLE = (415, 488, 606)


class DialogState(StrEnum):
    """How far a call has come."""

    NEW = "new"
    """No INVITE has been sent or received."""
    CALLING = "calling"
    """Our INVITE has no final response yet."""
    ANSWERED = "answered"
    """We have answered the peer's INVITE, and wait for its ACK."""
    CONFIRMED = "confirmed"
    ENDING = "ending"
    """We have hung up, and wait for the peer to agree."""
    ENDED = "ended"


class MediaSession(Protocol):
    """The call's audio. `answer` and `accept` may raise `Disagreement`."""

    def offer(self) -> str:
        """Our offer, in SDP."""

    def answer(self, offer: str) -> str:
        """Our answer to the peer's offer."""

    def accept(self, answer: str) -> None:
        """Takes the peer's answer to our offer."""


class Dialog(Conversation):
    """One call. It begins with `call` or `take_invite`, and `state` says how far it has come."""

    def __init__(self, party: LocalParty, media: MediaSession) -> None:
        super().__init__(party)
        self.state = DialogState.NEW
        self.call_id = party.token()
        self.local_tag = party.token()
        self.remote_tag = ""
        self.refused_change: str | None = None
        """Why the peer refused the last `change`."""
        self.lacks_codec = False
        """Whether the last offer or answer had no codec in common."""
        self.setup_s: float | None = None
        """The time from the first INVITE to the first ACK. None until that has been sent or received."""
        self._media = media
        self._remote_sequence = -1
        self._local = self._remote = ""  # the From and To of our requests
        self._target = ""  # their URI
        self._routes: list[str] = []
        self._flow = Flow("udp", "", 0)
        self._is_caller = self._is_offering = self._wants_change = self._answer_is_in_ack = False
        self._early_answer = ""  # one that came in a provisional response
        self._awaited_ack: int | None = None  # the sequence number of an INVITE that we have answered
        self._ringing: Message | None = None  # our INVITE, once it has had a provisional response
        self._acks: dict[tuple[int, str], Message] = {}  # those sent, by sequence number and the peer's tag

    @property
    def is_changing(self) -> bool:
        return self._wants_change or self._is_offering

    @property
    def is_over(self) -> bool:
        return self.state in (DialogState.ENDING, DialogState.ENDED)

    def call(self, uri: str, flow: Flow) -> None:
        """Becomes the caller, and sends the INVITE."""
        self._is_caller = True
        self._begin(DialogState.CALLING, self._party.address, f"<{uri}>", uri, flow)
        self._invite()

    def take_invite(self, invite: Message, source: Flow) -> None:
        """Becomes the callee, and answers at once."""
        self.call_id = invite.get("call-id")
        self.remote_tag = invite.tag("from")
        self._routes = invite.items("record-route")
        self._begin(DialogState.ANSWERED, invite.get("to"), invite.get("from"), uri_in(invite.get("from")), source)
        self.receive(invite, source)

    def change(self) -> None:
        """Offers anew, as soon as no other INVITE is under way."""
        self._wants_change = True
        self.refused_change = None
        self._change_if_free()

    def hang_up(self, fault: str | None = None) -> None:
        """Ends the call in whatever way its state needs. The first fault that is given is kept."""
        self.fault = self.fault or fault
        if self.state == DialogState.NEW:
            self.state = DialogState.ENDED
        elif self.state == DialogState.CALLING:
            self.state = DialogState.ENDING
            self._cancel_if_ringing()
        elif not self.is_over:
            self.state = DialogState.ENDING
            self._bye()

    def receive(self, request: Message, source: Flow) -> None:
        """Takes a request of this dialog that is not a repeat."""
        self._log(f"{request.method} received")
        if request.method == "ACK":
            self._on_ack(request)
            return
        if request.sequence < self._remote_sequence:
            self._respond(request, source, 500)
        elif request.method == "BYE":
            self._respond(request, source, 200)
            self._ended_by_peer("it hung up")
        elif self.is_over:
            self._respond(request, source, 481)
        elif request.method == "INVITE" or (request.method == "UPDATE" and request.sdp):
            self._on_offer(request, source)
        else:
            self._respond(request, source, 200)
        self._remote_sequence = max(self._remote_sequence, request.sequence)

    def _begin(self, state: DialogState, local: str, remote: str, target: str, flow: Flow) -> None:
        self.state = state
        self._local, self._remote = f"{local};tag={self.local_tag}", remote
        self._target, self._flow = target, flow

    def _end_setup(self) -> None:
        if self.setup_s is None:
            self.setup_s = self._transactions.now_s - self.steps[0][0]

    def _ended_by_peer(self, fault: str) -> None:
        """That is no fault if we were hanging up too."""
        if self.state != DialogState.ENDING:
            self.fault = fault
        self.state = DialogState.ENDED

    def _on_offer(self, request: Message, source: Flow) -> None:
        # An INVITE may overtake the ACK of the one before. That does no harm, unless the ACK holds an answer.
        if self._is_offering or self._answer_is_in_ack:
            self._respond(request, source, 491)
            return
        try:
            sdp = self._media.answer(request.sdp) if request.sdp else self._media.offer()
        except Disagreement as error:
            self._respond(request, source, 488)
            if self._remote_sequence < 0 and not self._is_caller:  # it was the call's first INVITE
                self.lacks_codec = True
                self._ended_by_peer(str(error))
            return
        self._follow(request)
        if request.method == "INVITE":
            self._awaited_ack = request.sequence
            self._answer_is_in_ack = not request.sdp
        self._respond(request, source, 200, sdp)

    def _on_ack(self, ack: Message) -> None:
        self._end_setup()
        if ack.sequence != self._awaited_ack:
            return
        if self._answer_is_in_ack:
            self._accept(ack.sdp)
        self._awaited_ack = None
        self._answer_is_in_ack = False
        if self.state == DialogState.ANSWERED:
            self.state = DialogState.CONFIRMED
        self._change_if_free()

    def _own_headers(self, flow: Flow, has_sdp: bool) -> list[tuple[str, str]]:
        headers = [self._party.contact(flow), ("allow", ALLOWED)]
        return [*headers, _SDP] if has_sdp else headers

    def _respond(self, request: Message, source: Flow, status: int, sdp: str = "") -> None:
        response = response_to(request, status, self.local_tag, self._own_headers(source, has_sdp=bool(sdp)))
        self._log(f"{status} {response.reason} sent for {request.method}")

        def on_no_ack() -> None:
            if self._awaited_ack == request.sequence:
                self.hang_up("it did not acknowledge our answer")

        self._transactions.respond(request, source, replace(response, body=sdp.encode()), on_no_ack)

    def _request(self, method: str, to: str | None = None) -> Message:
        routes = [("route", route) for route in self._routes]
        headers = (*routes, ("from", self._local), ("to", to or self._remote), ("call-id", self.call_id))
        return Message(method, headers, self._target)

    def _invite(self) -> None:
        self._is_offering = True
        self._wants_change = False
        self._early_answer = ""
        invite = self._request("INVITE").with_headers(self._own_headers(self._flow, has_sdp=True))
        self._send(replace(invite, body=self._media.offer().encode()), self._flow, self._on_invite_response)

    def _on_invite_response(self, invite: Message, response: Message) -> None:
        if response.status >= 300:
            self._on_refusal(invite, response)
        elif response.status >= 200:
            self._on_success(invite, response)
        else:
            self._early_answer = response.sdp or self._early_answer
            was_ringing, self._ringing = self._ringing, invite
            if _is_first(invite) and self.state == DialogState.ENDING and not was_ringing:
                self._cancel_if_ringing()

    def _on_refusal(self, invite: Message, response: Message) -> None:
        self._is_offering = False
        if _is_first(invite):
            self.lacks_codec = response.status in _NOT_ACCEPTABLE
            self._ended_by_peer(failure(response))
        elif response.status == 491:  # both ends offered at once (RFC 3261 14.1)
            self._wants_change = True
            wait_s = (2.1, 4) if self._is_caller else (0, 2)
            self._transactions.after(self._party.randomness.uniform(*wait_s), self._change_if_free)
        elif response.status in (408, 481):
            self.hang_up(f"to a re-INVITE {failure(response)}")
        else:
            self.lacks_codec = response.status in _NOT_ACCEPTABLE
            self.refused_change = failure(response)

    def _on_success(self, invite: Message, response: Message) -> None:
        key = invite.sequence, response.tag("to")
        if key in self._acks:  # our ACK was lost
            self._transactions.send(self._acks[key], self._flow)
            return
        is_fork = _is_first(invite) and bool(self._acks)  # a second phone has answered
        if not is_fork:
            if _is_first(invite):
                self._remote, self.remote_tag = response.get("to"), response.tag("to")
                self._routes = response.items("record-route")[::-1]
            self._follow(response)
        credentials = [(name, value) for name, value in invite.headers if name.endswith("authorization")]
        ack = self._request("ACK", response.get("to")).with_headers(credentials)
        self._acks[key] = self._party.stamped(ack, self._flow, invite.sequence)
        self._transactions.send(self._acks[key], self._flow)
        self._log("ACK sent")
        self._end_setup()
        if is_fork:
            self._send(self._request("BYE", response.get("to")), self._flow, lambda *_: None)
            return
        self._is_offering = False
        if self.state == DialogState.ENDING and _is_first(invite):  # answered as we gave up
            self._bye()
        elif not self.is_over:
            self.state = DialogState.CONFIRMED
            self._accept(response.sdp or self._early_answer)
            self._change_if_free()

    def _accept(self, answer: str) -> None:
        try:
            self._media.accept(answer)
        except Disagreement as error:
            self.lacks_codec = True
            self.hang_up(str(error))

    def _follow(self, message: Message) -> None:
        """Takes the peer's Contact as the target. We keep to the host that we know, which also passes a NAT."""
        self._target = uri_in(next(iter(message.items("contact")), "")) or self._target
        uri = parse_uri(self._target)
        if uri and not self._routes and uri.host == self._flow.host and uri.transport == self._flow.transport == "udp":
            self._flow = self._flow._replace(port=uri.port)

    def _change_if_free(self) -> None:
        is_free = self.state == DialogState.CONFIRMED and not self._is_offering and self._awaited_ack is None
        if self._wants_change and is_free:
            self._invite()

    def _cancel_if_ringing(self) -> None:
        """A CANCEL must wait for a provisional response (RFC 3261 9.1)."""
        if invite := self._ringing:
            self._log("CANCEL sent")
            self._transactions.request(companion(invite, "CANCEL", invite.get("to")), self._flow, lambda _: None)

    def _bye(self) -> None:
        def on_response(bye: Message, response: Message) -> None:
            if response.status >= 200:
                self.state = DialogState.ENDED

        self._send(self._request("BYE"), self._flow, on_response)


def _is_first(invite: Message) -> bool:
    """Whether this INVITE sets up the call. A re-INVITE has the peer's tag."""
    return not invite.tag("to")
