"""The title, unit, clause and method of each value that these measurements add."""

_RATED = "P.79 sum over thirds of an octave"
_IPDV = "99.9th percentile less the least delay"

BY_CLAUSE = {
    "TS 103 189 6.1": {
        "least_mos": ("Lowest score", "MOS", "of all pairs, with both directions talking at once"),
        "olr_db": ("Overall loudness rating", "dB", _RATED),
        "jlr_db": ("Junction loudness rating", "dB", _RATED),
        "end_to_end_delay_ms": ("End-to-end delay", "ms", "mean, network included; cross-correlation peak"),
        "end_to_end_delays_ms": ("Each end-to-end delay", "ms", "by call, sentence or burst"),
        "delay_range_ms": ("Range of the delay", "ms", "greatest less least"),
        "overall_echo_loss_db": ("Overall echo attenuation", "dB", "ratio of powers over the band; noise counts"),
        "setup_time_ms": ("Call set-up time", "ms", "mean over the calls that were set up"),
        "longest_setup_time_ms": ("Longest set-up time", "ms", "over the calls that were set up"),
        "calls_set_up": ("Calls set up", "", "by signalling"),
    },
    "TS 103 189 Annex B": {
        "active_level_dbpa": ("Speech level at the ear", "dBPa", "P.56 active level"),
        "input_adjustment_db": ("Adjustment of the input", "dB", "the handset's level at the ear less the cable's"),
        "input_level_dbv": ("Adjusted input level", "dBV", "-60 dBV plus the adjustment"),
        "volume_adjustment_db": ("Adjustment of the volume", "dB", "the rise that then gives a JLR of 0 dB"),
    },
    "ITU-T Y.1541": {
        "network_delay_ms": ("One-way packet delay", "ms", "mean of the packets that arrived"),
        "network_variation_ms": ("Packet delay variation", "ms", f"{_IPDV}, in the worst interval"),
        "network_loss_percent": ("Packet loss", "%", "of the packets sent"),
        "interval_lengths_s": ("Length of each interval", "s", "from the first packet"),
        "interval_delays_ms": ("Packet delay in each interval", "ms", "mean"),
        "interval_variations_ms": ("Delay variation in each interval", "ms", _IPDV),
        "interval_losses_percent": ("Loss in each interval", "%", "of the packets sent"),
    },
    "RFC 3357 6": {
        "noticeable_loss_percent": ("Noticeable loss rate", "%", "lost packets within the constraint of the last one"),
        "loss_periods": ("Loss periods", "", "runs of lost packets"),
        "loss_period_lengths": ("Length of each loss period", "", "in packets"),
        "inter_loss_period_lengths": (
            "Distance between loss periods",
            "",
            "from the last loss before; 0 for the first",
        ),
    },
    "TS 103 189 6.2": {
        "dmos": ("Video quality", "DMOS", "the user's scorer"),
        "stream_dmos": ("Video quality of each stream", "DMOS", "the user's scorer"),
        "video_delay_ms": ("Video delay", "ms", "mean, to each frame's first showing"),
        "video_delay_range_ms": ("Range of the video delay", "ms", "greatest less least"),
        "frozen_frames": ("Frozen frames", "", "frame times for which a picture stayed beyond its own"),
        "freezes": ("Freezes", "", "pictures that stayed beyond their time"),
        "skipped_frames": ("Skipped frames", "", "frames that were never shown"),
        "access_time_ms": ("Streaming service access time", "ms", "mean, from the request to the first RTP packet"),
        "access_times_ms": ("Access time of each request", "ms", "from the request to the first RTP packet"),
    },
    "voipbench": {
        "psnr_db": ("PSNR", "dB", "of aligned frames' mean squared error, over all planes; at most 100"),
        "ssim": ("SSIM", "", "mean over aligned frames and all planes, in windows of 8 by 8"),
        "stream_psnr_db": ("PSNR of each stream", "dB", "in the order of the contents"),
        "stream_ssim": ("SSIM of each stream", "", "in the order of the contents"),
        "jerkiness_ms": ("Jerkiness", "ms", "RMS of the time between new pictures, less one frame"),
        "blockiness": ("Blockiness", "", "added luminance step at the edges of 8-pixel blocks, of 255"),
        "blur_percent": ("Blur", "%", "steepness that the reference's edges have lost"),
        "luminance_distortion": ("Luminance distortion", "", "RMS error, of 255"),
        "chrominance_distortion": ("Chrominance distortion", "", "RMS error, of 255"),
        "temporal_distortion": ("Temporal distortion", "", "mean difference in the change between frames, of 255"),
    },
}
