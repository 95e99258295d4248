"""Studies a capture's streams beyond their headers: their audio, a device's playing of them, and the E-model."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...rtp.capture.audio import NotSound
from ...rtp.capture.files import CaptureError
from ...rtp.capture.model.discontinuities import Break
from ...rtp.capture.reader import Capture
from ...rtp.capture.sent import SentPackets, sent_packets
from ...rtp.capture.statistics import StreamStatistics
from ...rtp.capture.streams import Stream
from ...rtp.sdp import VIDEO_CLOCK_RATE
from ..call.captured.account import by_its_account
from ..call.captured.feed import feed_of
from ..call.captured.hearing import hear
from ..call.captured.outcome import DevicePlayout, HeardPackets
from ..call.captured.playing import play
from ..devices.base import Device
from ..errors import DeviceError, InputError
from ..inputs.audio_files import write_audio
from ..inputs.capture_audio import StreamAudio, stream_audio
from ..lab.audio.port import Track
from ..report.capture.diagnosis import Diagnosis
from ..report.capture.excerpts import excerpts
from ..report.capture.faults import MINOR_SHARE
from ..report.capture.page import stream_chart
from ..report.capture.rating import EModelScore, rate
from ..report.capture.study import StreamStudy, worst_glitches

_MOST_CLOSE_LOOKS, _MOST_RATED = 24, 1000
_MOST_AUDIO_S = 2.5 * 3600
_MOST_PAGE_AUDIO_BYTES = 24_000_000
_SILENT_PEAK = 10 ** (-60 / 20)
_LEFT_OUT = "only the worst streams of a large capture are {}. Choose this one with --ssrc or --dst-port"
_GARBLED = "some of the payloads are malformed or decode to noise"
_WRONG_PACE = "the sender's pace does not fit its audio, so that the sound has no steady delay to be followed by"

Reopen = Callable[[Collection[int]], tuple[Capture, list[Stream]]]
"""Reads the capture again, with the whole packets of these SSRCs."""


@dataclass(frozen=True)
class StudyRequest:
    device: Device | None
    device_name: str
    has_page: bool
    base_ms: float
    audio: tuple[int, Path] | None
    """The stream whose playing by the device is to be written, and where."""


def study_streams(diagnosis: Diagnosis, reopen: Reopen, request: StudyRequest) -> dict[int, StreamStudy]:
    """A study of each chosen stream, the worst first. One stream's audio is in memory at a time."""
    order = diagnosis.worst_first()
    closest = _for_a_close_look(order, diagnosis, request)
    capture, streams = reopen({diagnosis.figures[at].ssrc for at in closest}) if closest else (Capture(), [])
    studies = {}
    room_bytes = _MOST_PAGE_AUDIO_BYTES
    for place, at in enumerate(order):
        figures = diagnosis.figures[at]
        if at in closest:
            faults = sorted(diagnosis.faults[at], key=lambda fault: -fault.affected_s)
            moments_s = [fault.time_s for fault in faults if fault.time_s is not None]
            audio_path = request.audio[1] if request.audio and request.audio[0] == at else None
            study = _look_closely(streams[at], capture, figures, request, audio_path, moments_s, room_bytes)
            room_bytes -= sum(len(each.flac) for each in (*study.arrived, *study.played))
        else:
            score = EModelScore.unrated(_LEFT_OUT.format("rated"))
            if place < _MOST_RATED:
                score = _score(diagnosis.streams[at], _sent(diagnosis.streams[at], figures), None, request)
            study = StreamStudy(score, _unplayed(request, _LEFT_OUT.format("played")))
        studies[at] = study
    return studies


def _for_a_close_look(order: list[int], diagnosis: Diagnosis, request: StudyRequest) -> set[int]:
    chosen = {request.audio[0]} if request.audio else set()
    total_s = 0.0
    for at in order[:_MOST_CLOSE_LOOKS]:
        if total_s and total_s + diagnosis.figures[at].duration_s > _MOST_AUDIO_S:
            break
        total_s += diagnosis.figures[at].duration_s
        chosen.add(at)
    return chosen


def _sent(stream: Stream, figures: StreamStatistics) -> SentPackets | CaptureError:
    try:
        return sent_packets(stream, figures)
    except CaptureError as error:
        return error


def _score(
    stream: Stream, sent: SentPackets | CaptureError, hearing: HeardPackets | None, request: StudyRequest
) -> EModelScore:
    if isinstance(sent, CaptureError):
        return EModelScore.unrated(str(sent))
    return rate(stream, sent, hearing, request.base_ms)


def _unplayed(request: StudyRequest, reason: str) -> DevicePlayout | None:
    return DevicePlayout.unmeasured(request.device_name, reason) if request.device else None


def _look_closely(
    stream: Stream,
    capture: Capture,
    figures: StreamStatistics,
    request: StudyRequest,
    audio_path: Path | None,
    moments_s: list[float],
    room_bytes: int,
) -> StreamStudy:
    sent = _sent(stream, figures)
    decoded = _decoded(stream, capture)
    arrived = None if isinstance(decoded, CaptureError) else Track(decoded.samples, decoded.sample_rate)
    notes = [str(decoded)] if isinstance(decoded, CaptureError) else decoded.warnings
    played = hearing = None
    if request.device:
        try:
            played, hearing = _played(stream, capture, figures, sent, decoded, request)
        except CaptureError as error:
            if audio_path:
                raise InputError(f"Stream 0x{stream.ssrc:08X} cannot be played through the device: {error}.") from None
            hearing = HeardPackets(DevicePlayout.unmeasured(request.device_name, str(error)))
    if audio_path and played:
        write_audio(audio_path, played.samples, round(played.sample_rate))
    garbled_share = float(isinstance(decoded, NotSound)) if isinstance(decoded, CaptureError) else decoded.garbled_share
    score = _score(stream, sent, hearing, request) if garbled_share < MINOR_SHARE else EModelScore.unrated(_GARBLED)
    is_silent = arrived is not None and not notes and float(np.ptp(arrived.samples)) < 2 * _SILENT_PEAK
    study = StreamStudy(score, hearing.playout if hearing else None, is_silent, garbled_share)
    if not request.has_page:
        return study
    chart = None if isinstance(sent, CaptureError) else stream_chart(sent, figures, score, hearing)
    return _with_audio(replace(study, has_section=True, chart=chart), arrived, played, notes, moments_s, room_bytes)


def _decoded(stream: Stream, capture: Capture) -> StreamAudio | CaptureError:
    if stream.clock_rate == VIDEO_CLOCK_RATE:
        return CaptureError("The stream is video.")
    try:
        return stream_audio(stream, capture)
    except CaptureError as error:
        return error


def _played(
    stream: Stream,
    capture: Capture,
    figures: StreamStatistics,
    sent: SentPackets | CaptureError,
    decoded: StreamAudio | CaptureError,
    request: StudyRequest,
) -> tuple[Track, HeardPackets]:
    """Raises `CaptureError`, with the reason, for a stream that the device cannot be given."""
    if not stream.identity.is_readable:
        raise CaptureError("the stream is encrypted. Give its key with --srtp-key")
    if isinstance(sent, CaptureError):
        raise sent
    if isinstance(decoded, CaptureError):  # the device would play noise, or have nothing to be held against
        raise CaptureError(f"it cannot be decoded. {str(decoded).removesuffix('.')}")
    assert request.device and stream.timeline
    feed = feed_of(stream, capture.packets, decoded, request.device.negotiate)
    try:
        played, reports = play(request.device, feed)
    except DeviceError as error:
        raise DeviceError(f"Stream 0x{stream.ssrc:08X}: {error}") from error
    breaks = [each for each in figures.discontinuities if each.kind is not Break.PAUSE]
    if not np.allclose(stream.timeline.audio_s, stream.timeline.media_s, rtol=0, atol=0.001):
        hearing = HeardPackets(DevicePlayout.unmeasured(request.device_name, _WRONG_PACE, feed.notes))
    else:
        hearing = hear(request.device_name, sent, feed, Track(decoded.samples, decoded.sample_rate), played, breaks)
    if hearing.playout.glitches is None and hearing.has_sound:
        hearing = by_its_account(hearing.playout, sent, feed, played, reports, breaks) or hearing
    return played, replace(hearing, playout=replace(hearing.playout, unreadable_packets=feed.unreadable))


def _with_audio(
    study: StreamStudy,
    arrived: Track | None,
    played: Track | None,
    notes: list[str],
    moments_s: list[float],
    room_bytes: int,
) -> StreamStudy:
    """The device's worst glitches, or else the stream's worst faults, choose the excerpts of a long stream."""
    glitches = [glitch for glitch in worst_glitches(study.device) if glitch.is_damage] if study.device else []
    moments_s = [*(glitch.time_s for glitch in glitches), *moments_s]
    moments_s += [study.e_model.worst.time_s] if study.e_model.worst else []
    tracks = [track for track in (arrived, played) if track]
    found = [excerpts(track, moments_s, room_bytes // len(tracks)) if track else [] for track in (arrived, played)]
    for track, own in zip((arrived, played), found, strict=True):
        if track and sum(each.to_s - each.from_s for each in own) < len(track.samples) / track.sample_rate - 0.01:
            has = "has only the worst places" if own else "has no room for more audio"
            notes = [*notes, f"The page {has}. With --ssrc, --audio writes all of a stream."]
            break
    return replace(study, arrived=found[0], played=found[1], audio_notes=notes)
