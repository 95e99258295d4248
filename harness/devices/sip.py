"""`sip:USER@HOST[:PORT]`, and `sip:USER` for a device that registers with us."""

import asyncio
import contextlib
import ipaddress
import re
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import ClassVar

from ...netem.pacer import Address
from ...rtp.codecs import Codec
from ...rtp.offer_answer import Agreement, Disagreement, Negotiator, read_answer
from ...rtp.sip.dialog import Dialog, DialogState
from ...rtp.sip.message import Flow
from ...rtp.sip.transactions import TIMEOUT_S
from ...rtp.sip.uri import parse_uri
from ...scenarios.bench import CODEC_CHANGE
from ..errors import CodecRefused, DeviceError, InputError
from ..lab.audio.port import Record
from ..lab.call_log import CallLog
from ..lab.lab import Lab
from ..lab.pacing import is_loopback
from ..lab.sip_phone import Phone
from .base import CallSetup, Endpoint, WiredDevice, watched

_FAREWELL_S = 16.0


class _DeviceMedia:
    """Offers and answers for one call. After the first agreement, the device may choose any codec that we have."""

    def __init__(self, address: Address, modes: Sequence[Codec], log: CallLog) -> None:
        self.modes = list(modes)
        self._log = log
        self._host = address[0]
        self.agreements: asyncio.Queue[Agreement] = asyncio.Queue()
        self._negotiator = Negotiator(address, int(time.time()))
        self._last: Agreement | None = None

    def offer(self) -> str:
        return self._negotiator.offer(self.modes)

    def answer(self, offer: str) -> str:
        answer, agreement = self._negotiator.answer(offer, self.modes, or_any=self._last is not None)
        self._agree(agreement)
        if not agreement.terms.codec.is_mode_of(self.modes[0]):
            self.modes = [agreement.terms.codec]
        return answer

    def accept(self, answer: str) -> None:
        self._agree(read_answer(answer, self.modes))

    def _agree(self, agreement: Agreement) -> None:
        host = agreement.rtp_address[0]
        if self._last and (agreement.direction != self._last.direction or host == "0.0.0.0"):
            self._log.note(f"the device set its audio to {'hold' if host == '0.0.0.0' else agreement.direction}")
        if host == "0.0.0.0" and self._last:
            return
        try:
            is_usable = not ipaddress.IPv4Address(host).is_multicast and host != "0.0.0.0"
        except ValueError:
            is_usable = False
        if not is_usable or (is_loopback(self._host) and not is_loopback(host)):
            raise Disagreement(f"it wants its audio at {host[:60] or 'no address'}, which {self._host} cannot reach")
        self._last = agreement
        self.agreements.put_nowait(agreement)


@contextlib.asynccontextmanager
async def sip_call(
    phone: Phone,
    setup: CallSetup,
    peer: Address,
    record: Record,
    target: tuple[str, Flow] | str,
    prompt: Callable[[], Awaitable[object]],
) -> AsyncIterator[Endpoint]:
    """Calls a URI, or waits for a user's call. `prompt` makes the device answer or dial."""
    log = CallLog()
    media = _DeviceMedia(peer, setup.modes, log)
    malformed = phone.agent.malformed
    with phone.acting():
        dialog = phone.agent.await_call(target, media) if isinstance(target, str) else phone.agent.call(*target, media)

    async def change_codec(modes: Sequence[Codec]) -> None:
        with phone.acting():
            media.modes = list(modes)
            dialog.change()
        await phone.until(lambda: not dialog.is_changing, 2 * TIMEOUT_S)
        if fault := dialog.fault or dialog.refused_change or (dialog.is_changing and "no answer came"):
            raise _error(dialog)(f"The device did not change to {modes[0].spec}: {fault}.")

    prompting = asyncio.ensure_future(prompt())
    try:
        await _until_confirmed(phone, dialog, prompting)
        assert dialog.setup_s is not None
        log.setup_ms = 1000 * dialog.setup_s
        first = media.agreements.get_nowait()
        record = watched(record, lambda: dialog.fault)
        yield Endpoint(first.rtp_address, first.rtcp_address, record, first.terms, media.agreements, change_codec, log)
    finally:
        prompting.cancel()
        with phone.acting():
            dialog.hang_up()
        task = asyncio.current_task()
        is_hurried = dialog.fault or (task and task.cancelling())
        await phone.until(lambda: dialog.state is DialogState.ENDED, 0.5 if is_hurried else _FAREWELL_S)
        log.steps += dialog.steps
        if count := phone.agent.malformed - malformed:
            log.note(f"{count} malformed SIP messages were passed over")


def _error(dialog: Dialog) -> type[DeviceError]:
    return CodecRefused if dialog.lacks_codec else DeviceError


async def _until_confirmed(phone: Phone, dialog: Dialog, prompting: "asyncio.Future[object]") -> None:
    """Waits for the call to be set up. The time limit counts from the end of the prompt, so an operator may be slow."""
    deadline_s = None
    while not await phone.until(lambda: dialog.state is DialogState.CONFIRMED or dialog.is_over, 0.1):
        if prompting.done():
            prompting.result()
            deadline_s = deadline_s or time.monotonic() + phone.settings.timeout_s
            if time.monotonic() > deadline_s:
                verb = "call" if dialog.state is DialogState.NEW else "answer"
                raise DeviceError(f"The device did not {verb} within {phone.settings.timeout_s:g} s.")
    if dialog.state is not DialogState.CONFIRMED:
        raise _error(dialog)(f"The call with the device was not set up: {dialog.fault}.")
    await prompting


class SipDevice(WiredDevice):
    forms: ClassVar = {"sip:USER@HOST": "A SIP phone or server, with the bench's sound card or as an echo"}
    controls = frozenset({CODEC_CHANGE})

    def __init__(self, text: str, lab: Lab) -> None:
        super().__init__(text, lab)
        self._uri: str | None = None
        if re.fullmatch(r"[\w.+-]*", text, re.ASCII) and (text or lab.file.sip.caller == "device"):
            self._user = text
        elif uri := parse_uri(f"sip:{text}"):
            self._uri = f"sip:{text}"
            self._user = uri.user
        else:  # the text is not quoted, since it may hold a password
            raise InputError(
                "Write the device as sip:USER@HOST[:PORT][;transport=tcp]. A password belongs in the bench file."
            )

    async def open(self) -> None:
        await super().open()
        await self._lab.phone()

    @contextlib.asynccontextmanager
    async def connect(self, setup: CallSetup, peer: Address) -> AsyncIterator[Endpoint]:
        phone = await self._lab.phone()
        identity = phone.agent.identity
        target: tuple[str, Flow] | str = self._user
        if phone.settings.caller == "bench":
            target = (self._uri, await phone.flow_to(self._uri)) if self._uri else await registered(phone, self._user)
        ours = identity.address.strip("<>") if phone.registration else identity.uri(Flow("udp", "", 0))
        action = "answer" if phone.settings.caller == "bench" else "dial"
        async with (
            self._audio(setup) as record,
            sip_call(phone, setup, peer, record, target, lambda: self._lab.act(action, {"uri": ours})) as endpoint,
        ):
            endpoint.log.steps += phone.registration.steps if phone.registration else []
            if binding := phone.agent.registrar.find(self._user, time.monotonic()):
                endpoint.log.steps.append((binding.since_s, "the device registered"))
            yield endpoint


async def registered(phone: Phone, user: str) -> tuple[str, Flow]:
    """Where a user can be called, once they have registered with us."""
    find = phone.agent.registrar.find
    identity = phone.agent.identity
    await phone.until(lambda: find(user, time.monotonic()), phone.settings.timeout_s)
    if not (binding := find(user, time.monotonic())):
        raise DeviceError(
            f"{user} did not register at {identity.host}:{identity.port} within {phone.settings.timeout_s:g} s."
        )
    return binding.uri, binding.flow
