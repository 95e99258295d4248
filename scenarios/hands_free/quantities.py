"""The values that these measurements add."""

from ..quantity import LIMITED_RANK, Figure, Quantity, by_name, margin
from .duplex import CATEGORIES
from .questionnaire import QUESTIONS

_CATEGORY = "P.340's: 1 is full duplex, 2.1 to 2.3 stand for 2a to 2c, and 3 is none"

_BY_CLAUSE = {
    "ES 202 740 7.1.7, P.1100 11.3": {
        "rating_deviation_db": Quantity(
            "Change of the rating with level",
            "dB",
            "the greatest, from the nominal level's",
            figure=Figure(11, "deviation"),
        ),
        "loudest_rating_db": Quantity("Loudest rating", "dB", "over the volumes tried"),
        "softest_rating_db": Quantity("Softest rating", "dB", "over the volumes tried"),
        "volume_range_db": Quantity(
            "Range of the volume", "dB", "from the minimum, or else the nominal one, to the maximum"
        ),
        "speech_over_noise_db": Quantity(
            "Speech over noise", "dB", "A-weighted, at maximum volume, in the loudest noise"
        ),
    },
    "ES 202 740 7.1.3, P.1100 11.9": {
        "harmonic_percent": Quantity("Harmonic distortion", "%", "the worst tone's"),
        "harmonic_ratios_db": Quantity("Signal to harmonics", "dB", "measured selectively over 200 ms"),
        "harmonic_margin_db": margin("Margin of the distortion"),
    },
    "ES 202 740 7.1.4, P.1100 11.8": {
        "out_of_band_db": Quantity("Out-of-band rejection", "dB", "the reference over the strongest image"),
        "image_losses_db": Quantity(
            "Images below the reference", "dB", "by the tone's frequency in sending, else the image's"
        ),
        "image_margin_db": margin("Margin of the images"),
    },
    "ES 202 740 7.1.5, P.1100 11.7": {
        "noise_prominence_db": Quantity("Highest peak in the noise", "dB", "over the mean of its third of an octave"),
        "noise_prominence_hz": Quantity("Frequency of that peak", "Hz", "8k FFT"),
        "noise_band_dbpa": Quantity("Loudest third of an octave", "dBPa", "100 Hz to 10 kHz, unweighted"),
    },
    "ES 202 740 8.5, P.1100 11.12": {
        "double_talk_loss_db": Quantity(
            "Attenuation in double talk", "dB", "against single talk; the worst part or band"
        ),
        "utterance_losses_db": Quantity("Attenuation of each part", "dB", "80th percentile over its active time"),
        "double_talk_echo_loss_db": Quantity("Echo loss in double talk", "dB", "in the worst band of the comb"),
        "detectable_echo_loss_db": Quantity(
            "Echo loss that shows in every band", "dB", "that of an echo as strong as the near end's noise"
        ),
        "tooth_losses_db": Quantity("Loss in each band of the comb", "dB", "over 8 s"),
        "duplex_category": Quantity("Duplex category", "", _CATEGORY, figure=Figure(1, "category"), names=CATEGORIES),
    },
    "ES 202 740 8.5.5.1, P.1100 11.11.8": {
        "activation_dbpa": Quantity(
            "Activation level", "dBPa", "the first burst that ends within 3 dB of the full gain"
        ),
        "activation_dbm0": Quantity(
            "Activation level", "dBm0", "the first burst that ends within 3 dB of the full gain"
        ),
        "build_up_ms": Quantity("Build-up time", "ms", "from the onset until within 3 dB of the full gain"),
        "early_loss_db": Quantity("Attenuation after 15 ms", "dB", "the deepest in the next 5 ms"),
        "switching_range_db": Quantity("Attenuation range", "dB", "the deepest loss before that, over 5 ms"),
    },
    "ES 202 740 8.5.6, P.1100 11.11": {
        "echo_variation_db": Quantity("Variation of the echo", "dB", "highest less lowest, on a meter of 35 ms"),
        "echo_rise_db": Quantity("Rise of the echo", "dB", "the moving path over the still one, at the worst moment"),
        "echo_losses_db": Quantity("Echo attenuation over time", "dB", "every 50 ms of the bursts"),
        "convergence_s": Quantity("Convergence time", "s", "until the attenuation stays above 40 dB"),
        "convergence_db_per_s": Quantity(
            "Convergence rate", "dB/s", "slope until 10 dB short of the final attenuation"
        ),
        "convergence_margin_db": margin("Margin of the convergence"),
        "echo_over_noise_db": Quantity("Echo over the noise", "dB", "against the noise's highest level, every 50 ms"),
        "echo_gains_db": Quantity("Echo by frequency", "dB", "8k FFT, against the test signal"),
        "strongest_echo_db": Quantity("Strongest echo", "dB", "at any frequency"),
        "echo_margin_db": margin("Margin of the echo's spectrum"),
    },
    "ES 202 740 8.5.5, P.1100 11.13": {
        "noise_variation_db": Quantity(
            "Variation of the noise",
            "dB",
            "the greatest difference from the noise alone",
            figure=Figure(LIMITED_RANK + 2, "variation of the noise"),
        ),
        "comfort_noise_db": Quantity("Comfort noise", "dB", "weighted, against the noise alone"),
        "comfort_spectrum_db": Quantity("Comfort noise by frequency", "dB", "8k FFT, against the noise alone"),
        "comfort_margin_db": margin("Margin of the comfort noise"),
        "first_surprise_db": Quantity(
            "First peak", "dB", "relative approach, 300 to 3400 Hz, in the first 0.3 s of sound"
        ),
        "later_surprise_db": Quantity("Highest later peak", "dB", "relative approach, up to 7 s"),
    },
    "ES 202 740 8.5.7.4": {
        "adapting_mos": Quantity("Quality while the buffer grows", "MOS", "the first sentence, mean over the calls"),
        "recovering_mos": Quantity(
            "Quality while it shrinks", "MOS", "the worst of the next four, mean over the calls"
        ),
        "delay_rise_ms": Quantity("Delay that remains", "ms", "20 s after the variation, mean over the calls"),
    },
    "P.1100 8.2": {
        "s1_mos": Quantity("Quality at DI-S1", "MOS", "mean over the pairs"),
        "s1_over_poi": Quantity("DI-S1 over the network", "MOS", "difference of the two means"),
    },
    "P.1100 10": {
        "microphone_mv_per_pa": Quantity("Microphone's sensitivity", "mV/Pa", "at 1 kHz; in the car, from the mouth"),
        "front_to_back_db": Quantity("Front to back", "dB", "at 1 kHz"),
        "maximum_dbpa": Quantity("Maximum sound pressure", "dBPa", "at 3 % of harmonics, between steps of 1 dB"),
        "overload_db": Quantity("Change of sensitivity", "dB", "from -10 to +5 dBPa at 30 cm"),
        "snr_improvement_db": Quantity("SNR improvement", "dB", "over the measuring microphone with the same response"),
    },
    "P.1100 11.2": {
        "implementation_delay_ms": Quantity(
            "Delay less the link's", "ms", "less the bench's wireless_delay_ms", needs_steady_buffer=True
        )
    },
    "P.1100 11.6": {"stability_percent": Quantity("Stability of quality", "%", "ST-MOS, from a score every 20 s")},
    "P.1100 12.1": {
        "sent_level_dbm0": Quantity("Level sent", "dBm0", "of the nominal speech, over the whole sequence"),
        "wireless_send_dbm0": Quantity(
            "Level for the wireless link", "dBm0", "at which the phone sends the bench's wireless_reference_dbm0"
        ),
    },
    "P.1100 12.4": {
        "attenuation_deviation_db": Quantity("Attenuation of noise", "dB", "the greatest, beyond the SJLR")
    },
    "P.1100 Annex C": {"raters": Quantity("Raters", "", "the most who answered one question")}
    | {
        f"opinion_{name}": Quantity(item.title, "grade", f"mean; table {item.table}")
        for name, item in QUESTIONS.items()
    },
}

QUANTITIES = by_name(_BY_CLAUSE)
