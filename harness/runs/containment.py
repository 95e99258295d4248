"""Keeps all reading and writing inside a run folder, which may come from anyone."""

import json
import os
import re
import stat
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError

OUTPUTS = ("result.json", "report.html", "junit.xml", "results.csv", "results.xlsx", "anonymous", "calls", "signals")
OUR_NAMES = ("run.json", *OUTPUTS, "earlier")
"""All that we open in a run folder, but for an export's files. Whatever else is there is left alone."""

_CODEC_KEYS = ("codec", "next_codec", "codec_label")
# We store EVS with its bit rate. Without one, the codec would open its file to find that out.
_OPENS_A_FILE = re.compile(r"(?!evs:[1-9][0-9]{3,5},)\s*evs\s*(?=[:,]).*?[:,] *file=", re.IGNORECASE | re.DOTALL)


def check_contained(folder: Path) -> None:
    """Raises `InputError` if anything in the folder leads out of it.

    The folder itself may be reached through a link. Hard links, as backups make them, do no harm: a file in a run
    folder is only ever replaced, never written into.
    """
    root = Path(os.path.realpath(folder))
    for path in _files(folder, root):
        if os.path.basename(path) in ("run.json", "call.json"):
            _check_codecs(path)


def check_file(path: Path, folder: Path) -> None:
    """The same for one file that the user has put into the folder, and that we are to read."""
    _check_file(os.fspath(path), path.lstat().st_mode, Path(os.path.realpath(folder)))


def _files(folder: Path, root: Path) -> Iterator[str]:
    """The path of each of our files in the folder, at any depth, once it has been checked.

    A folder's listing shows which entries are plain files, so only the others need a look of their own.
    """
    waiting = [os.fspath(folder / name) for name in OUR_NAMES]
    while waiting:
        path = waiting.pop()
        try:
            mode = os.lstat(path).st_mode
            if not stat.S_ISDIR(mode):
                _check_file(path, mode, root)
                yield path
                continue
            with os.scandir(path) as listing:
                entries = list(listing)
        except (FileNotFoundError, NotADirectoryError):
            continue
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}.") from error
        for entry in entries:
            if entry.is_file(follow_symlinks=False):
                yield entry.path
            else:
                waiting.append(entry.path)


def _check_file(path: str, mode: int, root: Path) -> None:
    """Refuses all but a plain file, or a link to one inside `root`."""
    if stat.S_ISLNK(mode):
        target = Path(os.path.realpath(path))
        if not target.is_relative_to(root):
            raise InputError(f"{path} is a link that leads out of the run folder. Remove it, or put a copy there.")
        if not os.path.isfile(target):
            raise InputError(f"{path} is a link, and not to a file of the run folder. Remove it, or put a copy there.")
    elif not stat.S_ISREG(mode):
        raise InputError(f"{path} is a pipe, a socket or a device, which a run folder must not hold. Remove it.")


def _check_codecs(path: str) -> None:
    """Refuses a `run.json` or a `call.json` that names a codec which would read a file."""
    try:
        with open(path, "rb") as file:
            document = json.load(file)
        if os.path.basename(path) == "run.json":
            document = [cell.get(key) for cell in document["cells"] for key in _CODEC_KEYS]
        opens_a_file = "file=" in json.dumps(document) and any(map(_OPENS_A_FILE.match, _texts(document)))
    except RecursionError:
        raise InputError(f"{path} is damaged: its values are nested too deeply.") from None
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return  # whoever reads the file says how it is damaged
    if opens_a_file:
        raise InputError(f"{path} is damaged: a codec in it would read a file outside the run folder.")


def _texts(value: object) -> Iterator[str]:
    """All the strings in a JSON value, at any depth."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from _texts(entry)
