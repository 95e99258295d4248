"""One call (RFC 3261 12 to 15), as its caller or its callee."""

import itertools
from dataclasses import replace
from enum import StrEnum
from typing import Protocol

from ....rtp.offer_answer import Disagreement
from ...config.sip_uri import parse_uri
from .identity import ALLOWED, LocalParty, failure
from .message import Flow, Message, uri_in
from .transactions import companion, response_to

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

    def offer(self) -> str: ...

    def answer(self, offer: str) -> str: ...

    def accept(self, answer: str) -> None: ...


class Dialog:
    """`fault` says why the call ended or never began, unless we ended it. `steps` has the time of each step."""

    def __init__(self, identity: LocalParty, media: MediaSession) -> None:
        self.state = DialogState.NEW
        self.call_id, self.local_tag, self.remote_tag = identity.token(), identity.token(), ""
        self.fault: str | None = None
        self.refused_change: str | None = None
        self.lacks_codec = False
        """Whether the last offer or answer had no codec in common."""
        self.steps: list[tuple[float, str]] = []
        self.setup_s: float | None = None
        """From the first INVITE to the first ACK. None until that has been sent or received."""
        self._identity, self._transactions, self._media = identity, identity.transactions, media
        self._sequences, self._remote_sequence = itertools.count(1), -1
        self._local = self._remote = self._target = self._early_answer = ""
        self._routes: list[str] = []
        self._flow = Flow("udp", "", 0)
        self._is_caller = self._is_offering = self._wants_change = self._answer_is_in_ack = False
        self._awaited_ack: int | None = None
        self._ringing: Message | None = None
        self._acks: dict[tuple[int, str], Message] = {}

    @property
    def is_changing(self) -> bool:
        return self._wants_change or self._is_offering

    def log(self, step: str) -> None:
        self.steps.append((self._transactions.now_s, step))

    def call(self, uri: str, flow: Flow) -> None:
        self._local, self._remote = f"{self._identity.address};tag={self.local_tag}", f"<{uri}>"
        self._target, self._flow, self._is_caller, self.state = uri, flow, True, DialogState.CALLING
        self._invite()

    def change(self) -> None:
        """Offers anew, as soon as no other INVITE is under way."""
        self._wants_change, self.refused_change = True, None
        self._change_if_free()

    def hang_up(self, fault: str | None = None) -> None:
        before, self.fault = self.state, self.fault or fault
        if before in (DialogState.ENDING, DialogState.ENDED):
            return
        self.state = DialogState.ENDED if before == DialogState.NEW else DialogState.ENDING
        if before == DialogState.CALLING:
            self._cancel_if_ringing()
        elif before != DialogState.NEW:
            self._bye()

    def take_invite(self, invite: Message, source: Flow) -> None:
        """Becomes the callee."""
        self.call_id, self.remote_tag, self._flow = invite.get("call-id"), invite.tag("from"), source
        self._local, self._remote = f"{invite.get('to')};tag={self.local_tag}", invite.get("from")
        self._routes, self._target, self.state = (
            invite.items("record-route"),
            uri_in(invite.get("from")),
            DialogState.ANSWERED,
        )
        self.receive(invite, source)

    def receive(self, request: Message, source: Flow) -> None:
        """A request of this dialog that is not a repeat."""
        self.log(f"{request.method} received")
        if request.method == "ACK":
            self._on_ack(request)
        elif request.sequence < self._remote_sequence:
            self._respond(request, source, 500)
        elif request.method == "BYE":
            self._respond(request, source, 200)
            self.fault = self.fault if self.state == DialogState.ENDING else "it hung up"
            self.state = DialogState.ENDED
        elif self.state in (DialogState.ENDING, DialogState.ENDED):
            self._respond(request, source, 481)
        elif request.method == "INVITE" or (request.method == "UPDATE" and request.sdp):
            self._on_offer(request, source)
        else:
            self._respond(request, source, 200)
        if request.method != "ACK":
            self._remote_sequence = max(self._remote_sequence, request.sequence)

    def _on_offer(self, request: Message, source: Flow) -> None:
        # An INVITE may overtake the ACK of the one before. That does no harm, unless the ACK holds an answer.
        if self._is_offering or self._answer_is_in_ack:
            self._respond(request, source, 491)
            return
        try:
            sdp = self._media.answer(request.sdp) if request.sdp else self._media.offer()
        except Disagreement as error:
            self._respond(request, source, 488)
            if self._remote_sequence < 0 and not self._is_caller:
                self.state, self.fault, self.lacks_codec = DialogState.ENDED, str(error), True
            return
        self._follow(request)
        if request.method == "INVITE":
            self._awaited_ack, self._answer_is_in_ack = request.sequence, not request.sdp
        self._respond(request, source, 200, sdp)

    def _end_setup(self) -> None:
        if self.setup_s is None:
            self.setup_s = self._transactions.now_s - self.steps[0][0]

    def _on_ack(self, ack: Message) -> None:
        self._end_setup()
        if ack.sequence != self._awaited_ack:
            return
        if self._answer_is_in_ack:
            self._accept(ack.sdp)
        self._awaited_ack, self._answer_is_in_ack = None, False
        self.state = DialogState.CONFIRMED if self.state == DialogState.ANSWERED else self.state
        self._change_if_free()

    def _respond(self, request: Message, source: Flow, status: int, sdp: str = "") -> None:
        headers = [self._identity.contact(source), ("allow", ALLOWED), *[_SDP] * bool(sdp)]
        response = replace(response_to(request, status, self.local_tag, headers), body=sdp.encode())
        self.log(f"{status} {response.reason} sent for {request.method}")

        def on_no_ack() -> None:
            if self._awaited_ack == request.sequence:
                self.hang_up("it did not acknowledge our answer")

        self._transactions.respond(request, source, response, on_no_ack)

    def _request(self, method: str, to: str | None = None) -> Message:
        headers = [("from", self._local), ("to", to or self._remote), ("call-id", self.call_id)]
        return Message(method, (*(("route", route) for route in self._routes), *headers), self._target)

    def _invite(self) -> None:
        self._is_offering, self._wants_change, self._early_answer = True, False, ""
        invite = self._request("INVITE").with_headers([self._identity.contact(self._flow), ("allow", ALLOWED), _SDP])
        invite = replace(invite, body=self._media.offer().encode())
        self._identity.send(invite, self._flow, self._sequences.__next__, self._on_invite_response, self.log)

    def _on_invite_response(self, invite: Message, response: Message) -> None:
        is_first = not invite.tag("to")
        if response.status < 200:
            self._early_answer = response.sdp or self._early_answer
            was_ringing, self._ringing = self._ringing, invite
            if is_first and self.state == DialogState.ENDING and not was_ringing:
                self._cancel_if_ringing()
        elif response.status < 300:
            self._on_success(invite, response)
        elif is_first:
            self.fault = self.fault if self.state == DialogState.ENDING else failure(response)
            self.state, self._is_offering, self.lacks_codec = (
                DialogState.ENDED,
                False,
                response.status in _NOT_ACCEPTABLE,
            )
        else:
            self._is_offering = False
            if response.status == 491:  # both ends offered at once (RFC 3261 14.1)
                self._wants_change, uniform = True, self._identity.randomness.uniform
                self._transactions.after(uniform(2.1, 4) if self._is_caller else uniform(0, 2), self._change_if_free)
            elif response.status in (408, 481):
                self.hang_up(f"to a re-INVITE {failure(response)}")
            else:
                self.refused_change, self.lacks_codec = failure(response), response.status in _NOT_ACCEPTABLE

    def _on_success(self, invite: Message, response: Message) -> None:
        key, is_first = (invite.sequence, response.tag("to")), not invite.tag("to")
        if key in self._acks:
            self._transactions.send(self._acks[key], self._flow)
            return
        is_fork = is_first and bool(self._acks)
        if not is_fork:
            if is_first:
                self._remote, self.remote_tag = response.get("to"), response.tag("to")
                self._routes = response.items("record-route")[::-1]
            self._follow(response)
        credentials = [entry for entry in invite.headers if entry[0].endswith("authorization")]
        ack = self._request("ACK", response.get("to")).with_headers(credentials)
        self._acks[key] = self._identity.stamped(ack, self._flow, invite.sequence)
        self._transactions.send(self._acks[key], self._flow)
        self.log("ACK sent")
        self._end_setup()
        if is_fork:  # a second phone has answered
            bye = self._request("BYE", response.get("to"))
            self._identity.send(bye, self._flow, self._sequences.__next__, lambda *_: None, self.log)
            return
        self._is_offering = False
        if self.state == DialogState.ENDING and is_first:  # answered as we gave up
            self._bye()
        elif self.state not in (DialogState.ENDING, DialogState.ENDED):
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
        if uri and not self._routes and (uri.transport, uri.host) == self._flow[:2] == ("udp", uri.host):
            self._flow = self._flow._replace(port=uri.port)

    def _change_if_free(self) -> None:
        if (
            self._wants_change
            and self.state == DialogState.CONFIRMED
            and not self._is_offering
            and self._awaited_ack is None
        ):
            self._invite()

    def _cancel_if_ringing(self) -> None:
        """A CANCEL must wait for a provisional response (RFC 3261 9.1)."""
        if invite := self._ringing:
            self.log("CANCEL sent")
            self._transactions.request(companion(invite, "CANCEL", invite.get("to")), self._flow, lambda _: None)

    def _bye(self) -> None:
        def on_response(bye: Message, response: Message) -> None:
            self.state = DialogState.ENDED if response.status >= 200 else self.state

        self._identity.send(self._request("BYE"), self._flow, self._sequences.__next__, on_response, self.log)
