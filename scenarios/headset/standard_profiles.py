"""TR 26.954 6.2 measures under the profiles of TS 26.132 by that standard's own method, which is the jitter test."""

from collections.abc import Sequence
from dataclasses import replace

from ...profiles import Profile
from ...profiles.annex_e import ANNEX_E_PROFILES
from ...profiles.profile import REFERENCE
from ..bench import Bench, Purpose
from ..jitter import JITTER
from ..procedure import SHORTENED, STANDARD_SENTENCES, Context, Recordings, Setup, calls_for
from ..results import Result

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
    return [
        replace(result, notes=(_METHOD, *result.notes), caveats=tuple(dict.fromkeys((*result.caveats, *caveats))))
        for result in JITTER.evaluate(recordings, replace(context, parameters={}))
        if result.condition != REFERENCE
    ]


def not_p863(context: Context) -> str:
    return f"the standard's scorer is P.863, and this one is {context.scorer.name}"
