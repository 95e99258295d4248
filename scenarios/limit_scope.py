"""Which devices and calls a limit is for."""

from ..rtp.codecs.evs import Evs
from .bench import Interface
from .plan import Limit, PlannedTest
from .procedure import Context

_INTERFACES = {"acoustic": "acoustic", "electrical": "analogue", "digital": "digital"}


def why_for_another_device(limit: Limit, interface: Interface) -> str | None:
    if limit.terminals and interface.terminal_kind not in limit.terminals:
        return f"the plan has no limit for {interface.terminal_kind} terminals"
    if limit.interfaces and _INTERFACES[interface.kind] not in limit.interfaces:
        return f"the plan has no limit for {_INTERFACES[interface.kind]} interfaces"
    if limit.binaural not in (None, interface.is_binaural):
        return f"the plan has no limit for a device with {'two earphones' if interface.is_binaural else 'one earphone'}"
    return None


def why_for_another_call(limit: Limit, context: Context) -> str | None:
    codec = context.codec
    if limit.bands and context.band not in limit.bands:
        return f"the plan has no limit for {context.band}"
    if limit.codecs and codec.name not in limit.codecs:
        return f"the plan has no limit for {codec.name}"
    if limit.packets_ms and context.packet_ms and context.packet_ms not in limit.packets_ms:
        return f"the plan has no limit for packets of {context.packet_ms:g} ms"
    is_channel_aware = isinstance(codec, Evs) and bool(codec.channel_aware_offset)
    if limit.channel_aware not in (None, is_channel_aware):
        return f"the plan has no limit {'in' if is_channel_aware else 'outside'} EVS's channel-aware mode"
    return None


def with_allowance(limit: Limit, test: PlannedTest, interface: Interface) -> Limit:
    """The limit, raised if the device is a terminal with a digital electrical interface.

    A program or a jitter buffer is joined digitally too. So the bench or the test must name that kind of terminal.
    """
    is_named = "electrical" in (interface.terminal, *test.terminals)
    if not (limit.digital_allowance and is_named and interface.kind == "digital") or limit.max is None:
        return limit
    raised = {
        "max": limit.max + limit.digital_allowance,
        "objective": None if limit.objective is None else limit.objective + limit.digital_allowance,
        "source": f"{limit.source}, with {limit.digital_allowance:g} more for a digital interface",
    }
    return limit.model_copy(update=raised)
