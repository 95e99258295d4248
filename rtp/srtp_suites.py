"""Master keys of SRTP whose suite is not known for sure, as a capture gives them."""

from dataclasses import dataclass, field

_COUNTER_SECRET_BYTES, _GCM_SECRET_BYTES = (30, 38, 46), (28, 44)
_COUNTER_TAG_SIZES, _GCM_TAG_SIZES = (10, 4), (16,)

SECRET_BYTES = tuple(sorted(_COUNTER_SECRET_BYTES + _GCM_SECRET_BYTES))
"""The sizes of a master key with its salt. Each belongs to one cipher."""


@dataclass(frozen=True)
class Trailer:
    """What follows the payload of a protected packet."""

    tag_bytes: int
    identifier_bytes: int = 0
    """The size of the master key identifier (MKI)."""


@dataclass(frozen=True)
class OfferedKey:
    """A master key that a stream may have been protected with."""

    secret: bytes = field(repr=False)
    """The key, followed by the salt. Its size is one of `SECRET_BYTES`."""
    identifier_sizes: tuple[int, ...] = (0,)
    """The sizes that its MKI may have."""
    encrypts: bool = True
    """False if packets are only authenticated."""

    @property
    def is_gcm(self) -> bool:
        return len(self.secret) in _GCM_SECRET_BYTES

    @property
    def trailers(self) -> list[Trailer]:
        """Both tag sizes are tried whatever the SDP says, since some senders use the wrong one."""
        tags = _GCM_TAG_SIZES if self.is_gcm else _COUNTER_TAG_SIZES
        return [Trailer(tag, identifier) for identifier in self.identifier_sizes for tag in tags]
