"""Says what a capture holds, for when no RTP stream is found in it."""

from ..sip.message import printable
from .reader import Capture
from .wire.census import Census, PacketKind
from .wire.payloads import endpoint_text, endpoints

_NAMES = {
    PacketKind.OTHER_UDP: "other UDP",
    PacketKind.OTHER_TCP: "other TCP",
    PacketKind.OTHER_IP: "other IP",
    PacketKind.STUN: "STUN or TURN",
    PacketKind.IPSEC: "IPsec",
    PacketKind.WIREGUARD: "WireGuard",
    PacketKind.OPENVPN: "OpenVPN",
    PacketKind.LIKE_RTP: "UDP that only begins like RTP",
    PacketKind.ENCRYPTED_WIFI: "encrypted Wi-Fi",
    PacketKind.NOT_IP: "other protocols than IP",
    PacketKind.FRAGMENT: "IP fragments",
}
_IN_A_TUNNEL = "A call may be inside the encrypted tunnel: capture on the tunnel's own interface, or beyond its end."
_IN_ENCRYPTION = "A call inside {} cannot be read: let the media go over UDP, or capture it at the server."
_NO_MEDIA = "Capture while someone speaks, with no filter on ports, at a point that the media passes."
# For kinds that explain the lack of RTP if they are much of the capture.
_ADVICE_FOR_BULK = {
    PacketKind.ENCRYPTED_WIFI: "Decrypt the Wi-Fi first, as with airdecap-ng, or capture on the device or the wire.",
    **dict.fromkeys((PacketKind.IPSEC, PacketKind.WIREGUARD, PacketKind.OPENVPN), _IN_A_TUNNEL),
    PacketKind.TLS: _IN_ENCRYPTION.format("TLS"),
    PacketKind.QUIC: _IN_ENCRYPTION.format("QUIC"),
}
# For kinds that explain it however few they are. The first that is there counts.
_ADVICE_FOR_ANY = {
    PacketKind.RTCP: "RTCP is there without its RTP, which often has the port below: check the capture's filter.",
    **dict.fromkeys(
        (PacketKind.DTLS, PacketKind.ZRTP), "Keys were being agreed, but no media followed here. " + _NO_MEDIA
    ),
    PacketKind.STUN: "A path for media was sought, but none came this way: ICE failed, or chose another interface.",
}
_MOST_KINDS, _MOST_ADDRESSES, _MOST_FLOWS = 6, 4, 2


def what_it_holds(capture: Capture) -> str:
    """A few sentences on the kinds of traffic in a capture that has no RTP stream, and on what to do."""
    if not capture.frames:
        return "The capture holds no packets. Check the interface and the filter that it was made with."
    census = capture.census
    counts = [(count, f"of {_NAMES.get(kind, kind.name)}") for kind, count in census.packets.items() if count]
    counts += [(count, f"of link type {number}") for number, count in census.unknown_links.items()]
    kinds = [f"{count:,} {name}" for count, name in sorted(counts, reverse=True)[:_MOST_KINDS]]
    size = (
        f"{capture.frames:,} packet{'s' * (capture.frames > 1)} in {(capture.last_ns - capture.first_ns) / 1e9:.1f} s"
    )
    among_them = f", with {_listed(kinds)}" if kinds else ""
    sentences = [f"The capture holds {size}{among_them}.", _busiest(census), _announced(capture), _advice(capture)]
    return " ".join(filter(None, sentences))


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _busiest(census: Census) -> str:
    flows = []
    for (kind, addresses), count in census.flows.most_common(_MOST_FLOWS):
        if kind not in (PacketKind.SIP, PacketKind.DNS) and count >= max(2, 0.05 * census.packets.total()):
            source, destination = map(endpoint_text, endpoints(addresses))
            flows.append(f"{_NAMES.get(kind, kind.name).removeprefix('other ')} from {source} to {destination}")
    return f"The busiest {'flows are' if len(flows) > 1 else 'flow is'} {_listed(flows)}." if flows else ""


def _announced(capture: Capture) -> str:
    named = (endpoint_text((printable(media.address), media.port)) for _, media in capture.media if media.port)
    places = list(dict.fromkeys(named))
    if not places:
        return "Its SIP messages announce no media." if capture.sip else ""
    if len(places) > _MOST_ADDRESSES:
        places[_MOST_ADDRESSES - 1 :] = [f"{len(places) - _MOST_ADDRESSES + 1:,} more"]
    return f"Its SDP says that media would go to {_listed(places)}."


def _advice(capture: Capture) -> str:
    census, much = capture.census, 0.3 * capture.frames
    if census.cut_short > much:
        return (
            f"{census.cut_short:,} packets were cut off at {census.longest_cut} bytes or fewer, too short to find RTP "
            "in: capture again with a larger snap length, as with tcpdump -s 0."
        )
    if census.unknown_links.total() > much:
        return "No IP is found in that link type: capture on an Ethernet interface, or on Linux with tcpdump -i any."
    bulk = max(_ADVICE_FOR_BULK, key=lambda kind: census.packets[kind])
    if census.packets[bulk] > much:
        return _ADVICE_FOR_BULK[bulk]
    for kind, advice in _ADVICE_FOR_ANY.items():
        if census.packets[kind]:
            return advice
    if any(media.port for _, media in capture.media):
        return "The media took another way, was filtered out, or was never sent: capture at one of those addresses."
    return _NO_MEDIA
