"""Packets, payload formats, codecs, jitter buffers and RTCP."""

from .codecs import Codec, CodecError, CodecOption, Contents, Decoder, Encoder, Frame, get_codec
from .packet import PacketError, RtpPacket

__all__ = [
    "Codec",
    "CodecError",
    "CodecOption",
    "Contents",
    "Decoder",
    "Encoder",
    "Frame",
    "PacketError",
    "RtpPacket",
    "get_codec",
]
