"""A streaming server and a player with a fixed buffer, with the impairment queue between them. Time is virtual."""

import asyncio
import math
import random
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace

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
from ..progress import OnProgress
from .bench import CallStore, packet_log
from .drivers import virtual_addresses
from .ends import PartyLog

BUFFER_S = 0.2

_REQUEST_AGAIN_S, _MOST_REQUESTS = 0.5, 60


@dataclass(frozen=True)
class StreamBench:
    """Implements `scenarios.bench.VideoBench`. A packet gets the profile's entry for the time at which it is sent."""

    library: VideoLibrary
    profile: Profile
    seed: int
    store: CallStore
    on_progress: OnProgress

    @property
    def contents(self) -> Mapping[str, str]:
        return self.library.descriptions

    async def stream(self, call: Call, content: str, keeps_pictures: bool) -> Recording:
        if stored := self.store.find(call):
            return stored
        self.on_progress(call.name, 0)
        await asyncio.sleep(0)  # lets a cancellation in
        clip, payloads = self.library.coded(content)
        once_s = clip.times_s[-1] + clip.frame_s
        call = replace(call, profile=self.profile, duration_s=call.duration_s or once_s)
        times_s = (clip.times_s + once_s * np.arange(math.ceil(call.duration_s / once_s))[:, None]).ravel()
        times_s = times_s[times_s < call.duration_s - 1e-6]
        start_s = self._request_arrival_s(call)
        log = LinkLog([], []) if start_s is None else self._send(call, start_s, times_s, payloads, clip.frame_s)
        video = {"sent": clip} if keeps_pictures else {}
        if keeps_pictures and start_s is not None and (shown := self._play(log, start_s, clip, payloads)):
            video["shown"] = shown
        rig = RigLog(setup_ms=1000 * log.datagrams[0].time_s if log.datagrams else None)
        player = PartyLog(log, DeviceOutput(), *virtual_addresses(0), time.time())
        return self.store.keep(Recording(call, {}, packet_log(log), rig, video=video), [player])

    @staticmethod
    def _frame(call: Call, time_s: float) -> int:
        return math.floor((time_s - call.profile_start_s) / FRAME_S + 1e-6)

    def _request_arrival_s(self, call: Call) -> float | None:
        """When the player's request, which it repeats, first reaches the server. None if it never does."""
        network: ImpairmentQueue[None] = ImpairmentQueue(self.profile)
        for attempt in range(_MOST_REQUESTS):
            network.push(None, self._frame(call, attempt * _REQUEST_AGAIN_S), attempt * _REQUEST_AGAIN_S)
        return network.next_deadline_s()

    def _send(
        self, call: Call, start_s: float, times_s: FloatArray, payloads: list[list[bytes]], frame_s: float
    ) -> LinkLog:
        """Sends the video from `start_s` on. A frame's packets are spread over its time."""
        network: ImpairmentQueue[tuple[int, int, float, bytes]] = ImpairmentQueue(self.profile)
        draw = random.Random(f"{self.seed} {call.name}").getrandbits
        ssrc, first_sequence, first_timestamp = map(draw, (32, SEQUENCE_BITS, TIMESTAMP_BITS))
        payload_type = PAYLOAD_TYPES[self.library.codec]
        log = LinkLog([], [])
        number = 0
        for index, time_s in enumerate(times_s.tolist()):
            parts = payloads[index % len(payloads)]
            timestamp = wrap(first_timestamp + round(time_s * CLOCK_RATE), TIMESTAMP_BITS)
            for place, payload in enumerate(parts):
                sent_s = start_s + time_s + frame_s * place / len(parts)
                sequence = wrap(first_sequence + number, SEQUENCE_BITS)
                packet = RtpPacket(payload_type, sequence, timestamp, ssrc, payload, place == len(parts) - 1)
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
        for picture in decode_video(received, self.library.codec):
            screen += screen[-1:] if picture is None else [picture]
        return Clip(np.array(screen), turns_s[-len(screen) :] - start_s) if screen else None
