"""What the datagrams of a finished call hold: the device's speech, and both ends' modes."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...analysis.signal import FloatArray, excerpt, resample_steeply
from ...netem.link import LinkLog
from ...netem.queue import ImpairmentQueue
from ...profiles import Profile
from ...rtp import CodecError, PacketError, RtpPacket
from ...rtp.capture.formats import codec_of
from ...rtp.client import Terms
from ...rtp.clock import Clock
from ...rtp.codecs import FRAME_S, Codec
from ...rtp.redundancy import plain_packets
from ...rtp.sdp import Format
from ...rtp.static_buffer import DEPTH_S, SPARE_S, StaticBuffer, StaticPlayout
from ...scenarios.bench import Call, Mode, RigLog

Packets = Iterable[tuple[float, RtpPacket]]

_MOST_STREAMS = _MOST_MODES = 100


@dataclass(frozen=True)
class Traffic:
    """The RTP of one direction, and what its payload types stand for."""

    log: LinkLog
    to_device: bool
    codecs: Mapping[int, Codec]
    red_types: frozenset[int] = frozenset()

    @classmethod
    def of(cls, log: LinkLog, terms: Sequence[Terms], to_device: bool) -> "Traffic":
        # Some devices send with their own numbers, not with ours.
        ours = {entry.receive_type: entry.codec for entry in terms}
        theirs = {entry.send_type: entry.codec for entry in terms}
        others = [pair for entry in terms for pair in entry.others]
        red_types = {number for entry in terms for number in entry.redundancy or ()}
        if to_device:
            return cls(log, to_device, theirs, frozenset(red_types))
        red_types |= {number for number, entry in others if entry.name == "RED"}
        return cls(log, to_device, decodable(others) | theirs | ours, frozenset(red_types))

    def packets(self, with_copies: bool = False) -> Iterator[tuple[float, RtpPacket]]:
        """With any RED unpacked. `with_copies` adds the packets that only a later one's redundancy brought."""
        return plain_packets(self._as_sent(), self.red_types, with_copies)

    def _as_sent(self) -> Iterator[tuple[float, RtpPacket]]:
        for time_s, to_device, data in self.log.datagrams:
            if to_device == self.to_device:
                try:
                    yield time_s, RtpPacket.parse(data)
                except PacketError:
                    continue

    def modes(self) -> list[Mode]:
        """The codec, bit rate and packet time at the start, and after each change."""
        modes: list[Mode] = []
        highest: dict[int, int] = {}
        last_kind = None
        for time_s, packet in self.packets():
            codec = self.codecs.get(packet.payload_type)
            is_overtaken = (packet.sequence - highest.get(packet.ssrc, packet.sequence)) & 0x8000
            if not codec or not packet.payload or is_overtaken:
                continue  # an overtaken packet is no change back
            highest[packet.ssrc] = packet.sequence
            # A payload's size and first bytes say what it is.
            kind = packet.payload_type, len(packet.payload), packet.payload[:2] if codec.has_dtx else b""
            if kind == last_kind:
                continue
            last_kind = kind
            with contextlib.suppress(PacketError):
                contents = codec.inspect(packet.payload)
                mode = Mode(round(time_s, 4), codec.name, contents.bitrate, round(1000 * contents.duration_s, 1))
                is_pause = contents.bitrate is None and codec.joins_frames
                if not is_pause and len(modes) < _MOST_MODES and (not modes or mode[1:] != modes[-1][1:]):
                    modes.append(mode)
        return modes


def decodable(formats: Iterable[tuple[int, Format]]) -> dict[int, Codec]:
    """The codecs of those payload types that we can decode on this machine."""
    codecs = {}
    for number, entry in formats:
        with contextlib.suppress(CodecError):
            codec = codec_of(entry)
            codec.check()
            codecs[number] = codec
    return codecs


def play_out(traffic: Traffic, call: Call, sample_rate: int) -> tuple[FloatArray, list[StaticPlayout]]:
    """The device's speech through the reference client's buffer: a new one for each source and codec."""
    packets: Packets = traffic.packets()
    depth_s = DEPTH_S
    on_the_way_s = 0.0
    if call.uplink:
        packets, on_the_way_s = _impaired(packets, call.uplink, call)
        depth_s += max(float(call.uplink.delays_ms.max()) - call.uplink.compensation_ms, 0) / 1000
    buffers: dict[tuple[int, int], StaticBuffer] = {}
    latest: dict[int, StaticBuffer] = {}
    for time_s, packet in packets:
        key = packet.ssrc, packet.payload_type
        codec = traffic.codecs.get(packet.payload_type)
        if codec and key not in buffers and len(buffers) < _MOST_STREAMS:
            buffers[key] = StaticBuffer(codec, Clock(call.clock_ppm), depth_s, packet.payload_type, SPARE_S)
        if buffer := buffers.get(key) or latest.get(packet.ssrc):
            latest[packet.ssrc] = buffer
            buffer.push(packet, time_s)
    playouts = []
    audio = np.zeros(round(call.duration_s * sample_rate), np.float32)
    for (_, payload_type), buffer in buffers.items():
        playout = buffer.play(call.duration_s)
        if call.uplink:  # the waits then vary with our own profile, and say nothing about the device
            delay_s = playout.delay_s and playout.delay_s + on_the_way_s
            playout = replace(playout, delay_s=delay_s, waits_s=[], lateness_s=0.0)
        playouts.append(playout)
        codec_rate = traffic.codecs[payload_type].sample_rate
        samples = resample_steeply(playout.pcm / np.float32(32768), codec_rate, sample_rate)
        audio += excerpt(samples, 0, len(audio))
    return audio, playouts


def with_playouts(rig: RigLog, playouts: Sequence[StaticPlayout], has_planned_change: bool) -> RigLog:
    """The log with what the reference client's buffers report."""
    if not playouts:
        return rig
    # After a planned change, it is the last stream that is measured. Otherwise it is the longest.
    measured = playouts[-1] if has_planned_change else max(playouts, key=lambda each: np.count_nonzero(each.pcm))
    remarks = list(rig.remarks)
    if jumps := sum(playout.jumps for playout in playouts):
        remarks.append(f"the device's timestamps began anew {jumps} times, and our buffer with them")
    return replace(
        rig,
        buffer_delay_s=measured.delay_s,
        buffer_depth_s=max(playout.depth_s for playout in playouts),
        buffer_waits_s=measured.waits_s,
        buffer_lateness_s=measured.lateness_s,
        buffer_underruns=sum(playout.underruns for playout in playouts),
        buffer_overruns=sum(playout.overruns for playout in playouts),
        received_lost=sum(playout.lost for playout in playouts),
        received_undecodable=sum(playout.undecodable for playout in playouts),
        remarks=remarks,
    )


def _impaired(packets: Packets, profile: Profile, call: Call) -> tuple[Packets, float]:
    """The packets as they come out of the profile, and their median delay."""
    queue: ImpairmentQueue[tuple[float, RtpPacket]] = ImpairmentQueue(profile)
    for time_s, packet in packets:
        frame = math.floor((time_s / Clock(call.clock_ppm).second_s - call.profile_start_s) / FRAME_S + 1e-6)
        queue.push((time_s, packet), frame, time_s)
    releases = queue.pop_due(math.inf)
    delay_s = float(np.median([release.due_s - release.packet[0] for release in releases] or [0]))
    return [(release.due_s, release.packet[1]) for release in releases], delay_s
