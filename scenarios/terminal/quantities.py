"""The values that these measurements add."""

from ..quantity import RATED, Figure, Quantity, by_name, margin

_IDLE = "weighted, over up to 1 s after each of three activation signals"
_PEAK = "weighted; flat-top window of 171 ms"


def _of_segment(talk: str, number: int) -> dict[str, Quantity]:
    """Annex B's categories in one kind of talk, in one segment of the double-talk test."""
    title = f"Segment {number}, {talk.replace('_', ' ')}"
    return {
        f"{talk}_{number}_percent": Quantity(f"{title}: shares", "%", "of A1, A2, B, C, D, E, F and G, by Annex B"),
        f"{talk}_{number}_levels_db": Quantity(f"{title}: mean levels", "dB", "of the same; 0 for an empty category"),
    }


def _of_noise_score(letter: str) -> dict[str, Quantity]:
    """S-, N- or G-MOS, and its scatter."""
    name, title = f"{letter.lower()}_mos", f"{letter}-MOS"
    return {
        name: Quantity(title, "MOS", "the user's scorer, mean over the sentences"),
        f"{name}_deviation": Quantity(f"{title}, deviation", "MOS", "standard deviation over the sentences"),
    }


_BY_CLAUSE = {
    "TS 26.132 8.2": {
        "slr_db": Quantity("Sending loudness rating", "dB", RATED, figure=Figure(12, "SLR")),
        "rlr_db": Quantity("Receiving loudness rating", "dB", RATED, figure=Figure(13, "RLR"), follows_volume=True),
        "second_rlr_db": Quantity("Receiving loudness rating, second ear", "dB", RATED, follows_volume=True),
        "volume_boost_db": Quantity("Gain at the maximum volume", "dB", "the nominal rating less that at the maximum"),
        "sjlr_db": Quantity("Sending junction loudness rating", "dB", RATED, figure=Figure(18, "SJLR")),
        "rjlr_db": Quantity(
            "Receiving junction loudness rating", "dB", RATED, figure=Figure(19, "RJLR"), follows_volume=True
        ),
        "noise_cancelled_db": Quantity("Noise taken out", "dB", "by the subtraction, before the speech"),
    },
    "TS 26.132 8.3": {
        "noise_dbm0": Quantity("Idle noise", "dBm0", _IDLE, figure=Figure(20, "noise"), follows_volume=True),
        "noise_peak_dbm0": Quantity("Strongest single frequency", "dBm0", _PEAK, follows_volume=True),
        "noise_dbv": Quantity("Idle noise", "dBV", _IDLE, figure=Figure(21, "noise"), follows_volume=True),
        "noise_peak_dbv": Quantity("Strongest single frequency", "dBV", _PEAK, follows_volume=True),
        "noise_dbpa": Quantity("Idle noise", "dBPa", _IDLE, figure=Figure(22, "noise"), follows_volume=True),
        "noise_peak_dbpa": Quantity("Strongest single frequency", "dBPa", _PEAK, follows_volume=True),
        "noise_peak_hz": Quantity("Frequency of that peak", "Hz", "to 6 Hz"),
        "noise_window_ms": Quantity("Noise measured for", "ms", "after each activation, until the device went idle"),
    },
    "TS 26.132 8.4": {
        "frequencies_hz": Quantity("Bands", "Hz", "ISO 3's preferred frequencies"),
        "gains_db": Quantity("Sensitivity", "dB", "ratio of powers in each band; dBV/Pa in sending, dBPa/V to an ear"),
        "mask_margin_db": margin("Margin to the mask", figure=Figure(23, "margin")),
        "third_octave_frequencies_hz": Quantity("Thirds of an octave", "Hz", "ISO 3's preferred frequencies"),
        "third_octave_gains_db": Quantity("Sensitivity in thirds", "dB", "ratio of powers in each band"),
        "third_octave_margin_db": margin("Margin to the mask in thirds"),
        "second_gains_db": Quantity("Sensitivity, second ear", "dB", "ratio of powers in each band, in dBPa/V"),
        "second_mask_margin_db": margin("Margin to the mask, second ear"),
        "second_third_octave_gains_db": Quantity("Sensitivity in thirds, second ear", "dB", "as at the first ear"),
        "second_third_octave_margin_db": margin("Margin to the mask in thirds, second ear"),
    },
    "TS 26.132 8.5": {
        "stmr_db": Quantity("Sidetone masking rating", "dB", RATED, figure=Figure(14, "STMR")),
        "acoustic_stmr_db": Quantity("Sidetone masking rating with no electrical sidetone", "dB", RATED),
        "sidetone_delay_ms": Quantity(
            "Sidetone delay",
            "ms",
            "peak of the correlation's envelope, after any direct sound",
            figure=Figure(24, "sidetone"),
        ),
    },
    "TS 26.132 8.6": {
        "stability_loss_db": Quantity(
            "Stability loss", "dB", "least loss at any line of the pseudo-noise", figure=Figure(25, "stability")
        ),
    },
    "TS 26.132 8.7": {
        "echo_loss_db": Quantity(
            "Terminal coupling loss", "dB", "G.122 B.4 over thirds of an octave, after 17 s", figure=Figure(26, "TCL")
        ),
    },
    "TS 26.132 8.8": {
        "sdr_db": Quantity(
            "Signal to distortion", "dB", "at 1020 Hz and the nominal level, psophometric", figure=Figure(15, "SDR")
        ),
        "tone_levels_db": Quantity("Levels of the tone", "dB", "dBPa at a mouth, otherwise dBm0 or its equivalent"),
        "sdr_by_level_db": Quantity("Signal to distortion by level", "dB", "at 1020 Hz"),
        "sdr_margin_db": margin("Margin of signal to distortion"),
        "tone_frequencies_hz": Quantity("Frequencies of the tone", "Hz", "at the nominal level"),
        "sdr_by_frequency_db": Quantity("Signal to distortion by frequency", "dB", "at the nominal level"),
        "sdr_frequency_margin_db": margin("Margin over the frequencies"),
    },
    "TS 26.132 8.11": {
        **_of_segment("double_talk", 1),
        **_of_segment("double_talk", 2),
        **_of_segment("single_talk", 1),
        **_of_segment("single_talk", 2),
        "full_duplex_percent": Quantity(
            "Full duplex", "%", "category A1 in the double talk of segment 2", figure=Figure(27, "full duplex")
        ),
    },
    "TS 26.132 8.12": _of_noise_score("S") | _of_noise_score("N") | _of_noise_score("G"),
    "TS 26.132 Annex G": {
        "attenuation_range_db": Quantity(
            "Range of attenuation",
            "dB",
            "of pink noise over 20 s, beyond the SJLR, with 0 dB",
            figure=Figure(16, "range"),
        ),
        "corrected_echo_loss_db": Quantity(
            "Corrected echo loss", "dB", "coupling loss less SJLR and RJLR", figure=Figure(17, "echo loss")
        ),
    },
    "TS 26.132 Annex H": {
        "ear_shift": Quantity("Shift", "", "its number in Table H.1: nominal RLR, and nearest to the mean response"),
        "ear_z_mm": Quantity("Shift along Ze", "mm", "from the initial position"),
        "ear_y_mm": Quantity("Shift along Ye", "mm", "from the initial position"),
        "volume_steps_down": Quantity("Nominal volume", "steps", "below the maximum"),
        "trial_rlrs_db": Quantity("RLR of each trial", "dB", "all shifts at each volume, from the maximum down"),
    },
    "voipbench": {
        "noise_reduction_db": Quantity(
            "Noise reduction",
            "dB",
            "gain in speech over the noise in its pauses, A-weighted",
            figure=Figure(28, "noise reduction"),
        ),
        "mos_in_noise": Quantity("Quality in noise", "MOS", "the run's scorer against the clean speech; not G-MOS"),
    },
}

QUANTITIES = by_name(_BY_CLAUSE)
