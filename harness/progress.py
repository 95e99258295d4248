"""How long work tells its caller how far it has come."""

from collections.abc import Callable

OnProgress = Callable[[str, float], None]
"""Takes the name of the step under way, and the part of it that is done, from 0 to 1."""


def quietly(step: str, fraction: float) -> None:
    """The `OnProgress` of a caller who does not want to know."""
