"""`evs-jbm`: 3GPP's jitter buffer for EVS (TS 26.448) with its decoder, through the user's own `EVS_dec -VOIP`."""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from pydantic import Field, field_validator

from ...netem.pacer import Arrivals
from ...rtp import PacketError, RtpPacket
from ...rtp.codecs import Codec, CodecError, amr_payload, evs_payload
from ...rtp.codecs.amr import AmrWb
from ...rtp.codecs.evs import Evs
from ...rtp.codecs.evs_payload import GOOD, IO, EvsFrame
from ...rtp.codecs.evs_tools import find_tool
from ...rtp.codecs.evs_voip import (
    ENCODER_LAG_S,
    FRAME_MS,
    Delivery,
    Turn,
    VoipOutput,
    decoder_lag_s,
    read_voip_output,
    voip_arguments,
    voip_input,
)
from ...rtp.wrap import TIMESTAMP_BITS, Unwrapper, wrap
from ..config.specs import Strict, parse_parameters
from ..errors import CodecRefused, DeviceError
from ..lab.audio.port import DeviceOutput, PlayoutReport, Track
from ..lab.batch import batch_program
from ..lab.lab import Lab
from ..lab.leftovers import temporary_folder
from ..lab.processes import error_line
from .step import USUAL_TIMEOUT_S
from .virtual_receiver import Listener, placed

_TOOL = "EVS_dec"
_AMR_WB_ENCODER_LAG_S = 0.005
_TIE_MS = 1e-4  # a packet that arrives at the very moment of a block is in time for it, whatever the rounding


class EvsJbmParameters(Strict):
    """The tool has no option for its buffer. What can be set is the sound card that it plays to."""

    phase_ms: int = Field(default=0, ge=0, lt=FRAME_MS)
    """How long after the first packet's arrival the first block of 20 ms is due."""
    output_khz: int | None = None
    """By default, the codec's sample rate."""
    timeout_s: float | None = Field(default=None, ge=0)

    @field_validator("output_khz")
    @classmethod
    def _check_rate(cls, khz: int | None) -> int | None:
        if khz not in (None, 8, 16, 32, 48):
            raise ValueError("choose from 8, 16, 32 and 48")
        return khz


class EvsJbm(Listener):
    forms: ClassVar = {"evs-jbm": "3GPP's jitter buffer for EVS and AMR-WB, in virtual time"}
    is_self_contained = True

    def __init__(self, text: str, lab: Lab) -> None:
        self._parameters = parse_parameters(EvsJbmParameters, "evs-jbm", text)
        try:
            self._tool = find_tool(_TOOL)
        except CodecError as error:
            raise DeviceError(str(error)) from None

    def negotiate(self, codec: Codec) -> Codec:
        if not isinstance(codec, Evs | AmrWb):
            raise CodecRefused(f"evs-jbm has no decoder for {codec.name}. Give --codec evs or --codec amr-wb.")
        return codec

    def listen(self, codec: Codec, arrivals: Arrivals, end_s: float) -> DeviceOutput:
        khz = self._parameters.output_khz
        rate = 1000 * khz if khz else codec.sample_rate
        # The tool's time 0 is the last moment for a block that is not after the first arrival.
        start_s = (arrivals[0][0] if arrivals else end_s) - (-self._parameters.phase_ms % FRAME_MS) / 1000
        deliveries, first_timestamp = _deliveries(codec, arrivals, start_s)
        if not deliveries:
            return DeviceOutput(placed(Track(np.zeros(0, np.float32), rate), 0, end_s))
        output = self._run(deliveries, rate, end_s)
        # The codec's lag is that of its own decoder. Whatever this decoder takes beyond that is the device's delay.
        encoder_lag_s = ENCODER_LAG_S if isinstance(codec, Evs) else _AMR_WB_ENCODER_LAG_S
        sound_s = start_s + encoder_lag_s + decoder_lag_s(rate) - codec.lag_s
        reports = [_report(turn, sound_s, first_timestamp, codec) for turn in output.turns]
        audio = placed(Track(output.pcm / np.float32(32768), rate), start_s, end_s)
        return DeviceOutput(audio, reports=[report for report in reports if report.time_s < end_s])

    def _run(self, deliveries: Sequence[Delivery], rate: int, end_s: float) -> VoipOutput:
        timeout_s = USUAL_TIMEOUT_S + end_s if self._parameters.timeout_s is None else self._parameters.timeout_s
        with temporary_folder() as folder:
            source, audio, trace = (folder / name for name in ("input", "output", "trace"))
            source.write_bytes(voip_input(deliveries))
            argv = [self._tool, "-q", *voip_arguments(str(trace), rate), str(source), str(audio)]
            with batch_program(argv, _TOOL) as program:
                program.finish(round(timeout_s, 2))
                if not (audio.is_file() and trace.is_file()):
                    raise DeviceError(f"{_TOOL} ended without writing its audio and trace{error_line(program.log)}.")
            try:
                return read_voip_output(audio.read_bytes(), trace.read_bytes(), rate, deliveries)
            except CodecError as error:
                raise DeviceError(str(error)) from None


def _deliveries(codec: Codec, arrivals: Arrivals, start_s: float) -> tuple[list[Delivery], int]:
    """The frames as the tool takes them, and the RTP timestamp of its frame 0. Duplicates are left to the buffer."""
    ticks = Unwrapper(TIMESTAMP_BITS)
    found = []
    for time_s, data in arrivals:
        packet = RtpPacket.parse(data)
        # Rounded up, so that no frame can be played before it has come.
        arrival_ms = math.ceil(1000 * (time_s - start_s) - _TIE_MS)
        frames = enumerate(_frames_in(codec, packet.payload), ticks(packet.timestamp) // codec.frame_ticks)
        found += [Delivery(arrival_ms, number, frame) for number, frame in frames if frame.data]
    if not found:
        return [], 0
    least = min(delivery.number for delivery in found)  # under 0 if the first packet overtook others
    first_timestamp = RtpPacket.parse(arrivals[0][1]).timestamp + least * codec.frame_ticks
    return [delivery._replace(number=delivery.number - least) for delivery in found], first_timestamp


def _frames_in(codec: Codec, payload: bytes) -> list[EvsFrame]:
    """A frame of AMR-WB is one of EVS's interoperable mode. A damaged frame has no data, and so counts as lost."""
    try:
        if isinstance(codec, Evs):
            frames = evs_payload.unpack(payload, codec.header_full)[0]
        else:
            assert isinstance(codec, AmrWb)
            stored = amr_payload.unpack(payload, codec.bits, codec.octet_aligned)
            frames = [EvsFrame(IO | (GOOD if each[0] & 4 else 0) | each[0] >> 3, each[1:]) for each in stored]
    except PacketError:
        return []
    return [EvsFrame(frame.kind) if frame.kind & (IO | GOOD) == IO else frame for frame in frames]


def _report(turn: Turn, start_s: float, first_timestamp: int, codec: Codec) -> PlayoutReport:
    """A frame that was recovered from its partial copy is not concealed."""
    timestamp = None
    if turn.number is not None:
        timestamp = wrap(first_timestamp + turn.number * codec.frame_ticks, TIMESTAMP_BITS)
    is_concealed = turn.number is None and turn.is_speech and not turn.is_copy
    change_s = (turn.duration_ms - FRAME_MS) / 1000
    return PlayoutReport(
        start_s + turn.time_ms / 1000,
        timestamp,
        concealed_s=FRAME_MS / 1000 if is_concealed else 0.0,
        added_s=max(0.0, change_s),
        removed_s=max(0.0, -change_s),
    )
