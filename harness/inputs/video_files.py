"""Reads and writes video files."""

from fractions import Fraction
from pathlib import Path

import numpy as np

from ...analysis.video.clip import Clip
from ..errors import InputError

MOST_BYTES = 1_500_000_000
MOST_FRAMES = 6000
LEAST_PIXELS = 32

# No playlists, which would open other files and addresses.
_FORMATS = "matroska,mov,avi,yuv4mpegpipe,mpegts,mpeg,h264,hevc,ivf,flv,ogg,asf,mxf,nut"


def read_video(path: Path, size: tuple[int, int] | None = None) -> Clip:
    """Reads a file's first video stream, scaled to `size` if that is given. Times are the file's own."""
    import av

    frames: list[np.ndarray] = []
    times_s: list[float] = []
    try:
        with path.open("rb") as file, av.open(file, "r", options={"format_whitelist": _FORMATS}) as container:
            if not container.streams.video:
                raise InputError(f"{path} holds no video.")
            stream = container.streams.video[0]
            # The scaler that frames share keeps its threads, for which a forked worker would wait for ever.
            scaler = av.video.reformatter.VideoReformatter()
            for frame in container.decode(stream):
                size = size or (frame.width // 4 * 4, frame.height // 4 * 4)
                if min(size) < LEAST_PIXELS:
                    raise InputError(f"{path}: a picture must be at least {LEAST_PIXELS} pixels each way.")
                if len(frames) >= min(MOST_FRAMES, MOST_BYTES // (size[0] * size[1] * 3 // 2)):
                    raise InputError(
                        f"{path} has more than {len(frames)} frames, the most at its size. Cut it shorter."
                    )
                frames.append(scaler.reformat(frame, *size, "yuv420p", dst_color_range="MPEG").to_ndarray())
                times_s.append(len(times_s) / float(stream.guessed_rate or 25) if frame.time is None else frame.time)
    except (av.FFmpegError, OSError) as error:
        raise InputError(f"{path} cannot be read as video: {error.strerror}.") from error
    if not frames or np.any(np.diff(times_s) <= 0):
        raise InputError(f"{path} holds no frames, or their times do not rise.")
    return Clip(np.array(frames, np.uint8), np.array(times_s, float))


def write_video(path: Path, clip: Clip, *, raw: bool = False) -> None:
    """Writes a clip with no loss: as FFV1 in Matroska, which keeps each frame's time to 1 ms, or else as raw AVI."""
    import av

    with path.open("wb") as file, av.open(file, "w", format="avi" if raw else "matroska") as container:
        rate = Fraction(1 / (clip.frame_s or 1)).limit_denominator(1001)
        stream = container.add_stream("rawvideo" if raw else "ffv1", rate)
        assert isinstance(stream, av.VideoStream)
        encoder = stream.codec_context
        encoder.width, encoder.height = clip.size
        encoder.pix_fmt = "yuv420p"
        encoder.time_base = 1 / rate if raw else Fraction(1, 1000)
        for index, (pixels, time_s) in enumerate(zip(clip.frames, clip.times_s, strict=True)):
            frame = av.VideoFrame.from_ndarray(pixels, "yuv420p")
            frame.pts = index if raw else round(1000 * time_s)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
