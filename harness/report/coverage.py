"""What a verdict rests on: the results that were judged, and those that were not."""

from collections import Counter
from collections.abc import Sequence

from ...scenarios import Check, Result

_MOST_NAMED = 5


def check_label(check: Check) -> str:
    return "not judged" if check.verdict == "skipped" else check.verdict


def _names(results: Sequence[Result], has_tests: bool) -> str:
    names = list(dict.fromkeys(f"{result.test} {result.case}" if has_tests else result.case for result in results))
    return "; ".join(names) if len(names) <= _MOST_NAMED else f"{len(results)} results"


def coverage(results: Sequence[Result]) -> str:
    """Some sentences for the last line of a run, and for the head of its report."""
    has_tests = len({result.test for result in results}) > 1
    groups = {
        "Judged": ("pass", "fail"),
        "Only measured": ("measured",),
        "Invalid": ("invalid",),
        "Skipped": ("skipped",),
    }
    sentences = [
        f"{words}: {_names(chosen, has_tests)}."
        for words, verdicts in groups.items()
        if (chosen := [result for result in results if result.verdict in verdicts])
    ]
    # A guard that holds earns nothing, so it is not counted.
    counts = Counter[str](
        check.verdict
        for result in results
        for check in result.checks
        if not (check.force == "guard" and check.verdict == "pass")
    )
    for heading, words in (
        ("Limits", {"pass": "passed", "fail": "failed", "invalid": "invalid", "skipped": "not judged"}),
        ("Advice", {"met": "met", "missed": "missed"}),
    ):
        if parts := [f"{counts[verdict]} {word}" for verdict, word in words.items() if counts[verdict]]:
            sentences.append(f"{heading}: {', '.join(parts)}.")
    return " ".join(sentences)
