"""Fixed jitter buffers with a fault planted in each."""

import numpy as np


class Sound:
    def __init__(self, codec, depth_ms=120):
        self.step, self.wait_s, self.held, self.first = codec.frame_ticks, depth_ms / 1000, {}, None

    def push(self, packet, now_s):
        self.first = self.first or (packet.timestamp, now_s)
        self.held[packet.timestamp] = packet

    def pull(self, now_s):
        frame = round((now_s - self.first[1] - self.wait_s) / 0.02)
        return self.held.pop((self.first[0] + frame * self.step) % 2**32, None)


class DeafAfterABurst(Sound):
    """Five packets lost in a row, and it takes none for two seconds."""

    deaf_until_s = highest = None

    def push(self, packet, now_s):
        ahead = (packet.sequence - (self.highest or packet.sequence) + 1000) % 65536 - 1000
        self.highest = packet.sequence if ahead >= 0 else self.highest
        self.deaf_until_s = now_s + 2 if ahead > 5 else self.deaf_until_s or 0
        if now_s >= self.deaf_until_s:
            super().push(packet, now_s)


class CrashesOnOvertaking(Sound):
    last = None

    def push(self, packet, now_s):
        assert self.last is None or (self.last - packet.sequence) % 65536 != 3
        self.last = packet.sequence
        super().push(packet, now_s)


class MuteAfterALoss(Sound):
    """From the first packet that it misses, it plays silence for `for_s`."""

    mute_until_s = -1

    def __init__(self, codec, depth_ms=120, for_s=1000):
        super().__init__(codec, depth_ms)
        self.silence, self.for_s = np.zeros(codec.sample_rate // 50, np.int16), for_s

    def pull(self, now_s):
        packet = super().pull(now_s)
        if packet is None and now_s > max(3, self.mute_until_s + 1):
            self.mute_until_s = now_s + self.for_s
        return self.silence if now_s < self.mute_until_s else packet


class SpoiltAfterALoss(Sound):
    """From the first packet that it misses, half of every 200 ms is silence, or noise."""

    is_spoilt = False

    def __init__(self, codec, noise=0):
        super().__init__(codec)
        self.random, self.noise, self.size = np.random.default_rng(0), noise, codec.sample_rate // 50

    def pull(self, now_s):
        packet = super().pull(now_s)
        self.is_spoilt |= packet is None and now_s > 3
        if self.is_spoilt and now_s % 0.2 < 0.1:
            return self.random.normal(0, self.noise, self.size).astype(np.int16)
        return packet


class Gapped(Sound):
    """From `from_s` on, it plays `gap_ms` of silence in every `every_ms`."""

    def __init__(self, codec, gap_ms=40, every_ms=100, from_s=0):
        super().__init__(codec, 60)
        self.silence, self.gap_ms, self.every_ms = np.zeros(codec.sample_rate // 50, np.int16), gap_ms, every_ms
        self.from_s = from_s

    def pull(self, now_s):
        packet = super().pull(now_s)
        is_gap = now_s >= self.from_s and round(1000 * (now_s - self.from_s)) % self.every_ms < self.gap_ms
        return self.silence if is_gap else packet
