"""Reads text files as people save them."""

import codecs
import re
from pathlib import Path

MAX_TEXT_BYTES = 200_000_000
NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
LOSS_WORDS = re.compile(r"\W*(nan|n/?a|inf|infinity|null|none|lost|loss|drop|dropped|timeout)\W*", re.IGNORECASE)

Rows = list[tuple[int, str]]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class TextError(ValueError):
    """A file cannot be read as text."""


def read_text(path: Path) -> str:
    """The file's text with LF line ends. What is not Unicode is read as Windows-1252."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise TextError(f"{path}: {error.strerror}.") from error
    if len(data) > MAX_TEXT_BYTES:
        raise TextError(f"{path}: larger than the limit of {MAX_TEXT_BYTES // 10**6} MB for a text file.")
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise TextError(f"{path}: this is not a text file.")
    # Joined files carry marks in the middle, and DOS editors end a file with Ctrl-Z.
    return re.sub("\r+\n|\r", "\n", text).replace("\ufeff", "").rstrip("\x1a")


def read_rows(path: Path) -> Rows:
    """The lines that hold something, each with its number, less `#` comments and padding."""
    # A spreadsheet's error cell (#N/A, #DIV/0!) stands for a value, so it must not pass as a comment.
    text = re.sub(r"#(?!N/A\b|[A-Z/0]+[!?]).*", "", read_text(path).replace("\u2212", "-"))
    return [
        (number, line.strip(" \xa0")) for number, line in enumerate(text.split("\n"), 1) if line.strip(';,"\t \xa0')
    ]


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:1000]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros):
            return encoding
    return "utf-8"
