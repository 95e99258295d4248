"""A clock that runs slower or faster than the host's."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Clock:
    """Both clocks read 0 at the start of a call. A positive `ppm` makes this one slow: its seconds are longer."""

    ppm: float = 0.0

    @property
    def second_s(self) -> float:
        """The length of this clock's second on the host's clock."""
        return 1 + self.ppm * 1e-6
