"""`pcap`: the calls and the RTP streams in a capture."""

import contextlib
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from ..console import warn
from ..errors import InputError
from ..files import refuse_overwriting
from .options import DstPort, Ssrc, option
from .output import Json, fields_of, print_json, print_table, say

if TYPE_CHECKING:
    from ...rtp.capture.streams import Stream
    from ..report.capture.diagnosis import Diagnosis
    from ..report.capture.study import StreamStudy
    from ..report.capture.summary import CallSummary

_MOST_CALLS_TOLD = 10


def pcap(
    file: Annotated[Path, Argument(metavar="FILE", help="pcap, pcapng or rtpdump, also gzipped.")],
    ssrc: Ssrc = None,
    dst_port: DstPort = None,
    codec: Annotated[
        list[str] | None, option("[TYPE=]NAME", "What a payload type is, where no SDP says. Repeats.")
    ] = None,
    srtp_key: Annotated[
        list[str] | None, option("KEY", "An SRTP key with its salt, in base64 or hex. Repeats.")
    ] = None,
    report: Annotated[
        Path | None, option("FILE.html", "Write a page on each call, with audio and the E-model.")
    ] = None,
    device: Annotated[
        str | None, option("SPEC", "Play the packets through this buffer: sim, neteq, speexdsp or your own.")
    ] = None,
    base_ms: Annotated[
        float | None, option("MS", "For the E-model: the delay of the path and the terminals. Default: 0.")
    ] = None,
    audio: Annotated[Path | None, option("FILE.wav", "Write a stream's audio, as --device played it if given.")] = None,
    plot: Annotated[Path | None, option("FILE.html", "Write a plot of each stream's delay.")] = None,
    as_json: Json = False,
) -> None:
    """Say what went wrong in a capture's calls, and measure the loss, jitter and skew of its RTP streams."""
    from ...rtp.capture.statistics import measure_streams
    from ..inputs.captures import choose_stream, open_capture, parse_ssrc
    from ..report.capture.diagnosis import diagnose, summaries

    refuse_overwriting([audio, plot, report], [file])
    _check_options(report, device, base_ms)
    wanted = parse_ssrc(ssrc)
    read = partial(open_capture, file, codec or [], keys=srtp_key or [])
    studies: Mapping[int, StreamStudy] = {}
    with contextlib.ExitStack() as stack:
        if device is not None:  # opened first, so that a mistake in it shows before a long read
            from ..call.captured.playing import opened_device

            player = stack.enter_context(opened_device(device))
        capture, streams = read()
        chosen = {at for at, each in enumerate(streams) if wanted in (None, each.ssrc) and each.goes_to_port(dst_port)}
        figures = measure_streams(streams, capture.first_ns)
        diagnosis = diagnose(capture, streams, figures, None if wanted is None and dst_port is None else chosen)
        for warning in capture.warnings:
            warn(f"Warning: {warning}")
        heard = choose_stream(file, streams, wanted, dst_port, capture) if audio else None
        if audio and heard and device is None:
            _write_audio(file, heard, codec or [], srtp_key or [], audio)
        if report or device is not None:
            from ..config.specs import without_secrets
            from ..execution.capture_study import StudyRequest, study_streams

            target = next(((at, audio) for at, each in enumerate(streams) if audio and device and each is heard), None)
            name = without_secrets(device or "")
            request = StudyRequest(player if device else None, name, report is not None, base_ms or 0.0, target)
            studies = study_streams(diagnosis, read, request)

    calls = summaries(diagnosis, studies)
    contents = None
    if not streams:
        from ...rtp.capture.contents import what_it_holds

        contents = what_it_holds(capture)
    nothing = [] if chosen else [f"No {'such ' if streams else ''}RTP stream in {capture.frames} packets."]
    nothing += [contents] if contents else []
    if plot:
        from ..report.plots import write_capture_plot

        write_capture_plot(plot, file.name, [(streams[at], figures[at]) for at in diagnosis.chosen])
    if report:
        from ..report.capture.page import write_capture_report

        write_capture_report(report, file.name, diagnosis, calls, studies, [*nothing, *capture.warnings])
    if as_json:
        measured = [fields_of(figures[at]) | (studies[at].as_json() if studies else {}) for at in diagnosis.chosen]
        document = {"packets": capture.frames, "warnings": capture.warnings, "streams": measured}
        print_json(document | {"calls": calls, "contents": contents})
    else:
        for line in nothing:
            say(line)
        _print_calls(calls)
        _print_streams(diagnosis, studies)


def _check_options(report: Path | None, device: str | None, base_ms: float | None) -> None:
    if report:
        from ..report.plots import check_page_name

        check_page_name(report, "report")
    if base_ms is not None and not 0 <= base_ms <= 10_000:
        raise InputError("--base-ms must be from 0 to 10000.")
    if base_ms is not None and report is None and device is None:
        raise InputError("--base-ms is for the E-model, which comes with --report or --device. Add one of them.")


def _write_audio(file: Path, chosen: "Stream", codecs: list[str], keys: list[str], path: Path) -> None:
    from ..inputs.audio_files import write_audio
    from ..inputs.capture_audio import read_stream_audio

    heard = read_stream_audio(file, chosen, codecs, keys)
    for fault in heard.warnings:
        warn(f"Warning: {fault}")
    write_audio(path, heard.samples, heard.sample_rate)


def _print_calls(calls: Sequence["CallSummary"]) -> None:
    from ..report.capture.summary import overview

    if len(calls) > 1:
        say(overview(calls) + (f" The worst {_MOST_CALLS_TOLD} follow." if len(calls) > _MOST_CALLS_TOLD else ""))
        print()
    for call in calls[:_MOST_CALLS_TOLD]:
        say(f"{call.title}, for {call.duration_s:.1f} s from {call.start_s:.1f} s into the capture: {call.state}")
        for sentence in (*call.sentences, *call.heard):
            say(f"  {sentence}")
        print()


def _print_streams(diagnosis: "Diagnosis", studies: Mapping[int, "StreamStudy"]) -> None:
    from ..report.stream_facts import HEADINGS, remarks, row, title

    if diagnosis.chosen:
        print_table(HEADINGS, (row(diagnosis.figures[at]) for at in diagnosis.chosen), numbers=range(3, len(HEADINGS)))
    for at in diagnosis.chosen:
        print()
        say(title(diagnosis.figures[at]))
        for remark in (*remarks(diagnosis.figures[at]), *(studies[at].details() if studies else ())):
            say(f"  {remark}")
    if assumptions := dict.fromkeys(each for study in studies.values() for each in study.e_model.assumptions):
        print()
        say("The E-model is a planning estimate, and not the quality score. It assumes:")
        for assumption in assumptions:
            say(f"  {assumption}")
