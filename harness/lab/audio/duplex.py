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

from ....analysis.pilot import PILOT_S, FoundPilot, find_pilot, pilot
from ....analysis.signal import FloatArray
from ....analysis.stand_ins import CROSSFADE_S, crossfaded
from ....netem.pacer import READY, raise_priority, read_message

FAULT = b"fault: "

_BLOCK_S = 0.01
_SETTLE_S = 0.5
_LONGEST_LOOP_S = 1.0
_SLACK_S = 0.1
_PILOT_TRIES = 3


@dataclass(frozen=True)
class CardJob:
    """What the card is to play and record. `signal` goes to the channel `output`. Channels count from 0."""

    card: str | int | None
    sample_rate: int
    latency_s: float
    duration_s: float
    signal: FloatArray
    output: int | None
    input: int | None
    loopback: tuple[int, int] | None
    """An output and an input that are joined by a cable."""
    loop_samples: float | None = None
    """The time from playing a sample to recording it, if the card has been calibrated."""
    more_outputs: tuple[tuple[int, FloatArray], ...] = ()
    more_inputs: tuple[int, ...] = ()
    lead_in: tuple[tuple[int, FloatArray], ...] = ()
    """What some of `more_outputs` play over and over, from when the card is open until their signals begin."""
    lead_in_s: float = 0.0
    """For how long that has been heard before the card is ready."""


@dataclass(frozen=True)
class Take:
    """What the card recorded for one job, from the moment it was opened."""

    recorded: FloatArray
    positions: NDArray[np.int64]
    stamps_s: FloatArray
    """Sample `positions[i]` of the recording had come in by `stamps_s[i]` after the start."""
    signal_position: int
    """Where among the samples played the signal began."""
    loop_samples: float
    """The time from playing a sample to recording it: measured, calibrated, or else as the driver reports it."""
    reported_loop_s: float
    """That time as the driver reports it."""
    overruns: int
    more_recorded: list[FloatArray]
    powers: FloatArray
    """The mean square of every input."""


class CardError(Exception):
    """The sound card cannot be used. The message is for the user."""


def sounddevice() -> Any:
    """The module of that name. It is imported late, because it loads the system's PortAudio."""
    try:
        import sounddevice
    except OSError as error:
        raise CardError("PortAudio is missing. Install the package libportaudio2 (Debian and Ubuntu).") from error
    return sounddevice


class _Duplex:
    """Feeds the card and keeps what it records. `position` counts the samples that have gone each way."""

    def __init__(self, job: CardJob) -> None:
        self._job = job
        self._rate = job.sample_rate
        self.position = self.overruns = 0
        self._queued: list[tuple[int, int, FloatArray]] = []
        self._lead_in: dict[int, FloatArray] = {}
        self._lead_in_end = np.inf
        self._inputs = [job.input or 0, job.loopback[1] if job.loopback else 0, *job.more_inputs]
        self._energies: Any = 0.0
        self._blocks: list[FloatArray] = []
        self._log: list[tuple[int, float, float]] = []

    def callback(self, recorded: FloatArray, played: FloatArray, count: int, times: Any, status: Any) -> None:
        """PortAudio calls this for each block, in a thread of its own."""
        reported_loop_s = times.outputBufferDacTime - times.inputBufferAdcTime
        self._log.append((self.position + count, time.monotonic(), reported_loop_s))
        self._blocks.append(recorded[:, self._inputs])
        self._energies = self._energies + np.einsum("ij,ij->j", recorded, recorded, dtype=float)
        self.overruns += bool(status)
        played.fill(0)
        if self.position < self._lead_in_end:
            for channel in self._lead_in:
                played[:, channel] = self._lead_in_at(channel, self.position, count)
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
        # A new list, because the card's thread may be going through the old one.
        self._queued = [*self._queued, (channel, start, signal)]

    def _lead_in_at(self, channel: int, start: int, count: int) -> FloatArray:
        loop = self._lead_in[channel]
        return loop[np.arange(start, start + count) % len(loop)]

    def begin_lead_in(self) -> None:
        self._lead_in = dict(self._job.lead_in)

    def play_after_lead_in(self, start: int, signals: dict[int, FloatArray]) -> None:
        """The start is known only now, so each lead-in is faded into its signal from wherever it has got to."""
        fade = round(CROSSFADE_S * self._rate)
        for channel, signal in signals.items():
            self.play(channel, start, signal)
            if channel in self._lead_in:
                self.play(channel, start, crossfaded(self._lead_in_at(channel, start, fade), signal[:fade]))
        self._lead_in_end = start

    def measure_loop(self, output: int) -> float:
        """The loopback channel's delay in samples. If a pilot is missed and the next comes, the card lost audio."""
        for _ in range(_PILOT_TRIES):
            if found := self._send_pilot(output):
                return found.delay_samples
            self.overruns += 1
        raise CardError("Nothing came through the loopback channel. Check its cable and its channel numbers.")

    def _send_pilot(self, output: int) -> FoundPilot | None:
        start = self.position + round(_SLACK_S * self._rate)
        self.play(output, start, pilot(self._rate))
        self.wait_for(start + (PILOT_S + _SLACK_S + min(3 * self._job.latency_s + 0.2, _LONGEST_LOOP_S)) * self._rate)
        return find_pilot(np.concatenate(self._blocks[:])[start:, 1], self._rate)

    def position_at(self, time_s: float) -> float:
        """Which sample comes in at that time."""
        positions, stamps_s, _ = np.array(self._log[-100:]).T
        return float(np.max(positions + (time_s - stamps_s) * self._rate))

    def reported_loop_s(self) -> float:
        return float(np.percentile([entry[2] for entry in self._log[-100:]], 90))

    def take(self, start_s: float, signal_position: int, loop_samples: float, overruns: int) -> Take:
        positions, stamps_s, _ = np.array(self._log).T
        recorded, _, *others = np.concatenate(self._blocks).T
        return Take(
            recorded,
            positions.astype(np.int64),
            stamps_s - start_s,
            signal_position,
            loop_samples,
            self.reported_loop_s(),
            overruns,
            more_recorded=others,
            powers=self._energies / self.position,
        )

    def open_stream(self, last_output: int) -> Any:
        """PortAudio's stream, not yet started, with enough channels each way."""
        library, job = sounddevice(), self._job
        try:
            channels = []
            for way, last in (("input", max(self._inputs)), ("output", last_output)):
                # Never one channel: some drivers would mix the card's first two into it.
                least = min(2, library.query_devices(job.card, way)[f"max_{way}_channels"])
                channels.append(max(last + 1, least))
            block = round(_BLOCK_S * self._rate)
            return library.Stream(
                self._rate, block, job.card, channels, "float32", job.latency_s, callback=self.callback, dither_off=True
            )
        except (ValueError, library.PortAudioError) as error:
            raise CardError(
                f"The sound card cannot be opened: {error}. `voipbench devices` lists what is there."
            ) from error


def _run(job: CardJob) -> Take:
    duplex = _Duplex(job)
    rate = job.sample_rate
    loop_output = job.loopback[0] if job.loopback else 0
    signals = dict(job.more_outputs)
    if job.output is not None:
        signals[job.output] = job.signal
    with duplex.open_stream(max([loop_output, *signals])):
        duplex.wait_for(_SETTLE_S * rate)
        overruns_before = duplex.overruns
        duplex.begin_lead_in()
        lead_in_start = duplex.position
        loop = duplex.measure_loop(loop_output) if job.loopback else job.loop_samples
        if loop is None:
            loop = duplex.reported_loop_s() * rate
        if job.lead_in:
            duplex.wait_for(lead_in_start + loop + job.lead_in_s * rate)
        os.write(sys.stdout.fileno(), READY)
        start_s: float = read_message()
        first = round(duplex.position_at(start_s) - loop)
        # What is due within the card's latency from now can no longer be played.
        late = max(duplex.position + round(2 * _BLOCK_S * rate) - first, 0)
        duplex.play_after_lead_in(first + late, {channel: signal[late:] for channel, signal in signals.items()})
        duplex.wait_for(first + loop + (job.duration_s * 1.001 + _SLACK_S) * rate)
        has_slipped = job.loopback and abs(duplex.measure_loop(loop_output) - loop) > 0.0001 * rate
        overruns = max(duplex.overruns - overruns_before, 1 if has_slipped else 0)
    if np.abs(job.signal[:late]).max(initial=0) > 0.01 * np.abs(job.signal).max(initial=0):
        overruns += 1  # what came too late to be played was more than silence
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
