"""The sim for one call, as a node."""

import random

import numpy as np

from ....analysis.signal import FloatArray, excerpt, resample, resample_steeply
from ....netem.pacer import Arrivals
from ....rtp.client import Client, Speech
from ....rtp.clock import Clock
from ....rtp.codecs.base import FRAME_MS
from ....rtp.jitter_buffer import Played
from ....rtp.redundancy import RedUnpacker
from ....scenarios.bench import Point
from ...lab.audio.port import DeviceOutput, Track
from ..base import CallSetup, broke_off
from ..codec_schedule import code, planned_terms, stretches
from .acoustics import Acoustics
from .blocks import Handling
from .key_tones import with_key_tones
from .parameters import SimParameters
from .receiver import play_stream


class SimTerminal:
    """The sim's end of one call, with no I/O and no clock. It follows the changes of codec that the call plans.

    With no microphone signal it is muted, and sends only RTCP. In a rehearsal it gives what leaves its loudspeaker, not
    all that reaches the ear, and sends speech only if the other end is a terminal too.

    The bench's system simulator is a part of this node. Between two terminals, only the one under test has one.
    """

    def __init__(
        self, parameters: SimParameters, handling: Handling, setup: CallSetup, is_rehearsal: bool = False
    ) -> None:
        self._parameters = parameters
        self._is_rehearsal = is_rehearsal
        self._clock = Clock(parameters.skew_ppm)
        self._rate = setup.audio.sample_rate
        self._host_rate = self._rate / self._clock.second_s
        given = {Point.DEVICE_IN: setup.audio.microphone, **setup.audio.feeds}
        inputs = {
            point: resample(signal, setup.audio.microphone_rate, self._host_rate)
            for point, signal in given.items()
            if signal is not None
        }
        self._acoustics = Acoustics(parameters, handling, setup, inputs)
        changes = setup.changes
        if not parameters.follows_requests:
            changes = tuple((frame, codec) for frame, codec in changes if not codec.is_mode_of(setup.codec))
        plan = planned_terms(setup.codec, changes)
        self._codecs = {terms.receive_type: terms.codec for _, terms in plan}
        self._unpacker = RedUnpacker({terms.redundancy.receive_type for _, terms in plan if terms.redundancy})
        self._event_types = {terms.events.receive_type for _, terms in plan if terms.events}
        speech = Speech()
        if Point.DEVICE_IN in inputs and not (is_rehearsal and setup.is_callee is None):
            sent = self._acoustics.send(setup.rehearsal.samples if setup.rehearsal else None)
            codecs = [terms.codec for _, terms in plan]
            speech = code(sent, self._rate, codecs, stretches(setup.codec, changes), parameters.dtx)
        (_, first), *later = plan
        # The parameter is for packets of one frame. A longer packet takes longer to fill.
        start_s = (parameters.send_delay_ms + max(terms.sent_ms for _, terms in plan) - FRAME_MS) / 1000
        has_simulator = setup.is_callee is not False
        self._simulator_receive_s = parameters.simulator_receive_ms / 1000 if has_simulator else 0.0
        start_s += parameters.simulator_send_ms / 1000 / self._clock.second_s if has_simulator else 0.0
        self._last_rtp_s = 0.0
        self._hung_up_s: float | None = None
        self._client = Client(first, speech, f"{setup.seed} sim", self._clock, planned=later, start_s=start_s)
        variation_ms = random.Random(setup.seed).uniform(0, parameters.call_variation_ms)
        self._output_delay = round((parameters.output_delay_ms + variation_ms) / 1000 * self._rate)
        self._streams: dict[tuple[int, int], list[tuple[float, bytes]]] = {}  # arrivals, by SSRC and payload type
        self._events: Arrivals = []
        self._log: list[Played] = []

    def receive(self, data: bytes, now_s: float) -> None:
        received = self._client.receive(data, now_s)
        now_s += self._simulator_receive_s
        if received:
            self._check_timeout(now_s)
            self._last_rtp_s = now_s
        for packet in self._unpacker.unpacked(received) if received else ():
            arrival = now_s / self._clock.second_s, data if packet is received else packet.to_bytes()
            if packet.payload_type in self._codecs:
                self._streams.setdefault((packet.ssrc, packet.payload_type), []).append(arrival)
            elif packet.payload_type in self._event_types:
                self._events.append(arrival)

    def pop_due(self, now_s: float) -> list[bytes]:
        report = self._client.pop_report(now_s)
        return [packet.to_bytes() for _, packet in self._client.pop_packets(now_s)] + ([report] if report else [])

    def sent(self, now_s: float) -> None:
        pass

    def next_deadline_s(self) -> float:
        # Play-out needs no deadline: it depends on nothing but the arrivals, so it is worked out at the end.
        return self._client.next_deadline_s()

    def finish(self, now_s: float) -> DeviceOutput:
        """Raises `DeviceError` if the device has hung up."""
        self._check_timeout(now_s)
        if self._hung_up_s is not None:
            raise broke_off(self._hung_up_s, f"it hung up, since no RTP came for {self._parameters.rtp_timeout_s:g} s")
        played = self._play(now_s / self._clock.second_s)
        played = np.pad(played, (self._output_delay, 0)) if self._output_delay else played
        loudspeaker = self._acoustics.receive(played)
        if self._is_rehearsal:
            return DeviceOutput(Track(loudspeaker, self._host_rate))
        ear = self._acoustics.at_the_ear(loudspeaker)  # first, since it makes the second ear's tap
        taps = {point: Track(signal, self._host_rate) for point, signal in self._acoustics.taps().items()}
        return DeviceOutput(Track(ear, self._host_rate), taps=taps)

    def played(self) -> list[Played]:
        """The true time, on the host's clock, at which each frame was played. Frame 0 is the first that arrived.

        As in the recording, the system simulator's delay lies between a packet's leaving the network and this time.
        """
        delay_s = self._output_delay / self._rate
        return [entry._replace(time_s=(entry.time_s + delay_s) * self._clock.second_s) for entry in self._log]

    def _check_timeout(self, now_s: float) -> None:
        timeout_s = self._parameters.rtp_timeout_s
        if timeout_s and self._hung_up_s is None and now_s > self._last_rtp_s + timeout_s:
            self._hung_up_s = self._last_rtp_s + timeout_s

    def _play(self, end_s: float) -> FloatArray:
        """Decodes all that has arrived. A new stream takes over as its first frame plays."""
        audio = np.zeros(round(end_s * self._rate) + 1, np.float32)
        for (_, payload_type), arrivals in self._streams.items():
            codec = self._codecs[payload_type]
            samples, log = play_stream(self._parameters, codec, arrivals, end_s)
            samples = with_key_tones(samples, codec, log, arrivals, self._events)
            first = round(log[0].time_s * self._rate) if log and self._log else 0
            samples = resample_steeply(samples, codec.sample_rate, self._rate)
            if first:
                audio[first:] = excerpt(samples, 0, len(audio))[first:]
            else:
                audio = excerpt(samples, 0, len(audio))
            self._log = self._log or log
        return audio
