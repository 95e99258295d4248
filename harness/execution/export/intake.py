"""Takes the recordings of an export into its calls, and keeps out those that are missing, swapped or cut."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from ....analysis.delay import WINDOW_S
from ....analysis.signal import FloatArray, block_powers, excerpt, resample
from ....analysis.skew import skew_from_delays
from ....profiles.profile import REFERENCE
from ....rtp.codecs import FRAME_S, Codec, get_codec
from ....scenarios.bench import Point, Purpose, Recording
from ....scenarios.elsewhere import belonging, locating
from ....scenarios.stimuli import LONGEST_DEVICE_DELAY_S, TAIL_S
from ...errors import InputError
from ...inputs.audio_files import read_audio
from ...progress import OnProgress
from ...runs.call_files import StoredAudio
from ...runs.containment import check_file
from ...runs.exported import FACTS_FILE, INSTRUCTIONS, RecordingFacts, read_facts, recordings_in
from ...runs.folder import RunFolder
from ...runs.manifest import Manifest
from .received import Received

_MOST_RIVALS = 200
_MOST_DRIFT_PPM = 2000.0
_FAINTEST_PEAK = 10 ** (-50 / 20)
_LEAST_DRIFT_PPM = 1.0
_EARLY_ERROR_S = 0.003  # a filter's phase can move a correlation peak this far ahead
_LONGEST_DELAY_S = LONGEST_DEVICE_DELAY_S - 0.1  # the search for a delay begins at -0.1 s
_NOISY_POWER = 10 ** (-70 / 10)
_SAME_TIME_S = 0.001


class _Unusable(Exception):
    """Its text names a file, and says what is wrong with it. `other` is the call that it is the recording of."""

    def __init__(self, text: str, other: str | None = None) -> None:
        super().__init__(text)
        self.other = other


@dataclass(frozen=True)
class _Call:
    """An exported call, with no recording."""

    name: str
    cell_folder: str
    folder: Path
    codec: Codec
    made: Recording

    @property
    def is_long(self) -> bool:
        return self.made.call.purpose is Purpose.LONG_SPEECH


@dataclass(frozen=True)
class _Content:
    """What tells whether two files with the same samples can both be honest."""

    digest: bytes
    is_noisy: bool
    is_steady: bool
    """Whether the delay stays as it is throughout the speech."""


def take_recordings(folder: RunFolder, manifest: Manifest, on_progress: OnProgress) -> dict[str, dict[str, Received]]:
    """Stores each usable recording on its call's time base. The result is by cell's folder and call's name."""
    if manifest.error:
        raise InputError(f"The export to {folder.path} did not finish. Export it again, with --overwrite.")
    calls = _calls_of(folder, manifest)
    facts = read_facts(folder.path, manifest.exported_names)
    files = recordings_in(folder.path, manifest.exported_names)
    if not any(files.values()) and not (folder.path / "result.json").exists():
        example = f"{next(iter(files), 'NAME')}.wav"
        raise InputError(f"{folder.path} has no recording yet, such as {example}. Its {INSTRUCTIONS} says what to do.")
    received: dict[str, Received] = {}
    contents: dict[str, _Content] = {}
    found_elsewhere: dict[str, tuple[str, bytes]] = {}  # by call: another's file that has its recording
    drifts_ppm: dict[str, float | None] = {}  # by cell, whose first call is the reference
    for number, call in enumerate(calls):
        on_progress(f"reading {call.name}", number / len(calls))
        file = files[call.name][0].name if files[call.name] else f"{call.name}.wav"
        stated = facts[call.name]
        outcome = Received(file, call.made.call.profile.name, call.made.call.duration_s, stated)
        made = call.made
        try:
            samples, rate = _read(folder.path, file, files[call.name], stated)
            if call.is_long and outcome.condition == REFERENCE:
                drifts_ppm[call.cell_folder] = drift_ppm = _drift_ppm(call, samples, rate, stated.clock_ppm or 0)
                outcome = replace(outcome, drift_ppm=drift_ppm)
            clock_ppm = (drifts_ppm.get(call.cell_folder) or 0) if stated.clock_ppm is None else stated.clock_ppm
            true_rate = rate * (1 + clock_ppm * 1e-6)
            made, contents[call.name] = _checked(call, file, samples, true_rate, stated.start_ms, calls)
        except _Unusable as fault:
            made, outcome = call.made, replace(outcome, fault=str(fault))
            if fault.other:
                found_elsewhere[fault.other] = file, _digest(samples)
        folder.set_recorded(call.folder, made, call.codec.sample_rate)
        received[call.name] = outcome
    by_cell: dict[str, dict[str, Received]] = {}
    for call in calls:
        outcome = _with_twins(call, calls, contents, received)
        file, digest = found_elsewhere.get(call.name, ("", b""))
        if file and call.name in contents and contents[call.name].digest != digest:
            outcome = replace(outcome, doubt=f"{outcome.file} may be swapped with {file}, which fits its call")
        if outcome.fault and not received[call.name].fault:
            folder.set_recorded(call.folder, call.made, call.codec.sample_rate)
        by_cell.setdefault(call.cell_folder, {})[call.made.call.name] = outcome
    return by_cell


def _calls_of(folder: RunFolder, manifest: Manifest) -> list[_Call]:
    calls = []
    for cell in manifest.cells:
        names = (manifest.exported or {}).get(cell.folder, {})
        recordings, folders = folder.recordings(cell), folder.call_folders(cell)
        if recordings.keys() != names.keys() or len(folders) != len(names):
            raise InputError(
                f"{folder.path} is damaged: calls/{cell.folder} has other calls than were exported. "
                "Export again with the same options to a new folder, and copy the recordings there."
            )
        for path, made in zip(folders, recordings.values(), strict=True):
            assert isinstance(made.audio, StoredAudio)
            audio = made.audio.without(Point.DEVICE_OUT)
            calls.append(
                _Call(names[made.call.name], cell.folder, path, get_codec(cell.codec), replace(made, audio=audio))
            )
    return calls


def _read(folder: Path, file: str, paths: Sequence[Path], facts: RecordingFacts) -> tuple[FloatArray, int]:
    if not paths:
        raise _Unusable(f"{file} is missing")
    if len(paths) > 1:
        raise _Unusable(f"{' and '.join(path.name for path in paths)} are recordings of one call: keep one")
    try:
        check_file(paths[0], folder)
        samples, rate = read_audio(paths[0], facts.channel, facts.raw_rate)
    except InputError as error:
        raise _Unusable(str(error).replace(str(paths[0]), file).removesuffix(".")) from error
    # A file of floats may go beyond full scale, and the stored one cannot. The level is not measured.
    return samples / max(float(np.abs(samples).max()), 1.0), rate


def _drift_ppm(call: _Call, samples: FloatArray, rate: int, clock_ppm: float) -> float | None:
    """How fast the delay grows in a call with no impairment: 0 if too slowly to be sure of, and None if unknown."""
    our_rate = call.codec.sample_rate

    def delays_s(trim_ppm: float) -> Sequence[float | None]:
        heard = resample(samples, rate * (1 + (clock_ppm + trim_ppm) * 1e-6), our_rate)
        return locating.locate(call.made, heard, our_rate).sentences_s

    skew = skew_from_delays(untrimmed_s := delays_s(0))
    if skew.skew_ppm is None:
        # Hundreds of ppm smear each peak, and make each step look like a jump. So the usual step is taken out first.
        steps_s = np.diff(np.array(untrimmed_s, float))
        steps_s = steps_s[~np.isnan(steps_s)]
        coarse_ppm = 1e6 * float(np.median(steps_s)) / WINDOW_S if steps_s.size else 0
        if not 0 < abs(coarse_ppm) < _MOST_DRIFT_PPM:
            return None
        fine_ppm = skew_from_delays(delays_s(coarse_ppm)).skew_ppm
        return None if fine_ppm is None else coarse_ppm + fine_ppm
    return skew.skew_ppm if abs(skew.skew_ppm) > _LEAST_DRIFT_PPM + 3 * (skew.standard_error_ppm or 0) else 0.0


def _checked(
    call: _Call,
    file: str,
    samples: FloatArray,
    true_rate: float,
    start_ms: float | Literal["unknown"],
    calls: Sequence[_Call],
) -> tuple[Recording, _Content]:
    """The call with its recording in place. Raises `_Unusable` if the file is not the whole of this very call."""
    made, our_rate = call.made, call.codec.sample_rate
    heard = resample(samples, true_rate, our_rate)
    located = locating.locate(made, heard, our_rate)
    if fault := _why_not_the_call(call, heard, located, calls):
        raise _Unusable(f"{file} {fault}")
    stated_s = None if start_ms == "unknown" else locating.first_arrival_s(made) + start_ms / 1000
    if stated_s is not None and (fault := _why_impossible(call, located, stated_s)):
        raise _Unusable(f"{file} cannot have start_ms = {start_ms:g}: {fault}")
    playout = belonging.trace(made, heard, located, call.codec) if call.is_long else None
    if playout and (other := belonging.better_fit(made, playout, _rivals(call, calls))):
        raise _Unusable(f"{file} is not this call's recording: its glitches follow the packets of {other}", other)
    if playout and (fault := belonging.why_not_its_own(made, playout, call.codec, stated_s)):
        raise _Unusable(f"{file} {fault}")

    start_s = belonging.earliest_start_s(made, located, playout, call.codec) if stated_s is None else stated_s
    length_s = made.call.duration_s + max(max(located.known_s) + start_s - TAIL_S, 0)
    # As an `offline:` device's audio is placed, so that the two read alike.
    in_call = excerpt(samples, -round(start_s * true_rate), round(length_s * true_rate) + 1)
    recorded = excerpt(resample(in_call, true_rate, our_rate), 0, round(length_s * our_rate))
    rig = replace(made.rig, is_start_unknown=stated_s is None)
    content = _Content(
        digest=_digest(samples),
        is_noisy=_has_noise(heard, our_rate),
        is_steady=not (playout and belonging.changes_of(playout)),
    )
    return replace(made, audio={**made.audio, Point.DEVICE_OUT: recorded}, rig=rig), content


def _why_not_the_call(call: _Call, heard: FloatArray, located: locating.Located, calls: Sequence[_Call]) -> str | None:
    """What the sounds in a file show, whatever the packets did. The words follow the file's name."""
    made, rate = call.made, call.codec.sample_rate
    if not heard.any():
        return "is silent"
    if np.abs(heard).max() < _FAINTEST_PEAK and located.known_s:
        return "is too faint for its soft sounds to be trusted: its peak is under -50 dB of full scale"
    if not located.known_s:
        return "holds nothing of the call's signal: it is another recording or cut, or its channel or its rate is wrong"
    if fault := locating.why_not_whole(made, located, len(heard) / rate, rate):
        return fault
    if locating.is_the_signal(made, heard, rate, located.known_s[0]):
        return "is the exported signal itself, and no recording of a device"
    long_call = next((each for each in calls if each.is_long and each.codec.sample_rate == rate), None)
    if not long_call or call.is_long:
        return None
    conditioning_s = made.call.marks["css_end_s"] - long_call.made.call.marks["css_end_s"]
    if locating.has_speech_of(long_call.made, heard, rate, located.known_s[0] + conditioning_s):
        return "has speech: it is the recording of a long call"
    return None


def _why_impossible(call: _Call, located: locating.Located, start_s: float) -> str | None:
    """Goes by the first sound that was found. Only the CSS is sure to have had the network's least delay."""
    delay_s = located.known_s[0] + start_s - call.made.call.profile.compensation_ms / 1000 - call.codec.lag_s
    if delay_s < -_EARLY_ERROR_S:
        return f"its sound would come {-1000 * delay_s:.0f} ms before its packets"
    if located.css_s is not None and delay_s > _LONGEST_DELAY_S:
        return f"its sound would come {delay_s:.1f} s after its packets, which is more than can be measured"
    return None


def _rivals(call: _Call, calls: Sequence[_Call]) -> dict[str, Recording]:
    """The other long calls by name. Of a large matrix, only those of its own cell and the first of the others."""
    others = (each for each in calls if each.is_long and each is not call)
    nearest = sorted(others, key=lambda each: each.cell_folder != call.cell_folder)[:_MOST_RIVALS]
    return {each.name: each.made for each in nearest}


def _digest(samples: FloatArray) -> bytes:
    return hashlib.sha256(np.trim_zeros(samples).tobytes()).digest()


def _has_noise(heard: FloatArray, sample_rate: int) -> bool:
    """Whether even its pauses have sound. The difference of the samples takes a constant offset out."""
    powers = block_powers(np.diff(heard), sample_rate // 50) / 2
    return bool(np.quantile(powers, 0.05) > _NOISY_POWER)


def _difference_s(one: _Call, other: _Call) -> float:
    """The most by which a frame's arrival differs between two calls, each counted from its first packet."""
    frames = round(min(one.made.call.duration_s, other.made.call.duration_s) / FRAME_S)
    ours_s, theirs_s = (
        belonging.arrivals_s(each.made, frames) - locating.first_arrival_s(each.made) for each in (one, other)
    )
    came = np.isfinite(ours_s) & np.isfinite(theirs_s)
    return float(np.abs(ours_s[came] - theirs_s[came]).max(initial=0))


def _with_twins(
    call: _Call, calls: Sequence[_Call], contents: Mapping[str, _Content], received: Mapping[str, Received]
) -> Received:
    """Adds what follows if another usable file has the same samples.

    A simulator gives the same samples for the same packets, and for all that its buffer evens out. A buffer that adapts
    does not ignore a difference of a frame's length, and a recorder's noise never repeats.
    """
    outcome = received[call.name]
    if not (own := contents.get(call.name)):
        return outcome
    twins = [each for each in calls if each is not call and each.name in contents]
    twins = [each for each in twins if contents[each.name].digest == own.digest]
    if not twins:
        return outcome
    twin = max(twins, key=lambda each: _difference_s(call, each))
    difference_s = _difference_s(call, twin)
    same = f"{outcome.file} has the same samples as {received[twin.name].file}"
    if own.is_noisy or (difference_s > FRAME_S and not own.is_steady):
        return replace(outcome, fault=f"{same}: one is a copy of the other")
    if other := next((each for each in twins if each.codec != call.codec), None):
        return replace(
            outcome, fault=f"{outcome.file} has the same samples as {received[other.name].file}, of another codec"
        )
    if difference_s > _SAME_TIME_S and outcome.is_start_unknown and outcome.condition != REFERENCE:
        remedy = f"state the start with --start-ms or in {FACTS_FILE}, which shows whether all packets were in time"
        return replace(outcome, doubt=f"{same}, and may be a copy: {remedy}")
    return replace(outcome, has_twin=True)
