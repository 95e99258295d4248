"""Writes a file so that a crash or a full disk leaves the old one or the new one, and never a part."""

import errno
import os
import re
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# The names under which a process finds the files that it has open, such as its standard output.
_DESCRIPTORS = re.compile(r"/dev/fd|/proc/\d+(/task/\d+)?/fd")
_MOST_LINKS, _LONGEST_STEM = 40, 50


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a name to write a file or a folder under, which becomes `path` once the block has ended well.

    This is for names that we choose. Whatever had the name is replaced: nothing is written through a link.
    """
    partial = _partial_name(path)
    try:
        with _blaming(path, partial):
            yield partial
            partial.replace(path)
    finally:
        _discard(partial)


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """`replacing` for a file that the user has named.

    A link is followed, a file keeps its permissions, and a pipe, a device or `/dev/stdout` is written to as it is.
    """
    target = _file_behind(path)
    if target is None:
        with _blaming(path, path):
            yield path
    elif not target.exists():
        with _blaming(path, target), replacing(target) as partial:
            yield partial
    else:
        with _blaming(path, target), _rewriting(target) as partial:
            yield partial


def _file_behind(path: Path) -> Path | None:
    """Where the links lead, or None if that is neither an ordinary file nor the place for a new one."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            return None
    except FileNotFoundError:
        pass
    for _ in range(_MOST_LINKS):
        if _DESCRIPTORS.fullmatch(os.path.realpath(path.parent)):
            return None
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return path


@contextmanager
def _rewriting(path: Path) -> Iterator[Path]:
    """A file that cannot be replaced, in a read-only folder or mounted into a container, is copied over."""
    if not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))
    is_beside = os.access(path.parent, os.W_OK)
    partial = _partial_name(path if is_beside else Path(tempfile.gettempdir(), path.name))
    try:
        with _blaming(path, partial):
            partial.touch(0o600, exist_ok=False)
            yield partial
            try:
                shutil.copymode(path, partial)
                partial.replace(path)
            except OSError:
                _copy_over(path, partial.read_bytes())
    finally:
        _discard(partial)


def _copy_over(path: Path, content: bytes) -> None:
    """The part that needs new room on the disk goes first, so that the old content outlasts a lack of it."""
    size = path.stat().st_size
    try:
        with path.open("ab") as file:
            file.write(content[size:])
    except OSError:
        os.truncate(path, size)
        raise
    with path.open("r+b") as file:
        file.write(content[:size])
        file.truncate(len(content))


def _partial_name(path: Path) -> Path:
    """A random one, so that nobody can have put a link there."""
    return path.with_name(f".{path.name[:_LONGEST_STEM]}.{os.urandom(8).hex()}.partial")


def _discard(partial: Path) -> None:
    if os.path.isdir(partial):
        shutil.rmtree(partial, ignore_errors=True)
    elif os.path.lexists(partial):
        partial.unlink(missing_ok=True)


@contextmanager
def _blaming(path: Path, written: Path) -> Iterator[None]:
    """Has an error name the file that the user knows. A failed write names none by itself."""
    try:
        yield
    except OSError as error:
        if error.errno and (error.filename is None or Path(str(error.filename)).is_relative_to(written)):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
