"""The devices, by name."""

from collections.abc import Callable

from ..errors import InputError
from ..specs import parse_parameters, suggest
from .base import Device
from .gstreamer import Gstreamer, GstreamerParameters
from .program import Program
from .sim import Sim, SimParameters

_KINDS: dict[str, Callable[[str], Device]] = {
    "sim": lambda text: Sim(parse_parameters(SimParameters, "sim", text)),
    "exec": Program,
    "gstreamer": lambda text: Gstreamer(parse_parameters(GstreamerParameters, "gstreamer", text)),
}


def get_device(spec: str) -> Device:
    kind, _, rest = spec.partition(":")
    if kind not in _KINDS:
        raise InputError(f'"{kind}" is not a kind of device. {suggest(kind, _KINDS)}')
    return _KINDS[kind](rest)
