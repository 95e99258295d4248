"""The devices, by name. Each module has `make(text, lab)`, and loads only if a run needs it."""

import importlib

from ..config.specs import suggest
from ..errors import InputError
from ..lab.lab import Lab
from .base import Device

_KINDS = {
    **{name: name for name in ("sim", "gstreamer", "baresip", "chromium", "sip", "webrtc", "python")},
    **{"exec": "program", "rtp": "plain_rtp", "mqtt": "remote"},
}


def is_virtual(spec: str) -> bool:
    return spec.partition(":")[0] in ("sim", "python")


def get_device(spec: str, lab: Lab) -> Device:
    kind, _, rest = spec.partition(":")
    if kind not in _KINDS:
        raise InputError(f'"{kind}" is not a kind of device. {suggest(kind, _KINDS)}')
    return importlib.import_module(f".{_KINDS[kind]}", __name__).make(rest, lab)
