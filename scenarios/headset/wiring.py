"""A quick check of the wiring, and the record of the set-up (TR 26.954 clause 4 and 5.2)."""

from dataclasses import replace

import numpy as np

from ...analysis import idle_noise
from ...analysis.curves import to_db
from ...analysis.delay import find_delay
from ...analysis.level import at_active_level
from ...analysis.signal import FloatArray, excerpt, resample_steeply
from ...profiles.profile import REFERENCE
from .. import stimuli
from ..bench import FULL_RATE, NOMINAL_DBOV, RECEIVING, SENDING, Bench, Call, Point, Recording
from ..directions import RECEIVE, SEND, Direction
from ..procedure import Context, Procedure, Recordings, Setup
from ..results import Findings, Result
from ..rig import check_rig
from .readings import PAIR_S

# Each has its turn, with room for the device's delay. Then comes silence.
_STARTS_S, _TURN_S, _QUIET_S = {"receive": 1.0, "send": 8.5}, 7.5, 1.5
_DURATION_S = _STARTS_S["send"] + _TURN_S + _QUIET_S + 0.2
_LOW_GAIN_DB, _TONE_WITHIN_DB = -6.0, 2.0
# For each key of the bench file's [setup], the range that 4.1 asks for.
_SET_UP = {
    "output_impedance_ohm": (1000, 10_000),
    "input_impedance_ohm": (1000, np.inf),
    "load_ohm": (30, 34),
    "ground_impedance_ohm": (0, 0.05),
    "volume": None,
    "enhancement": None,
}


async def measure(bench: Bench, setup: Setup) -> Recordings:
    rate = bench.codec.sample_rate
    pair = excerpt(resample_steeply(setup.sequence("pair").samples, FULL_RATE, rate), 0, round(PAIR_S * rate))
    pair = at_active_level(pair, rate, NOMINAL_DBOV)
    directions = [direction for direction in (RECEIVE, SEND) if direction.points <= bench.points]
    signals = {
        direction.played: stimuli.after_silence(pair, _STARTS_S[direction.name], rate) for direction in directions
    }
    return {"wiring": await bench.call(Call("wiring", _DURATION_S, dtx=False), signals)}


class _Take:
    """The call's audio, with each recording scaled so that its nominal level is that of what we played."""

    def __init__(self, recording: Recording, context: Context) -> None:
        self.audio, self.rate = dict(recording.audio), context.codec.sample_rate
        self._output_db = NOMINAL_DBOV - (context.interface.nominal_output_dbov or NOMINAL_DBOV)

    def part(self, point: Point, start_s: float, length_s: float) -> FloatArray:
        gain = 10 ** (self._output_db / 20) if point == Point.DEVICE_OUT else 1
        return excerpt(self.audio[point], round(start_s * self.rate), round(length_s * self.rate)) * gain

    def quiet(self, point: Point) -> FloatArray:
        return self.part(point, _STARTS_S["send"] + _TURN_S, _QUIET_S)

    def level_db(self, point: Point, turn: Direction) -> float:
        """In a direction's turn, less the noise. Where that hides it, the most that it can be."""
        power = float(np.var(self.part(point, _STARTS_S[turn.name], _TURN_S))) - float(np.var(self.quiet(point)))
        return max(float(to_db(max(power, 0))), self.least_db(point))

    def least_db(self, point: Point) -> float:
        """The lowest level that can be told from the noise there."""
        return float(to_db(np.var(self.quiet(point)) / 10))

    def gain_db(self, direction: Direction) -> float:
        return self.level_db(direction.recorded, direction) - self.level_db(direction.played, direction)

    def holds(self, point: Point, turn: Direction, search_s: tuple[float, float]) -> bool:
        played, start_s = self.audio[turn.played], _STARTS_S[turn.name]
        return find_delay(played, self.audio[point], self.rate, start_s, PAIR_S, search_s).delay_s is not None

    def clipped_percent(self, direction: Direction) -> float:
        """Samples at the recording's highest value, wherever in the chain that limit lies."""
        heard = np.abs(self.part(direction.recorded, _STARTS_S[direction.name], _TURN_S))
        return 100 * max(int(np.sum(heard >= 0.995 * heard.max())) - 3, 0) / (PAIR_S * self.rate)


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    if not recordings:
        return []
    recording, found = recordings["wiring"], Findings()
    take, directions = _Take(recording, context), [way for way in (RECEIVE, SEND) if way.points <= context.points]
    live = [way for way in directions if take.holds(way.recorded, way, (0, _TURN_S - PAIR_S))]
    found.add("dead_directions", len(directions) - len(live))
    found.add("swapped_channels", int(_is_swapped(take, recording, directions, live, found)))
    for direction in directions:
        gain_db = take.gain_db(direction) if direction in live else None
        found.add(f"{direction.name}_gain_db", gain_db, "no signal came through")
        if direction not in live:
            found.notes.append(
                f"No signal came through in the {direction.name} direction. Check its cable and the device's mute."
            )
    at_the_card = 100 * recording.rig.clipped_samples / (PAIR_S * FULL_RATE)
    found.add("clipped_percent", max(at_the_card, *(take.clipped_percent(way) for way in live), 0.0))
    # We hear the send line only through the device, whose gain is not the wiring's.
    send_gain_db = take.gain_db(SEND) if SEND in live else 0.0
    _add_hum(found, take, directions, send_gain_db)
    _add_couplings(found, take, len(live) == 2, send_gain_db)
    _record_set_up(found, context)
    # Clipping is what this test looks for, so here it is a failure and not the rig's fault.
    unclipped = replace(recording, rig=replace(recording.rig, clipped_samples=0))
    return [found.result(REFERENCE, check_rig([unclipped], context.tolerance_ms, found))]


def _add_hum(found: Findings, take: _Take, directions: list[Direction], send_gain_db: float) -> None:
    """On the worse of the two lines, against its nominal level."""
    peaks = []
    for way in directions:
        noise = idle_noise(take.quiet(way.recorded), take.rate, weighting="none", range_hz=(45, 400))
        gain_db = send_gain_db if way is SEND else 0.0
        # Behind a low send gain, what is no tone is the phone's own noise, which was never on the line.
        is_hidden = gain_db < _LOW_GAIN_DB and noise.peak_dbov < noise.level_dbov - _TONE_WITHIN_DB
        peaks.append((noise.peak_dbov - NOMINAL_DBOV - gain_db, noise.peak_hz, is_hidden))
    level_db, frequency_hz, is_hidden = max(peaks)
    if is_hidden:
        found.add_bounded("hum_db", "the phone sends so softly that its own noise hides the line's", most=level_db)
    else:
        found.add("hum_db", level_db)
    found.add("hum_hz", frequency_hz)


def _add_couplings(found: Findings, take: _Take, are_both_live: bool, send_gain_db: float) -> None:
    """The loss from each line into the other."""
    for name, source, turn, heard, gain_db in (
        ("crosstalk_loss_db", Point.DEVICE_OUT, RECEIVE, Point.NETWORK_OUT, send_gain_db),
        ("sidetone_loss_db", Point.DEVICE_IN, SEND, Point.DEVICE_OUT, 0.0),
    ):
        if not are_both_live:
            found.add(name, None, "it needs a signal in both directions")
            found.inapplicable.add(name)
            continue
        heard_db = take.level_db(heard, turn)
        loss_db = take.level_db(source, turn) - heard_db + gain_db
        if heard_db > take.least_db(heard):
            found.add(name, loss_db)
        else:
            found.add_bounded(name, "noise hides the rest, and more so at a low volume or send gain", least=loss_db)


def _is_swapped(
    take: _Take, recording: Recording, directions: list[Direction], live: list[Direction], found: Findings
) -> bool:
    if RECEIVE in live or RECEIVE not in directions:
        return False
    other, own_dbov = recording.rig.other_input, float(to_db(np.mean(np.square(take.audio[Point.DEVICE_OUT]))))
    if other and other[1] > max(own_dbov + 10, -80):
        found.notes.append(f"The sound card's input {other[0]} has a signal, and the bench file does not use it.")
    elif SEND in directions and not live and take.holds(Point.DEVICE_OUT, SEND, (-0.02, 0.02)):
        found.notes.append("Our output comes straight back, and nothing passes the device. Two cables may be swapped.")
    else:
        return False
    return True


def _record_set_up(found: Findings, context: Context) -> None:
    interface = context.interface
    nominal = f"{interface.input_db + NOMINAL_DBOV:g} {interface.unit}"
    found.settings |= {
        "interface": interface.kind,
        "level in sending": nominal,
        "0 dBr": "a full-scale sine is +3.14 dBm0",
    }
    for key, bounds in _SET_UP.items():
        value = context.bench_setup.get(key)
        if value is not None or (bounds and interface.kind == "electrical"):
            found.settings[key] = "not stated" if value is None else str(value)
        if bounds and isinstance(value, int | float) and not bounds[0] <= value <= bounds[1]:
            found.notes.append(f"{key} is {value:g}, which is outside what TR 26.954 4.1 asks for.")


_LIMITED = ("dead_directions", "swapped_channels", "clipped_percent", "hum_db", "crosstalk_loss_db", "sidetone_loss_db")

WIRING = Procedure(
    measure,
    evaluate,
    (RECEIVING, SENDING),
    frozenset({*_LIMITED, "send_gain_db", "receive_gain_db"}),
    sequences=("pair",),
)
