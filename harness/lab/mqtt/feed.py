"""Publishes a run's progress and its result."""

import json
import time
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...errors import DeviceError
from ...files import file_name
from ...progress import OnProgress

if TYPE_CHECKING:
    from .broker import Broker


class RunFeed:
    """Publishes under the name of the run's folder. With no broker, it only passes the progress on."""

    def __init__(self, broker: "Broker | None", folder: Path, on_progress: OnProgress) -> None:
        self._broker = broker
        self._on_progress = on_progress
        self._topic = f"{broker.prefix if broker else ''}/runs/{file_name(folder.resolve().name)}"
        self._last_step, self._last_s = "", 0.0

    def progress(self, step: str, fraction: float) -> None:
        """Passes the progress on, and publishes it at each new step and once a second."""
        self._on_progress(step, fraction)
        if self._broker and (step != self._last_step or time.monotonic() > self._last_s + 1):
            self._last_step, self._last_s = step, time.monotonic()
            document = {"step": step, "fraction": round(max(fraction, 0), 3)}
            self._broker.post(f"{self._topic}/progress", json.dumps(document).encode())

    async def result(self, document: dict[str, Any]) -> None:
        """Publishes the result for the broker to keep. If that fails, it only warns."""
        try:
            if self._broker:
                await self._broker.retain(f"{self._topic}/result", json.dumps(document).encode())
        except DeviceError as error:  # the run itself is stored
            warnings.warn(f"The result was not published. {error}", stacklevel=2)
