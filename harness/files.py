"""Writing files whole, and never over an input."""

import json
import os
import re
import stat
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path

from .errors import InputError

_Identity = tuple[int, int] | str


def replacing(path: Path) -> AbstractContextManager[Path]:
    """Gives a name to write a file or a folder under, which becomes `path` once the block has ended well."""
    # Imported late: pytest loads this module with our plug-in, and must not wait for numpy.
    from ..profiles import whole_files

    return whole_files.replacing(path)


def writing(path: Path) -> AbstractContextManager[Path]:
    """`replacing` for a file that the user has named, which may be a link, a pipe or `/dev/stdout`."""
    from ..profiles import whole_files

    return whole_files.writing(path)


def write_atomically(path: Path, text: str) -> None:
    """For a file that the user has named, as `writing` is."""
    with writing(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")


def replace_text(path: Path, text: str) -> None:
    """For a file that we name, as `replacing` is."""
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_json(path: Path, document: object) -> None:
    with replacing(path) as partial, partial.open("w", encoding="ascii") as file:
        json.dump(document, file, indent=1, allow_nan=False)
        file.write("\n")


def refuse_overwriting(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Raises `InputError` if writing the outputs would destroy an input, or one another.

    A file is known under any name or link. An input that is a folder stands for all that is in it, so a new file
    may be written there, but none replaced. Pipes and devices hold nothing to destroy, and None is passed over.
    """
    written: dict[_Identity, Path] = {}
    for output in filter(None, outputs):
        if (identity := _identity(output)) is None:
            continue
        if identity in written:
            raise InputError(f"{written[identity]} and {output} are one file. Give each output a name of its own.")
        written[identity] = output
    existing = {identity: output for identity, output in written.items() if output.exists()}
    for source in filter(None, inputs) if existing else ():
        is_folder = os.path.isdir(source)
        for path in _files_under(source) if is_folder else [source]:
            if (identity := _identity(path)) in existing:
                what = f"is in the input folder {source}" if is_folder else f"would replace the input {source}"
                raise InputError(f"{existing[identity]} {what}. Give the output another name.")


def _identity(path: Path) -> _Identity | None:
    """What all the names of one file have in common. None for anything but a file, or the place for a new one."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return os.path.normcase(os.path.realpath(path))
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None


def _files_under(folder: Path) -> Iterator[Path]:
    for parent, _, names in os.walk(folder):
        yield from (Path(parent, name) for name in names)


def cache_folder() -> Path:
    """Where we keep, for this user, what lasts from run to run."""
    import platformdirs

    return Path(os.environ.get("VOIPBENCH_CACHE") or platformdirs.user_cache_dir("voipbench"))


def file_name(text: str) -> str:
    """A user's text, made safe as part of a file's name."""
    return re.sub(r"[^A-Za-z0-9_-]+", "_", text)[:60]
