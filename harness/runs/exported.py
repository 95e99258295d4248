"""The files that `voipbench export` gives to a person, and those that the person puts beside them."""

import os
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from ...profiles.text import read_text
from ..config.specs import Strict, read_toml, suggest
from ..errors import InputError
from ..files import replace_text
from ..inputs.audio_formats import RawFormat
from .containment import check_file

INSTRUCTIONS, FACTS_FILE = "README.txt", "recordings.toml"
SIGNAL, PROFILE, PCAP, RTPDUMP, SDP = GIVEN_OUT = (".signal.wav", ".profile.dat", ".pcap", ".rtpdump", ".sdp")
"""What follows a call's name in the names of its files."""

START_UNKNOWN = "the start of the recording is unknown"
"""The reason of each value that is null for that. A stored result shows the cause by nothing else."""

_AUDIO = re.compile(r"\.(wave?|flac|ogg|oga|opus|mp3|mp4|m4a|webm|mka|aif[fc]?|caf|au|w64|rf64|raw|pcm)", re.IGNORECASE)
_NOT_AUDIO = {PCAP, RTPDUMP, SDP, ".pcapng", ".txt", ".log", ".csv", ".json", ".toml", ".xml", ".png", ".pdf"}

FACTS_TEMPLATE = """\
# What voipbench cannot tell from the recordings. Take the # from a line to set it.
#
# How long after the arrival of a call's first packet the first sample was recorded. It is negative if the recorder
# was already running, and 0 for a simulator whose output begins with the first packet. Without it, no delay is given.
# start_ms = 0
#
# The channel of a file with several, from 1.
# channel = 1
#
# The form of a file with no header: HZ[,FORMAT[,CHANNELS]].
# raw_rate = "48000,s16le"
#
# How much too fast the recorder's clock runs. Without it, the drift in the reference call is taken as that.
# clock_ppm = 0
#
# The same for one recording, below the lines for all:
# [recording.{example}]
# start_ms = -2500
"""


def _checked_raw(text: str) -> str:
    try:
        RawFormat.parse(text)
    except InputError as error:
        raise ValueError(str(error)) from None
    return text


def _start(value: object) -> object:
    try:
        is_fine = value == "unknown" or (not isinstance(value, bool) and abs(float(str(value))) <= 3_600_000)
    except ValueError:
        is_fine = False
    if not is_fine:
        raise ValueError('give milliseconds, up to an hour either way, or "unknown"')
    return value


class RecordingFacts(Strict):
    """What only the person who made a recording knows. `FACTS_TEMPLATE` describes each."""

    start_ms: Annotated[float | Literal["unknown"], BeforeValidator(_start)] = "unknown"
    channel: int | None = Field(default=None, ge=1)
    raw_rate: Annotated[str, BeforeValidator(str), AfterValidator(_checked_raw)] | None = None
    clock_ppm: float | None = Field(default=None, ge=-1000, le=1000)


class _FactsFile(RecordingFacts):
    recording: dict[str, RecordingFacts] = Field(default_factory=dict)


def read_facts(folder: Path, names: Collection[str]) -> dict[str, RecordingFacts]:
    """For each call's name: what the file says of its recording, or else of all."""
    path = folder / FACTS_FILE
    stated = _FactsFile()
    if os.path.lexists(path):
        check_file(path, folder)
        stated = read_toml(path, _FactsFile)
    for name in stated.recording.keys() - set(names):
        raise InputError(f'{path}: there is no call "{name}". {suggest(name, names)}')
    common = RecordingFacts(**stated.model_dump(exclude={"recording"}))
    own = {name: facts.model_dump(exclude_unset=True) for name, facts in stated.recording.items()}
    return {name: common.model_copy(update=own.get(name, {})) for name in names}


def remember_facts(folder: Path, given: RecordingFacts) -> None:
    """Writes what was set into the file's lines for all recordings, and leaves its other lines as they are."""
    if not (changes := given.model_dump(exclude_unset=True)):
        return
    path = folder / FACTS_FILE
    text = ""
    if os.path.lexists(path):
        check_file(path, folder)
        text = read_text(path, 5)
    head, *tables = re.split(r"(?m)^(?=[ \t]*\[)", text, maxsplit=1)
    for key, value in changes.items():
        # In the place of its line, or else of the template's, which the user would otherwise set a second time.
        found = re.search(rf"""(?m)^[ \t]*["']?{key}["']?[ \t]*=.*\n?""", head)
        found = found or re.search(rf"(?m)^# {key} =.*\n?", head)
        start, end = found.span() if found else (0, 0)
        head = f"{head[:start]}{key} = {value!r}\n{head[end:]}"
    replace_text(path, "".join([head, *tables]))


def recordings_in(folder: Path, names: Collection[str]) -> Mapping[str, list[Path]]:
    """For each call's name, the files that have it, in any case and with any suffix that may be audio's."""
    by_stem: dict[str, list[Path]] = {}
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() not in _NOT_AUDIO and not path.is_dir():
            by_stem.setdefault(path.stem.lower(), []).append(path)
    found = {name: by_stem.get(name.lower(), []) for name in names}
    # A recorder may leave a file of its own beside the audio.
    return {name: [path for path in paths if _AUDIO.fullmatch(path.suffix)] or paths for name, paths in found.items()}


def refuse_taken(paths: Iterable[Path]) -> None:
    """Raises `InputError` if the user has a file under a name that an export is to write."""
    for path in filter(os.path.lexists, paths):
        raise InputError(f"{path} is there already, and is no part of an export. Give --out a new folder.")


def files_to_replace(folder: Path, names: Collection[str]) -> list[Path]:
    """The files of an export that a new run may remove. Recordings would be left with no calls, so they forbid that."""
    for paths in filter(None, recordings_in(folder, names).values()):
        raise InputError(f"{folder} holds recordings of its calls, such as {paths[0].name}. Give --out a new folder.")
    return [
        folder / INSTRUCTIONS,
        folder / FACTS_FILE,
        *(folder / f"{name}{end}" for name in names for end in GIVEN_OUT),
    ]
