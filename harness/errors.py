"""The errors that the harness raises."""


class VoipbenchError(Exception):
    """The base of all that `run` raises. Its message is one line for the user."""


class InputError(VoipbenchError, ValueError):
    """A setting or a file cannot be used. The message says where, what, and what to do."""


class DeviceError(InputError):
    """The device did not start, or did not last through a call."""


class CodecRefused(DeviceError):
    """The device does not take the codec."""


class RigError(VoipbenchError, RuntimeError):
    """A part of the rig itself failed, such as a worker process. Neither the input nor the device is to blame."""


def is_bad_input(error: Exception) -> bool:
    """Whether one of the layers raised this for a cause that lies with the user."""
    # Imported late: only a command that has failed pays for loading every layer.
    from ..analysis import SignalError
    from ..netem.serving import StageError
    from ..profiles import ProfileError
    from ..profiles.text import TextError
    from ..rtp import CodecError
    from ..rtp.capture.files import CaptureError

    return isinstance(
        error, InputError | CaptureError | CodecError | ProfileError | SignalError | StageError | TextError
    )
