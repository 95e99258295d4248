"""Reads a device's text that is a command, with our own options before it, as in `timeout_s=60 ./mybuffer -q`."""

import itertools
import re
import shutil
from collections.abc import Sequence

from ...rtp.codecs import Codec
from ..config.specs import M, parse_parameters
from ..errors import DeviceError, InputError
from ..lab.processes import split_command

PROGRAM = "The device"
"""What messages call a user's program."""


def codec_fields(codec: Codec) -> dict[str, object]:
    """What a command's `{name}` may ask about the codec."""
    return {"codec": codec.name, "sample_rate": codec.sample_rate, "payload_type": codec.payload_type}


def require_command(words: Sequence[str]) -> None:
    if not shutil.which(words[0]):
        raise DeviceError(f'{PROGRAM} cannot start: there is no program "{words[0]}".')


def parse_command(model: type[M], kind: str, text: str, required: Sequence[str] = ()) -> tuple[M, list[str]]:
    """The options, and the words of the command. It must hold each `required` `{name}`."""
    words = split_command(text, kind, required)
    options = list(itertools.takewhile(re.compile(r"\w+=").match, words))
    settings = parse_parameters(model, kind, ",".join(options))
    if not (command := words[len(options) :]):
        raise InputError(f"{kind}: the command is empty.")
    require_command(command)
    return settings, command
