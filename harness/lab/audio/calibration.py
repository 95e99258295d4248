"""What `voipbench calibrate` found, in a file beside the bench file."""

import json
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from ...config.bench_file import AudioSettings
from ...config.specs import first_fault
from ...errors import InputError
from ...files import write_atomically

GREATEST_CLOCK_PPM = 500
"""A sound card's crystal is good to about 100 ppm."""

_GREATEST_UNCHECKED_PPM = 200
_LONGEST_LATENCY_MS = 2000  # the pilot is looked for no later
_GREATEST_GAIN_DB = 120


class Calibration(BaseModel):
    """A sound card's figures, as measured through a cable from its output to its input."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    format: Literal[1] = 1
    date: str
    wiring: str
    """The settings for which the figures hold."""
    latency_ms: float
    """The time from playing a sample to recording it."""
    spread_ms: float
    """How much the latency varied between starts of the card."""
    unreported_ms: float
    """The part of the latency that the driver does not report."""
    gain_db: float
    clock_ppm: float
    """Positive for a card that is slower than the host's clock."""
    clock_error_ppm: float | None = None
    """How far `clock_ppm` may be off. None in a file from voipbench 0.1.0, which did not check its measurement."""
    gain_spread_db: float | None = None
    """How much the gain varied between starts of the card."""

    def absurdity(self) -> str | None:
        """Names a figure that no sound card has, or returns None if all are credible."""
        most_ppm = _GREATEST_UNCHECKED_PPM if self.clock_error_ppm is None else GREATEST_CLOCK_PPM
        if abs(self.clock_ppm) > most_ppm:
            return f"a clock of {self.clock_ppm:+.0f} ppm, where a sound card is within {most_ppm}"
        for name in ("latency_ms", "spread_ms", "unreported_ms"):
            if not 0 <= getattr(self, name) <= _LONGEST_LATENCY_MS:
                return f"{name} = {getattr(self, name):g}, which is not from 0 to {_LONGEST_LATENCY_MS}"
        if abs(self.gain_db) > _GREATEST_GAIN_DB:
            return f"a gain of {self.gain_db:+.0f} dB"
        return None


def wiring(settings: AudioSettings) -> str:
    """The settings on which a calibration depends, in words. Stored files are compared with this text."""
    output, recorded = (entry and entry.channel for entry in (settings.device_in, settings.device_out))
    card = f"card {settings.card}, {settings.sample_rate} Hz, {settings.latency_ms:g} ms"
    return f"{card}, output {output}, input {recorded}"


def calibration_path(bench_path: Path) -> Path:
    return bench_path.with_suffix(".calibration.json")


def write_calibration(bench_path: Path, calibration: Calibration) -> None:
    write_atomically(calibration_path(bench_path), json.dumps(calibration.model_dump(), indent=1) + "\n")


def read_calibration(bench_path: Path, settings: AudioSettings) -> Calibration | None:
    """The stored calibration, or None if there is none. Raises `InputError` if it cannot be used."""
    path = calibration_path(bench_path)
    if not path.exists():
        return None
    try:
        calibration = Calibration.model_validate_json(path.read_bytes())
    except ValidationError as error:
        raise InputError(f"{path} is damaged: {first_fault(error, False)} Run `voipbench calibrate` again.") from error
    if calibration.wiring != wiring(settings):
        raise InputError(f"{path} is for other settings ({calibration.wiring}). Run `voipbench calibrate` again.")
    if absurdity := calibration.absurdity():
        raise InputError(f"{path} gives {absurdity}. Run `voipbench calibrate` again.")
    return calibration
