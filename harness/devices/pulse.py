"""A private PulseAudio server with one null sink: a sound card that only we and the device use."""

import asyncio
import contextlib
import os
import shutil
import tempfile
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path

from ..errors import DeviceError
from ..processes import child
from .pipe_recorder import START_TIMEOUT_S, PipeRecorder

SINK = "dut"
UNCALIBRATED = "Recorded through a PulseAudio null sink: delay is uncertain by up to 10 ms, its changes by 1 ms."


def require_program(program: str, package: str) -> None:
    if not shutil.which(program):
        raise DeviceError(f"The program {program} is missing. Install the package {package} (Debian and Ubuntu).")


def require_pulse() -> None:
    require_program("pulseaudio", "pulseaudio")
    require_program("parec", "pulseaudio-utils")


@dataclass(frozen=True)
class NullSink:
    environment: dict[str, str]
    """For a program that is to play into the sink."""
    recorder: PipeRecorder


@contextlib.asynccontextmanager
async def null_sink(sample_rate: int) -> AsyncIterator[NullSink]:
    with tempfile.TemporaryDirectory(prefix="voipbench-") as folder:
        socket_path = Path(folder, "pulse.sock")
        environment = os.environ | {"PULSE_SERVER": f"unix:{socket_path}", "PULSE_SINK": SINK}
        private = environment | dict.fromkeys(("HOME", "XDG_RUNTIME_DIR", "XDG_CONFIG_HOME"), folder)
        options = "-n --daemonize=no --exit-idle-time=-1 --use-pid-file=no --disable-shm=yes"
        server_argv = [
            *("pulseaudio", *options.split()),
            *("-L", f"module-null-sink sink_name={SINK} rate={sample_rate} channels=1 format=s16le norewinds=1"),
            *("-L", f'module-native-protocol-unix socket="{socket_path}" auth-anonymous=1'),
        ]
        # The sink renders in blocks of the least latency asked of it, and a stream starts on a block's edge. So this
        # is also how much the delay varies from call to call.
        parec_argv = f"parec -d {SINK}.monitor --raw --format=s16le --rate={sample_rate} --channels=1 --latency-msec=1"
        async with child(server_argv, private) as server:
            for _ in range(round(START_TIMEOUT_S / 0.01)):
                if socket_path.exists() or server.process.returncode is not None:
                    break
                await asyncio.sleep(0.01)
            if not socket_path.exists():
                raise DeviceError(f"PulseAudio did not start: it {await server.last_words()}")
            async with (
                child(parec_argv.split(), private) as parec,
                PipeRecorder.once_ready(parec, "PulseAudio's recorder", sample_rate, stamps_end=True) as recorder,
            ):
                yield NullSink(environment, recorder)
