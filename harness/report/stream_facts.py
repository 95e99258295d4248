"""A captured stream's figures in words, for the terminal and the plot."""

from ...rtp.capture.model.discontinuities import Break
from ...rtp.capture.model.evidence import in_words
from ...rtp.capture.statistics import StreamStatistics

HEADINGS = (
    "SSRC",
    "Port",
    "Codec",
    "Packets",
    "Lost",
    "Reord.",
    "Dupl.",
    "Jitter\nmean ms",
    "Jitter\nmax ms",
    "Skew\nppm",
)

_MOST_LISTED = 10


def title(stream: StreamStatistics) -> str:
    source = f"{stream.src_address} port {stream.src_port}"
    return f"0x{stream.ssrc:08X}: {source} to {stream.dst_address} port {stream.dst_port}"


def row(stream: StreamStatistics) -> list[str]:
    """The stream's cells under `HEADINGS`."""
    counts = (stream.packets, stream.lost, stream.reordered, stream.duplicates)
    figures = ((stream.mean_jitter_ms, 2), (stream.max_jitter_ms, 2), (stream.skew_ppm, 1))
    shown = ["-" if value is None else f"{value:.{digits}f}" for value, digits in figures]
    return [f"0x{stream.ssrc:08X}", str(stream.dst_port), stream.codec, *map(str, counts), *shown]


def remarks(stream: StreamStatistics) -> list[str]:
    """Sentences on what the table has no column for."""
    found = [f"{stream.duration_s:.1f} s, from {stream.start_s:.1f} s into the capture."]
    if stream.follows_ssrc is not None:
        found.append(f"It takes over from source 0x{stream.follows_ssrc:08X}.")
    if stream.lost:
        found.append(f"{stream.loss_percent:.2f} % lost, at most {stream.longest_loss_burst} in a row.")
    if stream.capture_copies:
        found.append(f"{stream.capture_copies} further copies are the capture's, not the network's.")
    if stream.pauses:
        found.append(
            f"{stream.pauses} pause{'s' * (stream.pauses > 1)}, {stream.pause_s:.1f} s in all; "
            f"{stream.comfort_noise_packets} SID packets."
        )
    lists = {
        "Telephone events": [
            f"{event.digit or f'event {event.code}'} at {event.time_s:.1f} s" for event in stream.telephone_events
        ],
        "Outages": _timed(stream, Break.OUTAGE),
        "Stalls": _timed(stream, Break.STALL),
        "Long pauses": _timed(stream, Break.PAUSE),
        "Codec changes": [f"{change.codec} at {change.time_s:.1f} s" for change in stream.codec_changes],
        "Steps in delay": [f"{step.size_ms:+.1f} ms at {step.time_s:.0f} s" for step in stream.delay_steps],
    }
    for heading, entries in lists.items():
        if entries:
            more = " and more" if len(entries) > _MOST_LISTED else ""
            found.append(f"{heading}: {', '.join(entries[:_MOST_LISTED])}{more}.")
    if stream.skew_ppm is None:
        found.append(f"No skew: {stream.reasons['skew_ppm']}.")
    else:
        found.append(f"Skew {stream.skew_ppm:.1f} ± {stream.skew_error_ppm:.1f} ppm.")
    return found + stream.notes


def _timed(stream: StreamStatistics, kind: Break) -> list[str]:
    """Each of that kind with its length and time, the longest first. The other kinds are in the stream's notes."""
    own = sorted((each for each in stream.discontinuities if each.kind == kind), key=lambda each: -each.duration_s)
    return [f"{in_words(each.duration_s)} at {each.time_s:.1f} s" for each in own]
