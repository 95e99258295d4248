"""The warnings of the `analyze` commands about a recording that is silent, or lacks a part of its sound."""

from pathlib import Path
from typing import TYPE_CHECKING

from ..console import warn
from .analyze import read_all

if TYPE_CHECKING:
    from ...analysis.response import Response
    from ...analysis.signal import FloatArray

_SHORTEST_SOUND_S = 0.3


def warn_if_lacking(response: "Response", recording: Path) -> dict[str, float]:
    """Warns of a recording that lacks a part of its reference, and gives that for the JSON."""
    if response.missing_s:
        warn(f"{recording}: it is silent or over for {response.missing_s:g} s of the reference. They are left out.")
    return {"missing_s": response.missing_s}


def read_steady(file: Path, channel: int | None, raw_rate: str | None, under_db: float) -> tuple["FloatArray", int]:
    """A file of a steady sound, less any silence around it, which would count as part of the sound."""
    from ...analysis.presence import longest_sound

    (signal,), rate = read_all([(file, channel)], raw_rate)
    kept = longest_sound(signal, rate, under_db)
    if not _SHORTEST_SOUND_S * rate <= kept.stop - kept.start < len(signal):
        return signal, rate
    span = f"from {kept.start / rate:.2f} to {kept.stop / rate:.2f} s"
    warn(f"{file}: the sound does not last through it, and is measured {span}.")
    return signal[kept], rate


def warn_if_dead(echo: "FloatArray", recording: Path) -> None:
    if echo.min() == echo.max():
        warn(f"{recording}: it is digital silence, as from a device that is muted or not connected.")


def warn_if_echo_stops(played: "FloatArray", echo: "FloatArray", rate: int, skip_s: float, recording: Path) -> None:
    """A device that has stopped cannot be told from one that has begun to suppress its echo."""
    from ...analysis.presence import held_share
    from ...analysis.response import delay_and_drift
    from ...analysis.signal import excerpt

    delay_s, drift_s = delay_and_drift(played, echo, rate) or (0.0, 0.0)
    measured = played[round(skip_s * rate) :]
    heard = excerpt(echo, round((skip_s + delay_s) * rate), len(measured))
    gone_s = held_share(measured, heard, rate, drift_s)[1] if heard.any() else round(len(heard) / rate, 1)
    if gone_s and echo.min() < echo.max():
        warn(f"{recording}: the echo is gone for {gone_s:g} s, which count as loss. Check that the call went on.")
