"""A sound card as the bench file describes it."""

import contextlib
import pickle
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np

from ....analysis.curves import interpolated, to_db
from ....analysis.signal import FloatArray, apply_gains, excerpt, resample
from ....analysis.stand_ins import seamless_loop
from ....analysis.time_base import LaidOut, lay_out
from ....netem.pacer import READY, framed
from ....scenarios.bench import TAPS, Correction, Interface, Loudspeaker, Point
from ....scenarios.procedure import Line
from ...config.bench_file import AudioSettings
from ...errors import DeviceError
from ..processes import child, python_command
from . import duplex
from .calibration import Calibration, read_calibration
from .port import AudioJob, AudioPort, DeviceOutput, Record, Track

CLIPPING = 0.999

_NO_LEVELS = "The bench file gives no levels, so the interface counts as digital, with full scale at +3.14 dBm0."
_SINE_DB = 10 * float(np.log10(2))  # a full-scale sine is this far below 0 dBov


@contextlib.asynccontextmanager
async def running(job: duplex.CardJob) -> AsyncIterator[Callable[[float], Awaitable[duplex.Take]]]:
    """Opens the card in a process of its own. Gives a function that runs the job from a time on the monotonic clock."""
    async with child(python_command(duplex.__name__)) as process:

        async def fault(data: bytes) -> DeviceError:
            if data.startswith(duplex.FAULT):
                return DeviceError(data.removeprefix(duplex.FAULT).decode().strip())
            return DeviceError(f"The sound card's process {await process.last_words()}")

        async def run(start_s: float) -> duplex.Take:
            process.stdin.write(framed(start_s))
            data = await process.stdout.read()
            try:
                return pickle.loads(data)
            except (EOFError, pickle.UnpicklingError, ValueError):
                raise await fault(data) from None

        process.stdin.write(framed(job))
        line = await process.stdout.readline()
        if line != READY:
            raise await fault(line)
        yield run


def card_job(settings: AudioSettings, duration_s: float, signal: FloatArray) -> duplex.CardJob:
    """The job of playing `signal` into the device and recording it. The bench file counts channels from 1."""
    return duplex.CardJob(
        settings.card,
        settings.sample_rate,
        settings.latency_ms / 1000,
        duration_s,
        signal.astype(np.float32),
        output=settings.device_in.channel - 1 if settings.device_in else None,
        input=settings.device_out.channel - 1 if settings.device_out else None,
        loopback=(settings.loopback.output - 1, settings.loopback.input - 1) if settings.loopback else None,
    )


class SoundCard(AudioPort):
    """A sound card on this machine, with its calibration if one is stored beside the bench file."""

    def __init__(self, settings: AudioSettings, bench_path: Path) -> None:
        self._settings = settings
        self._calibration = read_calibration(bench_path, settings)
        self._more = settings.more_channels
        wired = {Point.DEVICE_IN: settings.device_in, Point.DEVICE_OUT: settings.device_out, **self._more}
        self.points = frozenset(point for point, channel in wired.items() if channel)
        interface, gain = _levels(settings, self._calibration)
        self._gain = gain * 10 ** (settings.input_adjustment_db / 20)
        curves = {name: getattr(settings, name) for name in get_args(Correction)}
        microphone = settings.microphone_out
        self.interface = replace(
            interface,
            terminal=settings.terminal,
            corrections={name: curve for name, curve in curves.items() if curve is not None},
            hands_free_gain_db=settings.hands_free_gain_db,
            microphone_out_dbv=(microphone.full_scale_db or 0) + _SINE_DB if microphone else 0,
            has_mouth_equaliser=interface.kind != "acoustic" or settings.mouth_equaliser is not None,
            is_binaural=settings.binaural,
            loudspeakers=_loudspeakers(settings) or interface.loudspeakers,
        )
        self.notes = (_timing_note(settings, self._calibration),)
        if interface.kind == "digital":
            self.notes += (_NO_LEVELS,)

    @contextlib.asynccontextmanager
    async def open(self, job: AudioJob) -> AsyncIterator[Record]:
        settings, calibration = self._settings, self._calibration
        rate = settings.sample_rate
        host_rate = rate / (1 + 1e-6 * (calibration.clock_ppm if calibration else 0))
        signal: FloatArray = np.zeros(0)
        if job.microphone is not None and settings.device_in:
            signal = resample(job.microphone, job.microphone_rate, host_rate)
        order = card_job(settings, job.duration_s, self._gain * _equalised(signal, rate, settings.mouth_equaliser))
        if calibration:
            order = replace(order, loop_samples=calibration.latency_ms / 1000 * rate)
        feeds = tuple(
            (self._more[point].channel - 1, self._for_channel(point, resample(feed, job.microphone_rate, host_rate)))
            for point, feed in job.feeds.items()
        )
        if job.noise_before_s:
            order = replace(order, lead_in=self._lead_in(job, host_rate), lead_in_s=job.noise_before_s)
        taps = sorted(job.taps & self.points)
        order = replace(order, more_outputs=feeds, more_inputs=tuple(self._more[point].channel - 1 for point in taps))
        async with running(order) as run:

            async def record(start_s: float) -> DeviceOutput:
                return self._output(await run(start_s), order, signal, taps)

            yield record

    def _for_channel(self, point: Point, feed: FloatArray) -> FloatArray:
        loudspeaker = self._settings.loudspeakers.get(point)
        curve = loudspeaker.equaliser if loudspeaker else None
        return _equalised(feed, self._settings.sample_rate, curve) * self._gain_to(point)

    def _lead_in(self, job: AudioJob, host_rate: float) -> tuple[tuple[int, FloatArray], ...]:
        """For each loudspeaker, the call's own noise as a loop, without the silence that follows it in the call."""
        loops = []
        for point, loudspeaker in self._settings.loudspeakers.items():
            if point in job.feeds:
                noise = resample(np.trim_zeros(job.feeds[point]), job.microphone_rate, host_rate)
                loop = seamless_loop(self._for_channel(point, noise), self._settings.sample_rate)
                loops.append((loudspeaker.channel - 1, loop))
        return tuple(loops)

    def _gain_to(self, point: Point) -> float:
        """The gain from the point's scale to that of its channel if that has a level in dBPa, and else 1."""
        level_dbpa = self._more[point].full_scale_dbpa
        scale_db = self.interface.output_db if point is Point.SECOND_EAR else self.interface.input_db
        return 1.0 if level_dbpa is None or scale_db is None else 10 ** ((scale_db - level_dbpa - _SINE_DB) / 20)

    def _output(self, take: duplex.Take, order: duplex.CardJob, signal: FloatArray, taps: list[Point]) -> DeviceOutput:
        """Puts a take on the host's clock. `signal` is what the device's input was to get."""
        # A cable shows only the sum of both converters' delays. What the driver does not know of is shared evenly.
        unreported_s = self._calibration.unreported_ms / 1000 if self._calibration else 0
        stamps_s = take.stamps_s - unreported_s / 2

        def laid_out(samples: FloatArray) -> LaidOut:
            return lay_out(samples, order.sample_rate, take.positions, stamps_s, order.duration_s)

        def track(samples: FloatArray) -> Track:
            return Track(laid_out(samples).samples, recording.host_rate)

        recording = laid_out(take.recorded)
        spoken = excerpt(signal, -round(take.signal_position + take.loop_samples), len(take.recorded))
        tapped = zip(taps, take.more_recorded, strict=True)
        at_the_card = [order.signal, *dict(order.more_outputs).values(), *take.more_recorded]
        if self._settings.device_out:
            at_the_card.append(recording.samples)
        return DeviceOutput(
            played=Track(recording.samples, recording.host_rate) if self._settings.device_out else None,
            microphone=track(spoken) if signal.size else None,
            time_base_error_ms=recording.error_ms,
            overruns=take.overruns + recording.gaps,
            clipped_samples=sum(int(np.sum(np.abs(samples) >= CLIPPING)) for samples in at_the_card),
            taps={point: track(samples / self._gain_to(point)) for point, samples in tapped},
            other_input=self._loudest_unused_input(take, order),
        )

    def _loudest_unused_input(self, take: duplex.Take, order: duplex.CardJob) -> tuple[int, float] | None:
        used = {order.input, order.loopback and order.loopback[1]}
        used |= {channel.channel - 1 for point, channel in self._more.items() if point in TAPS}
        levels = [(index + 1, float(to_db(power))) for index, power in enumerate(take.powers) if index not in used]
        return max(levels, key=lambda entry: entry[1], default=None)


def _equalised(signal: FloatArray, rate: int, curve: Line | None) -> FloatArray:
    return apply_gains(signal, rate, lambda hz: 10 ** (interpolated(curve, hz) / 20)) if curve else signal


def _loudspeakers(settings: AudioSettings) -> tuple[Loudspeaker, ...]:
    return tuple(
        Loudspeaker(each.track or place, each.delay_ms, is_equalised=each.equaliser is not None)
        for place, each in enumerate(settings.loudspeakers.values(), 1)
    )


def _levels(settings: AudioSettings, calibration: Calibration | None) -> tuple[Interface, float]:
    """The interface, and the gain that brings our signals to their level at the device's input."""
    channels = settings.device_in, settings.device_out
    in_db, out_db = (channel.full_scale_db if channel else None for channel in channels)
    if in_db is None and out_db is None:
        return Interface(), 1.0
    is_acoustic = any(channel.full_scale_dbpa is not None for channel in channels if channel)
    if calibration and not is_acoustic:  # the cable carries one side's level to the other
        if in_db is None and out_db is not None:
            in_db = out_db + calibration.gain_db
        elif out_db is None and in_db is not None:
            out_db = in_db - calibration.gain_db
    if settings.device_in and in_db is None:
        raise DeviceError(
            "device_in has no level. Give its full scale in the bench file, or run `voipbench calibrate`."
        )
    interface = Interface("acoustic" if is_acoustic else "electrical", None if out_db is None else out_db + _SINE_DB)
    return interface, 1.0 if in_db is None else 10 ** ((interface.input_db - in_db - _SINE_DB) / 20)


def _timing_note(settings: AudioSettings, calibration: Calibration | None) -> str:
    """Tells the reader of a result how far its delays can be trusted."""
    if not calibration:
        loop = "Round trips rest on the loopback channel, but one-way delays" if settings.loopback else "Delays"
        return (
            f"The sound card is not calibrated. {loop} rest on its driver's word, and may be off by some milliseconds."
        )
    latency = f"its latency, which varied by {calibration.spread_ms:.2f} ms"
    how = "the loopback channel" if settings.loopback else latency
    error_ppm = calibration.clock_error_ppm
    error = "with an error that is not known" if error_ppm is None else f"within {error_ppm:.0f} ppm"
    return (
        f"The sound card was calibrated on {calibration.date}. Round trips rest on {how}. "
        f"Up to {calibration.unreported_ms / 2:.2f} ms may lie in the other direction than is shown. "
        f"Its clock is taken as {calibration.clock_ppm:+.0f} ppm, {error}."
    )
