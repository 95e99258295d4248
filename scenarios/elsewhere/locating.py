"""Finds a call in a recording that may begin and end at any time."""

from dataclasses import dataclass

import numpy as np

from ...analysis.css import CSS_PERIOD_S
from ...analysis.delay import SEARCH_RATE, WINDOW_S, find_delay, overall_delay_s
from ...analysis.signal import FloatArray, block_powers, excerpt, resample
from ...rtp.codecs import FRAME_S
from ..bench import Point, Recording
from ..stimuli import LONGEST_DEVICE_DELAY_S

_EARLIEST_S = 120.0  # how long a recorder may have run before the call, if the file is then too short for all of it
_MOST_SHRINKING_S = 1.5
_SOUNDING_SHARE = 1e-4  # of the loudest frame's power
_USUAL_BUFFER_S = 0.2
_SAME_SAMPLES = 1e-6  # the share of the power in which two signals may differ


@dataclass(frozen=True)
class Located:
    """How much later each part of a call's signal lies in the file than in the call. None where it was not found."""

    css_s: float | None
    sentences_s: list[float | None]

    @property
    def known_s(self) -> list[float]:
        return [lag_s for lag_s in (self.css_s, *self.sentences_s) if lag_s is not None]


def first_arrival_s(made: Recording) -> float:
    return float(np.nanmin(made.packets.actual_s, initial=made.call.duration_s))


def _jitter_s(made: Recording, from_s: float = 0.0) -> float:
    """The greatest delay above the profile's least, of the packets from that time on."""
    log = made.packets
    delays_s = (log.planned_s - log.offered_s)[log.offered_s >= from_s] - made.call.profile.compensation_ms / 1000
    return float(np.nanmax(delays_s, initial=0))


def locate(made: Recording, heard: FloatArray, sample_rate: int) -> Located:
    """Looks for the third CSS, which comes only once, and for each sentence near the lag that it gives."""
    call = made.call
    played, heard = (resample(each, sample_rate, SEARCH_RATE) for each in (made.audio[Point.NETWORK_IN], heard))
    css_start_s, length_s = call.marks["css_end_s"] - CSS_PERIOD_S, len(heard) / SEARCH_RATE
    latest_s = min(length_s, max(length_s - call.duration_s, 0) + _EARLIEST_S)
    search_s = (-call.marks["css_end_s"], latest_s)
    css_s = find_delay(played, heard, SEARCH_RATE, css_start_s, CSS_PERIOD_S, search_s).delay_s
    if "sentences" not in call.marks:
        return Located(css_s, [])
    around_s = css_s
    if around_s is None:  # a noise suppressor may take the CSS out
        around_s = overall_delay_s(played, excerpt(heard, 0, max(len(heard), SEARCH_RATE)), SEARCH_RATE)
    # Short of one round of the sentences, where the same sentence would be found again.
    span_s = min(_MOST_SHRINKING_S + _jitter_s(made) + LONGEST_DEVICE_DELAY_S, call.marks["cycle_s"] - 1)
    first_s = around_s - min(_MOST_SHRINKING_S, span_s / 3)
    starts_s = call.profile_start_s + WINDOW_S * np.arange(call.marks["sentences"])
    found = [find_delay(played, heard, SEARCH_RATE, at_s, WINDOW_S, (first_s, first_s + span_s)) for at_s in starts_s]
    return Located(css_s, [delay.delay_s for delay in found])


def why_not_whole(made: Recording, located: Located, length_s: float, sample_rate: int) -> str | None:
    """What a file of that length lacks of the call, as words that follow its name."""
    call, known_s = made.call, located.known_s
    powers = block_powers(made.audio[Point.NETWORK_IN], round(FRAME_S * sample_rate))
    sound_end_s = FRAME_S * float(np.flatnonzero(powers > _SOUNDING_SHARE * powers.max())[-1])
    if (early_s := CSS_PERIOD_S - call.marks["css_end_s"] - known_s[0]) > FRAME_S:
        return f"is cut: it begins at least {early_s:.1f} s too late"
    last_s = known_s[-1]
    if located.sentences_s[-1:] == [None]:  # the last sentence may lie beyond the end because the network held it up
        last_s = max(last_s, min(known_s) + _jitter_s(made, sound_end_s - WINDOW_S) - _USUAL_BUFFER_S)
    # A device may hold speech back beyond the end of the call, where no recording is asked to reach.
    call_end_s = call.duration_s + known_s[0] - call.profile.compensation_ms / 1000 - 2 * _USUAL_BUFFER_S
    if (lacking_s := min(sound_end_s + last_s, call_end_s) - length_s) <= 0:
        return None
    if located.sentences_s and all(lag_s is None for lag_s in located.sentences_s):
        return f"has none of the speech and lasts only {length_s:.1f} s: it is the recording of a short call, or cut"
    if located.css_s is None:
        return f"is cut: it lacks the start of the call, and lasts {length_s:.1f} of its {call.duration_s:.1f} s"
    return f"is cut: it ends at least {lacking_s:.1f} s too early"


def has_speech_of(long_call: Recording, heard: FloatArray, sample_rate: int, css_s: float) -> bool:
    """Whether that call's first sentence follows the CSS, which lies `css_s` later in the file than in the call."""
    search_s = (css_s - _MOST_SHRINKING_S, css_s + LONGEST_DEVICE_DELAY_S)
    start_s = long_call.call.profile_start_s
    played = long_call.audio[Point.NETWORK_IN]
    return find_delay(played, heard, sample_rate, start_s, WINDOW_S, search_s).delay_s is not None


def is_the_signal(made: Recording, heard: FloatArray, sample_rate: int, lag_s: float) -> bool:
    """Whether the file holds the call's signal as it was before the codec, at whatever level."""
    played = made.audio[Point.NETWORK_IN]

    def is_like_it(other: FloatArray) -> bool:
        # The band's upper edge is left out, since a change of the sample rate bends it.
        ours, theirs = (
            resample(each, sample_rate, 6000).astype(float) for each in (played, excerpt(other, 0, len(played)))
        )
        return bool((ours @ theirs) ** 2 > (1 - _SAME_SAMPLES) * (ours @ ours) * (theirs @ theirs))

    if not is_like_it(excerpt(heard, round(lag_s * sample_rate), len(played))):
        return False
    # A lossless codec leaves the signal as it is. Only a file with the signal's very timing is then suspect.
    is_in_step = abs(lag_s) * sample_rate < 0.5 and abs(len(heard) / sample_rate - made.call.duration_s) < 0.001
    return is_in_step or not is_like_it(made.audio[Point.CODED])
