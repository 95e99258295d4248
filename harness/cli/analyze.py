"""`analyze`: measurements on audio files."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from ..console import warn
from .output import Json, emit
from .tests import ScorerOption, ScorerTimeout

if TYPE_CHECKING:
    from ...analysis.signal import FloatArray

app = typer.Typer(help="Measure audio, video and capture files.", no_args_is_help=True, rich_markup_mode=None)

Reference = Annotated[Path, Argument(metavar="REFERENCE")]
Recording = Annotated[Path, Argument(metavar="RECORDING")]
Channel = Annotated[int | None, Option(metavar="N", help="The channel to take from a file with several, from 1.")]
RawRate = Annotated[
    str | None,
    Option(
        metavar="HZ[,FORMAT[,CHANNELS]]",
        help="For files with no header, as in 16000 or 48000,s24le,2. Default: s16le and one channel.",
    ),
]


def read_all(
    files: Sequence[tuple[Path, int | None]], raw_rate: str | None, rate_if_long: int | None = None
) -> tuple[list["FloatArray"], int]:
    """Each file's channel, at the highest of their sample rates."""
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
    recorded_channel: int | None = None,
    rate_if_long: int | None = None,
) -> tuple["FloatArray", "FloatArray", int]:
    from ..errors import InputError

    files = [(reference, channel), (recording, recorded_channel or channel)]
    (first, second), rate = read_all(files, raw_rate, rate_if_long)
    if first.min() == first.max():
        raise InputError(f"{reference}: the reference is silent.")
    return first, second, rate


@app.command()
def delay(
    reference: Reference,
    recording: Recording,
    channel: Channel = None,
    loopback_channel: Annotated[
        int | None, Option(metavar="N", help="The recording's channel that took the reference through a plain cable.")
    ] = None,
    raw_rate: RawRate = None,
    as_json: Json = False,
) -> None:
    """The delay in each 4 s window."""
    from ...analysis.delay import SEARCH_RATE, WINDOW_S, from_loopback, sentence_delays
    from ..errors import InputError

    if loopback_channel and channel in (None, loopback_channel):
        raise InputError("With --loopback-channel, give the device's own channel as --channel.")
    delays = sentence_delays(*read_pair(reference, recording, channel, raw_rate, rate_if_long=SEARCH_RATE))
    if loopback_channel:
        delays = from_loopback(
            delays, sentence_delays(*read_pair(reference, recording, channel, raw_rate, loopback_channel, SEARCH_RATE))
        )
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
    reference: Reference, recording: Recording, channel: Channel = None, raw_rate: RawRate = None, as_json: Json = False
) -> None:
    """Clock skew by TS 26.132 Annex D; positive when delay grows."""
    from ...analysis import clock_skew
    from ...analysis.delay import SEARCH_RATE

    found = clock_skew(*read_pair(reference, recording, channel, raw_rate, rate_if_long=SEARCH_RATE))
    line = f"No skew: {found.reason}." if found.reason else f"{found.skew_ppm:.2f} ± {found.standard_error_ppm:.2f} ppm"
    emit(asdict(found), as_json, [line, f"Jumps cut out: {found.jumps}"])


@app.command()
def quality(
    reference: Reference,
    recording: Recording,
    scorer: ScorerOption = None,
    scorer_timeout_s: ScorerTimeout = None,
    channel: Channel = None,
    raw_rate: RawRate = None,
    as_json: Json = False,
) -> None:
    """Listening quality from 1 to 5. Long speech is scored in pieces of about 8 s."""
    from ...scenarios.scoring import score_speech, scoring_rate
    from ..config.settings import Settings
    from ..execution.scorers import open_scorer

    with open_scorer(scorer or "builtin", scorer_timeout_s or Settings().scorer_timeout_s) as (opened, _):
        signals = read_pair(reference, recording, channel, raw_rate, rate_if_long=scoring_rate(opened))
        scores, failures = score_speech(*signals, opened)
    known = [score for score in scores if score is not None]
    mos = round(sum(known) / len(known), 4) if known else None
    rounded = [None if score is None else round(score, 4) for score in scores]
    document = {
        "mos": mos,
        "scorer": opened.name,
        "scorer_version": opened.version,
        "scores": rounded,
        "reasons": failures,
    }
    line = f"{'No score' if mos is None else f'MOS {mos:.2f}'} ({opened.name} {opened.version})"
    pieces = [f"Pieces: {', '.join('none' if s is None else f'{s:.2f}' for s in scores)}"] if len(scores) > 1 else []
    emit(document, as_json, [line, *pieces, *failures])


@app.command()
def level(
    file: Annotated[Path, Argument(metavar="FILE")],
    channel: Channel = None,
    raw_rate: RawRate = None,
    as_json: Json = False,
) -> None:
    """Active speech level by ITU-T P.56."""
    from ...analysis import speech_level
    from ...analysis.level import why_too_noisy
    from ..inputs.audio_files import read_audio

    samples, rate = read_audio(file, channel, raw_rate)
    found = speech_level(samples, rate)
    level_dbov = found.active_level_dbov
    if level_dbov is not None and (doubt := why_too_noisy(samples, rate, level_dbov, may_be_steady=True)):
        warn(f"{file}: {doubt}.")
    reason = "the file holds no activity" if level_dbov is None else None
    line = (
        f"No level: {reason}."
        if reason
        else f"{found.active_level_dbov:.2f} dBov, active {100 * found.activity:.1f} % of the time"
    )
    emit(asdict(found) | {"reason": reason}, as_json, [line])
