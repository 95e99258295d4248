"""From what a user writes after `--profile` to a profile."""

from dataclasses import dataclass
from pathlib import Path

from ..profiles import AnnexE, Constant, Gaussian, Pareto, Profile, Uniform, annex_f_profile, read_profile
from ..profiles.annex_e import ANNEX_E_PROFILES
from ..profiles.annex_f import ANNEX_F_DESCRIPTION, ANNEX_F_NAME
from ..profiles.models import Model
from ..rtp.codecs import Codec
from ..scenarios.bench import NO_IMPAIRMENT, REFERENCE
from .errors import InputError
from .specs import parse_parameters, suggest
from .speech.rankings import ranking
from .speech.sentences import Speech

MODELS: dict[str, type[Model]] = {
    "constant": Constant,
    "gaussian": Gaussian,
    "uniform": Uniform,
    "pareto": Pareto,
    "annex-e": AnnexE,
}
NAMED = {
    REFERENCE: NO_IMPAIRMENT.description,
    **{
        name: f"TS 26.132 Annex E: {model.drx_ms} ms DRX, {100 * model.bler_tx:g} % BLER, "
        + ("end to end" if model.path == "e2e" else "up to the second base station")
        for name, model in ANNEX_E_PROFILES.items()
    },
    ANNEX_F_NAME: ANNEX_F_DESCRIPTION,
}


@dataclass(frozen=True)
class Material:
    """What the Annex F profile is built for."""

    speech: Speech
    codec: Codec
    sentence_count: int


def resolve_profile(spec: str, material: Material, seed: int = 0, folder: Path = Path()) -> Profile:
    """A built-in name, a model with parameters, or a file, which is looked for from `folder`."""
    if spec == REFERENCE:
        return NO_IMPAIRMENT
    if spec in ANNEX_E_PROFILES:
        return ANNEX_E_PROFILES[spec].profile(spec)
    if spec == ANNEX_F_NAME:
        distinct = [
            ranking(sentence, material.codec) for sentence in material.speech.sentences[: material.sentence_count]
        ]
        return annex_f_profile([distinct[index % len(distinct)] for index in range(material.sentence_count)])
    name, _, parameters = spec.partition(":")
    if name in MODELS:
        return parse_parameters(MODELS[name], name, parameters, seed=seed).profile(spec)
    if not (folder / spec).exists():
        raise InputError(f'"{spec}" is not a file, a built-in profile or a model. {suggest(name, [*NAMED, *MODELS])}')
    return read_profile(folder / spec)
