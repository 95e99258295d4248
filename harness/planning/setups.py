"""Gathers the speech, sounds and profiles that a test's `measure` is given."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from ...analysis.signal import FloatArray
from ...profiles import Profile
from ...profiles.profile import NO_IMPAIRMENT, REFERENCE
from ...profiles.trace import Trace
from ...scenarios.bench import FULL_RATE
from ...scenarios.plan import PlannedTest
from ...scenarios.procedure import RadioCondition, Setup, Signals
from ...scenarios.procedures import PROCEDURES
from ...scenarios.replay.placing import placed
from ...scenarios.replay.script import Script
from ...scenarios.stimuli import BANDS, sentence_window
from ..config.settings import Stimuli
from ..config.specs import suggest
from ..devices.site import BenchFacts
from ..errors import InputError
from ..inputs.profile_sources import Material, file_in, resolve_profile
from ..inputs.speech.sentences import Sentence, load_speech
from ..inputs.speech.sounds import SoundLibrary
from ..inputs.video_library import VideoLibrary
from .codec_rows import CodecRow

_REMEMBERED_PROFILES = 32
_NOMINAL_DBM0 = -16.0
_PLACING_RATE = 16000  # the same for every codec, so that all meet the same network


@lru_cache(maxsize=8)
def _clean(sentence: Sentence) -> FloatArray:
    return sentence_window(sentence.samples, sentence.sample_rate, FULL_RATE)


class Setups:
    """Makes a setup each time that it is needed, since those of a thousand cells would not fit into memory.

    A setup is plain data, so a worker needs none of the user's files. `given` has the profiles that came as objects.
    Without `places_traces`, every trace is played as it is.
    """

    def __init__(
        self, stimuli: Stimuli, bench: BenchFacts, given: Mapping[str, Profile], places_traces: bool = True
    ) -> None:
        self.speech = load_speech(stimuli.speech)
        self.videos = VideoLibrary(stimuli.video, stimuli.video_codec or "h264")
        self._sounds = SoundLibrary(self.speech, stimuli.speech, stimuli.noise)
        self._stimuli = stimuli
        self._bench = bench
        self._given = given
        self._places_traces = places_traces
        self._placed = lru_cache(maxsize=_REMEMBERED_PROFILES)(self._place)
        self._windows = lru_cache(maxsize=None)(self._make_windows)
        self._resolved = lru_cache(maxsize=_REMEMBERED_PROFILES)(resolve_profile)
        # Between two terminals each condition is a cell, and each cell asks for all the conditions.
        self._all_resolved = lru_cache(maxsize=1)(self._resolve_all)

    def make(self, test: PlannedTest, plan_folder: Path, row: CodecRow, seed: int) -> Setup:
        procedure = PROCEDURES[test.procedure]
        sentences = self._stimuli.sentences_in(test)
        rate = row.codec.sample_rate
        profiles = self._profiles(test, plan_folder, Material(self._stimuli.speech, row.codec, sentences), seed)
        return Setup(
            self._windows(rate, max(sentences, 2)),
            sentences,
            self._stimuli.calls_in(test),
            [
                self._placed(each, test.procedure, sentences, row.codec.packet_ms)
                if isinstance(each, Trace) and not test.pair
                else each
                for each in profiles
            ],
            0.0 if test.pair else self._stimuli.skew_ppm,  # neither of two terminals' clocks is ours to trim
            test.parameters,
            test.band or BANDS[max(rate, 16000) if test.pair else rate][0],  # TS 103 189's signals reach 8 kHz
            self._sounds.pick(procedure.sequences, procedure.noises_for(test.parameters)),
            self._radio(test, plan_folder, row, seed),
            row.next_codec.spec if row.next_codec else None,
            self._bench.pause_s,
            is_shortened=sentences < (test.sentences or sentences),
            signals=self._signals(test),
            noise_dba=self._bench.noise_dba,
            is_p501=self.speech.is_p501,
            seed=seed,
            load=self._stimuli.load,
            clean_sentences=list(map(_clean, self.speech.sentences[: max(sentences, 2)]))
            if procedure.talkers or procedure.takes_clean_sentences
            else (),
        )

    def _signals(self, test: PlannedTest) -> Signals:
        """The plan's, at the level to which the bench has calibrated a wireless link if they ask for that."""
        level_dbm0 = self._bench.record.get("setup", {}).get("wireless_send_dbm0")
        if level_dbm0 is None or not test.signals.at_wireless_level:
            return test.signals
        if isinstance(level_dbm0, str | bool) or not -40 <= level_dbm0 <= -6:
            raise InputError(
                f"The bench file has wireless_send_dbm0 = {level_dbm0!r} under [setup]. "
                "Give the level that the test p1100:12.1.calibration finds, from -40 to -6."
            )
        return test.signals.model_copy(update={"send_db": test.signals.send_db + level_dbm0 - _NOMINAL_DBM0})

    def _make_windows(self, sample_rate: int, count: int) -> list[FloatArray]:
        return [sentence.window(sample_rate) for sentence in self.speech.sentences[:count]]

    def _place(self, trace: Trace, procedure: str, sentences: int, packet_ms: int) -> Trace:
        if not self._places_traces:
            return replace(trace, timing="as-is")
        talkers = PROCEDURES[procedure].talkers
        if not talkers or trace.timing == "as-is" or trace.placement:
            return trace
        script = Script.of(talkers(self._windows(_PLACING_RATE, max(sentences, 2))), sentences)
        return placed(trace, script, packet_ms)

    def _radio(self, test: PlannedTest, folder: Path, row: CodecRow, seed: int) -> list[RadioCondition]:
        """The radio conditions that go with this row. Their profiles stand in where the bench lacks their action."""
        conditions = []
        for radio in test.radio:
            specs = (None, None) if radio.action in self._bench.actions else (radio.downlink, radio.uplink)
            profiles = [self._resolved(spec, None, seed, folder) if spec else None for spec in specs]
            if radio.changes_codec == bool(row.next_codec):
                conditions.append(RadioCondition(radio.name, radio.action, radio.values, radio.in_pause, *profiles))
        return conditions

    def _resolve_all(self, specs: tuple[str, ...], material: Material, seed: int, folder: Path) -> list[Profile]:
        """A file that is given several times, each time with other options, has conditions named as it was given."""
        files = {spec: file_in(spec, folder) for spec in specs}
        uses = Counter(files.values())
        profiles = []
        for spec, file in files.items():
            profile = self._given.get(spec) or self._resolved(spec, material, seed, folder)
            profiles.append(replace(profile, name=spec) if file and uses[file] > 1 and spec != file else profile)
        return [profile for profile in profiles if profile is not NO_IMPAIRMENT]

    def _profiles(self, test: PlannedTest, plan_folder: Path, material: Material, seed: int) -> list[Profile]:
        if not test.takes_profiles:
            return []
        replacing = self._stimuli.profile
        profiles = self._all_resolved(
            replacing or test.conditions, material, seed, Path() if replacing else plan_folder
        )
        names = [REFERENCE, *(profile.name for profile in profiles), *(radio.name for radio in test.radio)]
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f'Two conditions would be called "{twice[0]}". Give the profile file another name.')
        # A limit on a condition that the plan does not have would never fail.
        unknown = {name for limit in test.limit for name in limit.conditions} - set(names)
        if unknown and not replacing:
            hint = suggest(min(unknown), names)
            raise InputError(f'{test.id} has a limit on "{min(unknown)}", which is not among its conditions. {hint}')
        return profiles
