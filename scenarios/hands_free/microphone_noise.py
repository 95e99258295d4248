"""The microphone's own idle noise, apart from that of the room in which it is measured (P.1100 10.1.6 and 10.2.4)."""

from ...analysis.activation import ActivatedSpan, activated_span
from ...analysis.css import SHORT_BURST_S, SHORT_PERIOD_S
from ...analysis.curves import to_db, weighting_db
from ...analysis.spectra import FFT_SIZE, Spectrum, prominences_db, spectrum_of
from ..bench import FULL_RATE, Interface, Point, Recording
from ..results import Findings
from ..terminal.calls import from_call, samples
from ..terminal.idle import add_prominence
from ..terminal.room import LOUDEST_ROOM_DBPA, Room

ACTIVATION_BURSTS = 4

_ACTIVATED_S = (ACTIVATION_BURSTS - 1) * SHORT_PERIOD_S + SHORT_BURST_S
_RANGE_HZ, _UNACTIVATED_FROM_S, _MEASURED_S = (100, 4000), 1.5, 1.0
_ROOM_SHOWS = 0.03
"""From this share of the measured noise's power, the room's counts."""
_ROOM_MARGIN = 4.0
"""In power: the microphone's sensitivity is known at 1 kHz, and its mask lets that rise above there."""
_CHANCE_PEAK_DB = 6.0
"""How far the highest bin of one second of smooth noise can stand out."""
_ROOM_UNKNOWN = "no measuring microphone shows how much of the noise is the room's"


def add_idle_noise(
    found: Findings, made: Recording, interface: Interface, end_s: float, gain_db: float, *, counts_room: bool
) -> None:
    """`gain_db` is the microphone's over the measuring one's. With `counts_room`, all noise is taken for its own."""
    is_activated = Point.DEVICE_IN in made.audio
    start_s = _ACTIVATED_S if is_activated else _UNACTIVATED_FROM_S
    pauses = {point: from_call(made, point, start_s, end_s - 0.1 - start_s) for point in made.audio}
    span = ActivatedSpan(slice(0, samples(_MEASURED_S)))
    if is_activated:
        span = activated_span([pauses[Point.MICROPHONE_OUT]], FULL_RATE, _MEASURED_S, "psophometric")

    def in_volts(point: Point, gain_db: float) -> Spectrum:
        quiet = pauses[point][span.samples]
        spectrum = spectrum_of(quiet, FULL_RATE, min(FFT_SIZE, len(quiet))).within(*_RANGE_HZ)
        weights_db = weighting_db("psophometric", spectrum.frequencies_hz)
        return spectrum.weighted(weights_db + gain_db + interface.microphone_out_dbv)

    both = in_volts(Point.MICROPHONE_OUT, 0)
    if span.has_ringing or span.samples.stop - span.samples.start < FFT_SIZE:
        cause = "the microphone went idle too soon after the activation signal"
        found.add_bounded("noise_dbv", cause, most=both.level_db())
        for name in ("noise_prominence_db", "noise_prominence_hz"):
            found.add(name, None, cause)
    elif Point.UNPROCESSED not in pauses:
        _add_in_unknown_room(found, both, counts_room)
    else:
        room_dbpa = Room([pauses[Point.UNPROCESSED]], (), interface.input_db).level_dbpa()
        # Only the test in the car has an activation. An anechoic room is there to be quiet.
        is_allowed = is_activated and room_dbpa <= LOUDEST_ROOM_DBPA
        _add_in_room(found, both, in_volts(Point.UNPROCESSED, gain_db), is_allowed)


def _add_in_unknown_room(found: Findings, both: Spectrum, counts_room: bool) -> None:
    found.caveats.append(_ROOM_UNKNOWN)
    if counts_room:
        found.add("noise_dbv", both.level_db())
    else:
        found.add_bounded("noise_dbv", _ROOM_UNKNOWN, most=both.level_db())
        found.doubts["noise_prominence_db"] = _ROOM_UNKNOWN
    add_prominence(found, both)


def _add_in_room(found: Findings, both: Spectrum, room: Spectrum, is_room_allowed: bool) -> None:
    """`room` is what the measuring microphone heard, at the sensitivity of the one under test."""
    if room.power() <= _ROOM_SHOWS * both.power():
        found.add("noise_dbv", both.level_db())
        return add_prominence(found, both)
    cause = f"the room's noise alone may give {room.level_db():.1f} dBV"
    least = both.power() - _ROOM_MARGIN * room.power()
    found.add_bounded("noise_dbv", cause, float(to_db(least)) if least > 0 else None, both.level_db())
    # The room's noise lowers the microphone's own peaks, and adds others.
    above_db = prominences_db(both)
    is_the_rooms = prominences_db(room) > above_db - _CHANCE_PEAK_DB / 2
    if is_room_allowed and above_db.max(initial=0, where=~is_the_rooms) <= _CHANCE_PEAK_DB:
        found.caveats.append("the room's noise is within what P.1100 allows, but could hide a faint peak")
        return add_prominence(found, both, room)
    own_shares = (1 - _ROOM_MARGIN * room.powers / both.powers.clip(1e-30)).clip(0)
    found.add_bounded("noise_prominence_db", cause, least=max((above_db + to_db(own_shares)).max(), 0))
    found.add("noise_prominence_hz", None, cause)
