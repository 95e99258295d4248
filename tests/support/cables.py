"""A PulseAudio server whose null sinks stand where a sound card's cables would be."""

import asyncio
import contextlib
import os
import threading
from pathlib import Path

import rig

from voipbench.harness.lab.audio.pulse import pulse_server


def null_sink(name):
    return f"module-null-sink sink_name={name} rate=48000 channels=2 format=float32le norewinds=1"


@contextlib.contextmanager
def server(*modules):
    """Gives the environment of its clients."""
    rig.program("pulseaudio")
    loop, serving = asyncio.new_event_loop(), pulse_server(modules)
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        environment = asyncio.run_coroutine_threadsafe(serving.__aenter__(), loop).result()
        try:
            yield environment
        finally:
            asyncio.run_coroutine_threadsafe(serving.__aexit__(None, None, None), loop).result()
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


@contextlib.contextmanager
def wired(monkeypatch, sink, source, *modules):
    """While it lasts, the sound card "pulse" plays into `sink` and records from `source`."""
    with server(*modules) as environment, monkeypatch.context() as patch:
        for name, value in {
            "PULSE_SERVER": environment["PULSE_SERVER"],
            "PULSE_SINK": sink,
            "PULSE_SOURCE": source,
        }.items():
            patch.setenv(name, value)
        yield dict(os.environ)


def delay_line(monkeypatch, delay_ms):
    """A cable from the card's output to its input, with LADSPA's delay plug-in in it."""
    if not Path("/usr/lib/ladspa/delay.so").exists():
        rig.missing("ladspa-sdk")
    line = (
        f"module-ladspa-sink sink_name=line sink_master=cable plugin=delay label=delay_5s control={delay_ms / 1000},1"
    )
    return wired(monkeypatch, "line", "cable.monitor", null_sink("cable"), line)
