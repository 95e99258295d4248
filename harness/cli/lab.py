"""`devices`, `doctor`, `selftest`, `calibrate`, `equipment` and `agent`."""

import contextlib
import math
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from ..console import warn
from ..errors import InputError
from .options import BenchOption, option
from .output import STATUSES, Json, emit, print_json, print_table, progress_bar, say

RequiredBench = Annotated[Path, option("FILE", "The bench file.")]


def devices(as_json: Json = False) -> None:
    """List the kinds of device, and this machine's sound cards."""
    from ..lab.audio.duplex import CardError
    from ..tools.inventory import device_findings, sound_cards

    found = device_findings()
    cards = []
    try:
        cards = sound_cards()
    except CardError as error:
        warn(str(error))
    if as_json:
        return print_json({"devices": [asdict(finding) for finding in found], "sound_cards": cards})
    print_table(["--device", "What it is", "Here"], ([f.name, f.title, f.problem or "ready"] for f in found))
    print()
    if not cards:
        return say("There is no sound card.")
    rows = ([f"{value:g}" if isinstance(value, float) else str(value) for value in card.values()] for card in cards)
    print_table(["Sound card", "Name", "Driver", "Inputs", "Outputs", "Hz"], rows, numbers=(0, 3, 4, 5))


def doctor(bench: BenchOption = None, as_json: Json = False) -> None:
    """Say what is missing, and how to get it. The default run needs none of it."""
    from ..threads import run_to_end
    from ..tools.inventory import all_findings, bench_findings

    found = all_findings() + (run_to_end(bench_findings(bench)) if bench else [])
    lines = (f"{'missing' if f.problem else 'ok':8}{f.name:20}{f.problem or f.title}" for f in found)
    emit({"findings": [asdict(finding) for finding in found]}, as_json, lines)


def _cell(value: str | float | None) -> str:
    if value is None:
        return "none"
    return value if isinstance(value, str) else f"{round(value, 3) + 0.0:.3f}"


def selftest(
    bench: Annotated[
        Path | None, option("FILE", "Test its sound card too, with a cable in the device's place.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Measure known delays, skews, levels, responses and packet times on this machine."""
    from ...scenarios.results import overall_verdict
    from ..threads import run_to_end
    from ..tools.selftest import selftest as measure

    with progress_bar() as on_progress:
        readings = run_to_end(measure(bench, on_progress))
    verdict = overall_verdict(reading.verdict for reading in readings)
    keys = ("name", "unit", "known", "measured", "error", "allowed", "verdict", "reason")
    checks = [{key: getattr(reading, key) for key in keys} for reading in readings]
    if as_json:
        print_json({"verdict": verdict, "checks": checks})
    else:
        headings = ["Check", "Unit", "Known", "Measured", "Error", "5.3 allows", "Verdict"]
        print_table(headings, ([_cell(check[key]) for key in keys[:-1]] for check in checks), numbers=range(2, 7))
        print()
        for reason in dict.fromkeys(f"{each.verdict.capitalize()}: {each.reason}." for each in readings if each.reason):
            say(reason)
        say(f"{verdict.capitalize()}, against TS 26.132 5.3.")
    raise typer.Exit(STATUSES.get(verdict, 0))


def calibrate(
    bench: RequiredBench,
    seconds: Annotated[
        float, option("S", "How long to watch the card's clock. Under 16 is too short, and becomes 30.", min=3, max=600)
    ] = 30,
    as_json: Json = False,
) -> None:
    """Measure a sound card's latency, gain and clock through a cable that takes the device's place."""
    from ..config.bench_file import read_bench_file
    from ..lab.audio.calibrate import calibrate as measure
    from ..lab.audio.calibration import calibration_path, write_calibration
    from ..threads import run_to_end

    audio = read_bench_file(bench).audio
    if not audio or audio.agent:
        raise InputError(f"{bench} names no sound card in [audio]. An agent's card is calibrated on its own machine.")
    with progress_bar() as on_progress:
        found = run_to_end(measure(audio, seconds, on_progress))
    write_calibration(bench, found)
    lines = [
        f"Latency {found.latency_ms:.2f} ms, within {found.spread_ms:.2f} ms from start to start",
        f"Gain {found.gain_db:+.2f} dB at 1 kHz, within {found.gain_spread_db:.2f} dB from start to start",
        f"Clock {found.clock_ppm:+.1f} ppm (positive is slow), within {found.clock_error_ppm:.1f} ppm",
        f"Stored in {calibration_path(bench)}",
    ]
    emit(found.model_dump(), as_json, lines)


def equipment(
    gateway: Annotated[Path, typer.Argument(help="The capture at the gateway that the phone is tethered to.")],
    tester: Annotated[Path, typer.Argument(help="The capture at the radio tester.")],
    tethering_rtt_ms: Annotated[
        float | None, option("MS", "The round trip of a ping to the tethered phone.", min=0)
    ] = None,
    clock_offset_ms: Annotated[
        float | None, option("MS", "How far the tester's clock is ahead. Default: from a ping in both captures.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Work out a radio tester's delays by TS 26.132 Annex C, and print them for the bench file."""
    from ..tools.equipment import tester_delays

    if not all(map(math.isfinite, (tethering_rtt_ms or 0, clock_offset_ms or 0))):
        raise InputError("--tethering-rtt-ms and --clock-offset-ms must be finite numbers.")
    found = tester_delays(gateway, tester, tethering_rtt_ms, clock_offset_ms)
    emit({"equipment": found.table, **asdict(found)}, as_json, found.as_toml())


def agent(bench: RequiredBench, as_json: Json = False) -> None:
    """Work a device, a sound card and actions on this machine for runs elsewhere, until interrupted."""
    from ..threads import run_to_end
    from ..tools.agent import run_agent

    ready = None

    def on_ready(name: str) -> None:
        nonlocal ready
        ready = name
        warn(f"The agent {name} is ready.")

    with contextlib.suppress(KeyboardInterrupt):
        run_to_end(run_agent(bench, on_ready))
    emit({"name": ready}, as_json, [])
