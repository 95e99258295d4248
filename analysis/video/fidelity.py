"""How far each picture is from its original. Only PSNR and SSIM are common measures; none of this is PEVQ's."""

from dataclasses import dataclass

import numpy as np

from ..signal import FloatArray
from .alignment import Alignment
from .clip import Clip, Pixels, planes

HIGHEST_PSNR_DB = 100.0

_PLANE_SHARES = np.array([4, 1, 1]) / 6
_BLOCK, _EDGE_STEP = 8, 8


@dataclass(frozen=True)
class Fidelity:
    """One entry for each aligned frame. Errors are in steps of 8-bit video."""

    squared_errors: FloatArray
    """With a column for each plane."""
    ssim: FloatArray
    blockiness: FloatArray
    blur_percent: FloatArray
    temporal: FloatArray


def psnr_db(squared_errors: FloatArray) -> FloatArray:
    """Over all three planes."""
    return 10 * np.log10(255**2 / np.maximum(squared_errors @ _PLANE_SHARES, 255**2 / 10 ** (HIGHEST_PSNR_DB / 10)))


def _window_means(plane: FloatArray) -> FloatArray:
    """Over 8 by 8 pixels, in steps of 4."""
    rows, columns = plane.shape[0] // 4, plane.shape[1] // 4
    strips = plane[: 4 * rows, : 4 * columns].reshape(rows, 4, -1).sum(axis=1)
    sums = (strips[:, 0::4] + strips[:, 1::4] + strips[:, 2::4] + strips[:, 3::4]).astype(float)
    return (sums[1:, 1:] + sums[1:, :-1] + sums[:-1, 1:] + sums[:-1, :-1]) / 64


def _ssim(original: FloatArray, shown: FloatArray) -> float:
    """Wang et al. (2004) with the plain windows and the constants that FFmpeg uses."""
    ours, theirs = _window_means(original), _window_means(shown)
    variances = (_window_means(original**2 + shown**2) - ours**2 - theirs**2) * 64 / 63
    covariance = (_window_means(original * shown) - ours * theirs) * 64 / 63
    dark, flat = (0.01 * 255) ** 2 / 64, (0.03 * 255) ** 2
    brightness = (2 * ours * theirs + dark) / (ours**2 + theirs**2 + dark)
    return float(np.mean(brightness * (2 * covariance + flat) / (variances + flat)))


def _steps(luminance: FloatArray) -> list[FloatArray]:
    """From each row to the next, and from each column to the next."""
    return [np.abs(np.diff(plane, axis=0)) for plane in (luminance, luminance.T)]


def _on_the_grid(steps: list[FloatArray]) -> float:
    """By how much steps between blocks exceed those in their middle."""
    return float(
        np.mean([part[_BLOCK - 1 :: _BLOCK].mean() - part[_BLOCK // 2 - 1 :: _BLOCK].mean() for part in steps])
    )


def _spatial(original: Pixels, shown: Pixels) -> list[float]:
    ours, theirs = ([plane.astype(np.float32) for plane in planes(frame)] for frame in (original, shown))
    pairs = list(zip(ours, theirs, strict=True))
    before, after = _steps(ours[0]), _steps(theirs[0])
    at_edges = [
        (a * (a >= _EDGE_STEP), np.minimum(a, b) * (a >= _EDGE_STEP)) for a, b in zip(before, after, strict=True)
    ]
    steepness, left = np.sum([[part.sum() for part in pair] for pair in at_edges], axis=0)
    return [
        *(float(np.mean(np.square(a - b), dtype=float)) for a, b in pairs),
        float(_PLANE_SHARES @ [_ssim(a, b) for a, b in pairs]),
        max(_on_the_grid(after) - _on_the_grid(before), 0),
        100 * (1 - left / steepness) if steepness else 0,
    ]


def _change(clip: Clip, index: int) -> FloatArray:
    now, before = (planes(clip.frames[at])[0] for at in (index, max(index - 1, 0)))
    return np.abs(now.astype(np.float32) - before)


def fidelity(reference: Clip, recording: Clip, alignment: Alignment) -> Fidelity:
    """A frozen picture is held against the frame that it shows, so only `temporal` sees the freeze.

    `temporal` is the mean size of the temporal variability of TS 103 189 6.2.1.2.4: the change between frames in the
    reference, less that in the recording. A faster recording repeats frames of necessity, which does not count.
    """
    rows, changed_s = [], -np.inf
    for step, (original, time_s) in enumerate(zip(alignment.shown, alignment.times_s, strict=True)):
        index, is_new = alignment.first + step, not step or original > alignment.shown[step - 1]
        changed_s = time_s if is_new else changed_s
        is_due = step and (is_new or time_s - changed_s > 0.9 * reference.frame_s)
        temporal = np.abs(_change(reference, original) - _change(recording, index)).mean() if is_due else 0
        rows.append([*_spatial(reference.frames[original], recording.frames[index]), temporal])
    table = np.array(rows)
    return Fidelity(table[:, :3], *table[:, 3:].T)
