"""What is known of a stream beyond its headers, and that in words."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from ....rtp.capture.model.evidence import in_words
from ...call.captured.outcome import Basis, DevicePlayout, GlitchCause, HeardGlitch
from .excerpts import AudioExcerpt
from .faults import counted
from .rating import EModelScore

_MOST_GLITCHES_TOLD, _MOST_RANGES, _MOST_DELAYS = 10, 6, 12
_CAUSES = {
    GlitchCause.LOST: "lost packets",
    GlitchCause.LATE: "late packets",
    GlitchCause.LOST_AND_LATE: "lost and late packets",
    GlitchCause.SENDER: "a fault of the sender's",
    GlitchCause.DEVICE: "no lost or late packet",
}


@dataclass(frozen=True)
class StreamStudy:
    """The chart and the audio are only for a stream that has a section on the page."""

    e_model: EModelScore
    device: DevicePlayout | None
    """None if no device was asked for."""
    is_silent: bool = False
    garbled_share: float = 0.0
    """That of the payloads which are malformed or decode to noise."""
    has_section: bool = False
    chart: dict[str, Any] | None = None
    arrived: list[AudioExcerpt] = field(default_factory=list)
    played: list[AudioExcerpt] = field(default_factory=list)
    audio_notes: list[str] = field(default_factory=list)

    def as_json(self) -> dict[str, Any]:
        return {"e_model": asdict(self.e_model), **({"device": asdict(self.device)} if self.device else {})}

    def sentences(self, shift_s: float = 0.0, clock: str = "") -> list[str]:
        """On the device and the E-model. `shift_s` is added to each time, and `clock` follows it."""
        on_the_device = [device_sentence(self.device, shift_s, clock)] if self.device else []
        return [*on_the_device, e_model_sentence(self.e_model, shift_s, clock)]

    def details(self) -> list[str]:
        """For the terminal. Times count from the stream's first packet."""
        lines = []
        if device := self.device:
            worst = worst_glitches(device)
            lines.append(device_sentence(device))
            lines += [f"  {_glitch_line(each)}" for each in sorted(worst[:_MOST_GLITCHES_TOLD], key=lambda g: g.time_s)]
            if len(worst) > _MOST_GLITCHES_TOLD:
                lines.append(f"  {len(worst) - _MOST_GLITCHES_TOLD:,} lesser ones are in --json.")
            lines += [_delays_line(device.delays_ms)] if device.delays_ms else []
            lines += device.notes
        return [*lines, e_model_sentence(self.e_model), *self.e_model.notes]


def worst_glitches(device: DevicePlayout) -> list[HeardGlitch]:
    return sorted(device.glitches or [], key=lambda glitch: (-glitch.length_ms, -abs(glitch.change_ms)))


def cause_in_words(glitch: HeardGlitch) -> str:
    """With the packets' sequence numbers."""
    packets = {"lost": glitch.lost_sequences, "late": glitch.late_sequences}
    return "; ".join(f"{fate} {_ranges(own)}" for fate, own in packets.items() if own) or _CAUSES[glitch.cause]


def device_sentence(device: DevicePlayout, shift_s: float = 0.0, clock: str = "") -> str:
    if device.glitches is None:
        return f"The glitches and the delay of {device.device} are not measured: {device.reasons['glitches']}."
    through = f"Through {device.device}{', by its own reports' if device.basis is Basis.REPORTS else ''}"
    text = f"{through}, no speech is missing."
    if damage := [glitch for glitch in device.glitches if glitch.is_damage]:
        lengths_ms: Counter[GlitchCause] = Counter()
        for glitch in damage:
            lengths_ms[glitch.cause] += round(glitch.length_ms)
        cause = _CAUSES[max(lengths_ms, key=lengths_ms.__getitem__)]
        worst = max(damage, key=lambda glitch: glitch.length_ms)
        at_worst = f"{in_words(worst.length_ms / 1000)} at {worst.time_s + shift_s:.1f} s{clock}"
        text = f"{through}, the speech breaks for {at_worst}, with {cause}."
        if len(damage) > 1:
            text = (
                f"{through}, the speech breaks {len(damage):,} times, "
                f"for {in_words(lengths_ms.total() / 1000)} in all, "
                f"{'mostly ' if len(lengths_ms) > 1 else ''}with {cause}. The longest break is {at_worst}."
            )
    if device.unreadable_packets:
        text += f" That leaves out {counted(device.unreadable_packets, 'packet')} that it could not be given."
    least_ms, most_ms = (round(delay_ms or 0) for delay_ms in (device.min_delay_ms, device.max_delay_ms))
    spread = f", and runs from {least_ms:,} to {most_ms:,} ms" if most_ms > least_ms + 1 else ""
    return f"{text} The delay is {device.delay_ms:,.0f} ms above the fastest packet's{spread}."


def e_model_sentence(score: EModelScore, shift_s: float = 0.0, clock: str = "") -> str:
    whole, worst = score.whole, score.worst
    if not worst:
        return f"There is no E-model score: {score.reasons['worst']}."
    at_worst = f"{worst.mos:.2f} in its worst {worst.duration_s:.2g} s, from {worst.time_s + shift_s:.1f} s{clock}"
    if not whole:
        return (
            f"The whole has no E-model score: {score.reasons['whole']}. Of the parts that have one, the worst has a "
            f"MOS ({worst.band}) of {worst.mos:.2f}, from {worst.time_s + shift_s:.1f} s{clock}."
        )
    text = f"The E-model's MOS ({whole.band}) is {whole.mos:.2f}"
    return f"{text} as a whole, and {at_worst}." if worst.mos < whole.mos else f"{text}."


def _glitch_line(glitch: HeardGlitch) -> str:
    length = f" for {glitch.duration_ms:.0f} ms" if glitch.is_damage and glitch.duration_ms else ""
    change = f", delay {glitch.change_ms:+.0f} ms" if abs(glitch.change_ms) >= 1 else ""
    return f"At {glitch.time_s:.2f} s, {glitch.kind}{length}{change}: {cause_in_words(glitch)}."


def _delays_line(delays_ms: Sequence[float | None]) -> str:
    each_s = -(-len(delays_ms) // _MOST_DELAYS)
    parts = ([ms for ms in delays_ms[at : at + each_s] if ms is not None] for at in range(0, len(delays_ms), each_s))
    return f"Greatest delay in each {each_s} s: {' '.join(f'{max(part):.0f}' if part else '-' for part in parts)} ms."


def _ranges(numbers: Sequence[int]) -> str:
    """3, 4, 5, 9 becomes "3-5, 9"."""
    runs: list[list[int]] = []
    for number in numbers:
        if runs and runs[-1][1] == number - 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    shown = [str(first) if first == last else f"{first}-{last}" for first, last in runs[:_MOST_RANGES]]
    return ", ".join(shown) + (" and more" if len(runs) > _MOST_RANGES else "")
