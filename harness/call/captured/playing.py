"""Opens a device that runs in virtual time, and has it play a captured stream's packets."""

import asyncio
import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from ....analysis.signal import resample
from ....rtp.codecs import FRAME_S
from ....rtp.jitter_buffer import Played
from ....rtp.packet import RtpPacket
from ....rtp.wrap import TIMESTAMP_BITS, wrapped_difference
from ...devices import get_device, kind_of
from ...devices.base import CallSetup, Device
from ...devices.sim.terminal import SimTerminal
from ...errors import DeviceError, InputError
from ...lab.audio.port import AudioJob, PlayoutReport, Track
from ...lab.lab import Lab
from .feed import CodecSpell, DeviceFeed

_TAIL_S, _SHORTEST_TAIL_S = 2.0, 0.2
_LONGEST_LEAD_S = 20.0
_SEED = "capture"
_SILENT = 1e-4


@contextlib.contextmanager
def opened_device(spec: str) -> Iterator[Device]:
    """Raises `InputError` for a device that runs on the wall clock."""
    if not kind_of(spec).is_virtual:
        raise InputError(
            f"{spec.partition(':')[0]} runs on the wall clock, and a capture's own packets are played in virtual time. "
            "Choose a buffer such as sim, neteq, speexdsp, python:, step: or offline:. "
            "To give this device the capture's network, use voipbench run --profile FILE."
        )
    lab = Lab()
    with asyncio.Runner() as runner:
        try:
            device = get_device(spec, lab)
            runner.run(device.open())
            yield device
        finally:
            runner.run(lab.stack.aclose())


def longest_wait_s(feed: DeviceFeed) -> float:
    """How long after the last packet the device is listened to."""
    return _TAIL_S + min(feed.lead_s, _LONGEST_LEAD_S)


def play(device: Device, feed: DeviceFeed) -> tuple[Track, list[list[PlayoutReport]]]:
    """What the device played, up to its last sound or packet, and what it reported for each spell.

    Both count from the stream's first packet.
    """
    rate = max(spell.codec.sample_rate for spell in feed.spells)
    last_s = max(spell.arrivals[-1][0] for spell in feed.spells)
    audio = np.zeros(round((last_s + longest_wait_s(feed)) * rate), np.float32)
    reports = []
    for spell in feed.spells:
        first_s = spell.arrivals[0][0]
        played, own = _play_spell(device, spell, longest_wait_s(feed))
        reports.append([report._replace(time_s=report.time_s + first_s) for report in own])
        start = round(first_s * rate)
        samples = resample(played.samples, played.sample_rate, rate)[: len(audio) - start]
        audio[start : start + len(samples)] += samples
    end = round((last_s + _SHORTEST_TAIL_S) * rate)
    sounding = np.flatnonzero(np.abs(audio[end:]) > _SILENT)
    return Track(audio[: end + 1 + sounding.max(initial=0)], rate), reports


def _play_spell(device: Device, spell: CodecSpell, tail_s: float) -> tuple[Track, Sequence[PlayoutReport]]:
    """Its times count from the arrival of the spell's first packet on."""
    first_s = spell.arrivals[0][0]
    end_s = spell.arrivals[-1][0] - first_s + tail_s
    own_rate = spell.codec.sample_rate
    node = device.virtual_node(CallSetup(spell.codec, _SEED, AudioJob(end_s, own_rate, None, own_rate)))
    for time_s, data in spell.arrivals:
        while (due_s := node.next_deadline_s()) < time_s - first_s:
            node.pop_due(due_s)  # what it sends goes nowhere
            node.sent(due_s)
        node.receive(data, time_s - first_s)
    output = node.finish(end_s)
    if not output.played:
        raise DeviceError("The device gave no audio.")
    return output.played, _as_reports(node.played(), spell) if isinstance(node, SimTerminal) else output.reports


def _as_reports(log: Sequence[Played], spell: CodecSpell) -> list[PlayoutReport]:
    """The sim's log counts frames from the first packet. It puts a timestamp that lies between two into the earlier."""
    first = RtpPacket.parse(spell.arrivals[0][1]).timestamp
    ticks = [wrapped_difference(timestamp, first, TIMESTAMP_BITS) for timestamp in spell.timestamps]
    frame_ticks = spell.codec.frame_ticks
    by_half = {2 * own // frame_ticks / 2: stamp for own, stamp in zip(ticks, spell.timestamps, strict=True)}
    by_frame = {half // 1: stamp for half, stamp in by_half.items()} | by_half
    reports = []
    for each, next_frame in zip(log, [*(each.frame for each in log[1:]), None], strict=False):
        if each.kind in ("decoded", "scaled"):
            reports.append(PlayoutReport(each.time_s, by_frame.get(each.frame)))
            # Two packets of 10 ms may have one entry.
            if next_frame in (None, each.frame + 1) and each.frame in by_half and each.frame + 0.5 in by_half:
                reports.append(PlayoutReport(each.time_s + FRAME_S / 2, by_half[each.frame + 0.5]))
    return reports
