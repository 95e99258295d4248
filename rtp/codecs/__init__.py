"""The codecs, by name."""

import re
from collections.abc import Callable
from typing import Any

from .amr import Amr, AmrWb
from .base import FRAME_S, Codec, CodecError, Decoder, Frame, Pcm, to_pcm
from .evs import Evs
from .g722 import G722
from .opus import Opus
from .pcm import L16, Pcma, Pcmu

__all__ = ["FRAME_S", "Codec", "CodecError", "Decoder", "Frame", "Pcm", "get_codec", "to_pcm"]

CODECS: dict[str, type[Codec]] = {codec.name: codec for codec in (Pcmu, Pcma, G722, L16, Opus, Amr, AmrWb, Evs)}

# For each family, each option by its SDP name: its field, the form of its value, and how to read that.
_OPTIONS: dict[type[Codec], dict[str, tuple[str, str, Callable[[str], object]]]] = {
    Amr: {
        "octet-align": ("octet_aligned", "0|1", "1".__eq__),
        "mode-set": ("mode_set", r"[0-9](\+[0-9])*", lambda text: tuple(sorted(set(map(int, text.split("+")))))),
    },
    Evs: {
        "bw": ("bandwidth", "nb|wb|swb|fb", str),
        "ch-aw": ("channel_aware_offset", "0|2|3|5|7", int),
        "hf-only": ("header_full", "0|1", "1".__eq__),
        "dtx": ("dtx", "0|1", "1".__eq__),
    },
}


def get_codec(spec: str) -> Codec:
    """The codec for `NAME[:BITRATE][,OPTION=VALUE]...`. The bit rate is in bit/s, or in kbit/s if under 1000."""
    spec, *file = re.split("[:,] *file=", spec, maxsplit=1)  # last, so that a file may have any name
    name, *options = (part.strip() for part in re.split("[:,]", spec.lower()))
    if name not in CODECS:
        raise CodecError(f'"{name}" is not an available codec. Choose from {", ".join(CODECS)}.')
    known = next((table for family, table in _OPTIONS.items() if issubclass(CODECS[name], family)), {})
    arguments: dict[str, Any] = {}
    for option in options:
        key, _, value = option.replace("_", "-").partition("=")
        if "bitrate" not in arguments and re.fullmatch(r"[0-9]{1,9}(\.[0-9]+)?k?", option):
            rate = float(option.removesuffix("k"))
            arguments["bitrate"] = round(rate * 1000 if rate < 1000 else rate)
        elif key in known and re.fullmatch(known[key][1], value):
            arguments[known[key][0]] = known[key][2](value)
        else:
            forms = [f"{key}={'0+1+...' if '+' in form else form}" for key, (_, form, _) in known.items()]
            raise CodecError(f'{name} has no option "{option}". Give {", ".join(["a bit rate", *forms])}.')
    if file:
        if CODECS[name] is not Evs:
            raise CodecError(f'{name} has no option "file". Only EVS is sent from a coded file.')
        arguments["file"] = file[0]
    return CODECS[name](**arguments)
