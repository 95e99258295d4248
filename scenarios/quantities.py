"""Every value that a result can have, by its name. Tables that show several values keep the order of this file."""

from dataclasses import replace

from . import peer_claims
from .dtmf import quantities as dtmf
from .end_to_end import quantities as end_to_end
from .hands_free import quantities as hands_free
from .minimum import quantities as minimum
from .quantity import Figure, Quantity, Series
from .replay import quantities as replay
from .server import quantities as server
from .terminal import quantities as terminal

_RECEIVE, _SEND, _ECHO = (f"TS 26.132 8.10.{part}" for part in ("4.2", "1", "3"))
_QUALITY = "TS 26.132 8.10.4.3, TR 26.954 5.4"
_SKEW, _HISTOGRAMS = "TS 26.132 Annex D", "TS 26.132 8.13"
_PAIRS, _SCENARIOS, _GAP, _SET_UP = (f"TR 26.954 {part}" for part in ("5.3, 5.4", "6", "Annex A", "4"))
_INTERVAL = "half of the 95 % interval, by Student's t"

_JITTER = {
    "delay_ms": Quantity(
        "Receive delay",
        "ms",
        "95th percentile of the sentences' or pairs' delays, after convergence",
        _RECEIVE,
        heading="Receive\nms",
        better="lower",
        is_mapped=True,
        is_main_delay=True,
        extreme_of=("sentence_delays_ms", "pair_delays_ms"),
        needs_time_base=True,
    ),
    "sentence_delays_ms": Quantity(
        "Delay of each sentence",
        "ms",
        "cross-correlation peak, less compensation and codec lag, plus CCVA",
        _RECEIVE,
        better="lower",
        series=Series("mean receive delay", "sentence"),
        needs_time_base=True,
    ),
    "sentence_confidences": Quantity("Confidence of each delay", "", "normalised correlation at the peak"),
    "missing_sentences": Quantity("Sentences not played", "", "counted sentences with no credible correlation peak"),
    "missing_speech_s": Quantity(
        "Speech missing for no cause", "s", "long or frequent gaps whose packets came in time"
    ),
    "min_delay_ms": Quantity(
        "Least sentence delay", "ms", "over the counted sentences", _HISTOGRAMS, needs_time_base=True
    ),
    "max_delay_ms": Quantity(
        "Greatest sentence delay", "ms", "over the counted sentences", _HISTOGRAMS, needs_time_base=True
    ),
    "constant_delay_ms": Quantity(
        "Delay before the profile", "ms", "from the third CSS", _RECEIVE, needs_time_base=True
    ),
    "call_delays_ms": Quantity(
        "Receive delay of each short call",
        "ms",
        "from the third CSS",
        "TS 26.132 8.10.2",
        better="lower",
        series=Series("mean receive delay", "call"),
        needs_time_base=True,
    ),
    "ccva_ms": Quantity(
        "Call-to-call adjustment",
        "ms",
        "greatest short-call delay less this call's, if positive",
        _RECEIVE,
        needs_time_base=True,
    ),
    "receive_delay_ms": Quantity(
        "Receive delay",
        "ms",
        "greatest of the short calls",
        "TS 26.132 8.10.2",
        figure=Figure(31, "receive"),
        extreme_of=("call_delays_ms",),
        needs_time_base=True,
    ),
    "send_delays_ms": Quantity(
        "Send delay of each short call",
        "ms",
        "from the third CSS, less the reference buffer",
        _SEND,
        better="lower",
        series=Series("mean send delay", "call"),
        needs_steady_buffer=True,
    ),
    "send_delay_ms": Quantity(
        "Send delay",
        "ms",
        "greatest of the short calls; framing and codec lag included",
        _SEND,
        figure=Figure(32, "send"),
        extreme_of=("send_delays_ms",),
        needs_steady_buffer=True,
    ),
    "total_delay_ms": Quantity(
        "Send plus receive delay",
        "ms",
        "sum of send delay and receive delay",
        "TS 26.132 8.10.0",
        heading="Total\nms",
        needs_steady_buffer=True,
        needs_time_base=True,
    ),
    "compensation_ms": Quantity(
        "Compensation value", "ms", "a model's floor, or else the profile's least delay", "TS 26.132 E.3"
    ),
    "equipment_send_ms": Quantity("Equipment's send delay", "ms", "T_TES, as stated; taken off", _SEND),
    "equipment_receive_ms": Quantity(
        "Equipment's receive delay", "ms", "T_TER, as stated; taken off", "TS 26.132 8.10.2"
    ),
    "equipment_loop_ms": Quantity("Equipment's loop delay", "ms", "T_SS, as stated; taken off", _ECHO),
    "codec_lag_ms": Quantity("Codec lag", "ms", "the codec's shift within its frames; counted in sending only"),
    "mos": Quantity(
        "Quality",
        "MOS",
        "mean score of the sentence pairs after the first",
        _QUALITY,
        heading="Quality",
        scenario_label="quality",
        interval="mos_interval",
        better="higher",
        is_mapped=True,
    ),
    "reference_mos": Quantity(
        "Quality with no impairment", "MOS", "the same mean in the reference condition", _QUALITY
    ),
    "codec_mos": Quantity("Quality of the codec", "MOS", "built-in score of the same pairs, coded and decoded by us"),
    "kept_quality_percent": Quantity(
        "Share of the codec's quality", "%", "the clean call's built-in score against the codec's, both less 1"
    ),
    "quality_loss": Quantity(
        "Quality loss",
        "MOS",
        "mean fall in score from the reference condition",
        _QUALITY,
        heading="Quality\nloss",
        scenario_label="loss",
        interval="quality_loss_interval",
    ),
    "min_quality_loss": Quantity("Least loss of a pair", "MOS", "over the counted pairs", _HISTOGRAMS),
    "max_quality_loss": Quantity(
        "Greatest loss of a pair",
        "MOS",
        "over the counted pairs",
        _HISTOGRAMS,
        heading="Worst\npair",
        heading_needs=replay.EVENTS,
    ),
    "pair_scores": Quantity(
        "Score of each pair",
        "MOS",
        "the scorer on two sentences",
        _QUALITY,
        better="higher",
        series=Series("quality", "pair"),
    ),
    "pair_quality_losses": Quantity(
        "Loss of each pair", "MOS", "the reference condition's score less this one", _HISTOGRAMS
    ),
    **replay.QUANTITIES,
    "packets_sent": Quantity("Packets sent", "", "during the speech, from the packet log"),
    "packets_lost": Quantity("Packets lost", "", "during the speech, from the packet log"),
    "packets_reordered": Quantity("Packets overtaken", "", "arrived after a later packet"),
    "packets_duplicated": Quantity("Packets duplicated", "", "during the speech, from the packet log"),
    "jumps": Quantity("Jumps", "", "changes of delay in a pause, or of more than a pitch period"),
    "stretches": Quantity("Stretches", "", "changes of delay in speech by about a pitch period, either way"),
    "dropouts": Quantity("Dropouts", "", "spans of speech replaced by silence"),
    "concealed_spans": Quantity("Concealed spans", "", "spans of speech replaced by other sound"),
    "concealed_percent": Quantity(
        "Concealed share of speech", "%", "time in which silence or other sound stood in for speech, over all speech"
    ),
    "recovered_percent": Quantity(
        "Recovered share of speech",
        "%",
        "lost or late speech that RED or FEC made good, over all speech",
    ),
    "time_added_ms": Quantity("Time added", "ms", "sum of the rises of the delay, in speech and across pauses"),
    "time_removed_ms": Quantity("Time removed", "ms", "sum of the falls of the delay, in speech and across pauses"),
    "late_loss_percent": Quantity("Late loss", "%", "speech packets that came after the buffer's deadline"),
    "behind_buffer_ms": Quantity(
        "Delay behind the buffer", "ms", "the delay heard, less the buffer's deadline", needs_time_base=True
    ),
    "ideal_delay_ms": Quantity("All-knowing buffer", "ms", "the least fixed delay with no more late loss"),
    "excess_delay_ms": Quantity(
        "Distance from that buffer", "ms", "mean delay in speech less the all-knowing buffer's", needs_time_base=True
    ),
    "adapt_time_s": Quantity(
        "Time to adapt", "s", "longest time from a disturbance's start to 90 % of the delay's rise"
    ),
    "recover_time_s": Quantity(
        "Time to recover", "s", "longest time from a disturbance's end until 90 % of the rise is gone"
    ),
    "clock_trim_ppm": Quantity("Trim of our clock", "ppm", "measured by Annex D, or given", "TS 26.132 8.10.0"),
    "clock_trim_error_ppm": Quantity(
        "Inaccuracy of the trim", "ppm", "twice the standard error of the measured skew", "TS 26.132 8.10.0", digits=2
    ),
}
_RETURNED = {
    "jitter_passed_percent": Quantity(
        "Jitter passed on", "%", "jitter of the RTP that came back, over the network's; 0 for a buffer", digits=0
    ),
    "added_jitter_ms": Quantity(
        "Jitter added", "ms", "99th percentile of how much later than its delay the device sent a packet back"
    ),
}
_REPORTED = {
    "reported_sentence_delays_ms": Quantity(
        "Device's own: delay of each sentence", "ms", "from its play-out timestamps; the median over the speech"
    ),
    "reported_delay_error_ms": Quantity(
        "Device's own: distance from our delay", "ms", "median over the speech that was played intact", digits=2
    ),
    "reported_stretches": Quantity("Device's own: stretches", "", "time scalings outside pauses"),
    "reported_concealments": Quantity("Device's own: concealments", "", "spans of speech that it concealed"),
    "reported_concealed_percent": Quantity("Device's own: concealed share of speech", "%", "from its count"),
    "reported_time_added_ms": Quantity(
        "Device's own: time added", "ms", "as ours, from its timestamps; without those, its count"
    ),
    "reported_time_removed_ms": Quantity(
        "Device's own: time removed", "ms", "as ours, from its timestamps; without those, its count"
    ),
}
_CODEC_ALONE = {
    "offline_mos": Quantity(
        "Quality of the codec alone",
        "MOS",
        "the same pairs, coded and decoded by us",
        "TR 26.954 6.3",
        scenario_label="codec alone",
    ),
    "loss_from_offline": Quantity(
        "Loss from the codec alone",
        "MOS",
        "that score less the device's in receiving",
        "TR 26.954 6.3",
        interval="loss_from_offline_interval",
    ),
    "loss_from_offline_interval": Quantity(
        "Loss from the codec alone, ±", "MOS", f"{_INTERVAL} (Welch)", "TR 26.954 6.3"
    ),
}
_BOTH_WAYS = {
    "mos_interval": Quantity("Quality, ±", "MOS", _INTERVAL, _PAIRS),
    "quality_loss_interval": Quantity("Quality loss, ±", "MOS", f"{_INTERVAL} (Welch)", _PAIRS),
    "first_pair_loss": Quantity(
        "Loss of the first pair",
        "MOS",
        "the reference less the first pair after the change",
        extreme_of=("pair_scores",),
    ),
    "before_mos": Quantity("Quality before the handover", "MOS", "mean score of the pairs after the first", _SCENARIOS),
    "handover_loss": Quantity(
        "Loss over the handover",
        "MOS",
        "mean score before it less that after it",
        _SCENARIOS,
        heading="Handover\nloss",
        scenario_label="over the handover",
        interval="handover_loss_interval",
    ),
    "handover_loss_interval": Quantity("Loss over the handover, ±", "MOS", f"{_INTERVAL} (Welch)", _SCENARIOS),
    "mean_delay_ms": Quantity(
        "Mean delay",
        "ms",
        "over the pairs after the first, less the rig's share",
        _SCENARIOS,
        scenario_label="delay, ms",
        interval="mean_delay_interval_ms",
    ),
    "mean_delay_interval_ms": Quantity("Mean delay, ±", "ms", _INTERVAL, _SCENARIOS),
    "pair_delays_ms": Quantity(
        "Delay of each pair",
        "ms",
        "cross-correlation peak over 6 s",
        _SCENARIOS,
        better="lower",
        series=Series("mean receive delay", "pair"),
    ),
    "interruption_ms": Quantity(
        "Interruption time",
        "ms",
        "first to last 1.4 ms with a peak 12 dB under the level",
        _GAP,
        figure=Figure(29, "interruption"),
        scenario_label="interruption, ms",
    ),
    "gaps": Quantity("Gaps", "", "separate gaps within the interruption time"),
}


def _in_sending(name: str) -> Quantity:
    """The twin of a value of the receiving direction, which TR 26.954 measures in sending too."""
    twin = _BOTH_WAYS.get(name) or replace(_JITTER[name], clause=_PAIRS)
    return Quantity(
        f"Sending: {twin.title.lower()}",
        twin.unit,
        twin.method,
        twin.clause,
        scenario_label=f"send {twin.scenario_label}" if twin.scenario_label else "",
        interval=f"send_{twin.interval}" if twin.interval else "",
        extreme_of=tuple(f"send_{series}" for series in twin.extreme_of),
    )


_SENDING = {
    "send_mos": replace(_in_sending("mos"), heading="Send\nquality"),
    "send_reference_mos": _in_sending("reference_mos"),
    "send_quality_loss": replace(_in_sending("quality_loss"), heading="Send\nloss"),
    "send_pair_scores": replace(_in_sending("pair_scores"), better="higher", series=Series("send quality", "pair")),
    **{f"send_{name}": _in_sending(name) for name in _BOTH_WAYS if name not in ("pair_delays_ms", "handover_loss")},
    "send_handover_loss": replace(_in_sending("handover_loss"), heading="Send\nhandover"),
    "send_pair_delays_ms": replace(
        _in_sending("pair_delays_ms"), better="lower", series=Series("mean send delay", "pair")
    ),
}
_CLOCK = {
    "skew_ppm": Quantity(
        "Clock skew",
        "ppm",
        "positive for a slow device, whose receive delay grows; from sending if it can",
        _SKEW,
        heading="Skew\nppm",
        is_mapped=True,
    ),
    "skew_error_ppm": Quantity(
        "Standard error of the skew", "ppm", "from the scatter of delays and of time stamps", digits=2
    ),
    "send_skew_ppm": Quantity("Skew in sending", "ppm", "growth of the send delay, jumps cut out", _SKEW),
    "receive_skew_ppm": Quantity("Skew in receiving", "ppm", "growth of the receive delay, jumps cut out", _SKEW),
    "send_sentence_delays_ms": Quantity("Send delay of each sentence", "ms", "in the call with no trim", _SKEW),
    "receive_sentence_delays_ms": Quantity("Receive delay of each sentence", "ms", "in the call with no trim", _SKEW),
    "send_jumps": Quantity("Jumps in sending", "", "steps cut out of the call with no trim", _SKEW),
    "receive_jumps": Quantity("Jumps in receiving", "", "steps cut out of the call with no trim", _SKEW),
}
_ROUND_TRIP = {
    "round_trip_ms": Quantity(
        "Round trip",
        "ms",
        "greatest of the calls",
        _ECHO,
        heading="Round\ntrip ms",
        better="lower",
        is_mapped=True,
        extreme_of=("round_trips_ms",),
    ),
    "round_trips_ms": Quantity(
        "Round trip of each call",
        "ms",
        "from the third CSS, less the loopback delay",
        _ECHO,
        better="lower",
        series=Series("mean round trip", "call"),
    ),
    "loopback_delays_ms": Quantity("Loopback delay of each call", "ms", "even steps from 0 to 16 ms", _ECHO),
    "mean_round_trip_ms": Quantity(
        "Mean round trip", "ms", "over the calls", "TR 26.954 5.1", interval="mean_round_trip_interval_ms"
    ),
    "mean_round_trip_interval_ms": Quantity("Mean round trip, ±", "ms", _INTERVAL, "TR 26.954 5.1"),
}
_RIG = {
    "send_error_p99_ms": Quantity("Rig: send error, p99", "ms", "actual less planned time of each packet", digits=2),
    "send_error_max_ms": Quantity("Rig: send error, worst", "ms", "actual less planned time of each packet", digits=2),
    "steal_percent": Quantity("Rig: steal time", "%", "processor time taken by the hypervisor, in the worst call"),
    "time_base_error_ms": Quantity(
        "Rig: time base error", "ms", "scatter of the audio's time stamps about their line", digits=2
    ),
    "clock_uncertainty_ms": Quantity(
        "Rig: agent's clock", "ms", "half the quickest round trip; ± on each one-way delay"
    ),
    "call_setup_times_ms": Quantity("Set-up time of each call", "ms", "first INVITE to the ACK, or offer to DTLS keys"),
    "reported_delays_ms": Quantity(
        "Buffer delay reported by the device", "ms", "mean in each sentence", "W3C webrtc-stats"
    ),
    "output_level_dbov": Quantity("Level of the recording", "dBov", "active speech level", "ITU-T P.56"),
    "reference_buffer_underruns": Quantity(
        "Rig: reference buffer empty", "", "packets that came too late", "TS 26.132 5.1"
    ),
    "reference_buffer_overruns": Quantity(
        "Rig: reference buffer full", "", "packets that came too early", "TS 26.132 5.1"
    ),
}
_WIRING = {
    "dead_directions": Quantity("Directions with no signal", "", "the speech is not in the recording"),
    "swapped_channels": Quantity(
        "Swapped channels", "", "1 if the signal is on another input, or ours comes straight back"
    ),
    "send_gain_db": Quantity("Gain in sending", "dB", "level of speech, from nominal to nominal", _SET_UP),
    "receive_gain_db": Quantity("Gain in receiving", "dB", "level of speech, from nominal to nominal", _SET_UP),
    "clipped_percent": Quantity("Clipped samples", "%", "samples at a recording's highest value; the worse direction"),
    "hum_db": Quantity("Hum", "dB", "strongest frequency from 45 to 400 Hz in silence, against the nominal level"),
    "hum_hz": Quantity("Frequency of the hum", "Hz", "to 6 Hz"),
    "crosstalk_loss_db": Quantity(
        "Crosstalk loss",
        "dB",
        "from the device's output to what it sends, nominal to nominal",
        _SET_UP,
        figure=Figure(30, "crosstalk loss"),
    ),
    "sidetone_loss_db": Quantity("Sidetone loss", "dB", "from the device's input to its output, nominal to nominal"),
}

QUANTITIES = {
    **_JITTER,
    **_RETURNED,
    **_REPORTED,
    **peer_claims.QUANTITIES,
    **_CODEC_ALONE,
    **_BOTH_WAYS,
    **_SENDING,
    **_CLOCK,
    **_ROUND_TRIP,
    **server.QUANTITIES,
    **_RIG,
    **_WIRING,
    **terminal.QUANTITIES,
    **hands_free.QUANTITIES,
    **end_to_end.QUANTITIES,
    **minimum.QUANTITIES,
    **dtmf.QUANTITIES,
}
