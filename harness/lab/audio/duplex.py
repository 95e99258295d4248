"""Plays and records on a sound card, in a process of its own, where nothing else competes for the interpreter.

The parent writes a `CardJob` and reads `READY`, then writes the start time and reads a pickled `Take`. A failure comes
as one line of text in place of either.
"""

import gc
import os
import pickle
import sys
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....analysis.signal import FloatArray
from ....netem.pacer import READY, raise_priority, read_message
from .pilot import PILOT_S, find_pilot, pilot

FAULT = b"fault: "

_BLOCK_S, _SETTLE_S, _LONGEST_LOOP_S, _SLACK_S = 0.01, 0.5, 1.0, 0.1


@dataclass(frozen=True)
class CardJob:
    """Channels count from 0."""

    card: str | int | None
    sample_rate: int
    latency_s: float
    duration_s: float
    signal: FloatArray
    output: int | None
    input: int | None
    loopback: tuple[int, int] | None
    loop_samples: float | None
    """From playing a sample to recording it, if it has been calibrated."""
    more_outputs: tuple[tuple[int, FloatArray], ...] = ()
    more_inputs: tuple[int, ...] = ()


@dataclass(frozen=True)
class Take:
    recorded: FloatArray
    positions: NDArray[np.int64]
    stamps_s: FloatArray
    """Sample `positions[i]` of the recording had come in by `stamps_s[i]` after the start."""
    signal_position: int
    """Where among the samples played the signal began."""
    loop_samples: float
    reported_loop_s: float
    """The same by the driver's word."""
    overruns: int
    more_recorded: list[FloatArray]
    powers: FloatArray
    """The mean square of every input."""


class CardError(Exception):
    pass


def sounddevice() -> Any:
    try:
        import sounddevice
    except OSError as error:
        raise CardError("PortAudio is missing. Install the package libportaudio2 (Debian and Ubuntu).") from error
    return sounddevice


class _Duplex:
    def __init__(self, job: CardJob) -> None:
        self._job, self._rate = job, job.sample_rate
        self.position = self.overruns = 0
        self._queued: list[tuple[int, int, FloatArray]] = []
        self._inputs = [job.input or 0, job.loopback[1] if job.loopback else 0, *job.more_inputs]
        self._energies: Any = 0.0
        self._blocks: list[FloatArray] = []
        self._log: list[tuple[int, float, float]] = []

    def callback(self, recorded: FloatArray, played: FloatArray, count: int, times: Any, status: Any) -> None:
        self._log.append(
            (self.position + count, time.monotonic(), times.outputBufferDacTime - times.inputBufferAdcTime)
        )
        self._blocks.append(recorded[:, self._inputs])
        self._energies = self._energies + np.einsum("ij,ij->j", recorded, recorded, dtype=float)
        self.overruns += bool(status)
        played.fill(0)
        for channel, start, signal in self._queued:
            part = signal[max(self.position - start, 0) : max(self.position + count - start, 0)]
            played[max(start - self.position, 0) :, channel][: len(part)] = part
        self.position += count

    def wait_for(self, position: float) -> None:
        last, since_s = -1, 0.0
        while self.position < position:
            if self.position != last:
                last, since_s = self.position, time.monotonic()
            elif time.monotonic() - since_s > 5:
                raise CardError("The sound card stopped.")
            time.sleep(0.01)

    def play(self, channel: int, start: int, signal: FloatArray) -> None:
        self._queued = [*self._queued, (channel, start, signal)]

    def measure_loop(self, output: int) -> float:
        start = self.position + round(_SLACK_S * self._rate)
        self.play(output, start, pilot(self._rate))
        self.wait_for(start + (PILOT_S + _SLACK_S + min(3 * self._job.latency_s + 0.2, _LONGEST_LOOP_S)) * self._rate)
        found = find_pilot(np.concatenate(self._blocks[:])[start:, 1], self._rate)
        if not found:
            raise CardError("Nothing came through the loopback channel. Check its cable and its channel numbers.")
        return found.delay_samples

    def position_at(self, time_s: float) -> float:
        """Which sample comes in at that time."""
        positions, stamps_s, _ = np.array(self._log[-100:]).T
        return float(np.max(positions + (time_s - stamps_s) * self._rate))

    def reported_loop_s(self) -> float:
        return float(np.percentile([entry[2] for entry in self._log[-100:]], 90))

    def take(self, start_s: float, signal_position: int, loop_samples: float, overruns: int) -> Take:
        positions, stamps_s, _ = np.array(self._log).T
        recorded, _, *others = np.concatenate(self._blocks).T
        more = others, self._energies / self.position
        timing = positions.astype(np.int64), stamps_s - start_s
        return Take(recorded, *timing, signal_position, loop_samples, self.reported_loop_s(), overruns, *more)


def _run(job: CardJob) -> Take:
    library, duplex, rate = sounddevice(), _Duplex(job), job.sample_rate
    output, loop_input = job.loopback or (0, 0)
    outputs = [*([] if job.output is None else [(job.output, job.signal)]), *job.more_outputs]
    needed = max(job.input or 0, loop_input, *job.more_inputs) + 1, max([output, *dict(outputs)]) + 1
    try:
        # Never one channel: some drivers would mix the card's first two into it.
        limits = [library.query_devices(job.card, way)[f"max_{way}_channels"] for way in ("input", "output")]
        channels = tuple(max(count, min(2, limit)) for count, limit in zip(needed, limits, strict=True))
        stream = library.Stream(
            rate,
            round(_BLOCK_S * rate),
            job.card,
            channels,
            "float32",
            job.latency_s,
            callback=duplex.callback,
            dither_off=True,
        )
    except (ValueError, library.PortAudioError) as error:
        raise CardError(
            f"The sound card cannot be opened: {error}. `voipbench devices` lists what is there."
        ) from error
    with stream:
        duplex.wait_for(_SETTLE_S * rate)
        before = duplex.overruns
        loop = duplex.measure_loop(output) if job.loopback else job.loop_samples
        loop = duplex.reported_loop_s() * rate if loop is None else loop
        os.write(sys.stdout.fileno(), READY)
        start_s: float = read_message()
        first = round(duplex.position_at(start_s) - loop)
        # What is due within the card's latency from now can no longer be played.
        late = max(duplex.position + round(2 * _BLOCK_S * rate) - first, 0)
        for channel, signal in outputs:
            duplex.play(channel, first + late, signal[late:])
        duplex.wait_for(first + loop + (job.duration_s * 1.001 + _SLACK_S) * rate)
        slipped = bool(job.loopback and abs(duplex.measure_loop(output) - loop) > 0.0001 * rate)
        overruns = max(duplex.overruns - before, slipped) + bool(
            np.abs(job.signal[:late]).max(initial=0) > 0.01 * np.abs(job.signal).max(initial=0)
        )
    return duplex.take(start_s, first, loop, overruns)


def main() -> None:
    try:
        job: CardJob = read_message()
        gc.disable()
        raise_priority()  # the card's thread inherits it
        pickle.dump(_run(job), sys.stdout.buffer)
    except CardError as error:
        sys.stdout.buffer.write(FAULT + " ".join(str(error).split()).encode() + b"\n")
    except (EOFError, BrokenPipeError):
        pass
