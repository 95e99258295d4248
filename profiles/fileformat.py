"""The profile file: the 3GPP text form, plus `#` comments and a second column for a duplicate's delay."""

import re
import warnings
from os import PathLike
from pathlib import Path

import numpy as np

from .profile import LOST, MAX_DELAY_MS, Profile, ProfileError
from .text import LOSS_WORDS, NUMBER, Rows, TextError, read_rows
from .whole_files import writing

_MOST_TITLES = 100


def read_profile(path: str | PathLike[str]) -> Profile:
    """Reads a profile file.

    Args:
        path: A text file with one delay in milliseconds per line, or -1 for a lost frame. A second column is a
            duplicate's delay.

    Returns:
        The profile, named after the file's stem.

    Raises:
        ProfileError: The file cannot be read, or is not a profile. The message names the line.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("lte.dat").write_text("40\\n-1\\n55.5\\n")
        >>> profile = read_profile("lte.dat")
        >>> profile.name, profile.delays_ms.tolist()
        ('lte', [40.0, -1.0, 55.5])
    """
    path = Path(path)
    try:
        return parse_profile(read_rows(path), path)
    except TextError as error:
        raise ProfileError(str(error)) from error


def parse_profile(rows: Rows, path: Path) -> Profile:
    rows = [(number, text.replace('"', "").strip()) for number, text in rows]
    for _ in range(_MOST_TITLES):
        if len(rows) < 2 or not _is_title(rows[0][1]):
            break
        number, text = rows.pop(0)
        warnings.warn(f'{path}, line {number}: "{text[:40]}" is taken as a title.', stacklevel=2)
    if not rows:
        raise ProfileError(f"{path}: no frames. Give one delay in milliseconds per line.")
    comma_as = "." if _has_decimal_commas(path, rows) else ";"
    parsed: dict[str, tuple[float, float]] = {}  # a long profile has few distinct lines
    for number, text in rows:
        if text not in parsed:
            parsed[text] = _parse_row(text, comma_as, f"{path}, line {number}")
    table = np.array([parsed[text] for _, text in rows])
    return Profile(path.stem, table[:, 0], table[:, 1])


def write_profile(profile: Profile, path: str | PathLike[str]) -> None:
    """Writes a profile file, whole or not at all. Without duplicates it is the plain 3GPP form, as others read it.

    Args:
        profile: Its name and its description are not written.
        path: The file, which is replaced if it exists.

    Raises:
        OSError: The file cannot be written.

    Example:
        >>> write_profile(Profile("mine", [40, -1, 55.5]), "mine.dat")
        >>> read_profile("mine.dat").delays_ms.tolist()
        [40.0, -1.0, 55.5]
    """
    lines = (
        _format(delay_ms) if duplicate_ms == LOST else f"{_format(delay_ms)} {_format(duplicate_ms)}"
        for delay_ms, duplicate_ms in zip(profile.delays_ms.tolist(), profile.duplicate_delays_ms.tolist(), strict=True)
    )
    with writing(Path(path)) as partial:
        partial.write_text("\n".join(lines) + "\n", encoding="ascii")


def _format(delay_ms: float) -> str:
    return repr(delay_ms).removesuffix(".0")


def _is_title(text: str) -> bool:
    has_word = re.match(r"[^\w#]*[^\W\d]", text) and re.search(r"[^\W\d_]{2}", text)
    return bool(has_word) and not LOSS_WORDS.fullmatch(text)


def _has_decimal_commas(path: Path, rows: Rows) -> bool:
    """Decides once for the whole file whether "30,5" is one delay or two."""
    with_comma = [(number, text) for number, text in rows if "," in text]
    if not with_comma or any(re.search(r",(\s|$)|^,|\s,|\.|-1,[1-9]|,-", text) for _, text in with_comma):
        return False
    pairs = [re.fullmatch(r"([0-9]+),([0-9]+)", text) for _, text in with_comma]
    if not all(pairs):
        return True
    parts = [(pair[1], pair[2]) for pair in pairs if pair]
    could_be_columns = all(int(second) >= int(first) and second[0] != "0" for first, second in parts)
    could_be_thousands = len(parts) < len(rows) / 2 and all(len(second) == 3 for _, second in parts)
    if could_be_columns or could_be_thousands:
        number, text = with_comma[0]
        raise ProfileError(
            f'{path}, line {number}: the comma in "{text}" is ambiguous. '
            "Write decimals with a point, and put a space before a duplicate's delay."
        )
    return True


def _parse_row(text: str, comma_as: str, where: str) -> tuple[float, float]:
    fields = re.split(r"\s*;\s*|\s+", text.replace(",", comma_as).rstrip("; \t"))
    for field in fields:
        if not NUMBER.fullmatch(field) or not (float(field) == LOST or 0 <= float(field) <= MAX_DELAY_MS):
            raise ProfileError(
                f'{where}: "{(field or text)[:40]}" is not a delay. Give milliseconds, or -1 for a lost frame.'
            )
    if len(fields) > 2:
        raise ProfileError(f"{where}: {len(fields)} columns. Give a delay, and at most one duplicate's delay.")
    return float(fields[0]), float(fields[1]) if len(fields) == 2 else LOST
