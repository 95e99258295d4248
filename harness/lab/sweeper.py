"""Ends the programs and removes the folders that a voipbench process has left, however that process ended.

It runs as a script, with the standard library only. Each line of its input is a JSON list: `true` or `false` for
whether a thing is still there, then its kind and its name. The input ends when voipbench does.
"""

import contextlib
import json
import os
import shutil
import signal
import sys
import time
from collections.abc import Collection


def _family(sessions: Collection[int], marks: Collection[str]) -> set[int]:
    """The living processes in these sessions or with a mark in their environment, and their descendants. Linux only."""
    parents: dict[int, int] = {}
    found: set[int] = set()
    names = os.listdir("/proc") if sys.platform == "linux" else []
    for pid in (int(name) for name in names if name.isdigit()):
        with contextlib.suppress(OSError, ValueError):
            with open(f"/proc/{pid}/stat", "rb") as file:
                state, parent, _, session = file.read().rpartition(b")")[2].split()[:4]
            if state == b"Z":
                continue
            parents[pid] = int(parent)
            if int(session) in sessions or _is_marked(pid, marks):
                found.add(pid)
    while more := {pid for pid, parent in parents.items() if parent in found} - found:
        found |= more
    return found


def _is_marked(pid: int, marks: Collection[str]) -> bool:
    with open(f"/proc/{pid}/environ", "rb") as file:
        environment = file.read()
    return any(mark.encode() in environment for mark in marks)


def kill_families(sessions: Collection[int], marks: Collection[str]) -> None:
    """Kills the processes in these sessions or with one of these marks, and their descendants.

    All are stopped before any is killed, so that none can start another or lose its parent unseen.
    """
    stopped: set[int] = set()
    while new := _family(sessions, marks) - stopped:
        stopped |= new
        _send(new, signal.SIGSTOP)
    _send([*stopped, *(-session for session in sessions)], signal.SIGKILL)


def _send(pids: Collection[int], number: int) -> None:
    for pid in pids:
        with contextlib.suppress(OSError):
            os.kill(pid, number)


def main() -> None:
    if os.fork():
        return  # so that voipbench has no child to wait for
    held: dict[str, set[str]] = {"session": set(), "mark": set(), "folder": set()}
    for line in sys.stdin:
        is_there, kind, name = json.loads(line)
        if is_there:
            held[kind].add(name)
        else:
            held[kind].discard(name)
    if held["session"] or held["mark"]:
        kill_families([int(session) for session in held["session"]], held["mark"])
    for folder in held["folder"]:
        for _ in range(10):  # a program that has just been killed may still be finishing a write
            shutil.rmtree(folder, ignore_errors=True)
            if not os.path.exists(folder):
                break
            time.sleep(0.1)


if __name__ == "__main__":
    main()
