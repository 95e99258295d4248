"""`python:MODULE:CLASS`: a user's jitter buffer as a device, in virtual time."""

import contextlib
import importlib
import inspect
import math
import runpy
import sys
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ...analysis.signal import FloatArray
from ...netem.pacer import Arrivals
from ...rtp import RtpPacket
from ...rtp.codecs import Codec
from ...rtp.concealment import ConcealingDecoder
from ...rtp.packet import is_rtcp
from ...rtp.pitch import Block
from ..config.settings import GIVEN_CLASSES
from ..errors import DeviceError, InputError
from ..lab.audio.port import DeviceOutput, Track
from ..lab.lab import Lab
from ..lab.users_code import Runner, Step, Steps
from .base import CallSetup, Device
from .sim.receiver import play_arrivals

_LONGEST_PULL_S = 10
_LARGEST_PAYLOAD = 65535  # no datagram holds more


class _Call(NamedTuple):
    codec: Codec
    arrivals: Arrivals
    end_s: float


class _Collector:
    """A node. The buffer sends nothing, so it can be given the whole call afterwards, each packet at its time."""

    def __init__(self, runner: Runner, codec: Codec) -> None:
        self._runner = runner
        self._codec = codec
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
        played = self._runner.call(_Call(self._codec, self._arrivals, now_s))
        return DeviceOutput(Track(played, self._codec.sample_rate))


class _Player:
    """Turns what the user's buffer gives into audio."""

    def __init__(self, buffer: Any, steps: Steps, codec: Codec) -> None:
        self._buffer = buffer
        self._steps = steps
        self._most_samples = _LONGEST_PULL_S * codec.sample_rate
        self._decoder = ConcealingDecoder(codec)

    def push(self, packet: RtpPacket, now_s: float) -> None:
        self._steps.run(Step.PUSH, lambda: self._buffer.push(packet, now_s))

    def pull(self, now_s: float) -> Block:
        given = self._steps.run(Step.PULL, lambda: self._buffer.pull(now_s))
        if isinstance(given, np.ndarray) and given.dtype == np.int16 and given.ndim == 1:
            return self._checked(np.asarray(given)).astype(np.float32)
        if isinstance(given, RtpPacket) and isinstance(given.payload, bytes | bytearray | memoryview | None):
            given = given.payload and bytes(given.payload)
        elif not isinstance(given, bytes | None):
            raise self._fault("must return a packet, a payload, None or an array of int16 samples")
        if given and len(given) > _LARGEST_PAYLOAD:
            raise self._fault(f"returned a payload of {len(given)} bytes. Return one packet's payload at a time")
        return self._checked(self._decoder.next_block(given))

    def _checked(self, samples: Block) -> Block:
        """Time moves on by what is played, so an empty block would stop it."""
        if not 0 < len(samples) <= self._most_samples:
            raise self._fault(f"returned {len(samples)} samples. Return from one sample to {_LONGEST_PULL_S} s of them")
        return samples

    def _fault(self, text: str) -> DeviceError:
        return DeviceError(f"{self._steps.name}.pull {text}.")


class _UsersClass:
    """All that touches the user's code. It runs wherever the runner puts it."""

    def __init__(self, module: str, name: str, arguments: dict[str, object]) -> None:
        self._module = module
        self._name = name
        self._arguments = arguments
        self._factory: Callable[..., Any] | None = GIVEN_CLASSES.get(f"{module}:{name}")

    def play(self, steps: Steps, call: _Call | None) -> FloatArray | None:
        """With no call, it only loads the class."""
        if self._factory is None:
            found = steps.run(Step.IMPORT, self._import).get(self._name)
            if not callable(found):
                raise InputError(f'{self._module} has no class "{self._name}".')
            self._factory = found
        if not call:
            return None
        player = _Player(steps.run(Step.INIT, self._build, call.codec), steps, call.codec)
        return play_arrivals(player, call.codec.sample_rate, call.arrivals, call.end_s)

    def _import(self) -> dict[str, Any]:
        sys.path.append("")  # as `python -m` finds the working directory's modules
        try:
            if self._module.endswith(".py"):
                return runpy.run_path(self._module)
            return vars(importlib.import_module(self._module))
        finally:
            sys.path.pop()

    def _build(self, codec: Codec) -> Any:
        assert self._factory is not None
        asked = {"codec": codec} if "codec" in inspect.signature(self._factory).parameters else {}
        return self._factory(**asked | self._arguments)


def _value(text: str) -> object:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text, text)


def _is_shared(module: str, name: str) -> bool:
    """Whether the calling program knows the class. The command does not, though a plug-in may have imported it."""
    entry_point = getattr(sys.modules.get("__main__"), "main", None)
    if getattr(entry_point, "__module__", None) == "voipbench.harness.cli":
        return False
    return f"{module}:{name}" in GIVEN_CLASSES or module in sys.modules


class PythonBuffer(Device):
    is_virtual = True

    def __init__(self, text: str, may_be_shared: bool = True) -> None:
        target, *given = text.split(",")
        module, _, name = target.rpartition(":")
        if not module or not all("=" in entry for entry in given):
            raise InputError(
                "Write the device as python:MODULE:CLASS[,KEY=VALUE...], with a module's name or its file."
            )
        arguments = {key.strip(): _value(value.strip()) for key, _, value in (entry.partition("=") for entry in given)}
        users_class = _UsersClass(module, name, arguments)
        self._text = text
        self._is_shared = may_be_shared and _is_shared(module, name)
        self._runner = Runner(users_class.play, name, self._is_shared)
        self.close = weakref.finalize(self, self._runner.close)
        try:
            self._runner.call(None)
        except BaseException:
            self.close()
            raise

    def __reduce__(self) -> tuple[Any, ...]:
        return PythonBuffer, (self._text, self._is_shared)  # a worker loads its own copy

    def negotiate(self, codec: Codec) -> Codec:
        if not codec.is_live:
            raise InputError(f"A buffer in Python cannot be given {codec.name}, whose tools work on whole files.")
        return codec

    def virtual_node(self, setup: CallSetup) -> _Collector:
        return _Collector(self._runner, setup.codec)

    def connect(self, *_: Any) -> NoReturn:
        raise DeviceError("A buffer in Python runs in virtual time only.")


def make(text: str, lab: Lab) -> PythonBuffer:
    device = PythonBuffer(text)
    lab.stack.callback(device.close)
    return device
