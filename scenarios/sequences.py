"""The speech sequences that the standards take from ITU-T P.501, and how each is made up where it is not at hand."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..analysis import stand_ins
from ..analysis.signal import FloatArray
from .bench import FULL_RATE

_Slots = Sequence[tuple[float, float]]


@dataclass(frozen=True)
class SpeechSequence:
    title: str
    files: tuple[str, ...]
    """Patterns for its ITU names in lower case, the preferred one first."""
    length_s: float
    slots_s: _Slots
    """When the stand-in speaks."""
    first_sentence: int = 0
    every: int = 1
    is_compressed: bool = False

    def stand_in(self, sentences: Sequence[FloatArray]) -> FloatArray:
        chosen = [sentences[(self.first_sentence + self.every * n) % len(sentences)] for n in range(len(self.slots_s))]
        made = stand_ins.arranged(chosen, FULL_RATE, self.slots_s, self.length_s)
        return stand_ins.compressed(made, FULL_RATE) if self.is_compressed else made


def _slots(first_s: float, every_s: float, length_s: float, count: int) -> _Slots:
    return [(first_s + index * every_s, first_s + index * every_s + length_s) for index in range(count)]


def _p501(
    title: str, name: str, length_s: float, slots_s: _Slots, first: int = 0, *, compress: bool = False
) -> SpeechSequence:
    return SpeechSequence(f"P.501's {title}", (f"fb_{name}.*",), length_s, slots_s, first, 1, compress)


# Six sentences end before 17 s, where the echo loss begins to count.
_SINGLE_TALK = [*_slots(0.3, 2.8, 2.55, 6), *_slots(17.3, 3.0, 2.7, 6)]
_DOUBLE_TALK = [*_slots(1.2, 2.8, 0.6, 7), *_slots(20.4, 3.7, 2.7, 4)]

SEQUENCES = {
    "pair": SpeechSequence(
        "a pair of P.501 Annex D", ("p501_d_am_*48k*", "p501_d_*48k*"), 6, _slots(0.2, 2.9, 2.6, 2), 0, 3
    ),
    "single-talk": _p501("single-talk sequence", "male_female_single-talk_seq", 35.4, _SINGLE_TALK),
    "compressed": _p501(
        "compressed speech", "male_female_single-talk_seq_compressed", 35.4, _SINGLE_TALK, compress=True
    ),
    "double-talk": _p501("double-talk sequence", "male_female_double-talk_seq", 35.4, _DOUBLE_TALK, 3),
    "female-short": _p501("short conditioning", "female_conditioning_seq_short", 10, _slots(5.1, 2.4, 2.3, 2), 4),
    "male-short": _p501("short conditioning", "male_conditioning_seq_short", 10, _slots(0.1, 2.4, 2.3, 2), 2),
    "female-long": _p501("long conditioning", "female_conditioning_seq_long", 23.5, _slots(3.0, 5.8, 2.6, 4), 4),
    "male-long": _p501("long conditioning", "male_conditioning_seq_long", 23.5, _slots(0.1, 5.8, 2.6, 4), 2),
    "english-male-2": SpeechSequence(
        "P.501's second British man", ("p501_c_english_m2_fb*", "p501_c_english_m2*"), 8, [(0.5, 3.1)], 2
    ),
    "english-female-1": SpeechSequence(
        "P.501's first British woman", ("p501_c_english_f1_fb*", "p501_c_english_f1*"), 8, [(4.2, 7.3)], 4
    ),
    "noise-speech": SpeechSequence("the 20 sentences of TS 103 106", ("ts103106*",), 80, _slots(0.7, 4, 2.6, 20)),
}
