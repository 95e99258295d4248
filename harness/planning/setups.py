"""Gathers the speech, sounds and profiles that a test's `measure` is given."""

from collections import Counter
from functools import lru_cache
from pathlib import Path

from ...analysis.signal import FloatArray
from ...profiles import Profile
from ...profiles.profile import NO_IMPAIRMENT, REFERENCE
from ...scenarios.plan import PlannedTest
from ...scenarios.procedure import RadioCondition, Setup
from ...scenarios.procedures import PROCEDURES
from ...scenarios.stimuli import BANDS
from ..config.bench_file import BenchFile
from ..config.settings import Settings
from ..config.specs import suggest
from ..errors import InputError
from ..inputs.profile_sources import Material, resolve_profile
from ..inputs.speech.sentences import Speech
from ..inputs.speech.sounds import SoundLibrary
from .codec_rows import Row

_REMEMBERED_PROFILES = 32


class Setups:
    def __init__(self, settings: Settings, speech: Speech, bench: BenchFile) -> None:
        self._settings, self._speech, self._bench = settings, speech, bench
        self._sounds = SoundLibrary(speech, settings.speech, settings.noise)
        self._windows: dict[tuple[int, int], list[FloatArray]] = {}
        self._resolved = lru_cache(maxsize=_REMEMBERED_PROFILES)(resolve_profile)
        # Between two terminals each condition is a cell, and each cell asks for all the conditions.
        self._all_resolved = lru_cache(maxsize=1)(self._resolve_all)

    def make(self, test: PlannedTest, plan_folder: Path, row: Row, seed: int) -> Setup:
        settings, given = self._settings, self._settings.model_fields_set
        sentences = settings.sentences if "sentences" in given else test.sentences or settings.sentences
        calls = settings.calls if "calls" in given else test.calls or settings.calls
        rate, count = key = row.codec.sample_rate, max(sentences, 2)
        if key not in self._windows:
            self._windows[key] = [sentence.window(rate) for sentence in self._speech.sentences[:count]]
        for name in PROCEDURES[test.procedure].sequences:
            self._sounds.sequence(name)
        return Setup(
            self._windows[key],
            sentences,
            calls,
            self._profiles(test, plan_folder, Material(settings.speech, row.codec, sentences), seed),
            0.0 if test.pair else settings.skew_ppm,
            test.parameters,
            test.band or BANDS[max(rate, 16000) if test.pair else rate][0],  # TS 103 189's signals reach 8 kHz
            self._sounds,
            self._radio(test, plan_folder, row, seed),
            row.next_codec.spec if row.next_codec else None,
            self._bench.pause_s,
            is_shortened=sentences < (test.sentences or sentences),
            signals=test.signals,
            noise_dba=self._bench.noise_dba,
            is_p501=self._speech.is_p501,
        )

    def _radio(self, test: PlannedTest, folder: Path, row: Row, seed: int) -> list[RadioCondition]:
        conditions = []
        for radio in test.radio:
            specs = (None, None) if radio.action in self._bench.actions else (radio.downlink, radio.uplink)
            downlink, uplink = (self._resolved(spec, None, seed, folder) if spec else None for spec in specs)
            if radio.changes_codec == bool(row.next_codec):
                conditions.append(
                    RadioCondition(radio.name, radio.action, radio.values, radio.in_pause, downlink, uplink)
                )
        return conditions

    def _resolve_all(self, specs: tuple[str, ...], material: Material, seed: int, folder: Path) -> list[Profile]:
        profiles = (self._resolved(spec, material, seed, folder) for spec in dict.fromkeys(specs))
        return [profile for profile in profiles if profile is not NO_IMPAIRMENT]

    def _profiles(self, test: PlannedTest, plan_folder: Path, material: Material, seed: int) -> list[Profile]:
        settings = self._settings
        if not test.takes_profiles:
            return []
        specs, folder = (settings.profile, Path()) if settings.profile else (test.conditions, plan_folder)
        profiles = list(self._all_resolved(tuple(specs), material, seed, folder))
        names = [REFERENCE, *(profile.name for profile in profiles), *(radio.name for radio in test.radio)]
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f'Two conditions would be called "{twice[0]}". Give the profile file another name.')
        # A limit on a condition that the plan does not have would never fail.
        limited = {name for limit in test.limit for name in limit.conditions}
        if not settings.profile and (unknown := limited - set(names)):
            hint = suggest(min(unknown), names)
            raise InputError(f'{test.id} has a limit on "{min(unknown)}", which is not among its conditions. {hint}')
        return profiles
