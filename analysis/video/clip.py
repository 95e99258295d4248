"""Moving pictures, in planar YUV 4:2:0 with 8 bits."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..signal import FloatArray

Pixels = NDArray[np.uint8]


@dataclass(frozen=True, eq=False)
class Clip:
    """A frame has the rows of its luminance, and then half as many that hold the two other planes."""

    frames: Pixels
    times_s: FloatArray
    """When each is first shown."""

    @property
    def frame_s(self) -> float:
        """The mean, since containers round their times."""
        return float(np.ptp(self.times_s)) / max(len(self.times_s) - 1, 1)

    @property
    def size(self) -> tuple[int, int]:
        """Width and height."""
        return self.frames.shape[2], self.frames.shape[1] * 2 // 3


def planes(frame: Pixels) -> list[Pixels]:
    height, width = frame.shape[0] * 2 // 3, frame.shape[1]
    return [frame[:height], *frame[height:].reshape(2, height // 2, width // 2)]
