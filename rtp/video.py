"""H.264 (RFC 6184) and VP8 (RFC 7741) as RTP payloads. PyAV codes the frames, and aiortc packs them."""

import contextlib
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Literal

import numpy as np
from numpy.typing import NDArray

VideoCodec = Literal["h264", "vp8"]
Frame = NDArray[np.uint8]
"""Planar YUV 4:2:0."""

CLOCK_RATE = 90000
PAYLOAD_TYPES = {"h264": 102, "vp8": 100}

_BITS_PER_PIXEL = 0.2
# Each slice of H.264 fits a packet, so a loss costs only its part of the picture.
_ENCODERS = {
    "h264": ("libx264", {"preset": "veryfast", "tune": "zerolatency", "x264-params": "slice-max-size=1200:scenecut=0"}),
    "vp8": ("libvpx", {"deadline": "good", "cpu-used": "5", "lag-in-frames": "0", "error-resilient": "1"}),
}


def encode_video(frames: Sequence[Frame], frame_s: float, codec: VideoCodec) -> list[list[bytes]]:
    """Each frame's payloads. There is a key frame every second."""
    import av
    from aiortc.codecs.h264 import H264Encoder
    from aiortc.codecs.vpx import Vp8Encoder

    name, options = _ENCODERS[codec]
    encoder, rate = av.CodecContext.create(name, "w"), Fraction(1 / frame_s).limit_denominator(1001)
    assert isinstance(encoder, av.VideoCodecContext)
    encoder.width, encoder.height, encoder.pix_fmt = frames[0].shape[1], frames[0].shape[0] * 2 // 3, "yuv420p"
    encoder.framerate, encoder.time_base, encoder.gop_size = rate, 1 / rate, round(rate)
    encoder.bit_rate = round(_BITS_PER_PIXEL * encoder.width * encoder.height * rate)
    encoder.thread_count, encoder.options = 1, dict(options)
    packer, payloads = H264Encoder() if codec == "h264" else Vp8Encoder(), []
    for index, pixels in enumerate(frames):
        frame = av.VideoFrame.from_ndarray(pixels, "yuv420p")
        frame.pts = index
        payloads.append([payload for packet in encoder.encode(frame) for payload in packer.pack(packet)[0]])
    return payloads


def decode_video(payloads: Iterable[Sequence[bytes | None]], codec: VideoCodec) -> Iterable[Frame | None]:
    """None stands for a missing payload, and for a frame that gave no picture. VP8 needs all of a frame."""
    import av
    from aiortc.codecs.h264 import h264_depayload
    from aiortc.codecs.vpx import vp8_depayload

    decoder, unpack = av.CodecContext.create(codec, "r"), h264_depayload if codec == "h264" else vp8_depayload
    decoder.thread_count = 1
    for parts in payloads:
        picture: Frame | None = None
        if any(parts) and (codec == "h264" or all(parts)):
            with contextlib.suppress(av.FFmpegError):
                for frame in decoder.decode(av.Packet(b"".join(unpack(part) for part in parts if part))):
                    picture = frame.to_ndarray().astype(np.uint8)
        yield picture
