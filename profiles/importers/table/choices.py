"""What a user may say about a table."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TableChoices:
    """A column is a name from the header, or a number from 1. What is None is found from the table."""

    time_column: str | None = None
    delay_column: str | None = None
    time_unit: str | None = None
    delay_unit: str | None = None
    interval_s: float | None = None
    host: str | None = None
    direction: str | None = None
    zero_is_lost: bool | None = None
    gaps_are_lost: bool | None = None
