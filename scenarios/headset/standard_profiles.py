"""TR 26.954 6.2 measures under the profiles of TS 26.132 by that standard's own method, which is the jitter test."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...analysis.intervals import half_width
from ...profiles import Profile
from ...profiles.annex_e import ANNEX_E_PROFILES
from ...profiles.profile import REFERENCE
from ..bench import Bench, Purpose
from ..jitter import JITTER
from ..jitter.delays import converged
from ..procedure import SHORTENED, STANDARD_SENTENCES, Context, Recordings, Setup, calls_for
from ..results import Findings, Result

TOO_FEW_PAIRS = "it needs two counted pairs"

_METHOD = "Measured by TS 26.132 x.10.4, as TR 26.954 6.2 asks. The loss counts from a reference call of that method."


def standard_among(profiles: Sequence[Profile]) -> list[Profile]:
    """Those of Annex E. 3GPP's own files have the same names as ours."""
    return [profile for profile in profiles if profile.name in ANNEX_E_PROFILES]


async def measure(bench: Bench, setup: Setup, profiles: Sequence[Profile], trim_ppm: float) -> Recordings:
    if not profiles:
        return {}
    count = min(setup.sentence_count, STANDARD_SENTENCES)
    sized = replace(setup, sentence_count=count, is_shortened=count < STANDARD_SENTENCES)
    return await JITTER.measure(bench, replace(sized, profiles=profiles, skew_ppm=trim_ppm, parameters={}))


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    """A result for each profile. The test's own reference condition is that of its sentence pair."""
    long_calls = calls_for(Purpose.LONG_SPEECH, recordings)
    if not long_calls:
        return []
    caveats = [SHORTENED] if long_calls[0].call.marks["sentences"] < STANDARD_SENTENCES else []
    if not context.scorer.is_p863:
        caveats.append(not_p863(context))
    results = JITTER.evaluate(recordings, replace(context, parameters={}))
    return [
        replace(result, notes=(_METHOD, *result.notes), caveats=tuple(dict.fromkeys((*result.caveats, *caveats))))
        for result in map(_with_means, results)
        if result.condition != REFERENCE
    ]


def _with_means(result: Result) -> Result:
    """Adds the means and intervals that the test's other conditions have, so that all of them can be compared."""

    def listed(name: str) -> list[float | None]:
        return values if isinstance(values := result.values[name], list) else []

    found, sentences_ms = Findings(), np.array(listed("sentence_delays_ms"), float)
    pairs_ms = sentences_ms[: len(sentences_ms) // 2 * 2].reshape(-1, 2).mean(axis=1)
    counted, dropout = converged(len(sentences_ms)), result.reasons.get("sentence_delays_ms")
    mean_ms, first = float(sentences_ms[counted].mean()), counted.start // 2
    found.add_array("pair_delays_ms", pairs_ms, dropout)
    found.add("mean_delay_ms", None if np.isnan(mean_ms) else mean_ms, dropout)
    if np.isnan(mean_ms):
        found.add("mean_delay_interval_ms", None, dropout)
    else:
        found.add("mean_delay_interval_ms", half_width(pairs_ms[first:].tolist()), TOO_FEW_PAIRS)
    for name, of_pairs in (("mos_interval", "pair_scores"), ("quality_loss_interval", "pair_quality_losses")):
        found.add(name, half_width([value for value in listed(of_pairs)[first:] if value is not None]), TOO_FEW_PAIRS)
    return replace(result, values={**result.values, **found.values}, reasons={**result.reasons, **found.reasons})


def not_p863(context: Context) -> str:
    return f"the standard's scorer is P.863, and this one is {context.scorer.name}"
