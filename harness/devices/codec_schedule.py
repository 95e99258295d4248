"""Codes a call's signal in advance, in each codec and mode that the call is planned to use."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field

from ...analysis.signal import FloatArray, resample_steeply
from ...rtp.client import Speech, Terms
from ...rtp.codecs import Codec, Frame, to_pcm

Changes = Sequence[tuple[int, Codec]]
"""Each with the frame from which it holds."""

# A plan's rows code the same speech again and again, and AMR is slow to code and small to keep.
_MOST_REMEMBERED = 64
_remembered: dict[object, Sequence[Frame]] = {}


@dataclass(frozen=True)
class Stretch:
    """The part of a call that has one codec."""

    first_frame: int
    codec: Codec
    switches: dict[int, Codec] = field(default_factory=dict)

    @property
    def modes(self) -> list[Codec]:
        return [self.codec, *self.switches.values()]


def stretches(codec: Codec, changes: Changes) -> list[Stretch]:
    found = [Stretch(0, codec)]
    for frame, changed in changes:
        if changed.is_mode_of(found[-1].codec):
            found[-1].switches[frame] = changed
        else:
            found.append(Stretch(frame, changed))
    return found


def planned_terms(codec: Codec, changes: Changes) -> list[tuple[int, Terms]]:
    """The terms of each stretch where no signalling settles them. Where the mode changes, we ask for the same."""
    return [
        (part.first_frame, Terms.usual(part.codec.requesting(part.codec.bitrate) if part.switches else part.codec))
        for part in stretches(codec, changes)
    ]


def code(
    signal: FloatArray, sample_rate: int, agreed: Sequence[Codec], parts: Sequence[Stretch], dtx: bool = True
) -> Speech:
    """`agreed` has the codec of each stretch as it goes on the wire."""
    coded = {}
    for codec, part in zip(agreed, parts, strict=True):
        switches = {frame: _as_agreed(mode, codec) for frame, mode in part.switches.items()}
        pcm = to_pcm(resample_steeply(signal, sample_rate, codec.sample_rate))
        key = codec, dtx, tuple(switches.items()), hashlib.sha256(pcm.data).digest()
        coded[codec] = _remembered.get(key) or codec.encode(pcm, dtx, switches)
        if codec.is_slow_to_code:
            _remembered[key] = coded[codec]
            if len(_remembered) > _MOST_REMEMBERED:
                del _remembered[next(iter(_remembered))]
    return Speech(coded)


def _as_agreed(mode: Codec, agreed: Codec) -> Codec:
    return mode.on_terms_of(agreed).requesting(mode.bitrate if agreed != agreed.requesting(None) else None)
