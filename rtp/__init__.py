"""Packets, payload formats, codecs, jitter buffers and RTCP."""

from .codecs import CodecError, get_codec
from .packet import PacketError, RtpPacket

__all__ = ["CodecError", "PacketError", "RtpPacket", "get_codec"]
