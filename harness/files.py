"""Writing files so that a crash leaves the old one or the new one."""

import json
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a name to write a file or a folder under, which becomes `path` once the block has ended well."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield partial
        partial.replace(path)
    finally:
        shutil.rmtree(partial, ignore_errors=True) if partial.is_dir() else partial.unlink(missing_ok=True)


def write_atomically(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_json(path: Path, document: object) -> None:
    with replacing(path) as partial, partial.open("w", encoding="ascii") as file:
        json.dump(document, file, indent=1, allow_nan=False)
        file.write("\n")


def file_name(text: str) -> str:
    """A user's text, made safe as part of a file's name."""
    return re.sub(r"[^A-Za-z0-9_-]+", "_", text)[:60]
