"""The scorers, by name."""

import importlib.metadata
import importlib.util
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial

from ....analysis import quality_score
from ....analysis.quality.score import VERSIONS
from ....scenarios.procedure import NoiseScorer, Scorer, VideoScorer
from ....scenarios.stimuli import Band
from ...config.settings import COMMAND_SCORERS, Scoring
from ...config.specs import suggest
from ...errors import InputError
from .command import CommandScorer, noise_scorer, video_scorer
from .isolated import IsolatedScorer

ENTRY_POINTS = "voipbench.scorers"

_EXTRAS = {"pesq": "pesq", "visqol": "visqol-python"}


@dataclass(frozen=True)
class Scorers:
    quality: Scorer
    spec: str
    """What selects this same version of `quality` in any later release."""
    noise: NoiseScorer | None
    video: VideoScorer | None

    @property
    def are_ours(self) -> bool:
        """Only ours can go to a worker. Another's scorer is a process or a licence that workers cannot share."""
        return self.quality.score is quality_score and not (self.noise or self.video)

    def quality_in(self, band: Band) -> Scorer:
        """`quality` for a test of this band, which a command gets as `{band}`."""
        score = self.quality.score
        return (
            replace(self.quality, score=partial(score, band=band)) if isinstance(score, CommandScorer) else self.quality
        )


@contextmanager
def open_scorers(scoring: Scoring) -> Iterator[Scorers]:
    timeout_s = scoring.scorer_timeout_s
    with open_scorer(scoring.scorer, timeout_s) as (quality, spec):
        yield Scorers(
            quality, spec, noise_scorer(scoring.noise_scorer, timeout_s), video_scorer(scoring.video_scorer, timeout_s)
        )


@contextmanager
def open_scorer(spec: str, timeout_s: float) -> Iterator[tuple[Scorer, str]]:
    """The scorer, and the spec that will select this same version of it in any later release."""
    name, _, rest = spec.partition(":")
    if name == "builtin":
        version = rest or str(VERSIONS[-1])
        if version not in map(str, VERSIONS):
            raise InputError(
                f'The built-in scorer has no version "{version}". Choose from {", ".join(map(str, VERSIONS))}.'
            )
        yield Scorer(name, version, quality_score), f"{name}:{version}"
    elif name in COMMAND_SCORERS:
        command = CommandScorer(rest, name, timeout_s)
        is_p863 = name == "polqa"
        yield Scorer(name, command.program, command, is_p863=is_p863, takes_fullband=is_p863), spec
    else:
        target, version = _find_function(spec)
        with closing(IsolatedScorer(spec, target, timeout_s)) as isolated:
            yield Scorer(spec, version, isolated), spec


def _find_function(name: str) -> tuple[str, str]:
    """The function's `module:name`, and the version of the package that it comes from."""
    if name in _EXTRAS:
        if not importlib.util.find_spec(name):
            raise InputError(
                f'The scorer {name} is not installed. In the voipbench folder, run: pip install ".[{name}]"'
            )
        return f"{__name__}.extras:{name}_score", importlib.metadata.version(_EXTRAS[name])
    plugins = {entry.name: entry for entry in importlib.metadata.entry_points(group=ENTRY_POINTS)}
    if name not in plugins:
        raise InputError(
            f'"{name}" is not a scorer. {suggest(name, ["builtin", *_EXTRAS, *COMMAND_SCORERS, *plugins])}'
        )
    distribution = plugins[name].dist
    return plugins[name].value, distribution.version if distribution else "unknown"
