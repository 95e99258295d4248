"""Opens a capture for a command, and picks a stream in it."""

import warnings
from collections.abc import Collection, Sequence
from pathlib import Path

from ...rtp.capture.contents import what_it_holds
from ...rtp.capture.files import CaptureError
from ...rtp.capture.formats import EVENTS, KEEPALIVE, users_format
from ...rtp.capture.media.unwrapping import read_unwrapped
from ...rtp.capture.reader import Capture
from ...rtp.capture.streams import Stream, find_streams
from ...rtp.sdp import VIDEO_CLOCK_RATE, Format


def open_capture(
    path: Path, codecs: Sequence[str] = (), keep: Collection[int] = (), keys: Sequence[str] = ()
) -> tuple[Capture, list[Stream]]:
    """Reads a capture and finds its streams.

    `codecs` says what the payload types are: each is `TYPE=CODEC`, or a `CODEC` for every type that nothing else names.
    `keys` are the user's SRTP keys. A stream that they or the SDP's keys decrypt has plain payloads in its rows, and
    plain RTP in `Capture.packets` if its SSRC is in `keep`.
    """
    told: dict[int | None, Format] = {}
    for entry in codecs:
        number, _, spec = entry.partition("=")
        if number.isdecimal():
            told[int(number)] = users_format(spec)
        else:
            told[None] = users_format(entry)
    capture = read_unwrapped(path, keep, told, keys)
    return capture, list(find_streams(capture, told))


def parse_ssrc(text: str | None) -> int | None:
    try:
        return None if text is None else int(text, 0)
    except ValueError as error:
        raise CaptureError(f'"{text}" is not an SSRC. Give it as 0x1A2B3C4D, or in decimal.') from error


def label(stream: Stream) -> str:
    """How messages name a stream."""
    return f"0x{stream.ssrc:08X} to port {stream.destination[1]}"


def choose_stream(
    path: Path, streams: Sequence[Stream], ssrc: int | None, dst_port: int | None, capture: Capture | None = None
) -> Stream:
    """Of the streams that fit, the one of audio with the most packets, with a warning if there was a choice.

    If there is no stream at all, the error says what `capture` does hold.
    """
    if not streams:
        raise CaptureError(f"{path}: no RTP stream was found. {what_it_holds(capture) if capture else ''}".rstrip())
    fitting = [each for each in streams if ssrc in (None, each.ssrc) and each.goes_to_port(dst_port)]
    if not fitting:
        raise CaptureError(f"{path} has no such stream. It has {', '.join(map(label, streams[:10]))}.")
    timed = [stream for stream in fitting if stream.timeline]
    if not timed:
        has_codec = any(known.name not in (EVENTS, KEEPALIVE) for known in fitting[0].identity.formats.values())
        cause = "has no known clock rate; name its codec" if has_codec else "holds only telephone events or keep-alives"
        raise CaptureError(f"{path}: stream {label(fitting[0])} {cause}.")
    chosen = max(timed, key=lambda stream: (stream.clock_rate != VIDEO_CLOCK_RATE, len(stream.rows)))
    if len(timed) > 1:
        warnings.warn(f"{path} has {len(timed)} streams. Taking {label(chosen)}; choose by SSRC or port.", stacklevel=2)
    return chosen
