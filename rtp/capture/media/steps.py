"""How a stream's timestamps step from one packet to the next."""

import numpy as np

from ...codecs import Codec
from ...wrap import SEQUENCE_BITS, TIMESTAMP_BITS, wrapped_steps
from ..files import Integers
from ..reader import Table


def steps_after(rows: Table) -> tuple[Table, Integers]:
    """The packets whose successor came next, and the timestamp's step to it."""
    in_a_row = wrapped_steps(rows["sequence"], SEQUENCE_BITS) == 1
    return rows[:-1].compress(in_a_row), wrapped_steps(rows["timestamp"], TIMESTAMP_BITS)[in_a_row]


def usual_step(rows: Table, tag_bytes: int = 0) -> int:
    """The commonest step of the timestamp after a packet that is not a silence descriptor; 0 if there is none."""
    before, steps = steps_after(rows[:5000])
    is_sound = before["size"] > Codec.largest_silence_bytes + tag_bytes
    values, counts = np.unique(steps[(steps > 0) & is_sound], return_counts=True)
    return int(values[counts.argmax()]) if values.size else 0
