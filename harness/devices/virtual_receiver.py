"""The base of a device that only listens, and so can be given a whole call at once."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from ...analysis.signal import FloatArray
from ...netem.pacer import Arrivals
from ...rtp.codecs import Codec
from ...rtp.packet import is_rtcp
from ..errors import DeviceError
from ..lab.audio.port import DeviceOutput, Track
from .base import CallSetup, Device

_HIGHEST_PEAK = 4  # a filter may overshoot full scale, but not by 12 dB


class VirtualReceiver(Device, ABC):
    """A device that turns packets into audio in virtual time, and sends nothing. A subclass has only `play`."""

    is_virtual = True

    @abstractmethod
    def play(self, codec: Codec, arrivals: Arrivals, end_s: float) -> FloatArray:
        """Plays one call.

        Args:
            codec: The codec of the packets.
            arrivals: Each RTP packet's time of arrival in seconds, and its bytes, in the order of arrival.
            end_s: The length of the call.

        Returns:
            What the device plays from time 0 on, at the codec's sample rate and with full scale at 1.
        """

    def virtual_node(self, setup: CallSetup) -> "_Collector":
        return _Collector(self, setup.codec)


@dataclass
class _Collector:
    """The node of a `VirtualReceiver`: it notes when each packet comes, and has them all played at the end."""

    device: VirtualReceiver
    codec: Codec
    arrivals: Arrivals = field(default_factory=list)

    def receive(self, data: bytes, now_s: float) -> None:
        if not is_rtcp(data):
            self.arrivals.append((now_s, data))

    def pop_due(self, now_s: float) -> list[bytes]:
        return []

    def sent(self, now_s: float) -> None:
        pass

    def next_deadline_s(self) -> float:
        return math.inf

    def finish(self, now_s: float) -> DeviceOutput:
        played = Track(self.device.play(self.codec, self.arrivals, now_s), self.codec.sample_rate)
        if (peak := abs(played.samples).max(initial=0)) > _HIGHEST_PEAK:
            raise DeviceError(f"The device's audio reaches {peak:.0f}. Scale it so that full scale is 1.")
        return DeviceOutput(played)
