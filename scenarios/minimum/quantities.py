"""The values of TS 26.114's test of a jitter buffer."""

from ..quantity import Quantity, by_name

QUANTITIES = by_name(
    {
        "TS 26.114 8.2.3.2.2": {
            "buffering_excess_ms": Quantity(
                "Buffering time over the reference's",
                "ms",
                "the greatest difference between the two distributions, at any percentile up to the 90th",
                heading="Over the\nreference ms",
                better="lower",
                is_mapped=True,
            ),
            "buffering_median_ms": Quantity(
                "Buffering time, median", "ms", "from a frame's arrival to its sound, less any stated delay behind it"
            ),
            "buffering_p90_ms": Quantity("Buffering time, 90th percentile", "ms", "over the speech that was played"),
        },
        "TS 26.114 Annex D": {
            "reference_buffering_median_ms": Quantity("Reference's buffering time, median", "ms", "over all packets"),
            "reference_buffering_p90_ms": Quantity(
                "Reference's buffering time, 90th percentile", "ms", "over all packets"
            ),
        },
        "TS 26.114 8.2.3.2.3": {
            "jitter_loss_percent": Quantity(
                "Jitter loss rate",
                "%",
                "frames that were late, inserted or dropped, over the frames of speech that were sent",
                heading="Jitter\nloss %",
                better="lower",
                is_mapped=True,
            ),
            "speech_frames": Quantity("Frames of speech sent", "", "those within 25 dB of the active level"),
            "late_frames": Quantity("Frames that came too late", "", "after the buffer's deadline, in speech"),
            "inserted_frames": Quantity("Frames inserted", "", "growth of the delay in speech, but for time scaling"),
            "dropped_frames": Quantity("Frames dropped", "", "speech left out or replaced, though it came in time"),
        },
        "TS 26.114 8.2.3.3": {
            "first_line": Quantity("First line of the channel", "", "drawn from the seed"),
        },
    }
)
