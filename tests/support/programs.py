"""Buffers that are programs: the C example, the file player, and shell scripts that misbehave."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import rig

from voipbench.harness import InputError
from voipbench.harness.devices.neteq.build import Build

EXAMPLE = Path(__file__).parents[2] / "examples" / "fixed_buffer.c"


def step(depth_ms):
    """The C example as a device."""
    program = Path(os.environ["VOIPBENCH_CACHE"], f"fixed_buffer-{os.getpid()}").absolute()
    if not program.exists():
        strict = "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"
        subprocess.run([rig.program("cc"), *strict, "-o", program, EXAMPLE], check=True)
    return f"step:{shlex.quote(str(program))} {depth_ms}"


def offline(form, depth_ms, lead_ms=0, options=""):
    player = shlex.join([sys.executable, "-S", str(Path(__file__).with_name("file_player.py"))])
    return f"offline:{options} {player} {{{form}}} {{wav}} {depth_ms} {lead_ms}"


def script(kind, text, options="", arguments=""):
    Path("program.sh").write_text(text)
    return f"{kind}:{options} sh program.sh {arguments}"


def neteq(parameters=""):
    try:
        Build.find().check()
    except InputError:
        rig.missing("WebRTC, or a C++ compiler,")
    return f"neteq:{parameters}".removesuffix(":")
