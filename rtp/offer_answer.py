"""SDP offers and answers for one audio stream (RFC 3264; RFC 4867 8.3; RFC 7587; TS 26.445 A.3)."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from .client import Terms
from .codecs import CODECS, FRAME_S, Codec, CodecError, get_codec
from .codecs.amr import Amr
from .codecs.evs import BANDWIDTHS, RATES, Evs
from .codecs.evs_payload import IO_RATES
from .codecs.opus import Opus
from .sdp import STATIC_FORMATS, Format, Media, parse_media

Address = tuple[str, int]

_LONGEST_PACKET_FRAMES = 12
_MIRRORED = {"sendonly": "recvonly", "recvonly": "sendonly"}


class Disagreement(ValueError):
    """The peer's description leaves no way to make the call that was asked for."""


@dataclass(frozen=True)
class Agreement:
    terms: Terms
    rtp_address: Address
    rtcp_address: Address
    direction: str
    """The peer's."""


def formats_for(modes: Sequence[Codec]) -> dict[int, Format]:
    """What to offer for a call in these modes of one codec. AMR is offered in its other packing too."""
    codec = modes[0]
    formats = {codec.payload_type: _format_of(codec, modes)}
    if isinstance(codec, Amr) and not codec.octet_aligned:
        formats[codec.payload_type + 16] = _format_of(replace(codec, octet_aligned=True), modes)
    return formats


def media_lines(port: int, protocol: str, formats: dict[int, Format]) -> list[str]:
    lines = [f"m=audio {port} {protocol} {' '.join(map(str, formats))}"]
    for number, entry in formats.items():
        name = entry.name.lower() if entry.name == "OPUS" else entry.name
        lines.append(f"a=rtpmap:{number} {name}/{entry.clock_rate}" + f"/{entry.channels}" * (entry.channels > 1))
        lines += [f"a=fmtp:{number} {entry.parameters}"] * bool(entry.parameters)
    return lines


def read_answer(text: str, modes: Sequence[Codec]) -> Agreement:
    """What the answer to our offer of `modes` settles. Raises `Disagreement`."""
    media = _audio(text)
    number, terms = _choose(media, modes)
    # An answer with no fmtp line takes the bandwidth-efficient packing, so that is what the numbers go by.
    offered = {entry.parameter("octet-align"): ours for ours, entry in formats_for(modes).items()}
    packing = media.formats[number].parameter("octet-align") if isinstance(terms.codec, Amr) else None
    receive_type = offered.get(packing if packing == "1" else None, modes[0].payload_type)
    return _agreement(media, replace(terms, receive_type=receive_type))


class Negotiator:
    """Our side's descriptions in one session."""

    def __init__(self, address: Address, session_id: int) -> None:
        self._address, self._session_id, self._version = address, session_id, 0
        self._last: list[str] = []

    def offer(self, modes: Sequence[Codec]) -> str:
        return self._describe(self._audio_lines(formats_for(modes), 1, "sendrecv", mux=True))

    def answer(self, offer: str, modes: Sequence[Codec], or_any: bool = False) -> tuple[str, Agreement]:
        """Takes `modes` from the offer, or with `or_any` else the first codec that we have. Raises `Disagreement`."""
        media = _audio(offer)
        try:
            number, terms = _choose(media, modes)
        except Disagreement:
            if not or_any or not (usable := _usable_codecs(media)):
                raise
            number, terms = _choose(media, modes := usable[:1])
        ours = _format_of(terms.codec, modes)
        if offered_modes := media.formats[number].parameter("mode-set"):  # an answer may not change it
            ours = replace(
                ours, parameters=re.sub("mode-set=[0-9,]+", f"mode-set={_digits(offered_modes)}", ours.parameters)
            )
        elif isinstance(terms.codec, Amr):
            terms = replace(terms, bitrates=frozenset(terms.codec.bitrates[m] for m in _mode_set(terms.codec, modes)))
        direction = _MIRRORED.get(media.direction, media.direction)
        lines = []
        for index, head in enumerate(re.findall(r"(?m)^m=(\S+) \S+ ([\w/]+ [\w.-]+)|^m=", offer)):
            audio = self._audio_lines({number: ours}, terms.packet_frames, direction, media.has_rtcp_mux)
            lines += audio if index == media.index else [f"m={head[0] or 'application'} 0 {head[1] or 'UDP 0'}"]
        return self._describe(lines), _agreement(media, terms)

    def _audio_lines(self, formats: dict[int, Format], packet_frames: int, direction: str, mux: bool) -> list[str]:
        port, frame_ms = self._address[1], round(1000 * FRAME_S)
        times = [f"a=ptime:{packet_frames * frame_ms}", f"a=maxptime:{_LONGEST_PACKET_FRAMES * frame_ms}"]
        return [
            *media_lines(port, "RTP/AVP", formats),
            *times,
            f"a=rtcp:{port}",
            *["a=rtcp-mux"] * mux,
            f"a={direction}",
        ]

    def _describe(self, lines: list[str]) -> str:
        self._version, self._last, host = self._version + (lines != self._last), lines, self._address[0]
        head = [
            "v=0",
            f"o=- {self._session_id} {self._version} IN IP4 {host}",
            "s=voipbench",
            f"c=IN IP4 {host}",
            "t=0 0",
        ]
        return "\r\n".join([*head, *lines, ""])


def _digits(text: str) -> str:
    return ",".join(re.findall("[0-9]+", text))


def _mode_set(codec: Amr, modes: Sequence[Codec]) -> list[int]:
    return sorted({*codec.mode_set, *(codec.bitrates.index(mode.bitrate) for mode in modes)})


def _format_of(codec: Codec, modes: Sequence[Codec]) -> Format:
    rates, parameters = sorted({mode.bitrate for mode in modes}), []
    if isinstance(codec, Amr):
        parameters = ["octet-align=1"] * codec.octet_aligned + [f"mode-set={_digits(str(_mode_set(codec, modes)))}"]
    elif isinstance(codec, Opus):
        return Format(codec.encoding_name, codec.clock_rate, 2, f"maxaveragebitrate={rates[-1]};usedtx=1")
    elif isinstance(codec, Evs):
        if codec.is_io:
            parameters = ["evs-mode-switch=1", f"mode-set={_digits(str([IO_RATES.index(rate) for rate in rates]))}"]
        else:
            span = "-".join(f"{rate / 1000:g}" for rate in sorted({rates[0], rates[-1]}))
            parameters = [f"br={span}", f"bw={codec.bandwidth}", f"ch-aw-recv={codec.channel_aware_offset}"]
        parameters += ["hf-only=1"] * codec.header_full + ["dtx=0"] * (not codec.dtx)
    return Format(codec.encoding_name, codec.clock_rate, 1, ";".join(parameters))


def _audio(text: str) -> Media:
    sections = [media for media in parse_media(text) if media.kind == "audio" and 0 < media.port < 65535]
    if not sections:
        raise Disagreement("its description has no audio stream")
    media = min(sections, key=lambda section: section.is_encrypted)
    formats = {number: media.formats.get(number) or STATIC_FORMATS.get(number) for number in media.payload_types}
    return replace(media, formats={number: entry for number, entry in formats.items() if entry})


def _agreement(media: Media, terms: Terms) -> Agreement:
    rtcp_port = media.port if media.has_rtcp_mux else media.rtcp_port or media.port + 1
    return Agreement(terms, (media.address, media.port), (media.address, rtcp_port), media.direction)


def _usable_codecs(media: Media) -> list[Codec]:
    """The offered codecs that we can change to at once, each at its highest allowed bit rate."""
    usable = []
    for entry in media.formats.values():
        with contextlib.suppress(CodecError):
            if (name := entry.name.lower()) in CODECS and CODECS[name].is_live:
                codec = get_codec(f"l16:{16 * entry.clock_rate}" if name == "l16" else name)
                if isinstance(codec, Amr) and entry.parameter("mode-set"):
                    codec = replace(codec, bitrate=max(_bitrates(entry, codec), default=codec.bitrate))
                codec.check()
                usable += [codec] * (_why_not(entry, [codec]) is None)
    return usable


def _choose(media: Media, modes: Sequence[Codec]) -> tuple[int, Terms]:
    codec = modes[0]
    faults = {number: _why_not(entry, modes) for number, entry in media.formats.items()}
    fitting = [number for number, fault in faults.items() if fault is None]
    if not fitting:
        names = ", ".join(dict.fromkeys(entry.name for entry in media.formats.values())) or "no codec that we know"
        raise Disagreement(next(filter(None, faults.values()), f"it has {names}, and not {codec.name}"))
    if isinstance(codec, Amr):
        aligned = {number: media.formats[number].parameter("octet-align") == "1" for number in fitting}
        wanted = codec.octet_aligned
        number = min(fitting, key=lambda number: aligned[number] != wanted)
        codec = replace(codec, octet_aligned=aligned[number])
    else:
        number = fitting[0]
    entry = media.formats[number]
    if isinstance(codec, Evs):
        dtx = codec.dtx and "0" not in (entry.parameter("dtx"), entry.parameter("dtx-recv"))
        codec = replace(codec, header_full=codec.header_full or entry.parameter("hf-only") == "1", dtx=dtx)
    bitrates = _bitrates(entry, codec)
    if len(bitrates) > 1 and entry.parameter("cmr") != "-1":
        codec = codec.requesting(codec.bitrate)
    packet_ms = min(media.packet_ms or 0, media.max_packet_ms or 1000)
    frames = min(max(int(packet_ms / 1000 / FRAME_S + 1e-9), 1), _LONGEST_PACKET_FRAMES) if codec.joins_frames else 1
    return number, Terms(codec, number, number, frames, bitrates)


def _bitrates(entry: Format, codec: Codec) -> frozenset[int]:
    """Those that the peer's format allows us to send."""
    if isinstance(codec, Amr) or (isinstance(codec, Evs) and codec.is_io):
        rates = codec.bitrates if isinstance(codec, Amr) else IO_RATES
        listed = _digits(entry.parameter("mode-set") or "").split(",")
        return frozenset(rate for mode, rate in enumerate(rates) if listed == [""] or str(mode) in listed)
    if isinstance(codec, Evs):
        span = re.findall(r"[0-9]{1,3}(?:\.[0-9])?", entry.parameter("br-recv") or entry.parameter("br") or "0-128")
        return frozenset(rate for rate in RATES if span and float(span[0]) <= rate / 1000 <= float(span[-1]))
    return frozenset()


def _why_not(entry: Format, modes: Sequence[Codec]) -> str | None:
    """None if the format can carry these modes, and "" if it is another codec."""
    codec = modes[0]
    if (entry.name, entry.clock_rate) != (codec.encoding_name, codec.clock_rate):
        return ""
    if entry.channels > 1 and not isinstance(codec, Opus):
        return f"its {entry.name} has {entry.channels} channels"
    if isinstance(codec, Amr) and (
        "1" in map(entry.parameter, ("crc", "robust-sorting")) or entry.parameter("interleaving")
    ):
        return f"its {entry.name} has CRC, robust sorting or interleaving"
    if isinstance(codec, Amr | Evs):
        for mode in modes:
            if mode.bitrate not in _bitrates(entry, mode):
                return f"its {entry.name} ({entry.parameters}) does not allow {mode.bitrate} bit/s"
    if isinstance(codec, Evs) and not codec.is_io:
        order, span = list(BANDWIDTHS), (entry.parameter("bw-recv") or entry.parameter("bw") or "nb-fb").split("-")
        if (
            not {span[0], span[-1]} <= set(order)
            or codec.bandwidth not in order[order.index(span[0]) : order.index(span[-1]) + 1]
        ):
            return f"its EVS ({entry.parameters}) does not allow bw={codec.bandwidth}"
        if codec.channel_aware_offset and entry.parameter("ch-aw-recv") == "-1":
            return "its EVS does not take channel-aware mode"
    return None
