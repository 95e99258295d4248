"""Puts what a device says of its own play-out on the call's time base."""

from collections.abc import Sequence

from ...netem.link import LinkLog
from ...rtp import RtpPacket
from ...rtp.clock import Clock
from ...rtp.codecs import FRAME_S
from ...rtp.wrap import TIMESTAMP_BITS, Unwrapper
from ...scenarios.bench import Reported
from ..lab.audio.port import PlayoutReport

_SAME_MS = 0.01


def as_reported(
    reports: Sequence[PlayoutReport], log: LinkLog, first: RtpPacket, clock_rate: int, clock: Clock
) -> list[Reported]:
    """Turns each timestamp into a delay, and keeps the reports that say something new.

    `first` is the first packet that reached the device.
    """
    first_s = FRAME_S * next(sent.frame for sent in log.sent if sent.sequence == first.sequence)
    ticks = Unwrapper(TIMESTAMP_BITS, first.timestamp)
    kept: list[Reported] = []
    delay_ms = None
    for report in reports:
        time_s = report.time_s / clock.second_s
        if report.timestamp is not None:
            exact_ms = 1000 * (time_s - first_s - ticks(report.timestamp) / clock_rate)
            if delay_ms is None or abs(exact_ms - delay_ms) > _SAME_MS:
                delay_ms = round(exact_ms, 3)
        counts_s = report.concealed_s, report.added_s, report.removed_s
        if not kept or delay_ms != kept[-1].delay_ms or any(counts_s):
            counts_ms = (None if count_s is None else round(1000 * count_s, 3) for count_s in counts_s)
            kept.append(Reported(round(time_s, 6), delay_ms, *counts_ms))
    return kept
