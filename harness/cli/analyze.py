"""`analyze`: measurements on audio files."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from .output import Json, emit
from .tests import ScorerOption, ScorerTimeout

if TYPE_CHECKING:
    from ...analysis.signal import FloatArray

app = typer.Typer(help="Measure audio files.", no_args_is_help=True, rich_markup_mode=None)

Reference = Annotated[Path, Argument(metavar="REFERENCE")]
Recording = Annotated[Path, Argument(metavar="RECORDING")]
Channel = Annotated[int | None, Option(metavar="N", help="The channel to take from a file with several, from 1.")]
RawRate = Annotated[
    int | None, Option(metavar="HZ", min=1000, help="Read files with no header as mono 16-bit little-endian PCM.")
]


def _read_pair(
    reference: Path, recording: Path, channel: int | None, raw_rate: int | None
) -> tuple["FloatArray", "FloatArray", int]:
    """Both at the higher of their sample rates."""
    import numpy as np

    from ...analysis.signal import resample
    from ..audio_files import read_audio
    from ..errors import InputError

    (first, first_rate), (second, second_rate) = (
        read_audio(path, channel, raw_rate) for path in (reference, recording)
    )
    if not np.ptp(first):
        raise InputError(f"{reference}: the reference is silent.")
    rate = max(first_rate, second_rate)
    return resample(first, first_rate, rate), resample(second, second_rate, rate), rate


@app.command()
def delay(
    reference: Reference, recording: Recording, channel: Channel = None, raw_rate: RawRate = None, as_json: Json = False
) -> None:
    """The delay in each 4 s window."""
    from ...analysis.delay import WINDOW_S, sentence_delays

    delays = sentence_delays(*_read_pair(reference, recording, channel, raw_rate))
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

    found = clock_skew(*_read_pair(reference, recording, channel, raw_rate))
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
    from ...scenarios.scoring import score_speech
    from ..scorers import open_scorer
    from ..settings import Settings

    signals = _read_pair(reference, recording, channel, raw_rate)
    with open_scorer(scorer or "builtin", scorer_timeout_s or Settings().scorer_timeout_s) as (opened, _):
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
    from ..audio_files import read_audio

    found = speech_level(*read_audio(file, channel, raw_rate))
    reason = "the file holds no activity" if found.active_level_dbov is None else None
    line = (
        f"No level: {reason}."
        if reason
        else f"{found.active_level_dbov:.2f} dBov, active {100 * found.activity:.1f} % of the time"
    )
    emit(asdict(found) | {"reason": reason}, as_json, [line])
