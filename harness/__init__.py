"""The outside world: the orchestrator, devices, run folders, reports and the command line."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api import run, run_async
    from .runs.opening import open_run
    from .runs.result import RunResult
    from .runs.stored_calls import StoredCall

__all__ = ["RunResult", "StoredCall", "open_run", "run", "run_async"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line starts without numpy.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from . import api
    from .runs import opening, stored_calls

    return getattr({"open_run": opening, "StoredCall": stored_calls}.get(name, api), name)
