"""Commands that are carried out exactly once, over a broker that may lose or repeat messages.

A message is a line of JSON, then any bytes. The caller repeats a command until its reply comes. The agent knows a
repeat by its id, and answers it from memory. Each command names the agent's present life, so one that has
restarted, and forgotten, refuses it.
"""

import asyncio
import contextlib
import json
import re
import secrets
import time
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from enum import StrEnum
from typing import Any

from ...errors import DeviceError, RigError, is_bad_input
from .broker import Broker

Document = dict[str, Any]
Reply = tuple[Document, bytes]
Handler = Callable[[str, Document, bytes], Awaitable[Reply]]

VERSION = 1

_REPEAT_S = 1.0
_REMEMBERED_S = 7200.0


class Operation(StrEnum):
    """What a run can ask of an agent. The values travel in messages."""

    HELLO = "hello"
    """Say what equipment you have."""
    CLOCK = "clock"
    """Tell the time on your monotonic clock."""
    NEGOTIATE = "negotiate"
    """Say which codec the device would use."""
    PUT = "put"
    """Take a chunk of the microphone's signal."""
    OPEN = "open"
    """Get ready for a call."""
    RECORD = "record"
    """Play and record the call, and reply when it is over."""
    GET = "get"
    """Give a chunk of the recording."""
    CLOSE = "close"
    """End the call."""
    ACT = "act"
    """Carry out one of the actions in your file."""


_REPEATABLE = (Operation.HELLO, Operation.CLOCK, Operation.PUT, Operation.GET)
"""These change nothing if they are done again, so they need no memory."""


def _encoded(head: Document, data: bytes = b"") -> bytes:
    return json.dumps(head).encode() + b"\n" + data


def _decoded(message: bytes) -> Reply | None:
    line, _, data = message.partition(b"\n")
    with contextlib.suppress(ValueError, RecursionError):
        head = json.loads(line)
        if isinstance(head, dict) and re.fullmatch("[0-9a-f]{16}", str(head.get("id"))):
            return head, data
    return None


class CommandClient:
    def __init__(self, broker: Broker, name: str) -> None:
        self._broker, self._name, self._id, self._life = broker, name, secrets.token_hex(8), ""
        self._waiting: dict[str, asyncio.Queue[Reply]] = {}

    async def start(self) -> Document:
        """Finds the agent, and returns what it says about itself."""
        await self._broker.subscribe(f"{self._broker.prefix}/replies/{self._id}", self._on_message)
        hello, _ = await self.call(Operation.HELLO)
        self._life = str(hello.get("life"))
        return hello

    async def call(self, operation: Operation, arguments: Document | None = None, data: bytes = b"") -> Reply:
        """Waits for as long as the agent says that it is at work."""
        identity, timeout_s = secrets.token_hex(8), self._broker.settings.timeout_s
        head = {"id": identity, "from": self._id, "life": self._life, "do": operation, "with": arguments or {}}
        replies = self._waiting[identity] = asyncio.Queue()
        heard_s = time.monotonic()
        try:
            while time.monotonic() < heard_s + timeout_s:
                self._broker.post(f"{self._broker.prefix}/agents/{self._name}", _encoded(head, data))
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_REPEAT_S):
                        while (reply := await replies.get())[0].get("is_working"):
                            heard_s = time.monotonic()
                        if "error" in reply[0] or not isinstance(reply[0].get("result"), dict):
                            raise DeviceError(f"The agent {self._name}: {str(reply[0].get('error'))[:400]}")
                        return reply[0]["result"], reply[1]
        finally:
            del self._waiting[identity]
        raise DeviceError(f"The agent {self._name} has not answered for {timeout_s:g} s.")

    def _on_message(self, message: bytes) -> None:
        if (reply := _decoded(message)) and (replies := self._waiting.get(str(reply[0]["id"]))):
            replies.put_nowait(reply)


class CommandServer:
    def __init__(self, broker: Broker, name: str, handler: Handler) -> None:
        self.life, self._broker, self._name, self._handler = secrets.token_hex(8), broker, name, handler
        self._replies: OrderedDict[str, tuple[float, bytes | None]] = OrderedDict()
        self._tasks: set[asyncio.Task[None]] = set()

    async def serve(self, on_ready: Callable[[], None]) -> None:
        """Until it is cancelled."""
        await self._broker.subscribe(f"{self._broker.prefix}/agents/{self._name}", self._on_message)
        on_ready()
        try:
            await asyncio.Event().wait()
        finally:
            for task in (tasks := list(self._tasks)):
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def _on_message(self, message: bytes) -> None:
        command = _decoded(message)
        if not command or not re.fullmatch("[0-9a-f]{16}", str(command[0].get("from"))):
            return
        head, identity = command[0], str(command[0]["id"])
        topic = f"{self._broker.prefix}/replies/{head['from']}"
        while self._replies and next(iter(self._replies.values()))[0] < time.monotonic() - _REMEMBERED_S:
            self._replies.popitem(last=False)
        if identity in self._replies:
            self._remember(identity, reply := self._replies[identity][1])
            self._broker.post(topic, reply or _encoded({"id": identity, "is_working": True}))
            return
        if head.get("do") not in _REPEATABLE:
            self._remember(identity, None)
        self._tasks.add(task := asyncio.create_task(self._carry_out(identity, topic, *command)))
        task.add_done_callback(self._tasks.discard)

    def _remember(self, identity: str, reply: bytes | None) -> None:
        self._replies[identity] = time.monotonic(), reply
        self._replies.move_to_end(identity)

    async def _carry_out(self, identity: str, topic: str, head: Document, data: bytes) -> None:
        try:
            if head.get("do") != Operation.HELLO and head.get("life") != self.life:
                raise DeviceError("It has restarted since the run began.")
            result, data = await self._handler(str(head.get("do")), head.get("with", {}), data)
            reply = _encoded({"id": identity, "result": result | {"life": self.life}}, data)
        except Exception as error:  # whatever a message holds, the agent lives on
            is_known = is_bad_input(error) or isinstance(error, RigError)
            reply = _encoded(
                {"id": identity, "error": str(error) if is_known else f"It failed: {type(error).__name__}."}
            )
        if identity in self._replies:
            self._remember(identity, reply)
        self._broker.post(topic, reply)
