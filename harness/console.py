"""Words for whoever sits at the terminal."""

import sys


def printable(text: str) -> str:
    """Keeps a user's or a peer's text on one line, and its control characters from the terminal."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def warn(text: str) -> None:
    print(printable(text), file=sys.stderr)
