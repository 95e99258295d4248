"""The two halves of a procedure, and what each is given."""

from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Annotated, Any, Literal, Protocol, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from ..analysis.signal import FloatArray
from ..analysis.video.clip import Clip
from ..profiles import Profile
from ..profiles.profile import REFERENCE
from ..rtp.codecs import Codec
from .bench import NETWORK, Bench, Interface, Point, Purpose, Recording, VideoBench
from .directions import DIRECTIONS
from .results import Result
from .stimuli import Band

Recordings = Mapping[str, Recording]
Answers = Mapping[str, Mapping[str, Sequence[int]]]
"""The grades that raters gave, by condition and question."""

STANDARD_SENTENCES = 40
STANDARD_CALLS = 5
SHORTENED = "the run is not the standard's length"
HEARS_SPEECH = frozenset({"missing_speech_s"})
"""The `guarded_values` of a procedure that looks for all its speech in the recording."""
UNFINISHED = "the call did not finish"
NOT_P501 = "the speech is not P.501's"


class ScoreError(RuntimeError):
    """A scorer gave no score for one pair of signals."""


@dataclass(frozen=True)
class Scorer:
    name: str
    version: str
    score: Callable[[FloatArray, FloatArray, int], float]
    """Takes the reference, the degraded signal and their sample rate. May raise `ScoreError`."""
    is_p863: bool = False
    takes_fullband: bool = False
    """Whether it is told the band apart from the signals, and so can be given the speech from before the band limit."""


NoiseScorer = Callable[[Sequence[FloatArray], int, str], Sequence[float]]
"""From the clean, unprocessed and processed signals, their sample rate and the band, to S-, N- and G-MOS."""
VideoScorer = Callable[[Clip, Clip], float]
"""From the reference and the recording to DMOS."""


class Table(BaseModel):
    """A table of a plan. With no fields, it is the parameters of a procedure that has none."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


def _rising(points: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    if any(after[0] <= before[0] for before, after in pairwise(points)):
        raise ValueError("give the points in rising order")
    return points


Line = Annotated[tuple[tuple[float, float], ...], AfterValidator(_rising)]
P = TypeVar("P", bound=Table)


class Signals(Table):
    """How a plan's signals differ from TS 26.132's."""

    send_db: float = Field(default=0, ge=-60, le=20)
    receive_db: float = Field(default=0, ge=-60, le=12)
    """Over the nominal level."""
    averaged: bool = False
    """Whether a level is that of the whole sequence, pauses included."""
    receive_low_hz: float | None = Field(default=None, ge=1, le=1000)
    at_wireless_level: bool = False
    """Whether sending counts from the level that the bench file gives for a phone's wireless link (P.1100 12.1)."""
    annex_c_sentences: bool = False
    """Whether a test of two sentences plays those that TS 103 189 names, and not two of the single-talk sequence."""
    in_band: bool = False
    """Whether the speech has been through the band's sample rate, and so has nothing beyond it."""


@dataclass(frozen=True, eq=False)
class Sound:
    """At `FULL_RATE`. `caveats` is empty if it is what the standard prescribes."""

    samples: FloatArray
    caveats: tuple[str, ...] = ()
    more_tracks: tuple[FloatArray, ...] = ()
    """The other channels of a recording of noise."""


class Sounds(Protocol):
    def sequence(self, name: str) -> Sound:
        """One of `sequences.SEQUENCES`, from the user's files or generated."""

    def noise(self, name: str, kind: str) -> Sound:
        """The user's recording of that name, or generated noise of that kind."""


@dataclass(frozen=True)
class RadioCondition:
    """What a radio tester does if the bench has its action. If not, the profiles stand in."""

    name: str
    action: str | None
    values: Mapping[str, str | float]
    in_pause: bool
    downlink: Profile | None
    uplink: Profile | None


@dataclass(frozen=True)
class Setup:
    """What `measure` is given."""

    sentences: Sequence[FloatArray]
    """The distinct sentences, each in its 4 s window, ready for the codec in use."""
    sentence_count: int
    calls: int
    profiles: Sequence[Profile]
    skew_ppm: float | Literal["auto", "measure"]
    parameters: Mapping[str, Any] = field(default_factory=dict)
    band: Band = "wideband"
    sounds: Sounds | None = None
    radio: Sequence[RadioCondition] = ()
    next_codec: str | None = None
    """The codec to change to during the call."""
    pause_s: float = 2.0
    """How long the bench needs for a change or a handover."""
    is_shortened: bool = False
    """Whether the user asked for fewer sentences than the plan."""
    signals: Signals = field(default_factory=Signals)
    noise_dba: Mapping[str, float] = field(default_factory=dict)
    is_p501: bool = False
    """Whether the sentences are those of P.501 Annex C."""
    seed: int = 0
    load: Sequence[int] = ()
    """For each step of load, the number of other calls."""
    clean_sentences: Sequence[FloatArray] = ()
    """`sentences` at `FULL_RATE` and with no band limit, for a procedure that scores them."""

    def read(self, model: type[P]) -> P:
        return model.model_validate(self.parameters)

    def sequence(self, name: str) -> Sound:
        assert self.sounds
        return self.sounds.sequence(name)


@dataclass(frozen=True)
class Context:
    """What `evaluate` is given."""

    codec: Codec
    points: frozenset[Point]
    scorer: Scorer
    tolerance_ms: float
    interface: Interface = field(default_factory=Interface)
    parameters: Mapping[str, Any] = field(default_factory=dict)
    band: Band = "wideband"
    bench_setup: Mapping[str, Any] = field(default_factory=dict)
    """What the bench file says about the set-up."""
    noise_scorer: NoiseScorer | None = None
    answers: Answers = field(default_factory=dict)
    video_scorer: VideoScorer | None = None
    each: Callable[[Callable[[Recording], Any], Sequence[Recording]], Iterable[Any]] = map
    """`map` for long work on calls, which may spread it over processes. The function must be fit for `pickle`."""
    packet_ms: float = 0.0
    """The length of the shortest packets that the device sent, if it sent any."""
    is_cut_off: bool = False
    """Whether the network loses most packets of every call, so that nothing need come through."""

    def read(self, model: type[P]) -> P:
        return model.model_validate(self.parameters)


@dataclass(frozen=True)
class Equipment:
    points: frozenset[Point]
    controls: frozenset[str]
    interface: Interface


@dataclass(frozen=True)
class Procedure:
    measure: Callable[[Bench, Setup], Awaitable[Recordings]]
    evaluate: Callable[[Recordings, Context], list[Result]]
    """Works on as many of the recordings as there are, and leaves the limits to the plan."""
    needs_one_of: tuple[frozenset[Point], ...]
    limited_values: frozenset[str]
    """The values on which a plan may set a limit."""
    takes_profiles: bool = False
    plays_coded_file: bool = False
    parameters: type[Table] = Table
    takes_radio: bool = False
    """Whether it takes radio conditions and changes of codec."""
    masked_values: Mapping[str, str] = field(default_factory=dict)
    """The curves on which a plan may set a mask, each with the value that gives its margin."""
    why_unfit: Callable[[Equipment, Mapping[str, Any]], str | None] = lambda equipment, parameters: None
    """What else the bench lacks for it."""
    sequences: tuple[str, ...] = ()
    """Those that it may play. They are read before the first call."""
    needs_pair: bool = False
    """Whether it runs only between two terminals."""
    suits_pairs: bool = False
    """Whether it can also run between two. One that takes the rig's share out of a delay, or steers our end, cannot."""
    averages_both_ways: bool = False
    """Whether the scores of a pair's two directions are summed up in one more result."""
    measure_video: Callable[[VideoBench, Setup], Awaitable[Recordings]] | None = None
    """Takes the place of `measure` in a procedure that streams video."""
    gives: Callable[[Any], Collection[str]] | None = None
    """From its parameters to the limited and masked values that it then gives, if those are not all of them."""
    conditions: Callable[[Any], Sequence[str]] = lambda parameters: [REFERENCE]
    """From its parameters to the names of its results, those of profiles and radio conditions aside."""
    guarded_values: frozenset[str] = frozenset()
    """Those of `guards.GUARDS` that it gives. A plan may set its own limit on them too."""
    repeated_calls: frozenset[Purpose] = frozenset()
    """The purposes of the calls that it makes exactly `Setup.calls` times."""
    takes_clean_sentences: bool = False
    """Whether it needs `Setup.clean_sentences`. One that has `talkers` gets them anyway."""
    takes_load: bool = False
    """Whether it makes a call for each step of `Setup.load`."""
    takes_answers: bool = False
    """Whether it evaluates raters' answers."""
    noises: Callable[[Any], Sequence[str]] = lambda parameters: ()
    """From its parameters to the names of the noises that it may ask `Sounds.noise` for."""
    hears_returned_rtp: bool = False
    """Whether it also runs on a device with no sound card, whose output is the RTP that it sends back."""
    talkers: Callable[[Sequence[FloatArray]], Sequence[Sequence[FloatArray]]] | None = None
    """From the distinct sentences to those that each talker says in turn, if a trace can be placed on them."""

    @property
    def is_video(self) -> bool:
        return self.measure_video is not None

    def noises_for(self, parameters: Mapping[str, Any]) -> Sequence[str]:
        return self.noises(self.parameters.model_validate(parameters))

    def values_for(self, parameters: Mapping[str, Any]) -> frozenset[str]:
        """The values and curves that a limit can name in a test with these parameters."""
        names = self.limited_values.union(self.masked_values)
        if self.gives:
            names = names.intersection(self.gives(self.parameters.model_validate(parameters)))
        return names | self.guarded_values

    def conditions_for(self, parameters: Mapping[str, Any]) -> Sequence[str]:
        return self.conditions(self.parameters.model_validate(parameters))

    def why_skipped(self, points: frozenset[Point]) -> str | None:
        return None if self.hears_returned_rtp and points == NETWORK else lacking(points, *self.needs_one_of)


# What a test does at each point that a sound card serves, and the key of its channel in the bench file.
_CHANNELS = {
    Point.DEVICE_IN: ("speaks into the device's microphone", "device_in"),
    Point.DEVICE_OUT: ("records what the device plays", "device_out"),
    Point.SECOND_EAR: ("records both ears", "second_ear"),
    Point.AMBIENT: ("plays noise around the device", "ambient"),
    Point.UNPROCESSED: ("records a measuring microphone", "microphone"),
    Point.MICROPHONE_OUT: ("records the device's microphone alone", "microphone_out"),
}


def lacking(points: frozenset[Point], *needs_one_of: frozenset[Point]) -> str | None:
    """What the bench cannot do, and the remedy. None if it has all the points of one of these sets."""
    if any(needed <= points for needed in needs_one_of):
        return None
    absent = min((needed - points for needed in needs_one_of), key=len)
    if absent <= NETWORK:
        return "the test needs speech to pass between the device and the far end: give a device that sends and receives"
    channels = [_CHANNELS.get(point, ("uses P.1100's digital interfaces", point)) for point in sorted(absent - NETWORK)]
    uses = " and ".join(dict.fromkeys(use for use, _ in channels))
    keys = " and ".join(key for _, key in channels)
    return (
        f"the test {uses}, which this device does not offer: use sim, "
        f"or a sip:, rtp: or webrtc: device with {keys} under [audio] in the bench file"
    )


def needs_direction(
    parameters: type[Table], name: str = "direction"
) -> Callable[[Equipment, Mapping[str, Any]], str | None]:
    """The `why_unfit` of a procedure that needs both ends of the direction that its parameters name."""
    return lambda bench, given: lacking(bench.points, DIRECTIONS[getattr(parameters(**given), name)].points)


def calls_for(purpose: Purpose, recordings: Recordings) -> list[Recording]:
    """The recordings of the calls that have this purpose, in the order in which they were made."""
    return [recording for recording in recordings.values() if recording.call.purpose is purpose]


async def no_calls(bench: Bench, setup: Setup) -> Recordings:
    """The `measure` of a procedure that makes no call."""
    return {}
