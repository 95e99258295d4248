"""No damaged input crashes a parser. `tests/fuzz.py` searches further."""

import random

import pytest
from parsers import SEEDS

PIECES = [bytes([byte]) for byte in b'\0\x7f\x80\xff\r\n\t ,;:="<>[]-.09e'] + [b"", b"\xff" * 4, b"9" * 30, b"1e999"]


def damaged(data, draw):
    data = bytearray(data)
    for _ in range(draw.randint(1, 4)):
        at, other = draw.randrange(len(data) + 1), draw.randrange(len(data) + 1)
        piece = draw.choice([draw.choice(PIECES), draw.randbytes(draw.randint(1, 4)), data[other : other + 12]])
        data[at : at + draw.choice([0, 1, len(piece), len(piece), len(piece), 1000])] = piece
    return bytes(data)


@pytest.mark.parametrize("parser", SEEDS, ids=lambda parser: parser.__name__)
def test_damaged_input_is_read_or_refused(parser):
    draw = random.Random(0)
    for data in (*SEEDS[parser], *(damaged(draw.choice(SEEDS[parser]), draw) for _ in range(400))):
        parser(data)
