"""`run` and `run_async`: the command `voipbench run` for Python programs."""

import os
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, Unpack

from .errors import InputError, RigError, VoipbenchError, is_bad_input
from .execution.running import run_settings
from .planning.options import PathLike, RunOptions, read_options
from .runs.reservation import Destination
from .runs.result import RunResult
from .threads import run_aside, run_to_end


def run(*tests: PathLike, out: PathLike | None = None, **options: Unpack[RunOptions]) -> RunResult:
    """Runs tests, and stores their calls, results and report in a folder. It also works in a notebook.

    Args:
        *tests: The ids of tests, as `voipbench list` gives them, prefixes of those, or plan files. Default: "jitter".
        out: The run folder. Default: a new one under `voipbench-runs`.
        **options: The options of `voipbench run`, such as `device`, `codec`, `profile` and `sentences`. `RunOptions`
            describes each. One that repeats on the command line takes a list.

    Returns:
        The results. A limit that fails is a verdict among them, and raises nothing.

    Raises:
        InputError: An option or a file cannot be used. No call has been made.
        RunStopped: The device or the stage failed. Its `result` covers the calls that had finished.
        VoipbenchError: The base of these, and of all else that is raised, such as the `OSError` of a full disk.

    Example:
        >>> from voipbench.profiles import Constant
        >>> outcome = run(device="sim:buffer=fixed,depth_ms=60", profile=Constant(delay_ms=50), sentences=2, calls=1)
        >>> round(outcome.result("constant:delay_ms=50").values["delay_ms"])
        60
    """
    return run_to_end(_run(tests, out, options))


async def run_async(*tests: PathLike, out: PathLike | None = None, **options: Unpack[RunOptions]) -> RunResult:
    """`run` as a coroutine, which leaves the event loop free. To cancel it stops the run, and keeps finished calls.

    The run has a thread of its own. A class that is given as `device` still runs in the loop's thread, 20 ms at a time.

    Args:
        *tests: As for `run`.
        out: As for `run`.
        **options: As for `run`.

    Returns:
        The results, as `run` gives them.

    Raises:
        VoipbenchError: As for `run`.

    Example:
        >>> import asyncio
        >>> asyncio.run(run_async(codec="pcmu", profile="reference", sentences=1, calls=1)).verdict
        'pass'
    """
    return await run_aside(_run(tests, out, options))


async def _run(tests: Sequence[PathLike], out: PathLike | None, options: RunOptions) -> RunResult:
    try:
        if not isinstance(out, str | os.PathLike | None):
            raise InputError(f"out = {out!r}: give the path of a folder.")
        destination = Destination(
            Path(out) if out else None, options.pop("resume", False), options.pop("overwrite", False)
        )
        settings, given = read_options(tests, **options)
        return await run_settings(settings, destination, given)
    except VoipbenchError:
        raise
    except Exception as error:
        base = InputError if is_bad_input(error) else VoipbenchError
        try:
            ours = _under_our_base(type(error), base, error.__reduce__()[1])
        except TypeError:  # its class cannot be extended, or not be called with the arguments that it keeps
            ours = RigError(f"{type(error).__name__}: {error}")
        raise ours from error


def _under_our_base(kind: type, base: type, arguments: Any) -> Exception:
    """An error of the system, a plug-in, or a lower layer that cannot know our `base`, as one that is both kinds."""
    return _with_our_base(kind, base)(*arguments)


@cache
def _with_our_base(kind: type[Exception], base: type) -> type[Exception]:
    def reduce(error: Exception) -> tuple[object, ...]:
        return _under_our_base, (kind, base, kind.__reduce__(error)[1])

    return type(kind.__name__, (kind, base), {"__module__": kind.__module__, "__reduce__": reduce})
