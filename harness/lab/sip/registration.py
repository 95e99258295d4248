"""Registration (RFC 3261 10): ours with a registrar, and devices' with us."""

import itertools
import re
from dataclasses import dataclass

from ...config.sip_uri import parameter, parse_uri
from .identity import LocalParty, failure
from .message import Flow, Message, uri_in

_USUAL_LIFE_S = 600
_MOST_BINDINGS = 1000


def _life_s(message: Message, contact: str) -> int:
    text = parameter(contact, "expires") or message.get("expires")
    return int(text) if re.fullmatch("[0-9]{1,10}", text) else _USUAL_LIFE_S


class Registration:
    """Keeps us registered until `end`."""

    def __init__(self, identity: LocalParty, registrar: str, flow: Flow) -> None:
        self.is_pending, self.is_registered = False, False
        self.fault: str | None = None
        self.steps: list[tuple[float, str]] = []
        self._identity, self._flow, self._sequences = identity, flow, itertools.count(1)
        headers = [("from", f"{identity.address};tag={identity.token()}"), ("to", identity.address)]
        self._request = Message(
            "REGISTER", (*headers, ("call-id", identity.token()), identity.contact(flow)), registrar
        )
        self._life_s = _USUAL_LIFE_S
        self._register()

    def end(self) -> None:
        self._life_s = 0
        self._register()

    def _register(self) -> None:
        self.is_pending, request = True, self._request.with_headers([("expires", str(self._life_s))])
        self._identity.send(request, self._flow, self._sequences.__next__, self._on_response, self._log)

    def _log(self, step: str) -> None:
        self.steps.append((self._identity.transactions.now_s, step))

    def _on_response(self, request: Message, response: Message) -> None:
        least = response.get("min-expires")
        if response.status == 423 and re.fullmatch("[0-9]{1,9}", least) and int(least) > self._life_s > 0:
            self._life_s = int(least)
            self._register()
        elif response.status >= 200:
            self.is_pending, self.is_registered = False, response.status < 300 and self._life_s > 0
            self.fault = None if response.status < 300 else failure(response)
            ours = [item for item in response.items("contact") if uri_in(item) == self._identity.uri(self._flow)]
            if self.is_registered:
                again_s = max(_life_s(response, next(iter(ours), "")) / 2, 1)
                self._identity.transactions.after(again_s, lambda: self._register() if self._life_s else None)


@dataclass(frozen=True)
class Binding:
    uri: str
    flow: Flow
    since_s: float
    until_s: float


def user_of(address: str) -> str:
    uri = parse_uri(uri_in(address))
    return uri.user if uri else uri_in(address).removeprefix("tel:")


class Registrar:
    """Where each user who has registered with us can be reached."""

    def __init__(self) -> None:
        self._bindings: dict[str, Binding] = {}

    def find(self, user: str, now_s: float) -> Binding | None:
        binding = self._bindings.get(user)
        return binding if binding and binding.until_s > now_s else None

    def register(self, request: Message, source: Flow, now_s: float) -> list[tuple[str, str]]:
        """Takes a REGISTER, and returns the headers of the response."""
        user = user_of(request.get("to"))
        for contact in request.items("contact"):
            if life_s := _life_s(request, contact) * (contact != "*"):
                if user in self._bindings or len(self._bindings) < _MOST_BINDINGS:
                    self._bindings[user] = Binding(uri_in(contact), source, now_s, now_s + life_s)
            elif user in self._bindings and uri_in(contact) in ("*", self._bindings[user].uri):
                del self._bindings[user]
        binding = self.find(user, now_s)
        return [("contact", f"<{binding.uri}>;expires={round(binding.until_s - now_s)}")] if binding else []
