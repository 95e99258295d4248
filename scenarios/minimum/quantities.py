"""The values of TS 26.114's test of a jitter buffer."""

from ..quantity import Quantity

QUANTITIES: dict[str, Quantity] = {}
