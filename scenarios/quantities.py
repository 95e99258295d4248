"""What each value in a result means: its unit, its clause and its method."""

from dataclasses import dataclass
from itertools import product

from .end_to_end import quantities as end_to_end
from .hands_free import quantities as hands_free


@dataclass(frozen=True)
class Quantity:
    title: str
    unit: str
    clause: str
    method: str


_RECEIVE, _SEND, _ECHO = (f"TS 26.132 8.10.{part}" for part in ("4.2", "1", "3"))
_QUALITY = "TS 26.132 8.10.4.3, TR 26.954 5.4"
_SKEW, _HISTOGRAMS, _OURS = "TS 26.132 Annex D", "TS 26.132 8.13", "voipbench"

_ROWS = {
    "delay_ms": (
        "Receive delay",
        "ms",
        _RECEIVE,
        "95th percentile of the sentences' or pairs' delays, after convergence",
    ),
    "sentence_delays_ms": (
        "Delay of each sentence",
        "ms",
        _RECEIVE,
        "cross-correlation peak, less compensation and codec lag, plus CCVA",
    ),
    "sentence_confidences": ("Confidence of each delay", "", _OURS, "normalised correlation at the peak"),
    "missing_sentences": ("Sentences not played", "", _OURS, "counted sentences with no credible correlation peak"),
    "missing_speech_s": ("Speech missing for no cause", "s", _OURS, "long or frequent gaps whose packets came in time"),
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
    "codec_mos": ("Quality of the codec", "MOS", _OURS, "built-in score of the same pairs, coded and decoded by us"),
    "kept_quality_percent": (
        "Share of the codec's quality",
        "%",
        _OURS,
        "the clean call's built-in score against the codec's, both less 1",
    ),
    "quality_loss": ("Quality loss", "MOS", _QUALITY, "mean fall in score from the reference condition"),
    "min_quality_loss": ("Least loss of a pair", "MOS", _HISTOGRAMS, "over the counted pairs"),
    "max_quality_loss": ("Greatest loss of a pair", "MOS", _HISTOGRAMS, "over the counted pairs"),
    "pair_scores": ("Score of each pair", "MOS", _QUALITY, "the scorer on two sentences"),
    "pair_quality_losses": ("Loss of each pair", "MOS", _HISTOGRAMS, "the reference condition's score less this one"),
    "packets_sent": ("Packets sent", "", _OURS, "during the speech, from the packet log"),
    "packets_lost": ("Packets lost", "", _OURS, "during the speech, from the packet log"),
    "packets_reordered": ("Packets overtaken", "", _OURS, "arrived after a later packet"),
    "packets_duplicated": ("Packets duplicated", "", _OURS, "during the speech, from the packet log"),
    "jumps": ("Jumps", "", _OURS, "changes of delay in a pause, or of more than a pitch period"),
    "stretches": ("Stretches", "", _OURS, "changes of delay in speech by about a pitch period, either way"),
    "dropouts": ("Dropouts", "", _OURS, "spans of speech replaced by silence"),
    "concealed_spans": ("Concealed spans", "", _OURS, "spans of speech replaced by other sound"),
    "late_loss_percent": ("Late loss", "%", _OURS, "speech packets that came after the buffer's deadline"),
    "behind_buffer_ms": ("Delay behind the buffer", "ms", _OURS, "the delay heard, less the buffer's deadline"),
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
    "skew_error_ppm": ("Standard error of the skew", "ppm", _OURS, "from the scatter of delays and of time stamps"),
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
    "clock_uncertainty_ms": (
        "Rig: agent's clock",
        "ms",
        _OURS,
        "half the quickest round trip; ± on each one-way delay",
    ),
    "call_setup_times_ms": ("Set-up time of each call", "ms", _OURS, "first INVITE to the ACK, or offer to DTLS keys"),
    "reported_delays_ms": ("Buffer delay reported by the device", "ms", "W3C webrtc-stats", "mean in each sentence"),
    "output_level_dbov": ("Level of the recording", "dBov", "ITU-T P.56", "active speech level"),
    "reference_buffer_underruns": ("Rig: reference buffer empty", "", "TS 26.132 5.1", "packets that came too late"),
    "reference_buffer_overruns": ("Rig: reference buffer full", "", "TS 26.132 5.1", "packets that came too early"),
}

_PAIRS, _SCENARIOS, _GAP, _SET_UP = (f"TR 26.954 {part}" for part in ("5.3, 5.4", "6", "Annex A", "4"))
_INTERVAL = "half of the 95 % interval, by Student's t"
_BOTH_WAYS = {
    "mos_interval": ("Quality, ±", "MOS", _PAIRS, _INTERVAL),
    "quality_loss_interval": ("Quality loss, ±", "MOS", _PAIRS, f"{_INTERVAL} (Welch)"),
    "mean_delay_ms": ("Mean delay", "ms", _SCENARIOS, "over the pairs after the first, less the rig's share"),
    "mean_delay_interval_ms": ("Mean delay, ±", "ms", _SCENARIOS, _INTERVAL),
    "pair_delays_ms": ("Delay of each pair", "ms", _SCENARIOS, "cross-correlation peak over 6 s"),
    "first_pair_loss": ("Loss of the first pair", "MOS", _OURS, "the reference less the first pair after the change"),
    "before_mos": ("Quality before the handover", "MOS", _SCENARIOS, "mean score of the pairs after the first"),
    "handover_loss": ("Loss over the handover", "MOS", _SCENARIOS, "mean score before it less that after it"),
    "handover_loss_interval": ("Loss over the handover, ±", "MOS", _SCENARIOS, f"{_INTERVAL} (Welch)"),
    "interruption_ms": ("Interruption time", "ms", _GAP, "first to last 1.4 ms with a peak 12 dB under the level"),
    "gaps": ("Gaps", "", _OURS, "separate gaps within the interruption time"),
}
_ROWS |= _BOTH_WAYS
_ROWS |= {
    f"send_{name}": (
        f"Sending: {_ROWS[name][0].lower()}",
        _ROWS[name][1],
        _BOTH_WAYS.get(name, ("", "", _PAIRS))[2],
        _ROWS[name][3],
    )
    for name in (*_BOTH_WAYS, "mos", "reference_mos", "quality_loss", "pair_scores")
}
_ROWS |= {
    "mean_round_trip_ms": ("Mean round trip", "ms", "TR 26.954 5.1", "over the calls"),
    "mean_round_trip_interval_ms": ("Mean round trip, ±", "ms", "TR 26.954 5.1", _INTERVAL),
    "offline_mos": ("Quality of the codec alone", "MOS", "TR 26.954 6.3", "the same pairs, coded and decoded by us"),
    "loss_from_offline": (
        "Loss from the codec alone",
        "MOS",
        "TR 26.954 6.3",
        "that score less the device's in receiving",
    ),
    "loss_from_offline_interval": ("Loss from the codec alone, ±", "MOS", "TR 26.954 6.3", f"{_INTERVAL} (Welch)"),
    "dead_directions": ("Directions with no signal", "", _OURS, "the speech is not in the recording"),
    "swapped_channels": (
        "Swapped channels",
        "",
        _OURS,
        "1 if the signal is on another input, or ours comes straight back",
    ),
    "send_gain_db": ("Gain in sending", "dB", _SET_UP, "level of speech, from nominal to nominal"),
    "receive_gain_db": ("Gain in receiving", "dB", _SET_UP, "level of speech, from nominal to nominal"),
    "clipped_percent": ("Clipped samples", "%", _OURS, "samples at a recording's highest value; the worse direction"),
    "hum_db": ("Hum", "dB", _OURS, "strongest frequency from 45 to 400 Hz in silence, against the nominal level"),
    "hum_hz": ("Frequency of the hum", "Hz", _OURS, "to 6 Hz"),
    "crosstalk_loss_db": (
        "Crosstalk loss",
        "dB",
        _SET_UP,
        "from the device's output to what it sends, nominal to nominal",
    ),
    "sidetone_loss_db": ("Sidetone loss", "dB", _OURS, "from the device's input to its output, nominal to nominal"),
}


def _terminal(clause: str, rows: dict[str, tuple[str, str, str]]) -> None:
    _ROWS.update({name: (title, unit, f"TS 26.132 {clause}", method) for name, (title, unit, method) in rows.items()})


_RATED, _ROOM = "P.79 sum over thirds of an octave", "least distance to the limit; negative outside"
_terminal(
    "8.2",
    {
        "slr_db": ("Sending loudness rating", "dB", _RATED),
        "rlr_db": ("Receiving loudness rating", "dB", _RATED),
        "sjlr_db": ("Sending junction loudness rating", "dB", _RATED),
        "rjlr_db": ("Receiving junction loudness rating", "dB", _RATED),
        "noise_cancelled_db": ("Noise taken out", "dB", "by the subtraction, before the speech"),
    },
)
for _unit in ("dBm0", "dBV", "dBPa"):
    _terminal(
        "8.3",
        {
            f"noise_{_unit.lower()}": ("Idle noise", _unit, "weighted, over 2 s after an activation signal"),
            f"noise_peak_{_unit.lower()}": ("Strongest single frequency", _unit, "weighted; flat-top window of 171 ms"),
        },
    )
_terminal("8.3", {"noise_peak_hz": ("Frequency of that peak", "Hz", "to 6 Hz")})
_terminal(
    "8.4",
    {
        "frequencies_hz": ("Bands", "Hz", "ISO 3's preferred frequencies"),
        "gains_db": ("Sensitivity", "dB", "ratio of powers in each band; dBV/Pa in sending, dBPa/V to an ear"),
        "mask_margin_db": ("Margin to the mask", "dB", _ROOM),
        "third_octave_frequencies_hz": ("Thirds of an octave", "Hz", "ISO 3's preferred frequencies"),
        "third_octave_gains_db": ("Sensitivity in thirds", "dB", "ratio of powers in each band"),
        "third_octave_margin_db": ("Margin to the mask in thirds", "dB", _ROOM),
    },
)
_terminal(
    "8.5",
    {
        "stmr_db": ("Sidetone masking rating", "dB", _RATED),
        "sidetone_delay_ms": ("Sidetone delay", "ms", "peak of the correlation's envelope, after any direct sound"),
    },
)
_terminal("8.6", {"stability_loss_db": ("Stability loss", "dB", "least loss at any line of the pseudo-noise")})
_terminal("8.7", {"echo_loss_db": ("Terminal coupling loss", "dB", "G.122 B.4 over thirds of an octave, after 17 s")})
_terminal(
    "8.8",
    {
        "sdr_db": ("Signal to distortion", "dB", "at 1020 Hz and the nominal level, psophometric"),
        "tone_levels_db": ("Levels of the tone", "dB", "dBPa at a mouth, otherwise dBm0 or its equivalent"),
        "sdr_by_level_db": ("Signal to distortion by level", "dB", "at 1020 Hz"),
        "sdr_margin_db": ("Margin of signal to distortion", "dB", _ROOM),
        "tone_frequencies_hz": ("Frequencies of the tone", "Hz", "at the nominal level"),
        "sdr_by_frequency_db": ("Signal to distortion by frequency", "dB", "at the nominal level"),
        "sdr_frequency_margin_db": ("Margin over the frequencies", "dB", _ROOM),
    },
)
_terminal("8.10.2", {"receive_delay_ms": ("Receive delay", "ms", "greatest of the short calls")})
_terminal("8.11", {"full_duplex_percent": ("Full duplex", "%", "category A1 in the double talk of segment 2")})
for _name, _number in product(("double_talk", "single_talk"), (1, 2)):
    _title = f"Segment {_number}, {_name.replace('_', ' ')}"
    _terminal(
        "8.11",
        {
            f"{_name}_{_number}_percent": (f"{_title}: shares", "%", "of A1, A2, B, C, D, E, F and G, by Annex B"),
            f"{_name}_{_number}_levels_db": (f"{_title}: mean levels", "dB", "of the same; 0 for an empty category"),
        },
    )
for _letter in "SNG":
    _terminal(
        "8.12",
        {
            f"{_letter.lower()}_mos": (f"{_letter}-MOS", "MOS", "the user's scorer, mean over the sentences"),
            f"{_letter.lower()}_mos_deviation": (
                f"{_letter}-MOS, deviation",
                "MOS",
                "standard deviation over the sentences",
            ),
        },
    )
_terminal(
    "Annex G",
    {
        "attenuation_range_db": ("Range of attenuation", "dB", "of pink noise over 20 s, beyond the SJLR, with 0 dB"),
        "corrected_echo_loss_db": ("Corrected echo loss", "dB", "coupling loss less SJLR and RJLR"),
    },
)
_terminal(
    "Annex H",
    {
        "ear_shift": ("Shift", "", "its number in Table H.1: nominal RLR, and nearest to the mean response"),
        "ear_z_mm": ("Shift along Ze", "mm", "from the initial position"),
        "ear_y_mm": ("Shift along Ye", "mm", "from the initial position"),
        "volume_steps_down": ("Nominal volume", "steps", "below the maximum"),
        "trial_rlrs_db": ("RLR of each trial", "dB", "all shifts at each volume, from the maximum down"),
    },
)
_ROWS |= {
    "noise_reduction_db": ("Noise reduction", "dB", _OURS, "gain in speech over the noise in its pauses, A-weighted"),
    "mos_in_noise": ("Quality in noise", "MOS", _OURS, "the run's scorer against the clean speech; not G-MOS"),
}

for _clause, _rows in (hands_free.BY_CLAUSE | end_to_end.BY_CLAUSE).items():
    _ROWS |= {name: (title, unit, _clause, method) for name, (title, unit, method) in _rows.items()}

QUANTITIES = {name: Quantity(*row) for name, row in _ROWS.items()}
