"""Tells a program that plays by a clock of its own from one that writes audio as its packets come.

Its output is laid out on a steady clock, which is what a loudspeaker would give. For a program of the second kind
that would be an invention: no buffer holds its audio, and late packets would seem to have played on time.
"""

import asyncio
import math
import time
from collections.abc import Callable, Iterator

import numpy as np
import scipy

from ....analysis.signal import FloatArray
from ....netem.link import LinkLog
from ....rtp import RtpPacket
from ....rtp.codecs import FRAME_S, Codec
from ....rtp.packet import is_rtcp
from .pipe_recorder import PipeRecorder

_PAUSE_S = 0.3
_EARLY_S = 1.5
_BURST_SPACING_S = 0.001
_WATCH_S = 0.5
_LATE_S = (0.005, 0.02, 0.08)  # each is tried, so that a few long waits are not lost among many short ones
_REACTION_S = 0.003
_BY_CHANCE = 1e-3


async def sign_of_no_clock(
    recorder: PipeRecorder, log: LinkLog, codec: Codec, send: Callable[[bytes], object]
) -> str | None:
    """Tries a program whose call has just ended: first with no packets, then with packets far ahead of their time."""
    arrivals = [each for each in log.datagrams if each.to_device and not is_rtcp(each.data)]
    if not arrivals:
        return None
    last_packet_s = recorder.start_s + arrivals[-1].time_s
    await asyncio.sleep(_PAUSE_S)
    # A packet is stamped after it has left, and the program may be quicker than that.
    if -_REACTION_S < recorder.last_write_s - last_packet_s < FRAME_S:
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
    last = max(packets[-1000:], key=lambda packet: (packet.sequence - packets[-1].sequence + 2**15) % 2**16)
    payload = max((packet.payload for packet in packets if packet.payload_type == last.payload_type), key=len)
    for number in range(1, frames + 1):
        sequence = (last.sequence + number) % 2**16
        timestamp = (last.timestamp + number * codec.frame_ticks) % 2**32
        yield RtpPacket(last.payload_type, sequence, timestamp, last.ssrc, payload).to_bytes()


def writes_that_waited(stamps_s: FloatArray, lateness_s: FloatArray, log: LinkLog) -> int:
    """How many blocks were written late because the network had held their packet. 0 if chance explains them.

    Such a block comes just after a packet that was delayed by at least as much as the block is late. A busy host
    makes blocks late too, but it knows nothing of the profile.
    """
    sent = np.array([(each.planned_s, each.planned_s - each.offered_s) for each in log.sent]).reshape(-1, 2)
    arrivals_s, delays_s = sent[~np.isnan(sent[:, 0])].T
    if len(arrivals_s) < 2:
        return 0
    held_s = delays_s - delays_s.min()
    # Of a run of blocks that catch up, only the first says when the wait ended.
    is_late = (lateness_s > _LATE_S[0]) & (np.diff(lateness_s, prepend=0) > 0)
    is_late &= (stamps_s >= arrivals_s.min()) & (stamps_s <= arrivals_s.max() + _REACTION_S)
    late_s = lateness_s[is_late]
    follows = np.zeros(len(late_s), bool)
    chances = np.zeros(len(late_s))
    for index, stamp_s in enumerate(stamps_s[is_late]):
        causes_s = np.sort(arrivals_s[held_s >= late_s[index] - _REACTION_S])
        follows[index] = np.any((causes_s <= stamp_s) & (stamp_s < causes_s + _REACTION_S))
        covered_s = np.minimum(np.diff(causes_s, append=np.inf), _REACTION_S).sum()
        chances[index] = covered_s / (np.ptp(arrivals_s) + _REACTION_S)
    for least_s in _LATE_S:
        found = int(follows[late_s > least_s].sum())
        expected = chances[late_s > least_s].sum()
        if found > 3 * expected and scipy.special.pdtrc(found - 1, expected) < _BY_CHANCE:
            return found
    return 0
