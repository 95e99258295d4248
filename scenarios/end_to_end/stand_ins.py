"""Says so where a value is that of voipbench's own network, server or player, and not of what is under test."""

from collections.abc import Iterable

from ..results import Findings

OWN_NETWORK = "the network is voipbench's own profile, and not one under test: use `analyze network` for yours"
OWN_SIGNALLING = "voipbench stands in for the network's signalling, so the time of a real core network is not in it"
OWN_PLAYER = (
    "the server, the network and the player are voipbench's own, and the device takes no part: "
    "use `analyze video`, `analyze access` or `analyze network` for yours"
)


def withhold_pass(found: Findings, names: Iterable[str], cause: str) -> None:
    """These values can fail a limit, but cannot pass one. A doubt that they have already is kept."""
    found.doubts = dict.fromkeys(names, cause) | found.doubts
