"""The bench file's `[equipment]`: the delays of what stands between voipbench and the device."""

from dataclasses import astuple, replace
from typing import Annotated

from pydantic import Field

from ...scenarios.bench import EquipmentDelays, Interface
from .specs import Strict

Milliseconds = Annotated[float, Field(ge=0, le=1000, strict=True)]


def is_all_known(interface: Interface, is_virtual: bool) -> bool:
    """Whether voipbench itself makes the whole way to the device, so that a bench file's equipment is not on it."""
    return is_virtual and None not in astuple(interface.equipment)


def unless_stated(interface: Interface) -> Interface:
    """The interface of a device that equipment may stand in front of. If it states no delay, none is known."""
    if interface.equipment != EquipmentDelays():
        return interface
    return replace(interface, equipment=EquipmentDelays(None, None, None))


class EquipmentSettings(Strict):
    """The delays of the test equipment, such as a radio tester. They are taken off the device's (TS 26.132 x.10)."""

    send_ms: Milliseconds | None = None
    """T_TES: from the device's antenna to our end, and from the sound card to the mouth."""
    receive_ms: Milliseconds | None = None
    """T_TER: from our end to the device's antenna, and from the ear to the sound card."""
    loop_ms: Milliseconds | None = None
    """T_SS of the echo method: there and back. By default, the sum of the other two."""

    def applied_to(self, interface: Interface, is_virtual: bool = False) -> Interface:
        """The interface with these delays. One that the table leaves out stays as the interface has it."""
        if is_all_known(interface, is_virtual):
            return interface
        known = interface.equipment
        send_ms = known.send_ms if self.send_ms is None else self.send_ms
        receive_ms = known.receive_ms if self.receive_ms is None else self.receive_ms
        loop_ms = known.loop_ms if self.loop_ms is None else self.loop_ms
        has_one_way = self.send_ms is not None or self.receive_ms is not None
        if self.loop_ms is None and has_one_way and send_ms is not None and receive_ms is not None:
            loop_ms = send_ms + receive_ms
        return replace(interface, equipment=EquipmentDelays(send_ms, receive_ms, loop_ms))
