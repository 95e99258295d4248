"""Finds and runs the user's own `EVS_cod` and `EVS_dec`."""

import contextlib
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from .base import FRAME_S, CodecError

WHOLE_FILES = ("-mime", "-no_delay_cmp")
"""The options for frames in storage form, with the codec's lag left in the audio."""


def find_tool(name: str) -> str:
    if found := shutil.which(name, path=os.environ.get("VOIPBENCH_EVS")):
        return os.path.abspath(found)
    raise CodecError(
        f"{name} is missing. Build it from 3GPP TS 26.442 or 26.443, and put it on PATH or in the folder that "
        "VOIPBENCH_EVS names."
    )


@contextlib.contextmanager
def _plain_workplace() -> Iterator[tuple[Path, dict[str, str]]]:
    with tempfile.TemporaryDirectory(prefix="voipbench-") as folder:
        yield Path(folder), dict(os.environ)


workplace: Callable[[], contextlib.AbstractContextManager[tuple[Path, dict[str, str]]]] = _plain_workplace
"""Gives a tool its folder and its environment. The harness puts in one that is cleared up even after `kill -9`."""


def run_tool(
    name: str, arguments: Sequence[str], files: Mapping[str, bytes], frames: int, results: Sequence[str] = ("output",)
) -> list[bytes]:
    """Runs a tool from `input` to `output` in a folder that holds `files`, and gives the files named in `results`."""
    argv = [find_tool(name), "-q", *arguments, "input", "output"]
    with workplace() as (folder, environment):
        for file, data in files.items():
            Path(folder, file).write_bytes(data)
        try:
            timeout_s = 60 + 5 * frames * FRAME_S
            done = subprocess.run(
                argv, cwd=folder, env=environment, stdin=subprocess.DEVNULL, capture_output=True, timeout=timeout_s
            )
            if not done.returncode:
                return [Path(folder, file).read_bytes() for file in results]
        except (OSError, subprocess.TimeoutExpired) as error:
            raise CodecError(f"{name} failed: {error}.") from error
    last_words = (done.stdout + done.stderr).decode(errors="replace").strip().splitlines()[-1:]
    raise CodecError(": ".join([f"{name} exited with status {done.returncode}", *last_words]))
