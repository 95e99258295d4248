"""Reads text files as people save them."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

_MOST_MEGABYTES, _MOST_LINES, _LONGEST_LINE = 200, 10_000_000, 100_000
NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
LOSS_WORDS = re.compile(r"\W*(nan|n/?a|inf|infinity|null|none|lost|loss|drop|dropped|timeout)\W*", re.IGNORECASE)
# A spreadsheet's error cell (#N/A, #DIV/0!) stands for a value, so it must not pass as a comment.
COMMENT = re.compile(r"#(?!N/A\b|[A-Z/0]+[!?]).*")

Rows = list[tuple[int, str]]

_GZIP = b"\x1f\x8b"
# Not "[1700000000.5] 64 bytes", which is ping's.
_JSON = re.compile(r'\s*+(?:\{\s*+["}]|\[\s*+[\[{"\]]|\[[-+0-9.,eE\snul]*+\]\s*+\Z)')
# What comes along from a terminal or a chat: colour codes, and the fences of a Markdown block.
_DRESSING = re.compile(r"\x1b\[[0-9;]{0,20}[mK]|^```[a-z]{0,20}$", re.MULTILINE)
_FILLING = ';,"\t \xa0'
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class TextError(ValueError):
    """A file cannot be read as text."""


def read_text(path: Path, most_megabytes: int = _MOST_MEGABYTES) -> str:
    """The file's text with LF line ends, unpacked if it is gzipped. What is not Unicode is read as Windows-1252."""
    try:
        with path.open("rb") as file:
            data = (gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == _GZIP else file).read(most_megabytes * 10**6 + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise TextError(f"{path}: this gzip file is damaged or cut short.") from error
    except OSError as error:
        raise TextError(f"{path}: {error.strerror}.") from error
    if len(data) > most_megabytes * 10**6:
        raise TextError(f"{path}: larger than the limit of {most_megabytes} MB for such a file.")
    if max(data.count(b"\n"), data.count(b"\r")) > _MOST_LINES:
        raise TextError(f"{path}: longer than the limit of {_MOST_LINES // 10**6} million lines.")
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise TextError(f"{path}: this is not a text file.")
    # CRLF that went through a text-mode write once more is CR CR LF.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Joined files carry marks in the middle, and DOS editors end a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a")


def read_rows(path: Path) -> Rows:
    """The lines that hold something, each with its number, less `#` comments and padding."""
    return without_comments(lines_of(read_text(path), path))


def is_json(text: str) -> bool:
    """Whether it begins as JSON does."""
    return bool(_JSON.match(text))


def lines_of(text: str, source: Path | str, longest: int = _LONGEST_LINE) -> Rows:
    """As `read_rows`, but with the comments that follow something on their line. In a table, such a `#` may be text."""
    if "\x1b" in text or "```" in text:
        text = _DRESSING.sub("", text)
    rows = []
    for number, line in enumerate(text.replace("\u2212", "-").split("\n"), 1):
        if len(line) > longest:
            raise TextError(f"{source}, line {number}: longer than the limit of {longest} characters.")
        if (content := line.strip(_FILLING)) and not (content[0] == "#" and COMMENT.match(content)):
            rows.append((number, line.strip(" \xa0")))
    return rows


def without_comments(rows: Rows) -> Rows:
    return [(row[0], COMMENT.sub("", row[1]).strip(" \xa0")) if "#" in row[1] else row for row in rows]


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:1000]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros):
            return encoding
    return "utf-8"
