"""Runs voipbench's tests from Python, and opens stored runs. Begin with `run` and `open_run`."""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import InputError, RigError, VoipbenchError

if TYPE_CHECKING:
    from .api import run, run_async
    from .devices.base import CallSetup, Device, Endpoint
    from .devices.virtual_receiver import VirtualReceiver
    from .execution.running import RunStopped
    from .lab.audio.port import DeviceOutput, Track
    from .planning.options import RunOptions
    from .runs.opening import open_run
    from .runs.result import RunResult
    from .runs.stored_calls import StoredCall

    __version__: str

__all__ = [
    "CallSetup",
    "Device",
    "DeviceOutput",
    "Endpoint",
    "InputError",
    "RigError",
    "RunOptions",
    "RunResult",
    "RunStopped",
    "StoredCall",
    "Track",
    "VirtualReceiver",
    "VoipbenchError",
    "__version__",
    "open_run",
    "run",
    "run_async",
]

# Each is imported on first use, so that the command line and pytest start without numpy.
_NAMES_BY_MODULE = {
    ".api": ["run", "run_async"],
    ".devices.base": ["CallSetup", "Device", "Endpoint"],
    ".devices.virtual_receiver": ["VirtualReceiver"],
    ".execution.running": ["RunStopped"],
    ".lab.audio.port": ["DeviceOutput", "Track"],
    ".planning.options": ["RunOptions"],
    ".runs.opening": ["open_run"],
    ".runs.result": ["RunResult"],
    ".runs.stored_calls": ["StoredCall"],
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("voipbench")
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(importlib.import_module(module, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
