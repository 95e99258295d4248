"""Channel-aware mode's partial copies: where they are, and how to have `EVS_dec` use those that we choose.

The tool decodes a partial copy only behind its own jitter buffer (TS 26.448). To lend its decoder to another buffer,
we give it arrival times at which its own has nothing to decide. Every frame comes twice, early and 100 ms later.
Against that steady jitter the buffer holds the early one for 149 ms and the late one for 49 ms, and scales nothing.
A copy is at most 140 ms behind its frame, so one that comes early is used. One that comes late, and is marked as 60 ms
behind, is not.
"""

from collections.abc import Mapping

import numpy as np

from .base import CodecError, Pcm
from .evs_payload import CHANNEL_AWARE_OFFSETS, PRIMARY_RATES, PRIMARY_SID, EvsFrame
from .evs_tools import run_tool
from .evs_voip import FRAME_MS, Delivery, read_voip_output, voip_arguments, voip_input

# A frame of 13.2 kbit/s begins with five bits that say how it is coded, and these values mean channel-aware mode. Such
# a frame ends with two bits for the offset of its copy and three for the copy's type, which is 0 if there is none.
_KIND = PRIMARY_RATES.index(13200)
_CHANNEL_AWARE_CODINGS = range(21, 29)
_OFFSET_BITS, _TYPE_BITS = 0x18, 0x07

_EARLY_MS, _LATE_MS = 11, 111
_LATE_FRAMES = (_LATE_MS - _EARLY_MS) // FRAME_MS
_TOO_FAR_BEHIND = 3
# This stands in for a frame that must not come early. The buffer keeps the larger of two frames with one timestamp.
_PLACEHOLDER = EvsFrame(0, bytes(7))
_SILENCE = EvsFrame(PRIMARY_SID, bytes(6))
# In a longer gap the buffer would forget the jitter. By then the decoder plays only silence or steady noise.
_LONGEST_GAP_FRAMES = 100


def copy_offset(frame: EvsFrame) -> int | None:
    """How many frames earlier lies the one of which this frame has a partial copy. None if it has no copy."""
    if _is_channel_aware(frame) and frame.data[-1] & _TYPE_BITS:
        return CHANNEL_AWARE_OFFSETS[(frame.data[-1] & _OFFSET_BITS) >> 3]
    return None


def decode_with_copies(frames: Mapping[int, EvsFrame], carriers: Mapping[int, int], sample_rate: int) -> Pcm:
    """One row of samples for each frame from 0 to the last. Raises `CodecError` if the tool does not do as planned.

    Args:
        frames: Those that have data, by number.
        carriers: For each missing frame that is to be recovered, the number of the frame that has its copy.
        sample_rate: Of the result.
    """
    numbers = sorted({*frames, *carriers})
    gaps = np.minimum(np.diff(numbers), _LONGEST_GAP_FRAMES)
    places = np.concatenate([[0], np.cumsum(gaps)]).tolist()
    lead = 0 if _starts_plainly(frames) else _LATE_FRAMES + 1
    place_of = {number: lead + place for number, place in zip(numbers, places, strict=True)}
    given = dict.fromkeys(range(lead), _SILENCE) | {place_of[number]: frame for number, frame in frames.items()}
    deliveries = _deliveries(given, {place_of[number] for number in carriers.values()})
    files = {"input": voip_input(deliveries)}
    audio, trace = run_tool("EVS_dec", voip_arguments("trace", sample_rate), files, max(given), ("output", "trace"))
    output = read_voip_output(audio, trace, sample_rate, deliveries)

    played = [index for index, turn in enumerate(output.turns) if turn.number is not None or turn.is_copy][lead:]
    planned = [place_of[number] if number in frames else None for number in numbers]
    is_scaled = any(turn.duration_ms != FRAME_MS for turn in output.turns)
    if is_scaled or [output.turns[index].number for index in played] != planned:
        raise CodecError(
            "EVS_dec -VOIP did not play a channel-aware stream as version 12.7.0 does, so its partial copies cannot be "
            "decoded. Use that version, or the device evs-jbm."
        )
    blocks = output.pcm.reshape(-1, sample_rate // 50)
    decoded = np.zeros((numbers[-1] + 1, blocks.shape[1]), np.int16)
    decoded[numbers] = blocks[played]
    for number, next_number, turn, next_turn in zip(numbers, numbers[1:], played, played[1:], strict=False):
        if missing := next_number - number - 1:
            # In a pause the tool may play fewer blocks than there are frames. The last ones then serve twice.
            between = blocks[turn + 1 : next_turn][:missing] if next_turn > turn + 1 else blocks[turn : turn + 1]
            decoded[number + 1 : next_number] = np.pad(between, ((0, missing - len(between)), (0, 0)), "symmetric")
    return decoded


def _starts_plainly(frames: Mapping[int, EvsFrame]) -> bool:
    """Whether the stream needs no silence before it.

    The buffer must see the whole jitter before it starts, which takes two frames that are 100 ms apart. Until then it
    keeps every copy, however late.
    """
    has_early_copy = any(copy_offset(frames[number]) for number in range(_TOO_FAR_BEHIND) if number in frames)
    return 0 in frames and _LATE_FRAMES in frames and not has_early_copy


def _deliveries(frames: Mapping[int, EvsFrame], carriers: set[int]) -> list[Delivery]:
    deliveries = []
    for number, frame in sorted(frames.items()):
        late = _marked(frame, has_copy=True)
        early = [late]
        if number in carriers:
            # The buffer deepens for the offset of the last frame that came, so a duplicate puts that back.
            early = [frame, _marked(frame, has_copy=False)]
        elif copy_offset(frame):
            early = [_PLACEHOLDER]
        deliveries += [Delivery(max(FRAME_MS * number + _EARLY_MS, _LATE_MS), number, each) for each in early]
        deliveries.append(Delivery(FRAME_MS * number + _LATE_MS, number, late))
    # The buffer takes a percentile of the jitter, so at the start one late frame would not count.
    deliveries += [Delivery(_LATE_MS, 0, _marked(frames[0], has_copy=True))] * 3
    return sorted(deliveries, key=lambda delivery: delivery.arrival_ms)


def _is_channel_aware(frame: EvsFrame) -> bool:
    return frame.kind == _KIND and frame.data[0] >> 3 in _CHANNEL_AWARE_CODINGS


def _marked(frame: EvsFrame, has_copy: bool) -> EvsFrame:
    """With the offset that is too far behind. The decoder ignores the offset, but needs the type to read the frame."""
    if not _is_channel_aware(frame):
        return frame
    cleared = _OFFSET_BITS if has_copy else _OFFSET_BITS | _TYPE_BITS
    last = frame.data[-1] & ~cleared | CHANNEL_AWARE_OFFSETS.index(_TOO_FAR_BEHIND) << 3
    return EvsFrame(frame.kind, frame.data[:-1] + bytes([last]))
