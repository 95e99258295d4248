"""What the terminal measurements share: their signals, their calls, and the way to a result."""

from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from functools import lru_cache
from itertools import compress

import numpy as np

from ...analysis.css import SHORT_BURST_S, SHORT_PERIOD_S, repeated, short_burst
from ...analysis.delay import SEARCH_RATE, find_delay
from ...analysis.level import DBOV_AT_0_DBM0, at_active_level
from ...analysis.signal import FloatArray, band_limit, excerpt, resample, resample_steeply
from ...profiles.profile import REFERENCE
from .. import stimuli
from ..bench import (
    FULL_RATE,
    NOMINAL_DBOV,
    RECEIVING,
    SENDING,
    Bench,
    Call,
    Cue,
    Interface,
    Point,
    Purpose,
    Recording,
    Values,
)
from ..directions import RECEIVE, SEND, Direction
from ..missing import Passage, add_missing_speech
from ..procedure import NOT_P501, SHORTENED, Context, Recordings, Setup, Sound, Table
from ..results import Findings, Result
from ..rig import check_rig
from ..skew import clock_trim_ppm, report_trim

Parts = list[tuple[float, FloatArray]]
"""Signals, each with its start."""

START_S = 1.0
MAXIMUM_VOLUME, MINIMUM_VOLUME = "maximum-volume", "minimum-volume"
VOLUME_LEVELS = {MAXIMUM_VOLUME: "maximum", MINIMUM_VOLUME: "minimum", "nominal-volume": "nominal"}
"""The conditions that set the volume, each with its level."""
NETWORK_DBV = -DBOV_AT_0_DBM0 + 10 * float(np.log10(0.6))
"""What 0 dBov is at the network's 0 dBr point, where 0 dBm0 is 1 mW in 600 ohms."""
MOUTH_DBPA = Interface("acoustic").input_db
"""What 0 dBov is at the mouth, or stands for at an electrical input."""
BURST_OVER_MEAN_DB = 10 * float(np.log10(SHORT_PERIOD_S / SHORT_BURST_S))
NOT_HEARD = "the speech was not found in the recording"
NO_VOLUME = "the volume cannot be set: add [actions.volume] to the bench file"
ONE_WAY_DEAD = "the device does not pass speech in both directions"
UNCALIBRATED = "the bench file gives no level for device_out"
_RECEIVED_CSS, _SENT_CSS = 3, 6  # each has noise of its own


def samples(seconds: float) -> int:
    return round(seconds * FULL_RATE)


@lru_cache(maxsize=12)
def _levelled(sound: Sound, band_hz: tuple[float, float] | None, length_s: float | None, averaged: bool) -> FloatArray:
    signal = sound.samples[: samples(length_s)] if length_s else sound.samples
    signal = band_limit(signal, FULL_RATE, *band_hz).astype(np.float32) if band_hz else signal
    return (at_level(signal) if averaged else at_active_level(signal, FULL_RATE, NOMINAL_DBOV)).astype(np.float32)


def at_level(signal: FloatArray, over_nominal_db: float = 0) -> FloatArray:
    """By its RMS."""
    return signal * (10 ** ((NOMINAL_DBOV + over_nominal_db) / 20) / np.sqrt(np.mean(np.square(signal, dtype=float))))


def from_call(made: Recording, point: Point, start_s: float, length_s: float) -> FloatArray:
    return excerpt(made.audio[point], samples(start_s), samples(length_s))


class Caller:
    """Makes calls at 48 kHz with no DTX of ours (TS 26.132 6.2), and remembers which signals were stand-ins."""

    def __init__(self, bench: Bench, setup: Setup, trim_ppm: float) -> None:
        self.bench, self.setup, self._trim_ppm = bench, setup, trim_ppm
        self.recordings: dict[str, Recording] = {}
        self.caveats: list[str] = []

    @classmethod
    async def on(cls, bench: Bench, setup: Setup) -> "Caller":
        return cls(bench, setup, await clock_trim_ppm(bench, setup))

    def gain_db(self, direction: Direction) -> float:
        """From the nominal level to the one that the plan and the bench ask for."""
        signals = self.setup.signals
        return signals.receive_db if direction is RECEIVE else signals.send_db + self.bench.interface.mouth_gain_db

    def _band_hz(self, direction: Direction) -> tuple[float, float] | None:
        low_hz, high_hz = stimuli.LIMITS_HZ[self.setup.band]
        return (self.setup.signals.receive_low_hz or low_hz, high_hz) if direction is RECEIVE else None

    def speech(self, name: str, direction: Direction, gain_db: float = 0, length_s: float | None = None) -> FloatArray:
        """A sequence at the plan's level plus `gain_db`. In receiving it is band-limited (5.4)."""
        sound, signals = self.setup.sequence(name), self.setup.signals
        self.caveats += sound.caveats
        speech = _levelled(sound, self._band_hz(direction), length_s, signals.averaged)
        if signals.in_band:
            rate = self.bench.codec.sample_rate
            in_band = resample_steeply(resample_steeply(speech, FULL_RATE, rate), rate, FULL_RATE)
            speech = in_band * (speech.std() / in_band.std())  # the level is that of what is fed in
        return speech * 10 ** ((gain_db + self.gain_db(direction)) / 20)

    def single_talk(self, direction: Direction, gain_db: float = 0) -> FloatArray:
        """Its twelve sentences, or as many as the user asked for."""
        if self.setup.is_shortened:
            self.caveats.append(SHORTENED)
        return self.speech("single-talk", direction, gain_db, 2.9 * self.setup.sentence_count * self.setup.is_shortened)

    def sentences(self, direction: Direction, first: int, count: int) -> FloatArray:
        """The run's own, 4 s each, as the band carries them."""
        self.caveats += [NOT_P501] * (not self.setup.is_p501)
        known = self.setup.sentences
        speech = np.concatenate([known[(first + index) % len(known)] for index in range(count)])
        return resample_steeply(speech, self.bench.codec.sample_rate, FULL_RATE) * 10 ** (self.gain_db(direction) / 20)

    def shaped(self, signal: FloatArray, direction: Direction, gain_db: float = 0) -> FloatArray:
        """Any steady signal, for the band and at the plan's level plus `gain_db`."""
        band_hz = self._band_hz(direction)
        return at_level(
            band_limit(signal, FULL_RATE, *band_hz) if band_hz else signal, gain_db + self.gain_db(direction)
        )

    def bursts(self, direction: Direction, count: int, gain_db: float = 0) -> FloatArray:
        """The short CSS, with `gain_db` counted on its level with the pauses."""
        burst = self.shaped(short_burst(FULL_RATE), direction, gain_db + BURST_OVER_MEAN_DB)
        return repeated(np.clip(burst, -1, 1) if direction is RECEIVE else burst, FULL_RATE, count)

    def conditioning(self, direction: Direction, is_wanted: bool) -> tuple[Parts, float]:
        """The female talker's short conditioning, and when it ends."""
        speech = self.speech("female-short", direction) if is_wanted else np.zeros(0)
        return [(0.0, speech)], len(speech) / FULL_RATE

    def css(self, first_repeat: int = 0) -> FloatArray:
        return band_limit(stimuli.css_lead(FULL_RATE, first_repeat), FULL_RATE, *stimuli.LIMITS_HZ[self.setup.band])

    async def call(
        self,
        name: str,
        signals: Mapping[Point, Sequence[tuple[float, FloatArray]]],
        kept: Sequence[Point],
        marks: Mapping[str, float] | None = None,
        settings: Values | None = None,
        tail_s: float = stimuli.TAIL_S,
        cues: tuple[Cue, ...] = (),
        purpose: Purpose = Purpose.MEASUREMENT,
        noise_before_s: float = 0.0,
        device_calls: bool = False,
    ) -> Recording:
        """Each point's signal is given as parts, each with its start. What is played is always kept."""
        length = max(samples(start_s) + len(part) for parts in signals.values() for start_s, part in parts)
        played = {point: np.zeros(length, np.float32) for point in signals}
        for point, parts in signals.items():
            for start_s, part in parts:
                played[point][samples(start_s) :][: len(part)] += part
        if Point.AMBIENT in signals and Point.UNPROCESSED not in kept:  # it shows what the loudspeakers gave
            kept = [*kept, Point.UNPROCESSED]
        call = Call(
            name,
            float(np.ceil(50 * (length / FULL_RATE + tail_s)) / 50),
            clock_ppm=self._trim_ppm,
            marks=marks or {},
            sample_rate=FULL_RATE,
            cues=cues,
            dtx=False,
            kept=(*signals, *kept),
            settings=settings or {},
            caveats=tuple(dict.fromkeys(self.caveats)),
            purpose=purpose,
            device_calls=device_calls,
            noise_before_s=noise_before_s,
        )
        self.recordings[name] = await self.bench.call(call, played)
        return self.recordings[name]

    async def call_with_proof_of_life(
        self, name: str, mouth: Parts, end_s: float, marks: Mapping[str, float] | None = None
    ) -> Recording:
        """A call for the sidetone. A dead device has none either, so from `end_s` a CSS goes each way."""
        if not self.bench.points >= RECEIVING | SENDING:
            return await self.call(name, {Point.DEVICE_IN: mouth}, [Point.DEVICE_OUT], marks)
        signals = {
            Point.DEVICE_IN: [*mouth, (end_s + stimuli.CSS_LEAD_S, self.css(_SENT_CSS))],
            Point.NETWORK_IN: [(end_s, self.css(_RECEIVED_CSS))],
        }
        return await self.call(
            name, signals, [Point.DEVICE_OUT, Point.NETWORK_OUT], {**(marks or {}), "proof_s": end_s}
        )

    async def receive_delay_s(self) -> float:
        """From a call of its own, for signals that must meet at the acoustic interface."""
        signals = {Point.NETWORK_IN: [(0.0, self.css())]}
        return css_delay_s(await self.call("delay", signals, [Point.DEVICE_OUT], purpose=Purpose.RECEIVE_DELAY)) or 0.0


def css_delay_s(made: Recording, direction: Direction = RECEIVE, end_s: float = stimuli.CSS_LEAD_S) -> float | None:
    return stimuli.third_css_delay(
        made.audio[direction.played], made.audio[direction.recorded], FULL_RATE, end_s, 0
    ).delay_s


def is_seen_alive(made: Recording) -> bool:
    """Whether both signals of `Caller.call_with_proof_of_life` came through."""
    start_s = made.call.marks.get("proof_s")
    return start_s is not None and all(
        css_delay_s(made, direction, start_s + count * stimuli.CSS_LEAD_S) is not None
        for count, direction in enumerate((RECEIVE, SEND), 1)
    )


def add_missing(
    found: Findings, made: Recording, direction: Direction, start_s: float, length_s: float, count: int = 1
) -> None:
    """Adds the speech that the recording lacks, of `count` passages in a row."""
    played, heard = (
        resample(made.audio[point], FULL_RATE, SEARCH_RATE) for point in (direction.played, direction.recorded)
    )
    least_s = made.call.profile.compensation_ms / 1000
    search_s = least_s - 0.1, least_s + stimuli.LONGEST_DEVICE_DELAY_S
    passages = [
        Passage(at_s, length_s, find_delay(played, heard, SEARCH_RATE, at_s, length_s, search_s))
        for at_s in start_s + length_s * np.arange(count)
    ]
    add_missing_speech(found, made.call, direction, (played, heard), SEARCH_RATE, passages)


def finished(
    found: Findings, calls: Sequence[Recording], recordings: Recordings, context: Context, condition: str = REFERENCE
) -> Result:
    if condition in VOLUME_LEVELS:
        found.settings["volume"] = VOLUME_LEVELS[condition]
    report_trim(recordings, calls[0].call.clock_ppm, found)
    return found.result(condition, check_rig(calls, context.tolerance_ms, found))


class Volumes(Table):
    """The volumes at which a procedure measures again, after the one that its test sets."""

    also_at_maximum: bool = False
    also_at_minimum: bool = False
    also_at_nominal: bool = False

    def conditions(self) -> list[str]:
        wanted = self.also_at_maximum, self.also_at_minimum, self.also_at_nominal
        return [REFERENCE, *compress(VOLUME_LEVELS, wanted)]

    async def each_volume(self, bench: Bench) -> AsyncIterator[str]:
        """The name of each condition, once the volume has been set for it."""
        yield REFERENCE
        for name in self.conditions()[1:] if "volume" in bench.controls else ():
            await bench.act("volume", {"level": VOLUME_LEVELS[name]})
            yield name


def for_each_call(
    add_values: Callable[[Findings, Context, Recording], None], reference: str = REFERENCE
) -> Callable[[Recordings, Context], list[Result]]:
    """Makes `evaluate` for a procedure that has one call for each condition, under that name.

    `reference` is the name of the reference condition's call.
    """

    def evaluate(recordings: Recordings, context: Context) -> list[Result]:
        results = []
        for name, made in recordings.items():
            if made.call.purpose is not Purpose.CLOCK:
                found = Findings()
                add_values(found, context, made)
                results.append(finished(found, [made], recordings, context, REFERENCE if name == reference else name))
        return results

    return evaluate


def of_calls(*names: str) -> Callable[[Callable[..., None]], Callable[[Recordings, Context], list[Result]]]:
    """Makes `evaluate` from a function that is given the findings, the context and these calls, once all were made."""

    def decorate(add_values: Callable[..., None]) -> Callable[[Recordings, Context], list[Result]]:
        def evaluate(recordings: Recordings, context: Context) -> list[Result]:
            if not all(name in recordings for name in names):
                return []
            found, calls = Findings(), [recordings[name] for name in names]
            add_values(found, context, *calls)
            return [finished(found, calls, recordings, context)]

        return evaluate

    return decorate
