"""Who we are to our peers, and the requests that we send as that."""

import random
from collections.abc import Callable
from dataclasses import dataclass, field

from . import digest
from .message import Flow, Message
from .transactions import Transactions

ALLOWED = "INVITE, ACK, BYE, CANCEL, OPTIONS, REGISTER, UPDATE, INFO, NOTIFY"

_MOST_CHALLENGES = 3


@dataclass
class LocalParty:
    user: str
    host: str
    port: int
    domain: str
    credentials: digest.Credentials | None = None
    randomness: random.Random = field(default_factory=random.SystemRandom)
    transactions: Transactions = field(default_factory=Transactions)

    @property
    def address(self) -> str:
        return f"<sip:{self.user}@{self.domain}>"

    def token(self) -> str:
        return f"{self.randomness.getrandbits(64):016x}"

    def uri(self, flow: Flow) -> str:
        return f"sip:{self.user}@{self.host}:{self.port}" + ";transport=tcp" * (flow.transport == "tcp")

    def contact(self, flow: Flow) -> tuple[str, str]:
        return "contact", f"<{self.uri(flow)}>"

    def stamped(self, request: Message, flow: Flow, sequence: int) -> Message:
        """The request as a new transaction."""
        via = f"SIP/2.0/{flow.transport.upper()} {self.host}:{self.port};branch=z9hG4bK{self.token()};rport"
        return request.with_headers(
            [
                ("via", via),
                ("max-forwards", "70"),
                ("cseq", f"{sequence} {request.method}"),
                ("user-agent", "voipbench"),
            ]
        )

    def send(
        self,
        request: Message,
        flow: Flow,
        next_sequence: Callable[[], int],
        on_response: Callable[[Message, Message], None],
        log: Callable[[str], None],
        challenges: int = 0,
    ) -> None:
        """Sends a request, and again with our credentials if it is challenged. `on_response` gets it as last sent."""
        request = self.stamped(request, flow, next_sequence())

        def handle(response: Message) -> None:
            log(f"{response.status} {response.reason[:60]} received for {request.method}")
            header = None
            if response.status in (401, 407) and self.credentials and challenges < _MOST_CHALLENGES:
                header = digest.answer(response, request, self.credentials, self.token())
            # A second challenge from the same party means a wrong password, unless it calls our nonce stale.
            is_stale = any(digest.fields_of(value).get("stale", "").lower() == "true" for _, value in response.headers)
            if header and (is_stale or not request.get(header[0])):
                self.send(request.with_headers([header]), flow, next_sequence, on_response, log, challenges + 1)
            else:
                on_response(request, response)

        log(f"{request.method} sent")
        self.transactions.request(request, flow, handle)


def failure(response: Message) -> str:
    """A final response that is not a success, in words."""
    if response.status in (408, 503) and not response.tag("to"):
        return "no answer came" if response.status == 408 else "the connection failed"
    hint = " (check the user and the password)" if response.status in (401, 403, 407) else ""
    return f"the answer was {response.status} {response.reason[:60]}{hint}"
