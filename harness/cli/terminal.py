"""The `analyze` commands for the terminal measurements. Levels count from the files' full scale."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from ..console import warn
from .analyze import AudioFile, RecordingFile, ReferenceFile, read_all, read_pair
from .options import ChannelOption, RawRate, option
from .output import Json, emit
from .recording_checks import read_steady, warn_if_dead, warn_if_echo_stops, warn_if_lacking

if TYPE_CHECKING:
    from ...analysis.response import Response

app = Typer()
Correction = Annotated[Path | None, option("FILE", "A table of Hz and dB to add, such as the ear's.")]

# How far under its usual level a steady sound counts as gone.
_NO_TONE_DB, _NO_NOISE_DB = 15.0, 60.0
_LONGEST_SLIP_S = 0.4  # Annex B lines up what is less than half a second apart
_NO_BAND_OR_NOISE = "the reference has too little in some bands, or the recording too much noise"


def _curve(path: Path | None) -> list[tuple[float, float]]:
    from ..config.curve_files import read_curve

    return read_curve(path) if path else []


def _listed(response: "Response") -> dict[str, list[float | None]]:
    from ..report.page import listed

    return {"frequencies_hz": listed(response.frequencies_hz, 2), "gains_db": listed(response.gains_db, 3)}


def _emit_one(name: str, value: float | None, unit: str, unless: str | None, as_json: bool, **more: object) -> None:
    """Prints a measurement that is one number. `unless` is the reason to give if it is None."""
    if value is None:
        emit({name: None, "reason": unless, **more}, as_json, [f"No result: {unless}."])
    else:
        emit({name: round(value, 4) + 0.0, "reason": None, **more}, as_json, [f"{value:.2f} {unit}"])


@app.command()
def response(
    reference: ReferenceFile,
    recording: RecordingFile,
    bands_per_octave: Annotated[int, option("3|12", "Thirds or twelfths of an octave.")] = 12,
    correction: Correction = None,
    channel: ChannelOption = None,
    raw_rate: RawRate = None,
    as_json: Json = False,
) -> None:
    """Frequency response from speech, by TS 26.132 8.4."""
    from ...analysis import frequency_response

    found = frequency_response(*read_pair(reference, recording, channel, raw_rate), bands_per_octave=bands_per_octave)
    document = _listed(found.corrected(0, _curve(correction)))
    lines = (
        f"{hz:7.0f} Hz  " + ("not measurable" if db is None else f"{db:7.2f} dB")
        for hz, db in zip(*document.values(), strict=True)
    )
    reason = _NO_BAND_OR_NOISE if None in document["gains_db"] else None
    emit({**document, "reason": reason, **warn_if_lacking(found, recording)}, as_json, lines)


@app.command()
def loudness(
    reference: ReferenceFile,
    recording: RecordingFile,
    weights: Annotated[
        str,
        option(
            "NAME|FILE",
            "junction, send, receive, sidetone, send-narrowband, receive-narrowband, or a table of Hz and dB.",
        ),
    ] = "junction",
    offset_db: Annotated[float, option("DB", "The sensitivity that a gain of 0 dB stands for.", min=-200, max=200)] = 0,
    exponent: Annotated[float | None, option("M", "Default: 0.175, or 0.225 for sidetone.", min=0.01, max=1)] = None,
    correction: Correction = None,
    channel: ChannelOption = None,
    raw_rate: RawRate = None,
    as_json: Json = False,
) -> None:
    """A loudness rating or the sidetone masking rating, by ITU-T P.79. The built-in weights are unchecked."""
    from ...analysis import frequency_response, loudness_rating

    is_own = Path(weights).is_file()
    gains = frequency_response(*read_pair(reference, recording, channel, raw_rate), bands_per_octave=3)
    corrected = gains.corrected(offset_db, _curve(correction))
    rating_db = loudness_rating(corrected, _curve(Path(weights)) if is_own else weights, exponent=exponent)
    unit = "dB" if is_own else "dB (indicative: the weights have not been checked against P.79)"
    _emit_one(
        "rating_db",
        rating_db,
        unit,
        _NO_BAND_OR_NOISE,
        as_json,
        indicative=not is_own,
        **warn_if_lacking(gains, recording),
    )


@app.command()
def noise(
    file: AudioFile,
    weighting: Annotated[str, option("NAME", "A, psophometric or none.")] = "A",
    high_hz: Annotated[float, option("HZ", "The upper end of the range from 100 Hz.", min=200)] = 20000,
    correction: Correction = None,
    channel: ChannelOption = None,
    raw_rate: RawRate = None,
    as_json: Json = False,
) -> None:
    """Weighted idle noise and its strongest single frequency, by TS 26.132 8.3."""
    from ...analysis import idle_noise

    signal, rate = read_steady(file, channel, raw_rate, _NO_NOISE_DB)
    found = idle_noise(signal, rate, weighting=weighting, range_hz=(100, high_hz), correction=_curve(correction))  # type: ignore[arg-type]
    document = {name: round(getattr(found, name), 4) for name in ("level_dbov", "peak_dbov", "peak_hz")}
    line = f"{found.level_dbov:.2f} dBov, with a peak of {found.peak_dbov:.2f} dBov at {found.peak_hz:.0f} Hz"
    emit(document, as_json, [line])


@app.command()
def distortion(
    file: AudioFile,
    frequency_hz: Annotated[float, option("HZ", "The tone's frequency.")] = 1020,
    correction: Correction = None,
    channel: ChannelOption = None,
    raw_rate: RawRate = None,
    as_json: Json = False,
) -> None:
    """Signal to total distortion, by TS 26.132 8.8."""
    from ...analysis import signal_to_distortion

    signal, rate = read_steady(file, channel, raw_rate, _NO_TONE_DB)
    ratio_db = signal_to_distortion(signal, rate, frequency_hz, correction=_curve(correction))
    _emit_one("sdr_db", ratio_db, "dB", f"the file holds no tone of {frequency_hz:g} Hz", as_json)


@app.command()
def echo_loss(
    reference: ReferenceFile,
    recording: RecordingFile,
    skip_s: Annotated[float, option("S", "Time left to the echo canceller.", min=0, max=1e5)] = 17,
    high_hz: Annotated[
        float | None, option("HZ", "Default: 6700, or 3400 for files at 8 kHz.", min=1000, max=16000)
    ] = None,
    channel: ChannelOption = None,
    raw_rate: RawRate = None,
    as_json: Json = False,
) -> None:
    """Terminal coupling loss, by TS 26.132 8.7."""
    from ... import analysis

    played, echo, rate = read_pair(reference, recording, channel, raw_rate)
    warn_if_dead(echo, recording)
    found = analysis.echo_loss(played, echo, rate, skip_s=skip_s, high_hz=high_hz or (3400 if rate < 16000 else 6700))
    if found.loss_db is not None:
        warn_if_echo_stops(played, echo, rate, skip_s, recording)
    _emit_one("echo_loss_db", found.loss_db, "dB", found.reason, as_json, **_listed(found.response))


@app.command()
def stability(
    reference: ReferenceFile,
    recording: RecordingFile,
    channel: ChannelOption = None,
    raw_rate: RawRate = None,
    as_json: Json = False,
) -> None:
    """Stability loss from a burst of pseudo-noise, by TS 26.132 8.6."""
    from ...analysis import stability_loss

    played, echo, rate = read_pair(reference, recording, channel, raw_rate)
    warn_if_dead(echo, recording)
    found = stability_loss(played, echo, rate)
    _emit_one("stability_loss_db", found.loss_db, "dB", found.reason, as_json, **_listed(found.response))


@app.command()
def sidetone_delay(
    reference: ReferenceFile,
    recording: RecordingFile,
    direct_sound: Annotated[
        bool, Option("--direct-sound", help="Count from the mouth's own sound at the ear.")
    ] = False,
    channel: ChannelOption = None,
    raw_rate: RawRate = None,
    as_json: Json = False,
) -> None:
    """Sidetone delay from a burst of pseudo-noise, by TS 26.132 8.5.4."""
    from ... import analysis

    found = analysis.sidetone_delay(*read_pair(reference, recording, channel, raw_rate), has_direct_sound=direct_sound)
    _emit_one("sidetone_delay_ms", found.delay_ms, "ms", found.reason, as_json)


@app.command()
def echo_control(
    send: Annotated[Path, Argument(metavar="SEND")],
    near_end: Annotated[Path, Argument(metavar="NEAR_END")],
    far_end: Annotated[Path, Argument(metavar="FAR_END")],
    skip_s: Annotated[float, option("S", "Length of the conditioning, if the files hold it.", min=0, max=1e5)] = 0,
    channel: ChannelOption = None,
    raw_rate: RawRate = None,
    as_json: Json = False,
) -> None:
    """Echo control characteristics, by TS 26.132 Annex B."""
    from ... import analysis
    from ...analysis.response import delay_of
    from ...analysis.signal import excerpt

    signals, rate = read_all([(path, channel) for path in (send, near_end, far_end)], raw_rate)
    sent, near, far = signals
    lead_in = round((delay_of(near, sent, rate) or 0.0) * rate)
    if abs(lead_in) > _LONGEST_SLIP_S * rate:
        warn(f"{send}: the near end comes {lead_in / rate:+.2f} s from where {near_end} has it, and is lined up.")
        sent = excerpt(sent, lead_in, len(sent) - lead_in)
    if (lacking_s := (min(len(near), len(far)) - len(sent)) / rate) > _LONGEST_SLIP_S:
        warn(f"{send}: it ends {lacking_s:.1f} s before the other files, whose rest is left out.")
    sent, near, far = (signal[round(skip_s * rate) :] for signal in (sent, near, far))
    segments = [asdict(segment) for segment in analysis.echo_control(sent, near, far, rate)]
    lines = []
    for number, segment in enumerate(segments, 1):
        for name, found in segment.items():
            shares = [f"{category} {100 * share:.1f} %" for category, share in found["shares"].items() if share]
            lines.append(f"Segment {number}, {name.replace('_', ' ')}: {'  '.join(shares) or 'none'}")
    emit({"segments": segments}, as_json, lines)


@app.command()
def noise_reduction(
    clean: Annotated[Path, Argument(metavar="CLEAN")],
    unprocessed: Annotated[Path, Argument(metavar="UNPROCESSED")],
    processed: Annotated[Path, Argument(metavar="PROCESSED")],
    channel: ChannelOption = None,
    raw_rate: RawRate = None,
    as_json: Json = False,
) -> None:
    """How much a device has raised speech over the noise in its pauses. The first two files are in step."""
    from ... import analysis
    from ...analysis.presence import held_share
    from ...analysis.response import delay_and_drift
    from ...analysis.signal import excerpt

    (speech, noisy, sent), rate = read_all([(path, channel) for path in (clean, unprocessed, processed)], raw_rate)
    if (timing := delay_and_drift(noisy, sent, rate)) is None:
        raise analysis.SignalError(f"{processed} does not hold {unprocessed}.")
    delay_s, drift_s = timing
    heard = excerpt(sent, round(delay_s * rate), len(noisy))
    if missing_s := held_share(speech, heard, rate, drift_s)[1]:
        reason = f"{processed} is silent or over for {missing_s:g} s of the speech"
        return _emit_one("noise_reduction_db", None, "dB", reason, as_json)
    reason = "the speech has no pause of 0.8 s, or does not stand out from the noise"
    _emit_one("noise_reduction_db", analysis.noise_reduction(speech, noisy, heard, rate), "dB", reason, as_json)


@app.command()
def interruption(
    file: AudioFile,
    threshold_dbov: Annotated[
        float | None, option("DB", "Default: 12 dB under the signal's level.", min=-140, max=0)
    ] = None,
    duration_s: Annotated[float | None, option("S", "For how long the signal was played.", min=0.1, max=1e6)] = None,
    channel: ChannelOption = None,
    raw_rate: RawRate = None,
    as_json: Json = False,
) -> None:
    """The gap in a signal that has no pauses, by TR 26.954 Annex A."""
    from ... import analysis

    (signal,), rate = read_all([(file, channel)], raw_rate)
    found = analysis.interruption(signal, rate, threshold_dbov=threshold_dbov, duration_s=duration_s)
    if found.reason:
        return emit(asdict(found), as_json, [f"No result: {found.reason}."])
    line = f"{found.interruption_ms:.1f} ms"
    if found.start_s is not None:
        line += f" from {found.start_s:.3f} s"
        line += f", over {found.gaps} gaps" if found.gaps > 1 else ""
    emit(asdict(found), as_json, [line])
