"""The SDP parameter `mode-set` (RFC 4867 8.1), which AMR, AMR-WB and EVS's AMR-WB IO mode share."""

import re
from collections.abc import Iterable, Sequence

from ..sdp import Format


def mode_set_parameter(numbers: Iterable[object]) -> str:
    return f"mode-set={','.join(map(str, numbers))}"


def bitrates_in_mode_set(theirs: Format, bitrates: Sequence[int]) -> frozenset[int]:
    """Those of the codec's bit rates, given in the order of its modes, that the format lists. All if it lists none."""
    listed = _listed(theirs)
    return frozenset(rate for mode, rate in enumerate(bitrates) if not listed or str(mode) in listed)


def with_offered_mode_set(parameters: str, theirs: Format) -> str:
    """Our parameters with the offer's mode set, if it has one, since an answer may not change it."""
    if not theirs.parameter("mode-set"):
        return parameters
    return re.sub("mode-set=[0-9,]+", mode_set_parameter(_listed(theirs)), parameters)


def _listed(theirs: Format) -> list[str]:
    return re.findall("[0-9]+", theirs.parameter("mode-set") or "")
