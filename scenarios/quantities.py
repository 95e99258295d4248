"""What each value in a result means: its unit, its clause and its method."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Quantity:
    title: str
    unit: str
    clause: str
    method: str


_RECEIVE, _QUALITY, _SEND, _ECHO = (f"TS 26.132 8.10.{part}" for part in ("4.2", "4.3", "1", "3"))
_SKEW, _HISTOGRAMS, _OURS = "TS 26.132 Annex D", "TS 26.132 8.13", "voipbench"

_ROWS = {
    "delay_ms": ("Receive delay", "ms", _RECEIVE, "95th percentile of the sentence delays after the first two"),
    "sentence_delays_ms": (
        "Delay of each sentence",
        "ms",
        _RECEIVE,
        "cross-correlation peak, less compensation and codec lag, plus CCVA",
    ),
    "sentence_confidences": ("Confidence of each delay", "", _OURS, "normalised correlation at the peak"),
    "missing_sentences": ("Sentences not played", "", _OURS, "counted sentences with no credible correlation peak"),
    "min_delay_ms": ("Least sentence delay", "ms", _HISTOGRAMS, "over the counted sentences"),
    "max_delay_ms": ("Greatest sentence delay", "ms", _HISTOGRAMS, "over the counted sentences"),
    "constant_delay_ms": ("Delay before the profile", "ms", _RECEIVE, "from the third CSS"),
    "call_delays_ms": ("Receive delay of each short call", "ms", "TS 26.132 8.10.2", "from the third CSS"),
    "ccva_ms": ("Call-to-call adjustment", "ms", _RECEIVE, "greatest short-call delay less this call's, if positive"),
    "send_delays_ms": ("Send delay of each short call", "ms", _SEND, "from the third CSS, less the reference buffer"),
    "send_delay_ms": ("Send delay", "ms", _SEND, "greatest of the short calls; framing and codec lag included"),
    "total_delay_ms": ("Send plus receive delay", "ms", "TS 26.132 8.10.0", "sum of send delay and receive delay"),
    "compensation_ms": ("Compensation value", "ms", "TS 26.132 E.3", "the profile's least delay"),
    "codec_lag_ms": ("Codec lag", "ms", _OURS, "the codec's shift within its frames; counted in sending only"),
    "mos": ("Quality", "MOS", _QUALITY, "mean score of the sentence pairs after the first"),
    "reference_mos": ("Quality with no impairment", "MOS", _QUALITY, "the same mean in the reference condition"),
    "quality_loss": ("Quality loss", "MOS", _QUALITY, "mean fall in score from the reference condition"),
    "min_quality_loss": ("Least loss of a pair", "MOS", _HISTOGRAMS, "over the counted pairs"),
    "max_quality_loss": ("Greatest loss of a pair", "MOS", _HISTOGRAMS, "over the counted pairs"),
    "pair_scores": ("Score of each pair", "MOS", _QUALITY, "the scorer on 8 s of speech"),
    "pair_quality_losses": ("Loss of each pair", "MOS", _HISTOGRAMS, "the reference condition's score less this one"),
    "packets_sent": ("Packets sent", "", _OURS, "during the speech, from the packet log"),
    "packets_lost": ("Packets lost", "", _OURS, "during the speech, from the packet log"),
    "packets_reordered": ("Packets overtaken", "", _OURS, "arrived after a later packet"),
    "packets_duplicated": ("Packets duplicated", "", _OURS, "during the speech, from the packet log"),
    "jumps": ("Jumps", "", _OURS, "changes of delay in a pause, or of more than a pitch period"),
    "stretches": ("Stretches", "", _OURS, "changes of delay in speech by about a pitch period, either way"),
    "dropouts": ("Dropouts", "", _OURS, "spans of speech replaced by silence"),
    "concealed_spans": ("Concealed spans", "", _OURS, "spans of speech replaced by other sound"),
    "late_loss_percent": ("Late loss", "%", _OURS, "speech packets that came too late for the delay heard around them"),
    "ideal_delay_ms": ("All-knowing buffer", "ms", _OURS, "the least fixed delay with no more late loss"),
    "excess_delay_ms": ("Distance from that buffer", "ms", _OURS, "mean delay in speech less the all-knowing buffer's"),
    "adapt_time_s": (
        "Time to adapt",
        "s",
        _OURS,
        "longest time from a disturbance's start to 90 % of the delay's rise",
    ),
    "recover_time_s": (
        "Time to recover",
        "s",
        _OURS,
        "longest time from a disturbance's end until 90 % of the rise is gone",
    ),
    "rtcp_lost": ("Loss reported by the device", "", "RFC 3550 6.4.1", "from its last RTCP report"),
    "rtcp_jitter_ms": ("Jitter reported by the device", "ms", "RFC 3550 6.4.1", "from its last RTCP report"),
    "clock_trim_ppm": ("Trim of our clock", "ppm", "TS 26.132 8.10.0", "measured by Annex D, or given"),
    "skew_ppm": (
        "Clock skew",
        "ppm",
        _SKEW,
        "positive for a slow device, whose receive delay grows; from sending if it can",
    ),
    "skew_error_ppm": ("Standard error of the skew", "ppm", _OURS, "from the scatter about the regression line"),
    "send_skew_ppm": ("Skew in sending", "ppm", _SKEW, "growth of the send delay, jumps cut out"),
    "receive_skew_ppm": ("Skew in receiving", "ppm", _SKEW, "growth of the receive delay, jumps cut out"),
    "send_sentence_delays_ms": ("Send delay of each sentence", "ms", _SKEW, "in the call with no trim"),
    "receive_sentence_delays_ms": ("Receive delay of each sentence", "ms", _SKEW, "in the call with no trim"),
    "send_jumps": ("Jumps in sending", "", _SKEW, "steps cut out of the call with no trim"),
    "receive_jumps": ("Jumps in receiving", "", _SKEW, "steps cut out of the call with no trim"),
    "round_trip_ms": ("Round trip", "ms", _ECHO, "greatest of the calls"),
    "round_trips_ms": ("Round trip of each call", "ms", _ECHO, "from the third CSS, less the loopback delay"),
    "loopback_delays_ms": ("Loopback delay of each call", "ms", _ECHO, "even steps from 0 to 16 ms"),
    "send_error_p99_ms": ("Rig: send error, p99", "ms", _OURS, "actual less planned time of each packet"),
    "send_error_max_ms": ("Rig: send error, worst", "ms", _OURS, "actual less planned time of each packet"),
    "steal_percent": ("Rig: steal time", "%", _OURS, "processor time taken by the hypervisor, in the worst call"),
    "time_base_error_ms": ("Rig: time base error", "ms", _OURS, "scatter of the audio's time stamps about their line"),
    "reference_buffer_underruns": ("Rig: reference buffer empty", "", "TS 26.132 5.1", "packets that came too late"),
    "reference_buffer_overruns": ("Rig: reference buffer full", "", "TS 26.132 5.1", "packets that came too early"),
}

QUANTITIES = {name: Quantity(*row) for name, row in _ROWS.items()}
