"""Tells a program that plays by a clock of its own from one that writes audio as its packets come.

Its output is laid out on a steady clock, which is what a loudspeaker would give. For a program of the second kind
that would be an invention: no buffer holds its audio, and late packets would seem to have played on time.
"""

import asyncio
import math
import time
from collections.abc import Callable, Iterator

import numpy as np

from ....analysis.signal import FloatArray
from ....analysis.time_base import REACTION_S, writes_after_held_packets
from ....netem.link import LinkLog
from ....rtp import RtpPacket
from ....rtp.codecs import FRAME_S, Codec
from ....rtp.packet import is_rtcp
from ....rtp.wrap import SEQUENCE_BITS, TIMESTAMP_BITS, wrap, wrapped_difference
from .pipe_recorder import PipeRecorder

_PAUSE_S = 0.3
_EARLY_S = 1.5
_BURST_SPACING_S = 0.001
_WATCH_S = 0.5


async def sign_of_no_clock(
    recorder: PipeRecorder, log: LinkLog, codec: Codec, send: Callable[[bytes], object]
) -> str | None:
    """Says in words what shows that a program has no clock of its own, or returns None if nothing does.

    It tries a program whose call has just ended: first with no packets, then with packets far ahead of their time.
    """
    arrivals = [each for each in log.datagrams if each.to_device and not is_rtcp(each.data)]
    if not arrivals:
        return None
    last_packet_s = recorder.start_s + arrivals[-1].time_s
    await asyncio.sleep(_PAUSE_S)
    # A packet is stamped after it has left, and the program may be quicker than that.
    if -REACTION_S < recorder.last_write_s - last_packet_s < FRAME_S:
        return "its output stopped with the last packet"

    # A busy host cannot make audio seem early: it only delays.
    burst_start_s = time.monotonic()
    usual_s = recorder.lead_s(last_packet_s - 3, burst_start_s)
    frames = round((min(burst_start_s - last_packet_s, 2 * _EARLY_S) + _EARLY_S) / FRAME_S)
    for data in _continued([RtpPacket.parse(each.data) for each in arrivals], codec, frames):
        send(data)
        await asyncio.sleep(_BURST_SPACING_S)
    await asyncio.sleep(_WATCH_S)
    lead_s = recorder.lead_s(burst_start_s, math.inf)
    if usual_s is not None and lead_s is not None and lead_s - usual_s > _EARLY_S / 3:
        return f"given packets early, it wrote their audio {lead_s - usual_s:.1f} s early"
    return None


def _continued(packets: list[RtpPacket], codec: Codec, frames: int) -> Iterator[bytes]:
    """More packets of the same stream, each with a frame of speech."""
    last = max(packets[-1000:], key=lambda each: wrapped_difference(each.sequence, packets[-1].sequence, SEQUENCE_BITS))
    payload = max((packet.payload for packet in packets if packet.payload_type == last.payload_type), key=len)
    for number in range(1, frames + 1):
        sequence = wrap(last.sequence + number, SEQUENCE_BITS)
        timestamp = wrap(last.timestamp + number * codec.frame_ticks, TIMESTAMP_BITS)
        yield RtpPacket(last.payload_type, sequence, timestamp, last.ssrc, payload).to_bytes()


def writes_that_waited(stamps_s: FloatArray, lateness_s: FloatArray, log: LinkLog) -> int:
    """How many blocks were written late because the network had held their packet. 0 if chance explains them."""
    arrived = [each for each in log.sent if not math.isnan(each.planned_s)]
    arrivals_s = np.array([each.planned_s for each in arrived])
    delays_s = np.array([each.planned_s - each.offered_s for each in arrived])
    return writes_after_held_packets(stamps_s, lateness_s, arrivals_s, delays_s)
