"""A streaming server and a player with a fixed buffer, with the impairment queue between them. Time is virtual."""

import asyncio
import math
import random
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...analysis.signal import FloatArray
from ...analysis.video.clip import Clip
from ...netem.link import Datagram, LinkLog, Sent
from ...netem.queue import ImpairmentQueue
from ...profiles import Profile
from ...rtp import RtpPacket
from ...rtp.codecs import FRAME_S
from ...rtp.video import CLOCK_RATE, PAYLOAD_TYPES, decode_video
from ...rtp.wrap import SEQUENCE_BITS, TIMESTAMP_BITS, wrap
from ...scenarios.bench import Call, Recording, RigLog
from ..inputs.video_library import VideoLibrary
from ..lab.audio.port import DeviceOutput
from .bench import Keep, packet_log
from .drivers import VIRTUAL_ADDRESSES, Outcome

BUFFER_S = 0.2

_REQUEST_AGAIN_S, _MOST_REQUESTS = 0.5, 60


class StreamBench:
    """Implements `scenarios.bench.VideoBench`. A packet gets the profile's entry for the time at which it is sent."""

    def __init__(
        self, library: VideoLibrary, profile: Profile, seed: int, keep: Keep, on_progress: Callable[[str, float], None]
    ) -> None:
        self._library, self._profile, self._seed, self.contents = library, profile, seed, library.descriptions
        self._keep, self._on_progress = keep, on_progress

    async def stream(self, call: Call, content: str, keeps_pictures: bool) -> Recording:
        self._on_progress(call.name, 0)
        await asyncio.sleep(0)  # an interruption comes as a cancellation
        clip, payloads = self._library.coded(content)
        once_s = clip.times_s[-1] + clip.frame_s
        call = replace(call, profile=self._profile, duration_s=call.duration_s or once_s)
        times_s = (clip.times_s + once_s * np.arange(math.ceil(call.duration_s / once_s))[:, None]).ravel()
        times_s, start_s = times_s[times_s < call.duration_s - 1e-6], self._request_arrival_s(call)
        log = LinkLog([], []) if start_s is None else self._send(call, start_s, times_s, payloads, clip.frame_s)
        first_s = log.datagrams[0].time_s if log.datagrams else None
        video = {"sent": clip} if keeps_pictures else {}
        if keeps_pictures and start_s is not None and (shown := self._play(log, start_s, clip, payloads)):
            video["shown"] = shown
        rig = RigLog(setup_ms=None if first_s is None else 1000 * first_s)
        outcome = Outcome(log, DeviceOutput(), *VIRTUAL_ADDRESSES, time.time())
        return self._keep(Recording(call, {}, packet_log(log), rig, video=video), outcome)

    @staticmethod
    def _frame(call: Call, time_s: float) -> int:
        return math.floor((time_s - call.profile_start_s) / FRAME_S + 1e-6)

    def _request_arrival_s(self, call: Call) -> float | None:
        network: ImpairmentQueue[None] = ImpairmentQueue(self._profile)
        for attempt in range(_MOST_REQUESTS):
            network.push(None, self._frame(call, attempt * _REQUEST_AGAIN_S), attempt * _REQUEST_AGAIN_S)
        return network.next_deadline_s()

    def _send(
        self, call: Call, start_s: float, times_s: FloatArray, payloads: list[list[bytes]], frame_s: float
    ) -> LinkLog:
        """A frame's packets are spread over its time."""
        network: ImpairmentQueue[tuple[int, int, float, bytes]] = ImpairmentQueue(self._profile)
        draw, log, number = random.Random(f"{self._seed} {call.name}").getrandbits, LinkLog([], []), 0
        ssrc, first_sequence, first_timestamp = draw(32), draw(SEQUENCE_BITS), draw(TIMESTAMP_BITS)
        for index, time_s in enumerate(times_s.tolist()):
            parts, timestamp = (
                payloads[index % len(payloads)],
                wrap(first_timestamp + round(time_s * CLOCK_RATE), TIMESTAMP_BITS),
            )
            for place, payload in enumerate(parts):
                sent_s, sequence = (
                    start_s + time_s + frame_s * place / len(parts),
                    wrap(first_sequence + number, SEQUENCE_BITS),
                )
                packet = RtpPacket(
                    PAYLOAD_TYPES[self._library.codec], sequence, timestamp, ssrc, payload, place == len(parts) - 1
                )
                held = self._frame(call, sent_s), number, sent_s
                if not network.push((*held, packet.to_bytes()), held[0], sent_s):
                    log.sent.append(Sent(*held, math.nan, math.nan, False))
                number += 1
        for due_s, (frame, number, sent_s, data), is_copy in network.pop_due(math.inf):
            log.sent.append(Sent(frame, number, sent_s, due_s, due_s, is_copy))
            log.datagrams.append(Datagram(due_s, True, data))
        return log

    def _play(self, log: LinkLog, start_s: float, clip: Clip, payloads: list[list[bytes]]) -> Clip | None:
        """The screen, from its first picture. A packet that comes after its frame's turn is not used."""
        arrived = [entry for entry in log.sent if not math.isnan(entry.actual_s)]
        if not arrived:
            return None
        frame_of = np.repeat(np.arange(len(payloads)), [len(parts) for parts in payloads])
        turns_s = clip.times_s + arrived[0].actual_s + BUFFER_S - clip.times_s[frame_of[arrived[0].sequence]]
        in_time = {entry.sequence for entry in arrived if entry.actual_s <= turns_s[frame_of[entry.sequence]]}
        numbers = iter(range(len(frame_of)))
        received = [[payload if next(numbers) in in_time else None for payload in parts] for parts in payloads]
        screen: list[np.ndarray] = []
        for picture in decode_video(received, self._library.codec):
            screen += screen[-1:] if picture is None else [picture]
        return Clip(np.array(screen), turns_s[-len(screen) :] - start_s) if screen else None
