"""For a test between two terminals: which of them is its subject, and what joins it to the other."""

from dataclasses import dataclass, replace

from ...rtp.codecs import Codec
from ...scenarios.bench import NETWORK, Point, Preset
from ...scenarios.plan import Pair, PlannedTest
from ..devices.site import Station
from ..errors import CodecRefused
from .cell import PlannedEnd
from .survey import Survey

_NO_ECHO = "sim has no echo, and its echo control hears nothing, opposite a real terminal"


@dataclass(frozen=True)
class Pairing:
    """Two terminals that have agreed on their codecs."""

    subject: PlannedEnd
    other: PlannedEnd

    @property
    def a_and_b(self) -> list[PlannedEnd]:
        return sorted((self.subject, self.other), key=lambda end: end.station.side)

    @property
    def codec(self) -> Codec:
        """The wider of the two, in whose band the speech is played and scored."""
        return max(self.subject.codec, self.other.codec, key=lambda codec: codec.sample_rate)

    @property
    def points(self) -> frozenset[Point]:
        """The subject's. Its network side is reached only through the other terminal's input and output."""
        other = self.other.device
        is_heard = Point.DEVICE_OUT in other.points and other.interface.output_db is not None
        reached = {Point.NETWORK_IN: Point.DEVICE_IN in other.points, Point.NETWORK_OUT: is_heard}
        return frozenset(point for point in self.subject.device.points if point not in NETWORK or reached[point])

    @property
    def caveats(self) -> tuple[str, ...]:
        return () if self.subject.device.is_virtual == self.other.device.is_virtual else (_NO_ECHO,)

    @property
    def description(self) -> dict[str, str]:
        a, b = self.a_and_b
        words: dict[str, str] = {
            end.station.side: f"{end.station.device}, {end.device.interface.terminal_kind}, {end.codec.spec}"
            for end in (a, b)
        }
        if not a.codec.is_mode_of(b.codec):
            words["gateway"] = f"transcodes between {a.codec.name} and {b.codec.name}"
        return words

    def path(self, test: PlannedTest, pair: Pair) -> str:
        """The way that the test measures, as in "A to B"."""
        subject = self.subject.station.side
        other = self.other.station.side
        if pair.echo and "direction" not in test.parameters:
            return f"echo of {subject}"
        return f"{subject} to {other}" if _is_sending(test) else f"{other} to {subject}"

    def why_unfit(self, pair: Pair, has_far_device: bool) -> str | None:
        kind = self.other.device.interface.terminal_kind
        if not has_far_device and not self.subject.device.can_be_doubled:
            return "it needs a second terminal: give --far-device"
        if pair.terminals and kind not in pair.terminals:
            return f"the other terminal must be {' or '.join(pair.terminals)}, and is of the kind {kind}"
        if pair.echo and self.subject.device.is_virtual and not self.other.device.is_virtual:
            return "sim has no echo opposite a real terminal"
        return None


def preset_for(role: PlannedTest | Pair) -> Preset | None:
    """What `sim` becomes as a test's subject, or as the other terminal of its pair."""
    return role.preset or next(iter(role.terminals), None)


def _is_sending(test: PlannedTest) -> bool:
    return "send" in (test.parameters.get("direction"), test.parameters.get("path"))


async def pairings(
    test: PlannedTest, pair: Pair, survey: Survey, stations: tuple[Station, Station | None], codecs: tuple[Codec, Codec]
) -> list[Pairing]:
    """One for each terminal that is the subject in turn. With no station of its own, B is a second one like A.

    Two terminals that are alike are measured one way, unless the test asks for both.
    """
    near, far = stations
    is_alike = (not far or (far.device == near.device and not far.bench)) and codecs[0] == codecs[1]
    subjects = "BA" if pair.both_ways and not (_is_sending(test) or pair.echo) else "AB"
    if is_alike and not pair.both_ways:
        subjects = subjects[0]
    found = []
    for subject in pair.subject or subjects:
        a_role, b_role = (test, pair) if subject == "A" else (pair, test)
        a = await survey.end(near, preset_for(a_role), await survey.negotiate(near, codecs[0]))
        b = await survey.end(far or near, preset_for(b_role), await survey.negotiate(far or near, codecs[1]))
        if not far:
            double = Station("B", None, near.device)
            b = replace(b, station=double, bench=await survey.bench(double))
        if a.codec.is_mode_of(b.codec):  # with no gateway, both must pack the codec alike
            a = replace(a, codec=a.codec.packed_for(b.codec))
            b = replace(b, codec=b.codec.packed_for(a.codec))
        elif not (a.codec.is_live and b.codec.is_live):
            raise CodecRefused("The gateway cannot transcode EVS, whose tools work on whole files.")
        found.append(Pairing(a, b) if subject == "A" else Pairing(b, a))
    return found
