"""The sim's audio side: all between its microphone and its encoder, and between its decoder and its earpiece.

Each block does exactly what its parameter says, so that a measurement can be held against it.
"""

import math
from collections.abc import Mapping

import numpy as np

from ....analysis import speech_level
from ....analysis.signal import FloatArray, apply_gains, block_powers, excerpt
from ....scenarios.bench import NOISE_FEEDS, NOMINAL_DBOV, Point
from ..base import CallSetup
from . import speex
from .blocks import NOMINAL, Handling, delayed, distorted, filtered, gain, hum, loss, noise, random_for
from .echo_path import echoes_of
from .head import through_the_ear, through_the_loudspeaker, through_the_mouth
from .microphone import microphone_output
from .parameters import HEADROOM_DB, SimParameters
from .room import room_sound
from .voice_control import VoiceControl

_DIRECT_SOUND_MS = 0.5
_EAR_CAP_DB = 10.0
_IDLE_BLOCK_S, _IDLE_DB = 0.02, -40.0
_LOSS_PER_MM_DB = 0.25
_LINK_FRAME_S = 0.0075
_LINK_SPELL_FRAMES = 2000


def _as_16_bits(signal: FloatArray) -> FloatArray:
    """Rounds and clips a signal as 16-bit samples would. It works in place, since an hour is 230 MB."""
    signal *= 32768
    np.clip(np.rint(signal, out=signal), -32768, 32767, out=signal)
    signal /= 32768
    return signal.astype(np.float32, copy=False)


class Acoustics:
    """The sim's audio paths for one call. `inputs` has the signals that the bench feeds in.

    All signals are at the call's sample rate on the sim's clock, and on the scale of its input.
    """

    def __init__(
        self, parameters: SimParameters, handling: Handling, setup: CallSetup, inputs: Mapping[Point, FloatArray]
    ) -> None:
        self._parameters = parameters
        self._handling = handling
        self._setup = setup
        self._rate = setup.audio.sample_rate
        if noises := [inputs[point] for point in NOISE_FEEDS if point in inputs]:
            inputs = {**inputs, Point.AMBIENT: np.sum(noises, axis=0)}
        self._inputs = dict(inputs)
        self._planned_noise = inputs.get(Point.AMBIENT)
        if parameters.interface.kind == "acoustic":
            for point, through in ((Point.DEVICE_IN, through_the_mouth), (Point.AMBIENT, through_the_loudspeaker)):
                if point in inputs:
                    self._inputs[point] = through(inputs[point], self._rate, parameters)
        self._tapped: dict[Point, FloatArray] = {}
        self._from_the_loudspeaker: FloatArray = np.zeros(0, np.float32)
        self._is_at_the_ear = parameters.interface.terminal in ("handset", "headset")
        self._wiring_gain = 1.0 if parameters.wiring == "right" else 0.0
        self._receive_gain_db = parameters.receive_gain_db + handling.volume_db
        self._around_gain = gain(parameters.mouth_loss_db - parameters.directivity_db)
        self._length = max(map(len, inputs.values()), default=0)

    def _input(self, point: Point, length: int | None = None) -> FloatArray:
        """What the bench feeds in at a point, or silence. By default it is as long as the longest input."""
        return excerpt(self._inputs.get(point, np.zeros(0, np.float32)), 0, length or self._length)

    def _around(self, place: str, length: int | None = None) -> FloatArray:
        """The noise that the bench plays, with that of its room."""
        played = self._input(Point.AMBIENT, length)
        room = room_sound(len(played), self._rate, self._parameters, place, self._setup.seed)
        return played if room is None else played + room

    def _near_speech(self) -> FloatArray:
        return self._input(Point.DEVICE_IN) * self._wiring_gain + self._input(Point.DI_S2_ADD)

    def send(self, loudspeaker: FloatArray | None) -> FloatArray:
        """What goes to the encoder. `loudspeaker` is what `receive` will give, if there is an echo of it."""
        settings = self._parameters
        near = self._over_the_link(self._near_speech(), "send")
        around = self._around("microphone") * self._around_gain
        played: FloatArray = np.zeros(0, np.float32)
        echoes = []
        if loudspeaker is not None:
            played = delayed(excerpt(loudspeaker, 0, len(near)), self._rate, settings.link_delay_ms)
            echoes = echoes_of(played, self._rate, settings, self._handling, self._setup.cues)
        signal: FloatArray = near + around + sum(echoes)
        if Point.DI_S2 in self._setup.audio.taps:
            self._tapped[Point.DI_S2] = signal - self._input(Point.DI_S2_ADD)
        if self._handling.is_enhancing and (echoes or settings.noise_reduction_db or settings.send_idle_loss_db):
            signal = self._enhanced(near, around, echoes, played)
        signal = self._mirrored(filtered(signal, self._rate, settings.send_low_hz, settings.send_high_hz))
        signal = distorted(signal, settings.send_distortion_percent) * gain(settings.send_gain_db)
        signal = self._with_noise(self._muted(signal * self._levelling(near)), settings.send_noise_db, "send")
        if settings.send_gate_db and self._handling.is_enhancing:
            signal = self._gated(signal, near)
        self._tapped[Point.DI_S1] = signal
        return signal

    def _gated(self, signal: FloatArray, near: FloatArray) -> FloatArray:
        """A noise gate at the output, which the near end's speech opens. It turns the device's own noise down too."""
        settings, steps = self._parameters, np.arange(len(signal))
        last_sound = np.maximum.accumulate(np.where(np.abs(near) > NOMINAL / 4, steps, -np.inf))
        is_open = steps - last_sound < settings.send_gate_s * self._rate
        return np.where(is_open, signal, signal * loss(settings.send_gate_db))

    def _enhanced(
        self, near: FloatArray, around: FloatArray, echoes: list[FloatArray], played: FloatArray
    ) -> FloatArray:
        """The microphone's signal after the echo canceller, the suppressor, noise reduction and comfort noise."""
        settings = self._parameters
        control = VoiceControl(settings, self._rate, len(near))
        far_speech = delayed(played, self._rate, settings.echo_delay_ms) * loss(self._receive_gain_db)
        far = control.talker(far_speech)
        signal: FloatArray = near + around
        if settings.canceller == "speexdsp" and echoes:
            signal = speex.cancelled(signal + sum(echoes), played, self._rate, self._setup.codec.sample_rate)
        else:
            tracking_db = settings.canceller_db if settings.tracking_db is None else settings.tracking_db
            for echo, depth_db in zip(echoes, (settings.canceller_db, tracking_db), strict=False):
                signal = signal + control.scaled(echo, control.cancelled(far, depth_db))
        losses_db = settings.send_idle_loss_db, settings.suppressor_db, settings.double_talk_loss_db
        factors = control.switched(control.talker(near), far, *losses_db)
        head_start_s = self._setup.audio.noise_before_s
        quieter = control.denoised(signal, head_start_s) if settings.noise_reduction_db else np.ones(len(factors))
        signal = control.scaled(signal, factors * quieter)
        if settings.comfort_noise_db is not None and self._planned_noise is not None:
            # The loudspeaker rings on after the noise, and the noise reduction would take that for its floor.
            playing = np.flatnonzero(self._planned_noise)
            comfort = self._noise_like(self._input(Point.AMBIENT)[playing[0] : playing[-1] + 1] * self._around_gain)
            missing = np.sqrt(1 - factors**2) * gain(settings.comfort_noise_db)
            signal = signal + control.scaled(comfort, missing * control.denoised(comfort, head_start_s))
        return signal

    def _noise_like(self, sound: FloatArray) -> FloatArray:
        """Other noise for the whole call, with the spectrum of `sound` tilted around 1 kHz."""
        other = np.resize(sound[::-1], self._length)
        tilt = self._parameters.comfort_noise_tilt_db / 6.02
        return apply_gains(other, self._rate, lambda hz: (np.clip(hz, 100, 8000) / 1000) ** tilt) if tilt else other

    def receive(self, decoded: FloatArray) -> FloatArray:
        """What leaves the loudspeaker, given what left the decoder."""
        settings, handling = self._parameters, self._handling
        signal = self._input(Point.DI_R1, len(decoded)).copy() if Point.DI_R1 in self._inputs else self._muted(decoded)
        losses_db = settings.receive_idle_loss_db, settings.receive_suppressor_db, settings.receive_double_talk_loss_db
        boost_db = settings.noise_boost_db if Point.AMBIENT in self._inputs else 0
        gain_db = self._receive_gain_db - _LOSS_PER_MM_DB * handling.misplaced_mm + boost_db
        factor = gain(gain_db) * self._levelling(signal) * self._wiring_gain
        if handling.is_enhancing and any(losses_db):
            control = VoiceControl(settings, self._rate, len(signal))
            talkers = control.talker(signal), control.talker(self._near_speech())
            signal = control.scaled(signal, control.switched(*talkers, *losses_db))
        signal = self._mirrored(distorted(signal, settings.receive_distortion_percent))
        low_hz = settings.receive_low_hz + 10 * handling.misplaced_mm  # an earpiece that is off the ear leaks
        signal = filtered(signal, self._rate, low_hz, settings.receive_high_hz)
        return self._over_the_link(signal if factor == 1 else signal * factor, "receive")

    def at_the_ear(self, signal: FloatArray) -> FloatArray:
        """The loudspeaker's signal with all else that reaches the ear, on the output's scale. It may overwrite it."""
        settings = self._parameters
        if Point.SECOND_EAR in self._setup.audio.taps:
            self._tapped[Point.SECOND_EAR] = self._at_the_second_ear(signal)
        if Point.UNPROCESSED in self._setup.audio.taps and not self._is_at_the_ear:
            self._from_the_loudspeaker = self._at_the_measuring_microphone(signal)
        from_the_mouth: list[tuple[float | None, float]] = []  # the loss and the delay of each path
        if settings.wiring == "right":
            from_the_mouth.append((settings.sidetone_loss_db, settings.sidetone_delay_ms))
            from_the_mouth.append((settings.crosstalk_loss_db, 0.0))
            from_the_mouth.append((settings.direct_sound_loss_db, _DIRECT_SOUND_MS))
        elif settings.wiring == "swapped":
            from_the_mouth.append((0.0, 0.0))
        for loss_db, delay_ms in from_the_mouth:
            if loss_db is not None:
                mouth = self._input(Point.DEVICE_IN, len(signal))
                signal = signal + delayed(mouth, self._rate, delay_ms) * loss(loss_db)
        signal = self._with_noise(signal, settings.receive_noise_db, "receive")
        if settings.interface.kind == "digital":
            return _as_16_bits(signal)
        return self._recorded(signal, "ear", is_covered=self._is_at_the_ear)

    def _at_the_measuring_microphone(self, loudspeaker: FloatArray) -> FloatArray:
        """It stands beside the device's microphone, and so hears the same echo.

        Unlike a real one it misses the idle noise, the codec's included, so that a silent room reads as silent.
        """
        size = round(_IDLE_BLOCK_S * self._rate)
        is_playing = block_powers(loudspeaker, size) > (NOMINAL * gain(self._receive_gain_db + _IDLE_DB)) ** 2
        played = loudspeaker * excerpt(np.repeat(is_playing, size).astype(np.float32), 0, len(loudspeaker))
        echoes = echoes_of(played, self._rate, self._parameters, self._handling, self._setup.cues)
        return np.sum(echoes, axis=0) * loss(self._parameters.mouth_loss_db)

    def _at_the_second_ear(self, loudspeaker: FloatArray) -> FloatArray:
        settings = self._parameters
        signal = self._with_noise(loudspeaker, settings.receive_noise_db, "receive") * gain(settings.second_ear_db)
        return self._recorded(signal, "second ear", is_covered=settings.interface.is_binaural)

    def _recorded(self, signal: FloatArray, place: str, is_covered: bool) -> FloatArray:
        """What the bench's ear or cable makes of the device's sound, on the output's scale."""
        signal = signal + self._around(place, len(signal)) * loss(_EAR_CAP_DB if is_covered else 0)
        if self._parameters.interface.kind == "acoustic":
            signal = through_the_ear(signal, self._rate, self._parameters)
        return np.clip(signal * loss(HEADROOM_DB), -1, 1)

    def taps(self) -> dict[Point, FloatArray]:
        """The signals at the inner points that the call asks for. Only an acoustic terminal has any."""
        settings = self._parameters
        wanted = self._setup.audio.taps
        if not wanted or settings.interface.kind != "acoustic":
            return {}
        length = self._length or round(self._setup.audio.duration_s * self._rate)
        mouth, ambient = self._input(Point.DEVICE_IN, length), self._around("microphone", length)
        sound = mouth * loss(settings.mouth_loss_db) + ambient + excerpt(self._from_the_loudspeaker, 0, length)
        found = self._tapped | {Point.UNPROCESSED: sound}
        if Point.MICROPHONE_OUT in wanted:
            position, seed = self._handling.position, self._setup.seed
            found[Point.MICROPHONE_OUT] = microphone_output(mouth, ambient, self._rate, settings, position, seed)
        return {point: signal for point, signal in found.items() if point in wanted}

    def _levelling(self, speech: FloatArray) -> float:
        """The factor of a slow gain control, which takes out a share of the distance from the nominal level."""
        level_dbov = speech_level(speech, self._rate).active_level_dbov if self._parameters.compression else None
        return 1.0 if level_dbov is None else gain(self._parameters.compression * (NOMINAL_DBOV - level_dbov))

    def _mirrored(self, signal: FloatArray) -> FloatArray:
        """Adds the aliases that a converter's filter lets through, mirrored around half the codec's rate."""
        turns = self._setup.codec.sample_rate / self._rate
        if self._parameters.alias_loss_db is None or turns > 0.5:
            return signal
        carrier = np.cos(2 * np.pi * turns * np.arange(len(signal)))
        return signal * (1 + 2 * loss(self._parameters.alias_loss_db) * carrier)

    def _over_the_link(self, signal: FloatArray, way: str) -> FloatArray:
        """Passes a signal over a wireless link, whose loss comes and goes in spells of 15 s."""
        if self._parameters.link_loss_percent:
            size = round(_LINK_FRAME_S * self._rate)
            frames = np.arange(math.ceil(len(signal) / size))
            chances = self._parameters.link_loss_percent / 50 * (frames // _LINK_SPELL_FRAMES % 2)
            is_kept = random_for(f"{self._setup.seed} link {way}").random(len(frames)) >= chances
            signal = signal * np.repeat(is_kept, size)[: len(signal)]
        return delayed(signal, self._rate, self._parameters.link_delay_ms)

    def _with_noise(self, signal: FloatArray, level_db: float | None, way: str) -> FloatArray:
        if level_db is not None:
            signal = signal + noise(len(signal), self._rate, f"{self._setup.seed} {way}") * (NOMINAL * gain(level_db))
        hum_db = self._parameters.hum_db
        if hum_db is not None:
            signal = signal + hum(len(signal), self._rate, self._parameters.hum_hz) * (NOMINAL * gain(hum_db))
        return signal

    def _muted(self, signal: FloatArray) -> FloatArray:
        """Silences the signal for a moment at each change of codec and each handover."""
        for cue in self._setup.cues:
            switch_ms = self._parameters.codec_switch_ms if cue.codec else 0
            handover_ms = 0 if cue.action in (None, "reflector") else self._parameters.handover_mute_ms
            signal = signal.copy()
            signal[round(cue.time_s * self._rate) :][: round(max(switch_ms, handover_ms) / 1000 * self._rate)] = 0
        return signal
