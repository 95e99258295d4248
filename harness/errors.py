"""The errors that a user can mend."""

from ..analysis import SignalError
from ..profiles import ProfileError
from ..profiles.text import TextError
from ..rtp import CodecError


class InputError(ValueError):
    """A setting or a file cannot be used. The message is one line that says where, what, and what to do."""


class DeviceError(InputError):
    """The device did not start, or did not last through a call."""


class RigError(RuntimeError):
    """A part of the rig itself failed."""


BAD_INPUT = (InputError, CodecError, ProfileError, SignalError, TextError)
