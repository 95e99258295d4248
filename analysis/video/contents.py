"""Three generated kinds of content, from a still scene to a fast one (TS 103 189 6.2.1.2.3)."""

import numpy as np
import scipy
from scipy import fft

from ..signal import FloatArray
from .clip import Clip

CONTENTS = {
    "still": "a figure that sways before a fixed background",
    "pan": "the same under a camera that pans by 2 pixels a frame",
    "fast": "a camera that swings by up to 14 pixels a frame, and a figure that crosses the picture",
}
_WIDTH, _HEIGHT, _RATE, _FRAMES, _CANVAS, _FIGURE = 352, 288, 25, 250, 1024, 128


def _scenery(seed: int) -> FloatArray:
    """Three planes of patches with sharp edges, shading and grain. They repeat at their borders."""
    random = np.random.default_rng(seed)
    cycles = np.hypot(fft.fftfreq(_CANVAS)[:, None], fft.rfftfreq(_CANVAS)) + 0.004

    def field(steepness: float) -> FloatArray:
        noise = fft.irfft2(fft.rfft2(random.standard_normal((_CANVAS, _CANVAS), np.float32)) / cycles**steepness)
        return noise / noise.std()

    patches = np.floor(2 * field(2.4)).astype(int) % 16
    colours = random.uniform([50, 95, 95], [200, 160, 160], (16, 3)).T[:, patches]
    colours[0] += 9 * field(1.1)
    return scipy.ndimage.gaussian_filter(colours, (0, 0.7, 0.7), mode="wrap").clip(16, 235).astype(np.float32)


def content(name: str) -> Clip:
    """10 s of CIF at 25 frames a second, no two of them alike."""
    steps, scenery = np.arange(_FRAMES), _scenery(list(CONTENTS).index(name))
    path = {"still": 0 * steps, "pan": 2 * steps, "fast": 8 * steps + 90 * np.sin(steps / 15)}[name]
    lefts, tops = np.rint([path, path * 0.37 * (name == "fast")]).astype(int) % _CANVAS
    angles = steps / (9 if name == "fast" else 42)
    places = np.rint([_HEIGHT / 2 + 60 * np.sin(angles), _WIDTH / 2 + 60 * np.cos(angles)] - np.array(_FIGURE / 2))
    down, across = np.ogrid[-1 : 1 : _FIGURE * 1j, -1 : 1 : _FIGURE * 1j]
    cover, figure = np.clip(30 * (1 - np.hypot(down, across / 0.75)), 0, 1), scenery[:, :_FIGURE, -_FIGURE:][:, ::-1]
    canvas, frames = np.pad(scenery, ((0, 0), (0, _HEIGHT), (0, _WIDTH)), "wrap"), []
    for left, top, (row, column) in zip(lefts, tops, places.T.astype(int), strict=True):
        picture = canvas[:, top : top + _HEIGHT, left : left + _WIDTH].copy()
        behind = picture[:, row : row + _FIGURE, column : column + _FIGURE]
        behind += cover * (figure - behind)
        frames.append(np.vstack([picture[0], picture[1:, ::2, ::2].reshape(-1, _WIDTH)]).round().astype(np.uint8))
    return Clip(np.array(frames), steps / _RATE)
