"""Which files a profile is read from, so that no command writes over them."""

import os
from pathlib import Path

from ...profiles.radio import Radio
from .profile_sources import MODELS, NAMED


def files_of_profile(spec: str) -> list[Path]:
    """Those that `resolve_profile` would read: the file itself, and the sender's capture if it names one."""
    model = MODELS.get(spec.partition(":")[0])
    if spec in NAMED or (model and not issubclass(model, Radio)):
        return []
    # A file's name may have colons too, so the longest one that exists is taken.
    for end in [len(spec), *(index for index in range(len(spec) - 1, 0, -1) if spec[index] == ":")]:
        if os.path.exists(spec[:end]):
            options = (option.partition("=") for option in spec[end + 1 :].split(","))
            return [Path(spec[:end]), *(Path(value.strip()) for key, _, value in options if key.strip() == "sent")]
    return []
