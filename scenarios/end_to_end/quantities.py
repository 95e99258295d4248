"""The values that these measurements add."""

from ..quantity import LIMITED_RANK, RATED, Figure, Quantity, Series, by_name

_IPDV = "99.9th percentile less the least delay"

_BY_CLAUSE = {
    "TS 103 189 6.1": {
        "least_mos": Quantity("Lowest score", "MOS", "of all pairs, with both directions talking at once"),
        "olr_db": Quantity("Overall loudness rating", "dB", RATED, figure=Figure(2, "OLR")),
        "jlr_db": Quantity("Junction loudness rating", "dB", RATED, figure=Figure(3, "JLR")),
        "end_to_end_delay_ms": Quantity(
            "End-to-end delay",
            "ms",
            "mean, network included; cross-correlation peak",
            figure=Figure(4, "delay"),
            better="lower",
            is_mapped=True,
            is_main_delay=True,
        ),
        "end_to_end_delays_ms": Quantity(
            "Each end-to-end delay",
            "ms",
            "by call, sentence or burst",
            better="lower",
            series=Series("end-to-end delay"),
        ),
        "delay_range_ms": Quantity("Range of the delay", "ms", "greatest less least"),
        "overall_echo_loss_db": Quantity(
            "Overall echo attenuation",
            "dB",
            "ratio of powers over the band; noise counts",
            figure=Figure(LIMITED_RANK + 1, "overall echo attenuation"),
        ),
        "setup_time_ms": Quantity(
            "Call set-up time", "ms", "mean over the calls that were set up", figure=Figure(5, "set-up")
        ),
        "longest_setup_time_ms": Quantity("Longest set-up time", "ms", "over the calls that were set up"),
        "calls_set_up": Quantity("Calls set up", "", "by signalling"),
    },
    "TS 103 189 Annex B": {
        "active_level_dbpa": Quantity(
            "Speech level at the ear", "dBPa", "P.56 active level", figure=Figure(10, "level")
        ),
        "input_adjustment_db": Quantity(
            "Adjustment of the input",
            "dB",
            "the handset's level at the ear less the cable's",
            figure=Figure(9, "input"),
        ),
        "input_level_dbv": Quantity("Adjusted input level", "dBV", "-60 dBV plus the adjustment"),
        "volume_adjustment_db": Quantity("Adjustment of the volume", "dB", "the rise that then gives a JLR of 0 dB"),
    },
    "ITU-T Y.1541": {
        "network_delay_ms": Quantity(
            "One-way packet delay", "ms", "mean of the packets that arrived", figure=Figure(8, "network")
        ),
        "network_variation_ms": Quantity("Packet delay variation", "ms", f"{_IPDV}, in the worst interval"),
        "network_loss_percent": Quantity("Packet loss", "%", "of the packets sent"),
        "interval_lengths_s": Quantity("Length of each interval", "s", "from the first packet"),
        "interval_delays_ms": Quantity("Packet delay in each interval", "ms", "mean"),
        "interval_variations_ms": Quantity("Delay variation in each interval", "ms", _IPDV),
        "interval_losses_percent": Quantity("Loss in each interval", "%", "of the packets sent"),
    },
    "RFC 3357 6": {
        "noticeable_loss_percent": Quantity(
            "Noticeable loss rate", "%", "lost packets within the constraint of the last one"
        ),
        "loss_periods": Quantity("Loss periods", "", "runs of lost packets"),
        "loss_period_lengths": Quantity("Length of each loss period", "", "in packets"),
        "inter_loss_period_lengths": Quantity(
            "Distance between loss periods", "", "from the last loss before; 0 for the first"
        ),
    },
    "TS 103 189 6.2": {
        "dmos": Quantity("Video quality", "DMOS", "the user's scorer"),
        "stream_dmos": Quantity("Video quality of each stream", "DMOS", "the user's scorer"),
        "video_delay_ms": Quantity("Video delay", "ms", "mean, to each frame's first showing"),
        "video_delay_range_ms": Quantity("Range of the video delay", "ms", "greatest less least"),
        "frozen_frames": Quantity("Frozen frames", "", "frame times for which a picture stayed beyond its own"),
        "freezes": Quantity("Freezes", "", "pictures that stayed beyond their time"),
        "skipped_frames": Quantity("Skipped frames", "", "frames that were never shown"),
        "access_time_ms": Quantity(
            "Streaming service access time",
            "ms",
            "mean, from the request to the first RTP packet",
            figure=Figure(6, "access"),
        ),
        "access_times_ms": Quantity("Access time of each request", "ms", "from the request to the first RTP packet"),
    },
    "voipbench": {
        "psnr_db": Quantity(
            "PSNR",
            "dB",
            "of aligned frames' mean squared error, over all planes; at most 100",
            figure=Figure(7, "PSNR"),
        ),
        "ssim": Quantity("SSIM", "", "mean over aligned frames and all planes, in windows of 8 by 8", digits=4),
        "stream_psnr_db": Quantity("PSNR of each stream", "dB", "in the order of the contents"),
        "stream_ssim": Quantity("SSIM of each stream", "", "in the order of the contents", digits=4),
        "jerkiness_ms": Quantity("Jerkiness", "ms", "RMS of the time between new pictures, less one frame"),
        "blockiness": Quantity("Blockiness", "", "added luminance step at the edges of 8-pixel blocks, of 255"),
        "blur_percent": Quantity("Blur", "%", "steepness that the reference's edges have lost"),
        "luminance_distortion": Quantity("Luminance distortion", "", "RMS error, of 255"),
        "chrominance_distortion": Quantity("Chrominance distortion", "", "RMS error, of 255"),
        "temporal_distortion": Quantity(
            "Temporal distortion", "", "mean difference in the change between frames, of 255"
        ),
    },
}

QUANTITIES = by_name(_BY_CLAUSE)
