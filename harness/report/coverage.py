"""What a verdict rests on: the results that were judged, and those that were not."""

from collections import Counter
from collections.abc import Sequence

from ...scenarios import Check, Result

_MOST_NAMED = 5
_RESULT_VERDICTS = {
    "Judged": ("pass", "fail"),
    "Only measured": ("measured",),
    "Invalid": ("invalid",),
    "Skipped": ("skipped",),
}
_CHECK_VERDICTS = {
    "Limits": {"pass": "passed", "fail": "failed", "invalid": "invalid", "skipped": "not judged"},
    "Advice": {"met": "met", "missed": "missed"},
}


def check_label(check: Check) -> str:
    """A check's verdict as a reader sees it."""
    return "not judged" if check.verdict == "skipped" else check.verdict


def _names(results: Sequence[Result], has_tests: bool) -> str:
    """The results by name, or their number if they are many."""
    names = list(dict.fromkeys(f"{result.test} {result.case}" if has_tests else result.case for result in results))
    return "; ".join(names) if len(names) <= _MOST_NAMED else f"{len(results)} results"


def coverage(results: Sequence[Result]) -> str:
    """Says which results and limits were judged, for the last line of a run and the head of its report."""
    has_tests = len({result.test for result in results}) > 1
    sentences = []
    for heading, verdicts in _RESULT_VERDICTS.items():
        if chosen := [result for result in results if result.verdict in verdicts]:
            sentences.append(f"{heading}: {_names(chosen, has_tests)}.")
    checks = [check for result in results for check in result.checks]
    # A guard that holds earns nothing, so it is not counted.
    counts = Counter[str](check.verdict for check in checks if check.force != "guard" or check.verdict != "pass")
    for heading, words in _CHECK_VERDICTS.items():
        if parts := [f"{counts[verdict]} {word}" for verdict, word in words.items() if counts[verdict]]:
            sentences.append(f"{heading}: {', '.join(parts)}.")
    return " ".join(sentences)
