"""The reference client as the far end: it sends the speech, and plays out what the device sends."""

import math
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np

from ...analysis.signal import FloatArray, excerpt, resample
from ...netem.detour import Detour, Stage
from ...netem.link import Link, LinkLog
from ...netem.pacer import Arrivals, Node
from ...profiles import Profile
from ...profiles.profile import NO_IMPAIRMENT, REFERENCE
from ...rtp.client import Client, Speech, Terms
from ...rtp.clock import Clock
from ...rtp.codecs import FRAME_S, Codec, Pcm, get_codec, to_pcm
from ...rtp.codecs.base import FRAME_MS
from ...rtp.concealment import decode_all
from ...rtp.static_buffer import StaticPlayout
from ...scenarios.bench import NETWORK, Call, Point, Purpose, Recording
from ..devices.codec_schedule import Changes, code, code_silence, planned_terms, stretches
from ..lab.audio.port import DeviceOutput
from .bench import packet_log
from .ends import Audio, CallNetwork, FarEnd, Party, PartyLog, Route
from .keypad import client_for, with_events
from .peer_reports import peer_claims
from .playout_reports import as_reported
from .recoding import Recoder
from .returned import jitter_given_s, lay_out, with_unsignalled_codecs
from .sent_options import caveats_on_sending
from .traffic import Traffic, play_out, with_playouts

_COPIES_UNUSED = "our receiver plays no copy from RED or FEC, so the sending values gain nothing from them"
_SAMPLE_RATES = (8000, 16000, 32000, 48000)
_MOST_KEPT_BYTES = 50_000_000


class _Coder:
    """Remembers the last signal that it coded: calls in a row play one, with more or less silence after it."""

    def __init__(self) -> None:
        self._key: object = None
        self._signal: FloatArray = np.zeros(0)
        self._speech = Speech()
        self._decoded: Pcm | None = None

    def speech(
        self, signal: FloatArray, sample_rate: int, agreed: list[Codec], codec: Codec, changes: Changes, dtx: bool
    ) -> Speech:
        key = sample_rate, agreed, changes, dtx
        if key != self._key or not self._has(signal, sample_rate):
            self._key = key
            self._signal = signal
            self._decoded = None
            self._speech = code(np.pad(signal, (0, sample_rate)), sample_rate, agreed, stretches(codec, changes), dtx)
        count = round(len(signal) / sample_rate / FRAME_S - 0.499)
        return Speech(
            {mode: frames[: math.ceil(count * FRAME_MS / mode.coded_ms)] for mode, frames in self._speech.coded.items()}
        )

    def _has(self, signal: FloatArray, sample_rate: int) -> bool:
        """Whether the signal is a part of the last one and of the second of silence that was coded after it."""
        common, beyond = signal[: len(self._signal)], signal[len(self._signal) :]
        return len(beyond) <= sample_rate and not beyond.any() and np.array_equal(self._signal[: len(common)], common)

    def decoded(self) -> Pcm:
        """The last signal's first codec, decoded with no loss."""
        if self._decoded is not None:
            return self._decoded
        codec, frames = next(iter(self._speech.coded.items()))
        decoded = decode_all(codec, [frame.payload for frame in frames], "codec")
        self._decoded = decoded if decoded.nbytes <= _MOST_KEPT_BYTES else None
        return decoded


@dataclass(frozen=True)
class ReferenceClient(FarEnd):
    """Our own end, whose codec adds nothing but its lag and whose clock can be trimmed to the device's."""

    _coder: _Coder = field(default_factory=_Coder)

    def join(self, near: Party, call: Call, audio: Audio) -> CallNetwork:
        return ReferenceLink(near, call, audio, self._coder)


class ReferenceLink(CallNetwork):
    """One node, which is both the client and the impairment on the way to the device."""

    def __init__(self, near: Party, call: Call, audio: Audio, coder: _Coder) -> None:
        self.parties = [near]
        self.has_downlink = Point.NETWORK_IN in audio or Point.DI_R1 in audio
        self._setup = near.setup
        self._call = call
        self._signal = audio.get(Point.NETWORK_IN)
        # In a loopback, the device's own packets fill the downlink.
        self._sends_silence = self._signal is None and call.loopback_s is None and not near.setup.codec.is_from_file
        self._coder = coder
        self._start_frame = round(call.profile_start_s / FRAME_S)
        self._detours: Sequence[Detour] = ()
        self.terms: list[Terms] = []
        """All that have held in the call."""
        self._recoder: Recoder | None = None
        self._signalled: Codec | None = None  # the last that was agreed, if the call has signalling

    def detours(self, stage: Stage) -> list[Detour]:
        return [Detour(stage, self._call.profile, self._start_frame, self._setup.codec.clock_rate)]

    def node_makers(
        self, settled: Sequence[Terms | None], can_change: bool, detours: Sequence[Detour]
    ) -> list[Callable[[], Node[LinkLog]]]:
        setup = self._setup
        (_, first), *later = planned_terms(setup.codec, setup.changes)
        first = settled[0] or first
        if self._call.packet_frames > 1:
            first = replace(first, packet_frames=self._call.packet_frames)
        self.terms = [first, *(terms for _, terms in later)]
        self._detours = detours
        self._signalled = first.codec if can_change else None
        speech = self._speech(can_change)
        planned = () if can_change else later  # with signalling, a later codec waits for its agreement
        clock = Clock(self._call.clock_ppm)
        make_client = client_for(self._call)
        client = partial(make_client, self.terms[0], speech, setup.seed, clock, planned=planned, epoch_s=time.time())
        profile = NO_IMPAIRMENT if detours else self._call.profile
        return [partial(_make_link, client, profile, self._start_frame, self._call.loopback_s, bool(speech.pcm))]

    def _speech(self, can_change: bool) -> Speech:
        """The signal in the planned codecs, and uncoded too if the device may ask for another."""
        if self._signal is None:
            return self._silence(can_change) if self._sends_silence else Speech()
        setup = self._setup
        rate = setup.audio.sample_rate
        agreed = [terms.codec for terms in self.terms]
        dtx = self._call.dtx
        speech = self._coder.speech(self._signal, rate, agreed, setup.codec, setup.changes, dtx)
        if not can_change:
            return speech
        self._recoder = Recoder(self._signal, rate, dtx, set(speech.coded))
        pcm = {other: to_pcm(resample(self._signal, rate, other)) for other in _SAMPLE_RATES}
        return Speech(speech.coded, pcm, dtx)

    def _silence(self, can_change: bool) -> Speech:
        """For a call with nothing to say: a frame every 20 ms all the same, with no DTX (TS 26.132 6.2)."""
        setup = self._setup
        duration_s = self._call.duration_s
        agreed = [terms.codec for terms in self.terms]
        coded = code_silence(duration_s, agreed, stretches(setup.codec, setup.changes))
        if not can_change:
            return Speech(coded)
        rate = setup.audio.sample_rate
        self._recoder = Recoder(np.zeros(round(duration_s * rate), np.float32), rate, False, set(coded))
        zeros = np.zeros(round(duration_s * max(_SAMPLE_RATES)), np.int16)
        return Speech(coded, {other: zeros[: round(duration_s * other)] for other in _SAMPLE_RATES}, dtx=False)

    def routes(self, devices: Sequence[Node[DeviceOutput]], nodes: Sequence[Node[LinkLog]]) -> list[Route]:
        return [(nodes[0], devices[0]), (devices[0], nodes[0])]

    def follow(self, party: int, terms: Terms) -> list[Callable[[Any, float], None]]:
        self.terms.append(terms)
        self._signalled = terms.codec
        return [partial(Link.agree, terms=terms)]

    def recoded(self, terms: Terms, now_s: float) -> Iterator[Callable[[Any, float], None]]:
        return self._recoder.pieces(terms.codec, now_s) if self._recoder else iter(())

    def link_logs(self, logs: Sequence[LinkLog], exits: Sequence[Arrivals]) -> list[LinkLog]:
        return [self._detours[0].behind_link(logs[0], exits[0]) if self._detours else logs[0]]

    def returned(self, logs: Sequence[PartyLog]) -> Traffic:
        """The RTP that the device sent."""
        return Traffic.of(logs[0].link, self.terms, to_device=False)

    def _caveats_on_handover(self) -> list[str]:
        """A radio tester that changes the phone's codec may leave ours as it is."""
        changes, ours = self._setup.changes, self._signalled
        if not (changes and ours) or ours.is_mode_of(changes[-1][1]):
            return []
        wanted = changes[-1][1]
        return [f"our call stayed in {ours.spec} after the change to {wanted.spec}, so any transcoding is measured too"]

    def completed(self, recording: Recording, logs: Sequence[PartyLog]) -> Recording:
        call = recording.call
        log = logs[0]
        codec = self._setup.codec
        rate = self._setup.audio.sample_rate
        audio = dict(recording.audio)
        is_plain = not (call.sample_rate or call.cues or codec.is_from_file)
        if self._signal is not None and is_plain and (call.kept is None or Point.CODED in call.kept):
            audio[Point.CODED] = excerpt(cast(FloatArray, self._coder.decoded()), 0, len(self._signal))
        ours = Traffic.of(log.link, self.terms, to_device=True)
        theirs = self.returned(logs)
        points = self.parties[0].end.device.points
        packets = recording.packets if log.noted.departures is None else packet_log(_as_departed(log))
        rig = with_events(recording.rig, call, self.terms, theirs)
        imposed = caveats_on_sending(codec, self.terms, ours.packets(), call)
        call = replace(call, caveats=(*call.caveats, *imposed, *self._caveats_on_handover()))
        if self._sends_silence:
            call = replace(call, dtx=False)
        if points == NETWORK and not codec.is_from_file:
            theirs = with_unsignalled_codecs(theirs)
            returned = lay_out(theirs, call.duration_s, rate, jitter_given_s(packets))
            audio[Point.DEVICE_OUT] = returned.audio
            rig = returned.noted_in(rig)
        is_only_heard_here = Point.NETWORK_OUT in points and Point.DEVICE_OUT not in audio
        # An echo's round trip does not rest on our buffer, but users' programs read its recording and its counts.
        is_clean_echo = points == NETWORK and call.purpose is Purpose.ROUND_TRIP and call.profile.name == REFERENCE
        playouts: list[StaticPlayout] = []
        if (Point.DEVICE_IN in audio or is_only_heard_here or is_clean_echo) and not codec.is_from_file:
            audio[Point.NETWORK_OUT], playouts = play_out(theirs, call, rate)
        has_copies = any(each.codec.redundancy or each.codec.has_fec for each in self.terms)
        if has_copies and not is_clean_echo and any(playout.lost for playout in playouts):
            call = replace(call, caveats=(*call.caveats, _COPIES_UNUSED))
        first = next((packet for _, packet in ours.packets()), None)
        rig = replace(
            with_playouts(rig, playouts, has_planned_change=bool(self._setup.changes)),
            is_downlink_silent=self._sends_silence,
            peer_claims=peer_claims(log.link, self.terms, may_relay=points == NETWORK),
            sent_modes=ours.modes(),
            received_modes=theirs.modes(),
            reported_delays_ms=[(round(time_s - log.start_s, 3), ms) for time_s, ms in log.noted.reported_delays_ms],
        )
        if first and log.output.reports:
            reported = as_reported(log.output.reports, log.link, first, codec.clock_rate, Clock(call.clock_ppm))
            rig = replace(rig, reported_playout=reported)
        return Recording(call, audio, packets, rig)


def _make_link(
    client: Callable[[], Client], profile: Profile, start_frame: int, loopback_s: float | None, can_change: bool
) -> Link:
    if can_change:  # loading a library in the middle of the call would stall it
        for name in ("pcmu", "pcma", "g722", "opus"):
            get_codec(name).check()
    return Link(client(), profile, start_frame, loopback_s)


def _as_departed(log: PartyLog) -> LinkLog:
    """The log with the times at which packets left what stands behind the pacer. One that never did has none."""
    times_s: dict[int, deque[float]] = defaultdict(deque)
    for time_s, sequence in log.noted.departures or ():
        times_s[sequence].append(time_s - log.start_s)
    sent = []
    for entry in log.link.sent:
        departures_s = times_s[entry.sequence]
        has_left = departures_s and not math.isnan(entry.actual_s)
        sent.append(entry._replace(actual_s=departures_s.popleft() if has_left else math.nan))
    return LinkLog(sent, log.link.datagrams)
