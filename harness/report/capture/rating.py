"""A captured stream's E-model score, for the whole and over time. It is never mixed with the quality score."""

from dataclasses import dataclass, field

import numpy as np
import scipy

from ....analysis.e_model import ModeValues, burst_ratio, estimated_mos, rating, values_of
from ....analysis.signal import FloatArray
from ....rtp.capture.media.modes import packet_modes
from ....rtp.capture.media.wrappings import Seal, seals
from ....rtp.capture.model.discontinuities import Break, Cause
from ....rtp.capture.sent import Flags, SentPackets
from ....rtp.capture.streams import Stream
from ...call.captured.outcome import NOT_FOUND, HeardPackets
from .faults import MINOR_SHARE, USUAL_BUFFER_MS

INTERVAL_S = 5.0

_BUFFER_S, _LASTING_S = USUAL_BUFFER_MS / 1000, 10.0
_SHORTEST_SPEECH_S = 0.2
_LEAST_RATED_SHARE = 0.9
_MOST_TRUSTED_LOSS_PERCENT = 20.0
_LONGEST_UNCONCEALED_MS, _MOST_UNCONCEALED_PACKETS = 80, 4
_UPSETTING = (Break.RESTART, Break.TIMESTAMP_JUMP)
_WRONG_CLOCK = "the sender's clock or pace is wrong, and it is not known what a buffer makes of that"


@dataclass(frozen=True)
class RatedSpan:
    """A part of a stream, or all of it. `time_s` counts from the stream's first packet."""

    time_s: float
    duration_s: float
    band: str
    """Each band has its own scale, for R and for the MOS alike."""
    r: float
    mos: float
    loss_percent: float
    """Of the packets with speech, late ones included."""
    delay_ms: float
    """From mouth to ear, as assumed."""


@dataclass(frozen=True)
class EModelScore:
    """What is None has its reason in `reasons`. An interval that cannot be rated is left out."""

    whole: RatedSpan | None = None
    worst: RatedSpan | None = None
    intervals: list[RatedSpan] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    reasons: dict[str, str] = field(default_factory=dict)

    @classmethod
    def unrated(cls, reason: str) -> "EModelScore":
        return cls(reasons=dict.fromkeys(("whole", "worst"), reason))


@dataclass(frozen=True)
class _Speech:
    """The packets with speech. `modes` index `values`."""

    times_s: FloatArray
    durations_s: FloatArray
    is_missed: Flags
    delays_ms: FloatArray
    is_rated: Flags
    is_unsure: Flags
    """Whether the capture does not show if the listener missed it."""
    modes: np.ndarray
    values: list[ModeValues | None]


def rate(stream: Stream, sent: SentPackets, hearing: HeardPackets | None, base_ms: float) -> EModelScore:
    """`base_ms` is all of the delay from mouth to ear that neither the capture nor the buffer shows."""
    assert stream.timeline
    chosen = np.flatnonzero(~sent.is_silence)
    if sent.durations_s[chosen].sum() < _SHORTEST_SPEECH_S:
        return EModelScore.unrated("the stream holds too little speech")
    names, modes = packet_modes(stream.timeline.rows, stream.identity)
    # A packet that was lost is taken to be in the mode of the last one with speech.
    with_speech = np.where(stream.timeline.is_silence, 0, np.arange(len(modes)))
    modes = modes[np.maximum.accumulate(with_speech)][sent.rows[chosen]]
    is_unconcealed = hearing is not None and _leaves_gaps(hearing)
    values = [(values_of(f"{name} unconcealed") if is_unconcealed else None) or values_of(name) for name in names]
    has_values = np.array([each is not None for each in values])[modes]
    lacking = _lacking([names[mode] for mode in np.unique(modes[~has_values])], stream)
    if not has_values.any():
        return EModelScore.unrated(lacking)

    is_missed, delays_s, buffer = _playout(sent, hearing)
    is_heard = hearing is not None and hearing.is_missed is not None
    if hearing and hearing.playout.reasons.get("glitches") == NOT_FOUND:
        return EModelScore.unrated(NOT_FOUND)
    if not is_heard and any(each.kind is Break.WRONG_CLOCK for each in stream.discontinuities):
        return EModelScore.unrated(_WRONG_CLOCK)
    in_a_gap = _in_undecided_gaps(stream, sent)[chosen]
    is_unreadable = ((seals(stream.timeline.rows) == Seal.UNREADABLE)[sent.rows] & ~sent.is_lost)[chosen]
    is_doubtful = sent.is_undecided[chosen] & (not is_heard)
    speech = _Speech(
        times_s=np.maximum.accumulate(sent.starts_s[chosen] + sent.offset_s).clip(0),
        durations_s=sent.durations_s[chosen],
        is_missed=is_missed[chosen],
        delays_ms=base_ms + 1000 * (delays_s + sent.durations_s[~sent.is_lost][sent.rows])[chosen],
        is_rated=has_values & ~is_doubtful,
        is_unsure=in_a_gap | is_unreadable,
        modes=modes,
        values=values,
    )
    parts = [part for part in _intervals(speech) if speech.durations_s[part].sum() >= _SHORTEST_SPEECH_S]
    intervals = [span for part in parts if (span := _span(speech, part))]
    whole = _span(speech, slice(None))
    worst = min(intervals, key=lambda span: (span.mos, -span.loss_percent), default=None)

    why_not = lacking if not has_values.all() else "the stream changes its band, and each band has its own scale"
    if is_doubtful.any() and has_values.all():
        why_not = "the capture does not show how late some of the packets were"
    if in_a_gap.any() and has_values.all():
        why_not = "the capture does not show whether a gap is an outage or a pause of the sender's"
    elif is_unreadable.any() and has_values.all():
        why_not = "some packets cannot be read, and the capture does not show whether the listener could play them"
    used = dict.fromkeys(each for mode in np.unique(modes) if (each := values[mode]))
    assumptions = [
        buffer,
        f"A capture does not show the delay from mouth to ear. It is taken as one packet time, the buffer's delay, and "
        f"{base_ms:g} ms for the path and the terminals (--base-ms). Echo, noise and what follows the point of capture "
        "are left out.",
        *(
            f"Ie {each.ie:g} and Bpl {each.bpl:g} are for {each.holds_for} ({each.source}, {each.standing})."
            for each in used
        ),
    ]
    notes = []
    if len(intervals) < len(parts):
        notes.append(f"{len(parts) - len(intervals)} of {len(parts)} intervals have no E-model score: {why_not}.")
    if whole and in_a_gap.any():
        notes.append("A small gap that may be an outage or a pause of the sender's counts as loss in the whole.")
    if any(each.cause is Cause.SENDER and each.kind in _UPSETTING for each in stream.discontinuities) and not is_heard:
        notes.append("The E-model leaves out what the sender's faults do to a buffer.")
    if any(span.loss_percent > _MOST_TRUSTED_LOSS_PERCENT for span in intervals):
        notes.append(f"The E-model is not made for a loss above {_MOST_TRUSTED_LOSS_PERCENT:.0f} %, and flatters it.")
    reasons = {name: why_not for name, span in (("whole", whole), ("worst", worst)) if span is None}
    return EModelScore(whole, worst, intervals, assumptions, notes, reasons)


def _in_undecided_gaps(stream: Stream, sent: SentPackets) -> Flags:
    """The packets that count as lost, but may never have been sent."""
    assert stream.timeline
    lost_after = stream.timeline.missing_after
    is_chosen = np.zeros(len(lost_after), bool)
    for each in stream.discontinuities:
        if each.kind is Break.OUTAGE and each.cause is Cause.UNKNOWN:
            rows = np.flatnonzero(lost_after == each.packets)
            distances_s = np.abs(stream.timeline.arrivals_s[rows] + sent.offset_s - each.time_s)
            is_chosen[rows[np.argsort(distances_s)[:1]]] = True
    return is_chosen[sent.rows] & sent.is_lost


def _lacking(modes: list[str], stream: Stream) -> str:
    if not stream.identity.is_readable and {"AMR-WB", "EVS"} & set(modes):
        return "the values depend on the codec's mode, which the encryption hides"
    return "the codec is unknown" if modes == ["unknown"] else f"no values are known for {', '.join(modes[:4])}"


def _leaves_gaps(hearing: HeardPackets) -> bool:
    """Whether the device played silence for most short losses. Concealment too fades out in a long one."""
    glitches = hearing.playout.glitches or []
    short = [
        each
        for each in glitches
        if each.is_damage
        and each.length_ms <= _LONGEST_UNCONCEALED_MS
        # A long loss makes a short glitch if most of it lies in a pause.
        and 0 < len(each.lost_sequences) + len(each.late_sequences) <= _MOST_UNCONCEALED_PACKETS
    ]
    return 2 * sum(each.kind == "dropout" for each in short) > len(short)


def _playout(sent: SentPackets, hearing: HeardPackets | None) -> tuple[Flags, FloatArray, str]:
    """For each packet, whether it was missed and the delay above the fastest packet. Last, whose buffer that is."""
    places = np.arange(len(sent.starts_s))
    if hearing and hearing.is_missed is not None and hearing.delays_s is not None:
        known = np.flatnonzero(~np.isnan(hearing.delays_s))
        text = f"What {hearing.playout.device} left out or waited for counts as lost, as late packets do."
        return hearing.is_missed, np.interp(places, known, hearing.delays_s[known]), text
    came = np.flatnonzero(~sent.is_lost)
    excess_s = (sent.delays_s - sent.floors_s)[came]
    size = min(round(_LASTING_S / max(float(np.median(sent.durations_s[came])), 0.0025)), 2 * len(came))
    level_s = scipy.ndimage.grey_opening(excess_s, size=max(size, 1))  # it keeps only what lasts
    is_missed = sent.is_lost.copy()
    is_missed[came] = excess_s > level_s + _BUFFER_S + 1e-6
    text = (
        f"A capture does not show the listener's buffer. Packets count as lost if they are late for a fixed one of "
        f"{1000 * _BUFFER_S:.0f} ms, which follows a rise in delay only if that lasts {_LASTING_S:.0f} s, "
        "and recovers nothing from RED or FEC."
    )
    return is_missed, np.interp(places, came, level_s.clip(0)) + _BUFFER_S, text


def _intervals(speech: _Speech) -> list[slice]:
    """A short rest at the end goes with the interval before it."""
    count = max(round(float(speech.times_s[-1]) / INTERVAL_S), 1)
    edges = [*np.searchsorted(speech.times_s, INTERVAL_S * np.arange(count) - 1e-6).tolist(), len(speech.times_s)]
    return list(map(slice, edges, edges[1:]))


def _span(speech: _Speech, part: slice) -> RatedSpan | None:
    """Where the mode changes, R is the mean of each mode's, by its share of the packets."""
    is_missed, is_rated = speech.is_missed[part], speech.is_rated[part]
    modes, counts = np.unique(speech.modes[part][is_rated], return_counts=True)
    values = [each for mode in modes if (each := speech.values[mode])]
    if is_rated.mean() < _LEAST_RATED_SHARE or len({each.band for each in values}) != 1:
        return None
    if speech.is_unsure[part].mean() >= MINOR_SHARE:
        return None
    loss_percent, delay_ms = 100 * float(is_missed.mean()), float(speech.delays_ms[part].mean())
    r = float(
        np.average([rating(each, loss_percent, burst_ratio(is_missed), delay_ms) for each in values], weights=counts)
    )
    times_s, band = speech.times_s[part], values[0].band
    duration_s = float(times_s[-1] + speech.durations_s[part][-1] - times_s[0])
    figures = round(r, 1), round(estimated_mos(r, band), 2), round(loss_percent, 2), round(delay_ms, 1)
    return RatedSpan(round(float(times_s[0]), 2), round(duration_s, 2), band, *figures)
