"""`pcap`: the RTP streams in a capture."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from ..console import warn
from ..files import refuse_overwriting
from .options import DstPort, Ssrc, option
from .output import Json, print_json, print_table, say

if TYPE_CHECKING:
    from ...rtp.capture.statistics import StreamStatistics
    from ...rtp.capture.streams import Stream


def pcap(
    file: Annotated[Path, Argument(metavar="FILE", help="pcap or pcapng, also gzipped.")],
    ssrc: Ssrc = None,
    dst_port: DstPort = None,
    codec: Annotated[
        list[str] | None, option("[TYPE=]NAME", "What a payload type is, where no SDP says. Repeats.")
    ] = None,
    srtp_key: Annotated[
        list[str] | None, option("KEY", "An SRTP key with its salt, in base64 or hex. Repeats.")
    ] = None,
    audio: Annotated[Path | None, option("FILE.wav", "Write a stream's audio.")] = None,
    plot: Annotated[Path | None, option("FILE.html", "Write a plot of each stream's delay.")] = None,
    as_json: Json = False,
) -> None:
    """Find the RTP streams in a capture, and measure their loss, jitter and skew."""
    from ...rtp.capture.statistics import measure_streams
    from ..inputs.captures import choose_stream, open_capture, parse_ssrc

    refuse_overwriting([audio, plot], [file])
    wanted = parse_ssrc(ssrc)
    capture, streams = open_capture(file, codec or [], keys=srtp_key or [])
    found = [
        (stream, figures)
        for stream, figures in zip(streams, measure_streams(streams, capture.first_ns), strict=True)
        if wanted in (None, stream.ssrc) and dst_port in (None, stream.destination[1])
    ]
    for warning in capture.warnings:
        warn(f"Warning: {warning}")
    if audio:
        _write_audio(file, choose_stream(file, streams, wanted, dst_port), codec or [], srtp_key or [], audio)
    if plot:
        from ..report.plots import write_capture_plot

        write_capture_plot(plot, file.name, found)
    measured = [figures for _, figures in found]
    if as_json:
        print_json({"packets": capture.frames, "warnings": capture.warnings, "streams": list(map(asdict, measured))})
    elif measured:
        _print_streams(measured)
    else:
        say(f"No {'such ' if streams else ''}RTP stream in {capture.frames} packets.")


def _write_audio(file: Path, chosen: "Stream", codecs: list[str], keys: list[str], path: Path) -> None:
    from ..inputs.audio_files import write_audio
    from ..inputs.capture_audio import read_stream_audio

    heard = read_stream_audio(file, chosen, codecs, keys)
    for fault in heard.warnings:
        warn(f"Warning: {fault}")
    write_audio(path, heard.samples, heard.sample_rate)


def _print_streams(streams: list["StreamStatistics"]) -> None:
    from ..report.stream_facts import HEADINGS, remarks, row, title

    print_table(HEADINGS, map(row, streams), numbers=range(3, len(HEADINGS)))
    for stream in streams:
        print()
        say(title(stream))
        for remark in remarks(stream):
            say(f"  {remark}")
