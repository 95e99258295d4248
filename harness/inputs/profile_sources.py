"""From what a user writes after `--profile` to a profile."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from ...profiles import AnnexE, Constant, Gaussian, Pareto, Profile, Uniform, annex_f_profile
from ...profiles.annex_e import ANNEX_E_PROFILES
from ...profiles.annex_f import ANNEX_F_DESCRIPTION, ANNEX_F_NAME
from ...profiles.channels import CHANNELS
from ...profiles.models import Model
from ...profiles.profile import NO_IMPAIRMENT, REFERENCE
from ...profiles.radio import Drx, Fading, Handover, Radio, SharedQueue
from ...rtp.codecs import Codec
from ...rtp.codecs.g722 import G722
from ..config.specs import parse_parameters, suggest
from ..errors import InputError
from .importing.any_file import import_file
from .importing.options import ImportOptions

MODELS: dict[str, type[Model]] = {
    "constant": Constant,
    "gaussian": Gaussian,
    "uniform": Uniform,
    "pareto": Pareto,
    "annex-e": AnnexE,
    "fading": Fading,
    "handover": Handover,
    "drx": Drx,
    "shared-queue": SharedQueue,
}
NAMED = {
    REFERENCE: NO_IMPAIRMENT.description,
    **{
        name: f"TS 26.132 Annex E: {model.drx_ms} ms DRX, {100 * model.bler_tx:g} % BLER, "
        + ("end to end" if model.path == "e2e" else "up to the second base station")
        for name, model in ANNEX_E_PROFILES.items()
    },
    ANNEX_F_NAME: ANNEX_F_DESCRIPTION,
    **{name: channel.description for name, channel in CHANNELS.items()},
}
GIVEN = "python:"
"""Stands before the name of a profile that a program has given as an object."""


@dataclass(frozen=True)
class Material:
    """What the Annex F profile is built for."""

    speech_folder: Path | None = None
    codec: Codec = field(default_factory=G722)
    sentence_count: int = 40


def resolve_profile(spec: str, material: Material | None = None, seed: int = 0, folder: Path = Path()) -> Profile:
    """A built-in name, a model with parameters, or a file with import options, which is looked for from `folder`."""
    if spec == REFERENCE:
        return NO_IMPAIRMENT
    if spec in ANNEX_E_PROFILES:
        return ANNEX_E_PROFILES[spec].profile(spec)
    if spec == ANNEX_F_NAME:
        return _annex_f(material or Material())
    if spec in CHANNELS and not (folder / spec).is_file():
        return CHANNELS[spec].stand_in()
    name, _, parameters = spec.partition(":")
    # A file that has the name of one of the radio's models is still that file.
    if name in MODELS and not (issubclass(MODELS[name], Radio) and (folder / name).is_file()):
        return parse_parameters(MODELS[name], name, parameters, seed=seed).profile(spec)
    if file := file_in(spec, folder):
        options = parse_parameters(ImportOptions, file, spec[len(file) + 1 :], seed=seed)
        if options.sent:
            options = options.model_copy(update={"sent": folder / options.sent})
        return import_file(folder / file, options)[0]
    if spec.startswith(GIVEN):
        raise InputError(f'"{spec}": a Profile has no parameters to sweep. Give a model, or the name of a file.')
    raise InputError(f'"{spec}" is not a file, a built-in profile or a model. {suggest(name, [*NAMED, *MODELS])}')


def is_built_in(spec: str) -> bool:
    """Whether it is one of our names or models."""
    return spec in NAMED or spec.partition(":")[0] in MODELS


def files_of_profile(spec: str) -> list[Path]:
    """The files that `resolve_profile` would read: the profile's own, and the sender's capture if it names one."""
    model = MODELS.get(spec.partition(":")[0])
    if spec in NAMED or (model and not issubclass(model, Radio)) or not (file := file_in(spec, Path())):
        return []
    options = (option.partition("=") for option in spec[len(file) + 1 :].split(","))
    return [Path(file), *(Path(value.strip()) for key, _, value in options if key.strip() == "sent")]


def file_in(spec: str, folder: Path) -> str | None:
    """The part before the import options. A file's name may have colons too, so the longest that exists is taken."""
    ends = [len(spec), *(index for index in range(len(spec) - 1, 0, -1) if spec[index] == ":")]
    return next((spec[:end] for end in ends if os.path.exists(folder / spec[:end])), None)


def _annex_f(material: Material) -> Profile:
    # Imported here: the other profiles need no signal processing, and the relay should start at once.
    from .speech.rankings import ranking
    from .speech.sentences import load_speech

    sentences = load_speech(material.speech_folder).sentences[: material.sentence_count]
    distinct = [ranking(sentence, material.codec) for sentence in sentences]
    return annex_f_profile([distinct[index % len(distinct)] for index in range(material.sentence_count)])
