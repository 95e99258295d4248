"""What this machine has, and how to get what it lacks."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ...rtp.codecs import CODECS, get_codec
from ..devices import get_device, kind_names, kind_of
from ..errors import CodecRefused, InputError, is_bad_input
from ..lab.audio.duplex import CardError, sounddevice
from ..lab.audio.port import AudioJob
from ..lab.lab import Lab


@dataclass(frozen=True)
class Finding:
    name: str
    title: str
    problem: str | None
    """What is missing, and how to get it."""


def _finding(name: str, title: str, check: Callable[[], object]) -> Finding:
    try:
        check()
    except Exception as error:
        if not (is_bad_input(error) or isinstance(error, CardError)):
            raise
        return Finding(name, title, str(error))
    return Finding(name, title, None)


def device_findings() -> list[Finding]:
    """One for each form of each kind of device. A form that takes an address or a command needs nothing installed."""

    def check(form: str) -> None:
        if ":" not in form:
            with contextlib.suppress(CodecRefused):  # it is installed, and takes other codecs
                get_device(form, Lab()).negotiate(get_codec("g722"))

    findings = []
    for name in kind_names():
        loaded = _finding(name, "Plug-in", partial(kind_of, name))
        forms = {} if loaded.problem else kind_of(name).forms
        findings += [_finding(form, title, partial(check, form)) for form, title in forms.items()] or [loaded]
    return findings


def sound_cards() -> list[dict[str, Any]]:
    """Raises `CardError` if PortAudio is missing."""
    library = sounddevice()
    return [
        {
            "number": card["index"],
            "name": card["name"],
            "driver": library.query_hostapis(card["hostapi"])["name"],
            "inputs": card["max_input_channels"],
            "outputs": card["max_output_channels"],
            "sample_rate": card["default_samplerate"],
        }
        for card in library.query_devices()
    ]


def all_findings() -> list[Finding]:
    return [
        *(_finding(name, "Codec", partial(_check_codec, name)) for name in CODECS),
        *(finding for finding in device_findings() if ":" not in finding.name),
        _finding("sound card", "For wired devices", _check_cards),
        _finding("real-time priority", "For packet timing on a busy host", _check_priority),
    ]


async def bench_findings(path: Path) -> list[Finding]:
    """Reaches what a bench file names. A file that cannot be read raises `InputError`."""
    findings = []
    async with Lab.open(path) as lab:
        checks: dict[str, Callable[[], Awaitable[object]]]
        checks = {"sip": lab.phone, "mqtt": lab.broker, "audio": partial(_check_audio, lab)}
        for name in (name for name in checks if name in lab.file.model_fields_set):
            try:
                await checks[name]()
                findings.append(Finding(f"[{name}]", "Bench file", None))
            except InputError as error:
                findings.append(Finding(f"[{name}]", "Bench file", str(error)))
    return findings


async def _check_audio(lab: Lab) -> None:
    if port := await lab.audio():
        async with port.open(AudioJob(1, 16000, None, 16000)):
            pass


def _check_codec(name: str) -> None:
    get_codec(name).check()


def _check_cards() -> None:
    if not sound_cards():
        raise InputError("There is none. The ready-made devices need none; for a phone, plug in a USB audio interface.")


def _check_priority() -> None:
    trial = "import os; os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(10))"
    if os.name != "posix" or subprocess.run([sys.executable, "-c", trial], capture_output=True).returncode:
        raise InputError("It is not allowed. On Linux, give your user `rtprio 10` in /etc/security/limits.conf.")
