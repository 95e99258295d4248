"""`relay`, `gateway`, `netem` and `cleanup`: impairing other programs' traffic."""

import contextlib
import ipaddress
import math
import re
import signal
import socket
import time
from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ..console import warn
from ..errors import InputError
from .options import option
from .output import Json, emit

if TYPE_CHECKING:
    from ...netem.kernel.rules import Network, Ports
    from ...netem.kernel.settings import NetemSettings
    from ...netem.serving import Adapter
    from ...profiles import Profile

ProfileOption = Annotated[str, option("SPEC", "A name, a model or a file.")]
ReturnProfile = Annotated[str | None, option("SPEC", "For the way back. Default: no impairment.")]
ClockRate = Annotated[int | None, option("HZ", "Of dynamic payload types. Default: inferred.", min=1000)]
Duration = Annotated[float, option("S", "Stop after this long. Default: at Ctrl-C.", min=0, show_default=False)]


def _profile(spec: str | None) -> "Profile | None":
    """The profile that an option names, or None if the option was not given."""
    from ..inputs.profile_sources import resolve_profile

    return resolve_profile(spec) if spec else None


@contextlib.contextmanager
def _stop_signal() -> Iterator[int]:
    """A descriptor that becomes readable on Ctrl-C, SIGTERM or hang-up. No signal interrupts the clean-up."""
    ours, theirs = socket.socketpair()
    with ours, theirs:
        theirs.setblocking(False)
        signal.set_wakeup_fd(theirs.fileno())
        for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
            if hasattr(signal, name):  # Windows has no SIGHUP, and only Windows has SIGBREAK
                signal.signal(getattr(signal, name), lambda *_: None)
        yield ours.fileno()
        signal.set_wakeup_fd(-1)


def _serve(adapter: "Adapter", stop_fd: int, duration_s: float, as_json: bool) -> None:
    """Runs the relay or the gateway until it is stopped, then prints its counts and how late it sent packets."""
    from ...netem.pacer import raise_priority
    from ...netem.serving import serve

    raise_priority()
    lateness = serve(adapter, stop_fd, duration_s)
    ways = {way: asdict(each.counts) for way, each in zip(("forward", "return"), adapter.impairers, strict=False)}
    percentiles = {"p50": 50, "p99": 99, "max": 100}
    timing = {f"send_error_{name}_ms": lateness.percentile_ms(percent) for name, percent in percentiles.items()}
    lines = [f"{way}: {', '.join(f'{count} {name}' for name, count in counts.items())}" for way, counts in ways.items()]
    lines += [f"{name}: {value}" for name, value in timing.items() if value is not None]
    if adapter.failed_sends:
        warn(f"Warning: {adapter.failed_sends} times a packet could not be taken in or sent on.")
    emit(ways | timing | {"failed_sends": adapter.failed_sends}, as_json, lines)


def _address(text: str) -> tuple[str, int]:
    found = re.fullmatch(r"(?:\[(.+)\]:|([^:]*):)?([0-9]{1,5})", text)
    if not found or int(found[3]) > 65535:
        raise InputError(f'"{text}" is not an address. Give HOST:PORT, [IPV6]:PORT, or a port on 127.0.0.1.')
    return found[1] or found[2] or "127.0.0.1", int(found[3])


def relay(
    listen: Annotated[str, option("HOST:PORT", "Where callers send. A bare port is on 127.0.0.1.")],
    to: Annotated[str, option("HOST:PORT", "Where their packets go.")],
    profile: ProfileOption,
    return_profile: ReturnProfile = None,
    clock_rate: ClockRate = None,
    duration_s: Duration = math.inf,
    as_json: Json = False,
) -> None:
    """Pass UDP on, and play a profile on each RTP stream. Needs no root."""
    from ...netem.relay import Relay

    addresses = _address(listen), _address(to)
    profiles = _profile(profile), _profile(return_profile)
    with _stop_signal() as stop_fd, contextlib.closing(Relay(*addresses, *profiles, clock_rate)) as running:
        warn(f"Relaying {running.address[0]}:{running.address[1]} to {to}.")
        _serve(running, stop_fd, duration_s, as_json)


def _network(text: str | None) -> "Network | None":
    try:
        return ipaddress.ip_network(text, strict=False) if text else None
    except ValueError as error:
        raise InputError(f'"{text}" is not an address or a network, such as 192.0.2.0/24.') from error


def _ports(text: str | None) -> "Ports | None":
    """The first and the last port of a range. A single port is both."""
    if not text:
        return None
    found = re.fullmatch("([0-9]{1,5})(?:-([0-9]{1,5}))?", text)
    if not found or not int(found[1]) <= int(found[2] or found[1]) <= 65535:
        raise InputError(f'"{text}" is not a port or a range, such as 10000-20000.')
    return int(found[1]), int(found[2] or found[1])


def gateway(
    profile: ProfileOption,
    return_profile: ReturnProfile = None,
    src: Annotated[str | None, option("NET", "Only packets from this address or network.")] = None,
    dst: Annotated[str | None, option("NET", "Only packets to this address or network.")] = None,
    src_port: Annotated[str | None, option("PORT[-PORT]", "Only packets from these ports.")] = None,
    dst_port: Annotated[str | None, option("PORT[-PORT]", "Only packets to these ports.")] = None,
    clock_rate: ClockRate = None,
    duration_s: Duration = math.inf,
    as_json: Json = False,
) -> None:
    """Play a profile on the RTP that this Linux router forwards."""
    from ...netem.kernel.gateway import open_gateway
    from ...netem.kernel.rules import Flows
    from ..inputs.profile_sources import resolve_profile

    flows = Flows(_network(src), _network(dst), _ports(src_port), _ports(dst_port))
    profiles = resolve_profile(profile), _profile(return_profile)
    with _stop_signal() as stop_fd, open_gateway(flows, *profiles, clock_rate) as running:
        warn("Impairing forwarded RTP.")
        _serve(running, stop_fd, duration_s, as_json)


def _netem_steps(texts: list[str], profile: str | None, step_s: float | None) -> list[tuple[float, "NetemSettings"]]:
    """The settings that `--set` or `--profile` asks for, each with the second at which it begins, in order."""
    from ...netem.kernel.settings import NetemSettings, fit_profile, fit_steps
    from ..config.specs import parse_parameters

    if bool(texts) == bool(profile) or (step_s and not profile):
        raise InputError("Give either --set, or --profile with or without --step-s.")
    if fitted := _profile(profile):
        return fit_steps(fitted, step_s) if step_s else [(0.0, fit_profile(fitted))]
    steps = []
    for text in texts:
        timed = re.fullmatch(r"([0-9]+(?:\.[0-9]+)?):(.*)", text)
        start_s, parameters = timed.groups() if timed else ("0", text)
        steps.append((float(start_s), parse_parameters(NetemSettings, "netem", parameters)))
    if len(dict(steps)) < len(steps):
        raise InputError("Two --set begin at the same time. Join them with a comma, or put SECONDS: before one.")
    return sorted(steps, key=lambda step: step[0])


def netem(
    interface: Annotated[str, Argument(metavar="INTERFACE", help="All that leaves it is impaired.")],
    settings: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="[SECONDS:]KEY=VALUE,...",
            help="delay_ms, jitter_ms, loss_percent, burst_frames, duplicate_percent, reorder_percent, rate_kbps. "
            "Repeats, for steps over time.",
        ),
    ] = None,
    profile: Annotated[str | None, option("SPEC", "Fit the settings to this profile.")] = None,
    step_s: Annotated[float | None, option("S", "Fit each S seconds of the profile apart.", min=0.1)] = None,
    duration_s: Duration = math.inf,
    as_json: Json = False,
) -> None:
    """Impair an interface with Linux's netem: statistically, not per packet."""
    from ...netem.kernel.qdisc import open_netem
    from ...netem.kernel.settings import STATISTICAL

    steps = _netem_steps(settings or [], profile, step_s)
    taken = []

    def on_step(at_s: float, active: dict[str, float | None]) -> None:
        taken.append({"time_s": at_s, **active})
        effects = ", ".join(f"{name}={value:g}" for name, value in active.items() if value)
        warn(f"At {at_s:g} s the kernel has: {effects or 'no impairment'}")

    with _stop_signal() as stop_fd, open_netem(interface) as running:
        warn(STATISTICAL)
        running.play(steps, time.monotonic(), time.monotonic() + duration_s, stop_fd, on_step)
    emit({"interface": interface, "statistical": True, "steps": taken}, as_json, [f"{interface} is as it was."])


def cleanup(as_json: Json = False) -> None:
    """Remove the rules and qdiscs that a killed gateway or netem left in this network namespace."""
    from ...netem.kernel.claims import kernel_access
    from ...netem.kernel.qdisc import remove_qdiscs
    from ...netem.kernel.rules import remove_tables

    with kernel_access("Cleaning up"):
        interfaces, tables = remove_qdiscs(), remove_tables()
    lines = [f"Removed the table {name}." for name in tables]
    lines += [f"Removed netem from {name}." for name in interfaces]
    emit({"tables": tables, "interfaces": interfaces}, as_json, lines or ["Nothing was left behind."])
