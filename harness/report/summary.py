"""The figures that stand in the short table, in the terminal and at the top of the report."""

from collections.abc import Sequence

from ...scenarios import Result
from ...scenarios.hands_free.duplex import CATEGORIES
from ...scenarios.quantities import QUANTITIES
from ...scenarios.results import Value

_HEADLINES = {
    "delay_ms": "Receive\nms",
    "total_delay_ms": "Total\nms",
    "mos": "Quality",
    "quality_loss": "Quality\nloss",
    "send_mos": "Send\nquality",
    "send_quality_loss": "Send\nloss",
    "skew_ppm": "Skew\nppm",
    "round_trip_ms": "Round\ntrip ms",
}
# Too many for a column each. A result shows the first that it has.
_FIGURES = {
    "duplex_category": "category",
    "olr_db": "OLR",
    "jlr_db": "JLR",
    "end_to_end_delay_ms": "delay",
    "setup_time_ms": "set-up",
    "access_time_ms": "access",
    "psnr_db": "PSNR",
    "network_delay_ms": "network",
    "input_adjustment_db": "input",
    "active_level_dbpa": "level",
    "rating_deviation_db": "deviation",
    **{f"{name}_db": name.upper() for name in ("slr", "rlr", "stmr", "sdr")},
    "attenuation_range_db": "range",
    "corrected_echo_loss_db": "echo loss",
    **{f"{name}_db": name.upper() for name in ("sjlr", "rjlr")},
    **{f"noise_{unit}": "noise" for unit in ("dbm0", "dbv", "dbpa")},
    "mask_margin_db": "margin",
    "sidetone_delay_ms": "sidetone",
    "stability_loss_db": "stability",
    "echo_loss_db": "TCL",
    "full_duplex_percent": "full duplex",
    "noise_reduction_db": "noise reduction",
    "interruption_ms": "interruption",
    "crosstalk_loss_db": "crosstalk loss",
    "receive_delay_ms": "receive",
    "send_delay_ms": "send",
}


def headlines(results: Sequence[Result]) -> dict[str, str]:
    """The name and the column heading of each headline value that these results have."""
    return {name: heading for name, heading in _HEADLINES.items() if any(name in result.values for result in results)}


def main_value(result: Result) -> str | None:
    names = [
        *_FIGURES,
        *(check.name for check in result.checks if check.force != "guard"),
        "overall_echo_loss_db",
        "noise_variation_db",
    ]
    return next((name for name in names if name in result.values), None)


def figure(result: Result) -> str:
    """The main value, in words, of a result that has no headline."""
    name = main_value(result)
    if name is None or headlines([result]):
        return "curve" if result.plots and not name and not headlines([result]) else ""
    words = _FIGURES.get(name, "margin" if "margin" in name else QUANTITIES[name].title.lower())
    return f"{words} {shown(name, result.values[name])} {QUANTITIES[name].unit}".strip()


def shown(name: str, value: Value) -> str:
    if isinstance(value, list):
        return ", ".join(shown(name, entry) for entry in value)
    if value is None or isinstance(value, int):
        return "–" if value is None else str(value)  # noqa: RUF001
    if name == "duplex_category":
        return CATEGORIES.get(value, f"{value:g}")
    unit = QUANTITIES[name].unit
    digits = (
        4
        if name.endswith("ssim")
        else 0
        if unit == "Hz"
        else 1
        if unit in ("ms", "s", "ppm") and "error" not in name
        else 2
    )
    return f"{round(value, digits) + 0.0:.{digits}f}"
