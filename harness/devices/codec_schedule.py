"""Codes a call's signal in advance, in each codec and mode that the call is planned to use."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...analysis.signal import FloatArray, resample_steeply
from ...rtp.client import Speech, Terms
from ...rtp.codecs import FRAME_S, Codec, Frame, to_pcm

Changes = Sequence[tuple[int, Codec]]
"""The codecs or modes that a call changes to, each after the number of the frame from which it holds."""

_SETTLING_S = 1.2  # a whole number of packets of every length

# A plan's rows code the same speech again and again, and AMR is slow to code and small to keep.
_MOST_REMEMBERED = 64
_remembered: dict[object, Sequence[Frame]] = {}


@dataclass(frozen=True)
class Stretch:
    """The part of a call that has one codec."""

    first_frame: int
    codec: Codec
    switches: dict[int, Codec] = field(default_factory=dict)
    """The codec's later modes, by their first frame."""

    @property
    def modes(self) -> list[Codec]:
        return [self.codec, *self.switches.values()]


def stretches(codec: Codec, changes: Changes) -> list[Stretch]:
    """Cuts a call at each change to another codec. A change of mode stays within its stretch."""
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
    """Codes the whole signal once for each stretch. `agreed` has each stretch's codec as it goes on the wire."""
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


def code_silence(duration_s: float, agreed: Sequence[Codec], parts: Sequence[Stretch]) -> dict[Codec, Sequence[Frame]]:
    """As `code` with no DTX. A coder soon settles on silence, so only the start is coded, and its end is repeated."""
    coded: dict[Codec, Sequence[Frame]] = {}
    for codec, part in zip(agreed, parts, strict=True):
        coded_s = max(part.switches, default=0) * FRAME_S + 2 * _SETTLING_S
        silence = np.zeros(round(coded_s * codec.sample_rate), np.float32)
        frames = list(code(silence, codec.sample_rate, [codec], [part], dtx=False).coded[codec])
        settled = frames[-round(1000 * _SETTLING_S / codec.coded_ms) :]
        frames += settled * math.ceil(duration_s / _SETTLING_S)
        coded[codec] = frames[: math.ceil(1000 * duration_s / codec.coded_ms - 1e-6)]
    return coded


def _as_agreed(mode: Codec, agreed: Codec) -> Codec:
    """The mode as it goes on the wire. If the agreed codec asks the peer for a bit rate, it asks for its own."""
    asks = agreed != agreed.requesting(None)
    return mode.on_terms_of(agreed).requesting(mode.bitrate if asks else None)
