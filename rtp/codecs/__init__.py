"""The codecs, by name."""

import re
from typing import Any

from .amr import Amr, AmrWb
from .base import FRAME_S, Codec, CodecError, Decoder, Frame, Pcm, to_pcm
from .g722 import G722
from .opus import Opus
from .pcm import L16, Pcma, Pcmu

__all__ = ["FRAME_S", "Codec", "CodecError", "Decoder", "Frame", "Pcm", "get_codec", "to_pcm"]

CODECS: dict[str, type[Codec]] = {codec.name: codec for codec in (Pcmu, Pcma, G722, L16, Opus, Amr, AmrWb)}


def get_codec(spec: str) -> Codec:
    """The codec for `NAME[:BITRATE][,octet-align=1]`. The bit rate is in bit/s, or in kbit/s if under 1000."""
    name, *options = (part.strip() for part in re.split("[:,]", spec.lower()))
    if name not in CODECS:
        raise CodecError(f'"{name}" is not an available codec. Choose from {", ".join(CODECS)}.')
    arguments: dict[str, Any] = {}
    for option in options:
        if "bitrate" not in arguments and re.fullmatch(r"[0-9]{1,9}(\.[0-9]+)?k?", option):
            rate = float(option.removesuffix("k"))
            arguments["bitrate"] = round(rate * 1000 if rate < 1000 else rate)
        elif issubclass(CODECS[name], Amr) and re.fullmatch("octet[-_]align=[01]", option):
            arguments["octet_aligned"] = option.endswith("1")
        else:
            raise CodecError(f'{name} has no option "{option}". Give a bit rate, and for AMR octet-align=0 or 1.')
    return CODECS[name](**arguments)
