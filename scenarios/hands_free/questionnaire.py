"""The opinions of P.1100 Annex C."""

from dataclasses import dataclass

import numpy as np

from ...profiles.profile import REFERENCE
from ..procedure import Context, Procedure, Recordings, no_calls
from ..results import Findings, Plot, Result


@dataclass(frozen=True)
class Question:
    title: str
    table: str
    """Where Annex C has the scale in full."""
    ends: str
    grades: tuple[int, ...] = (1, 2, 3, 4, 5)


_LOUDNESS = "5 as preferred; 3 louder or softer; 1 far louder or softer", (1, 3, 5)
_EFFORT, _NATURAL = "5 no effort; 1 nothing understood", "5 natural; 1 wholly unnatural"
_STEADY = "5 no variation; 1 badly chopped"

QUESTIONS = {
    "send_level": Question("Sending: speech level", "C.2", *_LOUDNESS),
    "send_fluctuation": Question("Sending: level fluctuation", "C.3", _STEADY),
    "send_naturalness": Question("Sending: naturalness", "C.4", _NATURAL),
    "send_effort": Question("Sending: listening effort", "C.5", _EFFORT),
    "noise_level": Question("Sending: noise against speech", "C.6", "5 barely heard; 1 louder than the speech"),
    "noise_quality": Question("Sending: sound of the noise", "C.7", _NATURAL),
    "transient_noise": Question("Sending: sound of wipers and the like", "C.8", _NATURAL),
    "noise_adaptation": Question(
        "Sending: adapting to a jump in noise", "C.9", "5 at once; 4 1 s; 3 3 s; 2 10 s; 1 longer"
    ),
    "receive_naturalness": Question("Receiving: naturalness", "C.4", _NATURAL),
    "receive_effort": Question("Receiving: listening effort", "C.5", _EFFORT),
    "maximum_level": Question("Receiving: level at maximum volume", "C.10", *_LOUDNESS),
    "nominal_level": Question("Receiving: level at nominal volume in a new call", "C.11", *_LOUDNESS),
    "echo_disturbance": Question("Echo: disturbance", "C.12", "5 not heard; 1 most annoying"),
    "echo_intensity": Question("Echo, if heard: intensity", "C.13", "4 slight; 1 loudest", (1, 2, 3, 4)),
    # The Annex gives these three no grades. They are numbered from its first row down.
    "echo_duration": Question("Echo, if heard: duration", "C.14", "5 shortest; 1 lasting"),
    "echo_occurrence": Question("Echo, if heard: how often", "C.15", "5 once; 1 all the time"),
    "echo_clarity": Question("Echo, if heard: how like a voice", "C.16", "5 only artefacts; 1 a clear voice"),
    "comfort_noise": Question("Comfort noise", "C.17", "5 like the real noise; 1 nothing like it"),
    "near_double_talk_level": Question(
        "Double talk, in the car: level variation", "C.18", "5 none; 1 other end not heard"
    ),
    "far_double_talk_level": Question(
        "Double talk, at the far end: level variation", "C.18", "5 none; 1 other end not heard"
    ),
    "near_double_talk_effort": Question("Double talk, in the car: listening effort", "C.19", _EFFORT),
    "far_double_talk_effort": Question("Double talk, at the far end: listening effort", "C.19", _EFFORT),
    "stability": Question("Car to car: stability", "C.20", "5 no echo; 1 it builds up"),
}


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    results = []
    for condition, grades in context.answers.items():
        found = Findings()
        means = {name: float(np.mean(grades[name])) for name in QUESTIONS if grades.get(name)}
        for name, mean in means.items():
            found.add(f"opinion_{name}", mean)
        found.add("raters", max(map(len, grades.values()), default=0))
        bars = np.arange(len(means), dtype=float), np.array(list(means.values()))
        found.plots.append(Plot("", "", "Mean grade", *bars, labels=tuple(means)))
        results.append(found.result(condition, None))
    reason = "there are no answers: fill in what `voipbench form` writes, and give it as --answers"
    return results or [Result("", REFERENCE, skipped_reason=reason)]


QUESTIONNAIRE = Procedure(
    no_calls,
    evaluate,
    (frozenset(),),
    frozenset(f"opinion_{name}" for name in QUESTIONS),
    conditions=lambda _: [],  # the answers name them
    takes_answers=True,
)
