"""Fixed jitter buffers with a fault planted in each."""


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
