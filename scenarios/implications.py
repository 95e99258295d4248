"""What a result's values show besides themselves: the least that a missing one can be, and that one is impossible."""

from collections.abc import Mapping

from .jitter.delays import converged, percentile_95
from .results import Value

Values = Mapping[str, Value]

# The values that are the greatest of a list.
_GREATEST_OF = {
    "send_delay_ms": "send_delays_ms",
    "receive_delay_ms": "call_delays_ms",
    "round_trip_ms": "round_trips_ms",
}
_RECEIVE_DELAYS = ("sentence_delays_ms", "call_delays_ms", "pair_delays_ms", "end_to_end_delays_ms", "round_trips_ms")
_SERVER_DELAYS = ("forward_sentence_delays_ms", "backward_sentence_delays_ms")
_SEND_DELAYS = ("send_delays_ms", "send_pair_delays_ms")
# A filter's phase, or a codec's, can move a correlation peak this far ahead of the true delay.
_PEAK_ERROR_MS = 2.0


def _entries(values: Values, name: str) -> list[float | None]:
    value = values.get(name)
    return value if isinstance(value, list) else []


def _known(values: Values, name: str) -> list[float]:
    return [entry for entry in _entries(values, name) if entry is not None]


def least_possible(name: str, values: Values) -> float | None:
    """The value, or if it is missing, what its measured parts alone come to. None if nothing is known."""
    value = values.get(name)
    if isinstance(value, int | float):
        return value
    if name in _GREATEST_OF:
        return max(_known(values, _GREATEST_OF[name]), default=None)
    if name in ("delay_ms", "max_delay_ms") and (sentences_ms := _entries(values, "sentence_delays_ms")):
        counted_ms = [delay_ms or 0.0 for delay_ms in sentences_ms[converged(len(sentences_ms))]]
        return (percentile_95(counted_ms) if name == "delay_ms" else max(counted_ms)) or None
    if name == "total_delay_ms":
        receiving = "delay_ms" if "delay_ms" in values else "receive_delay_ms"
        parts_ms = [least_possible(part, values) for part in (receiving, "send_delay_ms")]
        return None if parts_ms == [None, None] else sum(part_ms or 0.0 for part_ms in parts_ms)
    if name == "harmonic_percent" and (ratios_db := _known(values, "harmonic_ratios_db")):
        return 100 * 10 ** (-min(ratios_db) / 20)
    return None


def why_impossible(values: Values, packet_ms: float, tolerance_ms: float) -> str | None:
    """No device plays a sound before it has it, or sends a packet before it has heard all that is in it."""
    cause = "so the audio's time base is wrong: check the calibration, [equipment], and that the device keeps real time"
    for names, least_ms in ((_RECEIVE_DELAYS + _SERVER_DELAYS, 0.0), (_SEND_DELAYS, packet_ms)):
        for name in names:
            delay_ms = min(_known(values, name), default=least_ms)
            if delay_ms < least_ms - tolerance_ms - _PEAK_ERROR_MS:
                floor = f"the {least_ms:g} ms that a packet holds" if least_ms else "0"
                return f"{name} has a delay of {delay_ms:.1f} ms, and none can be under {floor}, {cause}"
    return None
