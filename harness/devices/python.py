"""`python:MODULE:CLASS`: a user's jitter buffer as a device, in virtual time."""

import contextlib
import importlib
import inspect
import math
import runpy
import sys
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np

from ...netem.pacer import Arrivals
from ...rtp import RtpPacket
from ...rtp.codecs import Codec
from ...rtp.concealment import ConcealingDecoder
from ...rtp.packet import is_rtcp
from ...rtp.pitch import Block
from ..audio.port import DeviceOutput, Track
from ..errors import DeviceError, InputError
from ..lab import Lab
from ..settings import GIVEN_CLASSES
from .base import CallSetup, Device
from .sim.receiver import play_arrivals


@contextlib.contextmanager
def _users_code(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        raise DeviceError(f"{name} raised {error!r} at {place.filename}, line {place.lineno}.") from error


class _Player:
    """A node. It hands the buffer each packet once its time has come, and pulls whenever the last audio has played."""

    def __init__(self, buffer: Any, name: str, codec: Codec) -> None:
        self._buffer, self._name, self._codec, self._decoder = buffer, name, codec, ConcealingDecoder(codec)
        self._arrivals: Arrivals = []

    def receive(self, data: bytes, now_s: float) -> None:
        if not is_rtcp(data):
            self._arrivals.append((now_s, data))

    def pop_due(self, now_s: float) -> list[bytes]:
        return []

    def sent(self, now_s: float) -> None:
        pass

    def next_deadline_s(self) -> float:
        return math.inf

    def finish(self, now_s: float) -> DeviceOutput:
        rate = self._codec.sample_rate
        return DeviceOutput(Track(play_arrivals(self, rate, self._arrivals, now_s), rate))

    def push(self, packet: RtpPacket, now_s: float) -> None:
        with _users_code(self._name):
            self._buffer.push(packet, now_s)

    def pull(self, now_s: float) -> Block:
        with _users_code(self._name):
            given = self._buffer.pull(now_s)
        if given is None or isinstance(given, bytes | RtpPacket):
            return self._decoder.next_block(given.payload if isinstance(given, RtpPacket) else given)
        if not (isinstance(given, np.ndarray) and given.dtype == np.int16 and given.ndim == 1 and given.size):
            raise DeviceError(f"{self._name}.pull must return a packet, a payload, None or an array of int16 samples.")
        return given.astype(np.float32)


def _load(module: str, name: str) -> Callable[..., Any]:
    if factory := GIVEN_CLASSES.get(f"{module}:{name}"):
        return factory
    sys.path.append("")  # as `python -m` finds the working directory's modules
    try:
        with _users_code(module):
            names = runpy.run_path(module) if module.endswith(".py") else vars(importlib.import_module(module))
    finally:
        sys.path.pop()
    if not callable(names.get(name)):
        raise InputError(f'{module} has no class "{name}".')
    return names[name]


def _value(text: str) -> object:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text, text)


class PythonBuffer(Device):
    is_virtual = True

    def __init__(self, text: str) -> None:
        target, *given = text.split(",")
        module, _, self._name = target.rpartition(":")
        if not module or not all("=" in entry for entry in given):
            raise InputError(
                "Write the device as python:MODULE:CLASS[,KEY=VALUE...], with a module's name or its file."
            )
        self._text, self._factory = text, _load(module, self._name)
        self._arguments = {
            key.strip(): _value(value.strip()) for key, _, value in (entry.partition("=") for entry in given)
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return PythonBuffer, (self._text,)  # a worker loads its own copy

    def negotiate(self, codec: Codec) -> Codec:
        if not codec.is_live:
            raise InputError(f"A buffer in Python cannot be given {codec.name}, whose tools work on whole files.")
        return codec

    def virtual_node(self, setup: CallSetup) -> _Player:
        with _users_code(self._name):
            asked = {"codec": setup.codec} if "codec" in inspect.signature(self._factory).parameters else {}
            return _Player(self._factory(**asked | self._arguments), self._name, setup.codec)

    def connect(self, *_: Any) -> NoReturn:
        raise DeviceError("A buffer in Python runs in virtual time only.")


def make(text: str, lab: Lab) -> PythonBuffer:
    return PythonBuffer(text)
