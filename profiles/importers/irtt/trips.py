"""irtt's packets, in whichever form they were read."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...profile import FloatArray


@dataclass(frozen=True)
class Trips:
    """An entry for each packet. A delay is NaN if no reply came, and one way also if the server stamped no times.

    Attributes:
        send_ms: From the client to the server, by the clocks of both.
        receive_ms: From the server to the client, likewise.
        lost_up: Whether it is known to have been lost on the way to the server.
        lost_down: Whether its reply is known to have been lost. A lost packet may be neither.
        server_received: How many packets the server counted, if it did.
    """

    times_s: FloatArray
    round_trips_ms: FloatArray
    send_ms: FloatArray
    receive_ms: FloatArray
    lost_up: NDArray[np.bool_]
    lost_down: NDArray[np.bool_]
    server_received: int | None
    notes: tuple[str, ...] = ()
