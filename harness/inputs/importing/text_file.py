"""A text file in the forms that its readers take, each made when it is first asked for."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from ....profiles.text import Rows, lines_of, read_text, without_comments

_LONGEST_LIST = 10_000_000


@dataclass(frozen=True)
class TextFile:
    path: Path

    @cached_property
    def text(self) -> str:
        return read_text(self.path)

    @cached_property
    def lines(self) -> Rows:
        """The lines that hold something, with any comments at their ends."""
        return lines_of(self.text, self.path)

    @cached_property
    def rows(self) -> Rows:
        """`lines` without those comments."""
        return without_comments(self.lines)

    @property
    def long_lines(self) -> Rows:
        """`lines` for a format that may have a whole run on one."""
        return lines_of(self.text, self.path, _LONGEST_LIST)
