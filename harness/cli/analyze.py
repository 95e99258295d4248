"""`analyze`: measurements on audio files."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument

from ..console import warn
from ..errors import InputError
from .options import ChannelOption, RawRate, ScorerOption, ScorerTimeout, option
from .output import Json, emit

if TYPE_CHECKING:
    from ...analysis.signal import FloatArray

app = typer.Typer(help="Measure audio, video and capture files.", no_args_is_help=True, rich_markup_mode=None)

AudioFile = Annotated[Path, Argument(metavar="FILE")]
ReferenceFile = Annotated[Path, Argument(metavar="REFERENCE")]
RecordingFile = Annotated[Path, Argument(metavar="RECORDING")]


def read_all(
    files: list[tuple[Path, int | None]], raw_rate: str | None, rate_if_long: int | None = None
) -> tuple[list["FloatArray"], int]:
    """Reads the given channel of each file, and brings them all to the highest of their sample rates."""
    from ...analysis.signal import resample
    from ..inputs.audio_files import LONG_S, read_audio

    read = [read_audio(path, channel, raw_rate, rate_if_long) for path, channel in files]
    rate = max(rate for _, rate in read)
    if rate_if_long and any(len(samples) > LONG_S * own_rate for samples, own_rate in read):
        rate = min(rate, rate_if_long)
    return [resample(*file, rate) for file in read], rate


def read_pair(
    reference: Path,
    recording: Path,
    channel: int | None,
    raw_rate: str | None,
    rate_if_long: int | None = None,
    recorded_channel: int | None = None,
) -> tuple["FloatArray", "FloatArray", int]:
    """The reference, the recording and their common sample rate. `recorded_channel` is for the recording alone."""
    files = [(reference, channel), (recording, recorded_channel or channel)]
    (first, second), rate = read_all(files, raw_rate, rate_if_long)
    if first.min() == first.max():
        raise InputError(f"{reference}: the reference is silent.")
    return first, second, rate


@app.command()
def delay(
    reference: ReferenceFile,
    recording: RecordingFile,
    channel: ChannelOption = None,
    loopback_channel: Annotated[
        int | None, option("N", "The recording's channel that took the reference through a plain cable.")
    ] = None,
    raw_rate: RawRate = None,
    as_json: Json = False,
) -> None:
    """The delay in each 4 s window."""
    from ...analysis.delay import SEARCH_RATE, WINDOW_S
    from ...analysis.recorded_delays import from_loopback, sentence_delays

    if loopback_channel and channel in (None, loopback_channel):
        raise InputError("With --loopback-channel, give the device's own channel as --channel.")
    delays = sentence_delays(*read_pair(reference, recording, channel, raw_rate, rate_if_long=SEARCH_RATE))
    if loopback_channel:
        cable = read_pair(reference, recording, channel, raw_rate, SEARCH_RATE, loopback_channel)
        delays = from_loopback(delays, sentence_delays(*cable))
    delays_ms = [None if found.delay_s is None else round(1000 * found.delay_s, 4) + 0.0 for found in delays]
    document = {
        "delays_ms": delays_ms,
        "confidences": [round(found.confidence, 3) for found in delays],
        "reasons": [found.reason for found in delays],
    }
    lines = (
        f"{index * WINDOW_S:6.0f} s  " + (found.reason or f"{delay_ms:9.2f} ms  (confidence {found.confidence:.2f})")
        for index, (found, delay_ms) in enumerate(zip(delays, delays_ms, strict=True))
    )
    emit(document, as_json, lines)


@app.command()
def skew(
    reference: ReferenceFile,
    recording: RecordingFile,
    channel: ChannelOption = None,
    raw_rate: RawRate = None,
    as_json: Json = False,
) -> None:
    """Clock skew by TS 26.132 Annex D; positive when delay grows."""
    from ...analysis import clock_skew
    from ...analysis.delay import SEARCH_RATE

    found = clock_skew(*read_pair(reference, recording, channel, raw_rate, rate_if_long=SEARCH_RATE))
    line = f"No skew: {found.reason}." if found.reason else f"{found.skew_ppm:.2f} ± {found.standard_error_ppm:.2f} ppm"
    emit(asdict(found), as_json, [line, f"Jumps cut out: {found.jumps}"])


@app.command()
def quality(
    reference: ReferenceFile,
    recording: RecordingFile,
    scorer: ScorerOption = None,
    scorer_timeout_s: ScorerTimeout = None,
    channel: ChannelOption = None,
    raw_rate: RawRate = None,
    as_json: Json = False,
) -> None:
    """Listening quality from 1 to 5. Long speech is scored in pieces of about 8 s."""
    from ...scenarios.scoring import score_speech, scoring_rate
    from ..config.settings import SCORER_TIMEOUT_S
    from ..execution.scorers import open_scorer

    with open_scorer(scorer or "builtin", scorer_timeout_s or SCORER_TIMEOUT_S) as (opened, _):
        signals = read_pair(reference, recording, channel, raw_rate, rate_if_long=scoring_rate(opened))
        scores, failures = score_speech(*signals, opened)
    known = [score for score in scores if score is not None]
    mos = round(sum(known) / len(known), 4) if known else None
    rounded = [None if score is None else round(score, 4) for score in scores]
    scorer_keys = {"scorer": opened.name, "scorer_version": opened.version}
    headline = "No score" if mos is None else f"MOS {mos:.2f}"
    lines = [f"{headline} ({opened.name} {opened.version})"]
    if len(scores) > 1:
        lines.append("Pieces: " + ", ".join("none" if score is None else f"{score:.2f}" for score in scores))
    emit({"mos": mos, **scorer_keys, "scores": rounded, "reasons": failures}, as_json, lines + failures)


@app.command()
def level(file: AudioFile, channel: ChannelOption = None, raw_rate: RawRate = None, as_json: Json = False) -> None:
    """Active speech level by ITU-T P.56."""
    from ...analysis.level import speech_level, why_too_noisy

    (samples,), rate = read_all([(file, channel)], raw_rate)
    found = speech_level(samples, rate)
    if found.active_level_dbov is None:
        reason = "the file holds no activity"
        return emit(asdict(found) | {"reason": reason}, as_json, [f"No level: {reason}."])
    if doubt := why_too_noisy(samples, rate, found.active_level_dbov, may_be_steady=True):
        warn(f"{file}: {doubt}.")
    line = f"{found.active_level_dbov:.2f} dBov, active {100 * found.activity:.1f} % of the time"
    emit(asdict(found) | {"reason": None}, as_json, [line])
