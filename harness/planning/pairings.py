"""Which terminal is a test's subject, and what joins it to the other."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from ...profiles.profile import NO_IMPAIRMENT
from ...rtp.codecs import Codec
from ...scenarios.plan import PlannedTest
from ..call.pair.bench import Connection
from ..call.pair.drivers import Side
from ..devices.base import Device
from ..errors import CodecRefused
from ..lab.lab import Lab


@dataclass(frozen=True)
class FarEnd:
    """What the command line says of terminal B. With no device, it is a second one like A."""

    lab: Lab
    spec: str | None = None
    device: Device | None = None
    codec: Codec | None = None


@dataclass(frozen=True)
class Pairing:
    connection: Connection
    path: str
    device: str
    codec: str
    description: dict[str, str]
    unfit: str | None


def pairings(test: PlannedTest, spec: str, near: Side, far: FarEnd) -> Iterator[Pairing]:
    """With no impairment. Two terminals that are alike are measured one way, unless the test asks for both."""
    assert test.pair
    specs = {"A": spec, "B": far.spec or spec}
    sides = {"A": near, "B": Side("B", far.device or near.device, far.codec or near.codec, far.lab)}
    is_sending = "send" in (test.parameters.get("direction"), test.parameters.get("path"))
    names = "BA" if test.pair.both_ways and not (is_sending or test.pair.echo) else "AB"
    is_alike = specs["A"] == specs["B"] and not far.lab.path and sides["B"].codec == near.codec
    for name in test.pair.subject or names[: 1 if is_alike and not test.pair.both_ways else 2]:
        other = "AB".replace(name, "")
        kinds = {name: test.preset or next(iter(test.terminals), None)}
        kinds[other] = test.pair.preset or next(iter(test.pair.terminals), None)
        cast = {key: replace(side, device=side.device.for_test(kinds[key])) for key, side in sides.items()}
        a, b = _agreed(cast["A"], cast["B"])
        connection = Connection(*((a, b) if name == "A" else (b, a)), NO_IMPAIRMENT)
        is_about_echo = test.pair.echo and "direction" not in test.parameters
        path = f"echo of {name}" if is_about_echo else f"{name} to {other}" if is_sending else f"{other} to {name}"
        description = {
            key: f"{specs[key]}, {side.device.interface.terminal_kind}, {side.codec.spec}"
            for key, side in zip("AB", (a, b), strict=True)
        }
        description |= (
            {} if a.codec.is_mode_of(b.codec) else {"gateway": f"transcodes between {a.codec.name} and {b.codec.name}"}
        )
        codecs = " + ".join(dict.fromkeys((a.codec.spec, b.codec.spec)))
        yield Pairing(
            connection, path, " + ".join(specs.values()), codecs, description, _why_unfit(test, connection, far)
        )


def _agreed(a: Side, b: Side) -> tuple[Side, Side]:
    """With no gateway, both must pack the codec alike."""
    ours, theirs = a.device.negotiate(a.codec), b.device.negotiate(b.codec)
    if ours.is_mode_of(theirs):
        ours, theirs = ours.packed_for(theirs), theirs.packed_for(ours)
    elif not (ours.is_live and theirs.is_live):
        raise CodecRefused("The gateway cannot transcode EVS, whose tools work on whole files.")
    return replace(a, codec=ours), replace(b, codec=theirs)


def _why_unfit(test: PlannedTest, connection: Connection, far: FarEnd) -> str | None:
    assert test.pair
    kind = connection.other.device.interface.terminal_kind
    if not far.device and not connection.subject.device.can_be_doubled:
        return "it needs a second terminal: give --far-device"
    if kind not in (test.pair.terminals or [kind]):
        return f"the other terminal must be {' or '.join(test.pair.terminals)}, and is of the kind {kind}"
    if test.pair.echo and connection.subject.device.is_virtual and not connection.is_virtual:
        return "sim has no echo opposite a real terminal"
    return None
