"""What a procedure asks of the bench, and what it gets back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Literal, NamedTuple, Protocol, get_args

import numpy as np
from numpy.typing import NDArray

from ..analysis.level import DBOV_AT_0_DBM0
from ..analysis.signal import FloatArray
from ..analysis.video.clip import Clip
from ..profiles.profile import NO_IMPAIRMENT, Profile
from ..rtp.codecs import Codec
from ..rtp.telephone_events import Key
from .peer_claims import Claim
from .server.log import ServerLog


class Point(StrEnum):
    """Where a signal enters or leaves the device."""

    NETWORK_IN = "network_in"
    NETWORK_OUT = "network_out"
    DEVICE_IN = "device_in"
    DEVICE_OUT = "device_out"
    SECOND_EAR = "second_ear"
    """The artificial head's other ear, on the scale of `DEVICE_OUT` and with the same corrections."""
    AMBIENT = "ambient"
    """Noise around the device, on the scale of its input: what the first loudspeaker is to give there."""
    AMBIENT_2 = "ambient_2"
    AMBIENT_3 = "ambient_3"
    AMBIENT_4 = "ambient_4"
    AMBIENT_5 = "ambient_5"
    AMBIENT_6 = "ambient_6"
    AMBIENT_7 = "ambient_7"
    AMBIENT_8 = "ambient_8"
    UNPROCESSED = "unprocessed"
    """A measuring microphone beside the device's own, on the same scale."""
    MICROPHONE_OUT = "microphone_out"
    """The electrical output of the device's microphone alone."""
    DI_R1 = "di_r1"
    """The digital interfaces of P.1100 8.1. This one is written, in place of the far end's speech."""
    DI_S1 = "di_s1"
    """Read after all sending processing."""
    DI_S2 = "di_s2"
    """Read after the microphone's converter."""
    DI_S2_ADD = "di_s2_add"
    """Added there, behind the point that is read."""
    CODED = "coded"
    """Not an access point: what went into the network, decoded with no loss."""
    CLEAN = "clean"
    """Not an access point: the speech for a scorer. It is at `FULL_RATE`, and has a length of its own."""


RECEIVING = frozenset({Point.NETWORK_IN, Point.DEVICE_OUT})
SENDING = frozenset({Point.DEVICE_IN, Point.NETWORK_OUT})
NETWORK = frozenset({Point.NETWORK_IN, Point.NETWORK_OUT})
"""A device with these points alone has no sound card. A call records the RTP that it sends back as `DEVICE_OUT`."""
NOISE_FEEDS = tuple(point for point in Point if point.startswith(Point.AMBIENT))
"""One for each of `Interface.loudspeakers`, in their order."""
FEEDS = frozenset({*NOISE_FEEDS, Point.DI_R1, Point.DI_S2_ADD})
TAPS = frozenset({Point.SECOND_EAR, Point.UNPROCESSED, Point.MICROPHONE_OUT, Point.DI_S1, Point.DI_S2})
"""What a bench may play and record besides the device's own input and output."""

FULL_RATE = 48000
Loudspeaking = Literal["desktop", "handsfree", "softphone-1", "softphone-2", "group", "car"]
"""`handsfree` is hand-held. The softphones are ES 202 740's two types."""
Terminal = Literal["handset", "headset", Loudspeaking, "electrical"]
Preset = Literal[Terminal, "digital", "wireless", "plain"]
"""Of `sim`. The last three are electrical interfaces too."""
Correction = Literal["drp_to_erp", "diffuse_field", "free_field"]
Values = Mapping[str, str | float]

CODEC_CHANGE = "codec-change"
"""The control of a device that can go to another codec during a call. The other controls are the bench's actions."""

PLAYS_EVENTS = "plays-events"
"""The control of a device that is known to play telephone events as tones."""

THROUGH_SERVER = "through-server"
"""The control of a server between two ends of ours, of which the second can speak too."""

SIGNALLING_FRAME = "signalling_frame"
"""A call with this mark has its set-up timed. Where the profile applies to that, it does from this frame on."""

CODEC_CHANGED = "the codec was changed"
"""The entry of `RigLog.steps` that ends a change of codec."""
_ACTION = "action "

NOMINAL_DBOV = -16 + DBOV_AT_0_DBM0
"""Signals into the device have this level where it is to get its nominal one: -16 dBm0, -60 dBV or -4.7 dBPa."""
NOMINAL_OUTPUT_DBV = -39.0
_NOMINAL_INPUTS = {"digital": (-16.0, "dBm0"), "electrical": (-60.0, "dBV"), "acoustic": (-4.7, "dBPa")}


@dataclass(frozen=True)
class EquipmentDelays:
    """What the test equipment adds to a delay, and the device is not charged with (TS 26.132 x.10).

    They lie beyond the sound card and the reference client, whose own delays voipbench knows.
    None stands for a delay that a real bench may have, and does not state.
    """

    send_ms: float | None = 0.0
    """T_TES: from the device's antenna to our end, and from the sound card to the mouth."""
    receive_ms: float | None = 0.0
    """T_TER: from our end to the device's antenna, and from the ear to the sound card."""
    loop_ms: float | None = 0.0
    """T_SS of the echo method: there and back."""


@dataclass(frozen=True)
class Loudspeaker:
    """One of those that play noise around the device."""

    track: int = 1
    """Which channel of a noise recording it plays, counted from 1."""
    delay_ms: float = 0.0
    is_equalised: bool = False


@dataclass(frozen=True)
class Interface:
    """How the bench is joined to the device's input and output."""

    kind: Literal["digital", "electrical", "acoustic"] = "digital"
    output_db: float | None = -DBOV_AT_0_DBM0
    """The level, in `unit`, that 0 dBov stands for at the device's output. None if it is not calibrated."""
    terminal: Terminal | None = None
    """The kind of device, if the bench says."""
    corrections: Mapping[Correction, Sequence[tuple[float, float]]] = field(default_factory=dict)
    """Of the artificial ear: dB to add at each frequency."""
    hands_free_gain_db: float = 0.0
    """How far the mouth must be above -4.7 dBPa to give the standard's level at the hands-free reference point."""
    microphone_out_dbv: float = 0.0
    """The level that 0 dBov stands for at the microphone's own output."""
    has_mouth_equaliser: bool = True
    """False for an artificial mouth whose response the bench does not know."""
    is_binaural: bool = False
    """Whether the device is a headset with two earphones."""
    equipment: EquipmentDelays = EquipmentDelays()
    loudspeakers: tuple[Loudspeaker, ...] = (Loudspeaker(),)

    @property
    def terminal_kind(self) -> Terminal:
        return self.terminal or ("handset" if self.kind == "acoustic" else "electrical")

    @property
    def mouth_gain_db(self) -> float:
        return self.hands_free_gain_db if self.terminal in get_args(Loudspeaking) else 0.0

    @property
    def unit(self) -> str:
        return _NOMINAL_INPUTS[self.kind][1]

    @property
    def nominal_output_dbov(self) -> float | None:
        """What the device's output has at its nominal level: -16 dBm0, -39 dBV, or as much as the mouth."""
        nominal_db = NOMINAL_OUTPUT_DBV if self.kind == "electrical" else _NOMINAL_INPUTS[self.kind][0]
        return None if self.output_db is None else nominal_db - self.output_db

    @property
    def input_db(self) -> float:
        """The level that 0 dBov stands for at the device's input."""
        return _NOMINAL_INPUTS[self.kind][0] - NOMINAL_DBOV


@dataclass(frozen=True)
class Cue:
    """What happens at one moment of a call: the codec or its mode changes, or an action begins, or both."""

    time_s: float
    codec: str | None = None
    action: str | None = None
    values: Values = field(default_factory=dict)


class Purpose(StrEnum):
    """Why a procedure makes a call. `evaluate` picks its recordings by this."""

    MEASUREMENT = "measurement"
    """Gives the procedure's own values. Most calls are of this kind."""
    CLOCK = "clock"
    """Measures the device's clock against ours."""
    RECEIVE_DELAY = "receive_delay"
    """Finds the receive delay, so that the signals of later calls can be timed to meet."""
    BASELINE = "baseline"
    """Plays one talker or the noise alone, to compare with a later call that adds something."""
    LONG_SPEECH = "long_speech"
    """Plays the jitter-buffer test's sentences, under one profile or none."""
    SHORT_DELAY = "short_delay"
    """One of the short calls that show how the delay varies from call to call."""
    ROUND_TRIP = "round_trip"
    """One of the calls that time a signal there and back."""
    SET_UP = "set_up"
    """One of the calls whose signalling is timed."""


# For each procedure, how the names of its calls began before calls stored a purpose.
_EARLY_PREFIXES = {
    "jitter": {"speech-": Purpose.LONG_SPEECH, "css-": Purpose.SHORT_DELAY},
    "call-delay": {"css-": Purpose.SHORT_DELAY},
    "round-trip": {"echo-": Purpose.ROUND_TRIP, "peer-": Purpose.ROUND_TRIP},
    "call-setup": {"call-": Purpose.SET_UP},
    "background": {"alone-": Purpose.BASELINE},
    "duplex": {"alone-": Purpose.BASELINE},
    "combs": {"alone-": Purpose.BASELINE},
    "overlap": {"alone-": Purpose.BASELINE},
}


def purpose_of_early_call(procedure: str, name: str) -> Purpose:
    """The purpose of a call that version 0.1 stored, which only its name tells. Nothing else may rely on that."""
    if name == "delay":
        return Purpose.RECEIVE_DELAY
    prefixes = {"skew-": Purpose.CLOCK, **_EARLY_PREFIXES.get(procedure, {})}
    return next((purpose for prefix, purpose in prefixes.items() if name.startswith(prefix)), Purpose.MEASUREMENT)


@dataclass(frozen=True)
class Call:
    """One call. Times are on the rig's clock, which is `clock_ppm` slower than the host's."""

    name: str
    duration_s: float
    profile: Profile = NO_IMPAIRMENT
    profile_start_s: float = 0.0
    loopback_s: float | None = None
    clock_ppm: float = 0.0
    marks: Mapping[str, float] = field(default_factory=dict)
    """The procedure's notes on where things lie in its signals."""
    codec: str | None = None
    """If it is not the bench's."""
    sample_rate: int | None = None
    """That of all its audio, if it is not the codec's."""
    cues: tuple[Cue, ...] = ()
    uplink: Profile | None = None
    """For the device's own packets, by the time at which they leave it."""
    dtx: bool = True
    """Whether we use DTX, where the codec has it."""
    kept: tuple[Point, ...] | None = None
    """The audio to keep, if not all."""
    settings: Values = field(default_factory=dict)
    """What the bench was set to."""
    caveats: tuple[str, ...] = ()
    """What stood in for what the standard prescribes."""
    purpose: Purpose = Purpose.MEASUREMENT
    packet_frames: int = 1
    """The frames in each of our packets, where no signalling settles that."""
    keys: tuple[Key, ...] = ()
    """The digits that we dial."""
    sends_events: bool = False
    """Whether they go as telephone events. If not, they are tones in the call's signal."""
    device_calls: bool = False
    """Whether the device is to originate the call. Where it cannot, the bench adds a caveat."""
    noise_before_s: float = 0.0
    """For how long, at least, the noise around the device plays before the call is set up."""

    @property
    def condition(self) -> str:
        """The condition of a call that is named `KIND-CONDITION`, as in procedures that make calls for each."""
        return self.name.partition("-")[2]


@dataclass(frozen=True)
class PacketLog:
    """One entry per copy of a packet sent to the device. Times are on the host's clock.

    A packet that the profile lost has NaN for its planned time, and one that never left has NaN for its actual time.
    """

    frames: NDArray[np.int64]
    sequences: NDArray[np.int64]
    offered_s: FloatArray
    planned_s: FloatArray
    actual_s: FloatArray
    is_duplicate: NDArray[np.bool_]

    @classmethod
    def from_table(cls, table: FloatArray) -> "PacketLog":
        """From one row per packet, with the columns in the order of the fields."""
        frames, sequences, offered_s, planned_s, actual_s, is_duplicate = table.T
        return cls(frames.astype(int), sequences.astype(int), offered_s, planned_s, actual_s, is_duplicate.astype(bool))


class Mode(NamedTuple):
    """What the packets of one direction were, from a time on."""

    time_s: float
    codec: str
    bitrate: int | None
    packet_ms: float

    def __str__(self) -> str:
        return self.codec + (f":{self.bitrate}" if self.bitrate else "") + f" in packets of {self.packet_ms:g} ms"


class Reported(NamedTuple):
    """What a device says of the block that it began to play at one moment. None stands for what it does not say."""

    time_s: float
    delay_ms: float | None
    """From when we offered the sound to the network. It holds until the next entry."""
    concealed_ms: float | None
    added_ms: float | None
    removed_ms: float | None


def action_step(action: str, stage: Literal["began", "ended"]) -> str:
    """The entry of `RigLog.steps` for the start or the end of an action during a call."""
    return f"{_ACTION}{action} {stage}"


@dataclass(frozen=True)
class RigLog:
    """What the rig noted about a call besides its audio. None stands for what did not apply."""

    realtime: bool = False
    steal_percent: float | None = None
    time_base_error_ms: float | None = None
    output_gaps: int = 0
    buffer_delay_s: float | None = None
    buffer_underruns: int = 0
    buffer_overruns: int = 0
    received_lost: int = 0
    received_undecodable: int = 0
    rtcp_lost: int | None = None
    rtcp_jitter_ms: float | None = None
    """This and `rtcp_lost` are only in the calls of early releases, which have no `peer_claims`."""
    audio_overruns: int = 0
    clipped_samples: int = 0
    other_input: tuple[int, float] | None = None
    """The number and the level in dBov of the sound card's loudest input that the bench does not use."""
    clock_uncertainty_ms: float | None = None
    """Of the offset between our clock and that of the machine which recorded."""
    setup_ms: float | None = None
    steps: Sequence[tuple[float, str]] = ()
    """Signalling and actions, on the host's clock from the start of the audio."""
    sent_modes: Sequence[Mode] = ()
    received_modes: Sequence[Mode] = ()
    reported_delays_ms: Sequence[tuple[float, float]] = ()
    """The device's own figure for its jitter buffer: the mean since the time before."""
    held_s: float = 0.0
    """For how long a device had the call on hold."""
    remarks: Sequence[str] = ()
    """What SRTP refused."""
    waiting_writes: int = 0
    """The blocks of audio that a program wrote late because it waited for their packets."""
    reported_playout: Sequence[Reported] = ()
    """Only the blocks in which the delay changed, or something was counted."""
    is_start_unknown: bool = False
    """Whether the recording was made elsewhere, from a moment that nobody noted. Then no absolute delay is known."""
    returned_lateness: Sequence[tuple[float, float]] | None = None
    """Only where `DEVICE_OUT` is RTP that came back: each packet's place in it, and the ms by which it came late."""
    returned_remarks: Sequence[str] = ()
    """What was odd about that RTP."""
    has_events: bool | None = None
    """In a call that dials: whether telephone events could be sent all through it."""
    returned_keys: Sequence[Key] = ()
    """In a call that dials: the events that the device sent, on the host's clock."""
    peer_claims: Sequence[Claim] = ()
    """What the device said in RTCP about our packets."""
    server: ServerLog | None = None
    """Only in a call through a server."""
    simulated_send_errors_ms: Sequence[float] = ()
    """How late each packet left a simulated terminal that ran on the wall clock."""
    is_downlink_silent: bool = False
    """Whether our packets held only silence, to keep the call up. Then no value rests on when they left."""
    buffer_depth_s: float | None = None
    """How full the reference client's buffer began. It is chosen after the call, from the jitter that came."""
    buffer_waits_s: list[tuple[float, float]] = field(default_factory=list)
    """From each moment of `NETWORK_OUT` on, how long packets usually waited. Empty if it is always `buffer_delay_s`."""
    buffer_lateness_s: float = 0.0
    """How much later than usual the device's slow packets came: the 95th percentile."""

    @property
    def cue_times_s(self) -> list[float]:
        """When the steps that carry out the call's cues took place. Run folders store steps as text."""
        return [time_s for time_s, step in self.steps if step == CODEC_CHANGED or step.startswith(_ACTION)]


@dataclass(frozen=True)
class Recording:
    """A finished call. All its audio, played and recorded, starts at time 0 and has one sample rate."""

    call: Call
    audio: Mapping[Point, FloatArray]
    packets: PacketLog
    rig: RigLog
    uplink_packets: PacketLog | None = None
    """Between two terminals: those from the device to the other. Through a server: those of our answering end."""
    video: Mapping[str, Clip] = field(default_factory=dict)
    """What was `sent`, and what was `shown` if anything was. Their times count from the start of the stream."""


class Bench(Protocol):
    codec: Codec
    points: frozenset[Point]
    has_own_clock: bool
    interface: Interface
    controls: frozenset[str]

    async def act(self, action: str, values: Values) -> None:
        """Carries out one of the `controls` between calls."""

    async def call(self, call: Call, signals: Mapping[Point, FloatArray]) -> Recording:
        """Sets up a call, plays `signals` into their points, and records the device's outputs."""

    async def calls(self, planned: Sequence[tuple[Call, Mapping[Point, FloatArray]]]) -> list[Recording]:
        """Calls that do not depend on each other, and so may be made at once."""
        return [await self.call(*each) for each in planned]


class VideoBench(Protocol):
    @property
    def contents(self) -> Mapping[str, str]:
        """The description of each video, by its name."""

    async def stream(self, call: Call, content: str, keeps_pictures: bool) -> Recording:
        """Requests a video and plays it: once if the call's duration is 0, and else over and over for that long."""
