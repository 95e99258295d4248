"""Child processes that never outlive their call."""

import asyncio
import contextlib
import ctypes
import os
import shlex
import shutil
import signal
import sys
import tempfile
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import IO

from ..errors import DeviceError, InputError
from .leftovers import family

_PR_SET_PDEATHSIG = 1
_GRACE_S = 1.0


@dataclass(frozen=True)
class Child:
    """A running program, with pipes to its input and output. Its standard error goes to a temporary file."""

    process: asyncio.subprocess.Process
    stdin: asyncio.StreamWriter
    stdout: asyncio.StreamReader
    stderr: IO[bytes]

    async def last_words(self) -> str:
        """How a child that has stopped talking ended, and the line of its standard error that best says why."""
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self.exited(), _GRACE_S)
        return ending(self.process.returncode) + error_line(self.stderr)

    async def discard_output(self) -> None:
        """Reads its output and throws it away, since a child that nobody listens to would block."""
        while await self.stdout.read(1 << 16):
            pass

    async def exited(self) -> None:
        """Waits for its end. `Process.wait` would also wait for the pipes, which a grandchild may hold open."""
        while self.process.returncode is None:
            await asyncio.sleep(0.01)


def ending(status: int | None) -> str:
    """How a program with this exit status ended, in words that follow its name. None means that it still runs."""
    if status is None:
        return "closed its output"
    return f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"


def error_line(stderr: IO[bytes]) -> str:
    """The line near the end of a standard error that best says what went wrong, after a colon. It may be empty."""
    stderr.seek(max(stderr.seek(0, os.SEEK_END) - 4000, 0))
    lines = [line.strip() for line in stderr.read().decode(errors="replace").splitlines() if line.strip()]
    marked = (line for line in lines if line.startswith(("ERROR", "WARNING: erroneous")))
    return f": {next(marked, lines[-1])[:200]}" if lines else ""


def require_program(program: str, package: str) -> str:
    """The program's path. If it is missing, raises a `DeviceError` that names the package to install."""
    if not (path := shutil.which(program)):
        raise DeviceError(f"The program {program} is missing. Install the package {package} (Debian and Ubuntu).")
    return path


def split_command(template: str, what: str, required: Sequence[str]) -> list[str]:
    """Splits a command as a shell would, with no other shell feature. It must hold each `required` `{name}`."""
    try:
        words = shlex.split(template)
    except ValueError as error:
        raise InputError(f"{what}: {str(error).lower()} in the command.") from error
    if not words:
        raise InputError(f"{what}: the command is empty.")
    for name in required:
        if f"{{{name}}}" not in template:
            raise InputError(f"{what}: the command must contain {{{name}}}.")
    return words


def fill_in(words: Sequence[str], values: Mapping[str, object]) -> list[str]:
    """Replaces each `{name}`, and leaves other braces alone. A value never becomes more than one word."""
    filled = list(words)
    for name, value in values.items():
        filled = [word.replace(f"{{{name}}}", str(value)) for word in filled]
    return filled


def python_command(module: str) -> list[str]:
    """The command that runs the `main` of one of our modules. `-P` keeps a user's files from shadowing its imports."""
    return [sys.executable, "-P", "-c", f"from {module} import main; main()"]


def dying_with_parent() -> Callable[[], object] | None:
    """A `preexec_fn` under which a child ends even if we are killed outright. Linux only.

    The child is killed as soon as the thread that started it ends, so that thread must outlive it.
    """
    if sys.platform != "linux":
        return None
    prctl = ctypes.CDLL(None).prctl
    return lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def kill_tree(pid: int) -> None:
    """Kills a child that was started in a session of its own, and all that it started."""
    with contextlib.suppress(OSError):
        if sys.platform == "win32":
            os.kill(pid, signal.SIGTERM)
        else:
            os.killpg(pid, signal.SIGKILL)


@contextlib.asynccontextmanager
async def child(
    argv: Sequence[str],
    env: Mapping[str, str] | None = None,
    pass_fds: Sequence[int] = (),
    ends_daemons: bool = False,
    prepare: Callable[[], object] | None = None,
) -> AsyncIterator[Child]:
    """Starts a program with no shell, and ends it and its descendants on leaving. Raises `OSError` if it cannot.

    Those that leave its process group are ended only with `ends_daemons`, or if we are killed. `prepare` runs in the
    child, before the program does.
    """
    if os.name != "posix":
        raise InputError("Real-time runs need Linux or macOS.")
    steps = [step for step in (dying_with_parent(), prepare) if step]
    with tempfile.TemporaryFile("a+b") as stderr, family() as kin:
        pipe = asyncio.subprocess.PIPE
        process = await asyncio.create_subprocess_exec(
            *argv, stdin=pipe, stdout=pipe, stderr=stderr, env={**(env or os.environ), **kin.environment},
            pass_fds=pass_fds, start_new_session=True, preexec_fn=lambda: [step() for step in steps],
        )  # fmt: skip
        kin.add_session(process.pid)
        assert process.stdin and process.stdout
        started = Child(process, process.stdin, process.stdout, stderr)
        try:
            yield started
        finally:
            try:
                with contextlib.suppress(OSError):  # gone already, or too slow to go
                    os.killpg(process.pid, signal.SIGTERM)
                    await asyncio.wait_for(started.exited(), _GRACE_S)
            finally:
                if ends_daemons:
                    kin.kill()
                kill_tree(process.pid)
            started.stdin.close()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(process.communicate(), _GRACE_S)
