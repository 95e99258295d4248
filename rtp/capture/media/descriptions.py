"""What SDP, RFC 3551 and the user say that a captured stream's payload types stand for."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ...codecs import CODECS, CodecError, get_codec
from ...codecs.received_only import ReceivedOnly
from ...sdp import STATIC_FORMATS, Format, Media
from ..reader import Endpoint

EVENTS, COMFORT_NOISE, REDUNDANCY = "TELEPHONE-EVENT", "CN", "RED"

_STATIC_FORMATS = STATIC_FORMATS | {2: Format("G726-32", 8000)}  # RFC 1890 had it, and it is still sent
_OTHER_SPELLINGS = {
    "G729[AB]+": "G729",
    "G7231|G723A": "G723",
    "G711M?U|G711-?ULAW|M?ULAW": "PCMU",
    "G711A|G711-?ALAW|ALAW": "PCMA",
    "G72[16]": "G726-32",
    "GSM-?FR|GSM0?610": "GSM",
    "G722-64K?": "G722",
}
_USERS_OWN_FORMATS = {
    **{name: Format(name, 8000) for name in (*ReceivedOnly.ENCODING_NAMES, COMFORT_NOISE)},
    **{name: Format(name, 0) for name in (EVENTS, REDUNDANCY)},
    **{f"SPEEX-{band}": Format("SPEEX", rate) for band, rate in [("NB", 8000), ("WB", 16000), ("UWB", 32000)]},
    **{f"SPEEX/{rate}": Format("SPEEX", rate) for rate in (8000, 16000, 32000)},
    "SPEEX": Format("SPEEX", 0),
}
_USERS_OWN_NAMES = (
    "g726-16, -24, -32 or -40 (also with aal2- in front), gsm, ilbc, speex, g723, red, cn, telephone-event"
)


def users_format(spec: str) -> Format:
    """Takes what `get_codec` does, and the names that only a capture can have. A clock rate of 0 is left to infer."""
    if (name := re.split("[:,]", spec.lower())[0].strip()) not in CODECS:
        if known := _USERS_OWN_FORMATS.get(_usual_spelling(name.upper())):
            return known
        choices = f"{', '.join(CODECS)}, {_USERS_OWN_NAMES}"
        raise CodecError(f'"{name}" is not an available codec. Choose from {choices}.')
    codec = get_codec(spec)
    return Format(codec.encoding_name, codec.clock_rate, parameters=codec.packing_parameters)


def nearest_first(
    media: Sequence[tuple[int, Media]], source: Endpoint, destination: Endpoint, began_ns: int
) -> list[Media]:
    """The descriptions by how surely they belong to a stream: the receiver's first, and the last before it began."""

    def distance(entry: tuple[int, Media]) -> tuple[bool, bool, bool, int]:
        seen_ns, offer = entry
        named = (offer.address, offer.port)
        return (
            named != destination,
            offer.port != destination[1] and named != source,
            seen_ns > began_ns,
            abs(seen_ns - began_ns),
        )

    return [offer for _, offer in sorted(media, key=distance)]


def described_formats(offers: Sequence[Media], told: Mapping[int | None, Format]) -> dict[int, Format]:
    """The user's word goes first, then that of the nearest offer, and then RFC 3551's."""
    described = dict(_STATIC_FORMATS)
    for offer in reversed(offers):
        described |= {number: _STATIC_FORMATS[number] for number in offer.payload_types if number in _STATIC_FORMATS}
        described |= {number: _as_meant(number, known) for number, known in offer.formats.items()}
    return described | {number: known for number, known in told.items() if number is not None}


def _as_meant(number: int, known: Format) -> Format:
    """A static type's own codec keeps its clock rate, since SDP often gives G.722 its audio rate by mistake."""
    name, static = _usual_spelling(known.name), _STATIC_FORMATS.get(number)
    if static and name != "L16" and name in (static.name, "G711"):
        return static
    if name == "G722":
        return Format(name, 8000)
    return known if name == known.name else replace(known, name=name)


def _usual_spelling(name: str) -> str:
    bare = re.sub(r"\bG\.(7[0-9]{2})(?:\.([0-9]))?", r"G\1\2", name)
    return next((usual for pattern, usual in _OTHER_SPELLINGS.items() if re.fullmatch(pattern, bare)), bare)
