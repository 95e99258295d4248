"""Leaves the long tests to `--all`, and says in the summary what did not run. It is a pytest plug-in."""

from collections import Counter

NEEDS_DATA = "needs VOIPBENCH_TEST_DATA: "


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="Also run the tests that are marked long.")


def _wants_long(config):
    """A test that is asked for by its name always runs."""
    return config.getoption("--all") or all("::" in argument for argument in config.args)


def pytest_collection_modifyitems(config, items):
    if not _wants_long(config):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("long")])
        items[:] = [item for item in items if not item.get_closest_marker("long")]


def pytest_terminal_summary(terminalreporter, config):
    skipped = terminalreporter.stats.get("skipped", ())
    reasons = [report.longrepr[2].removeprefix("Skipped: ") for report in skipped]
    if paths := [reason.removeprefix(NEEDS_DATA) for reason in reasons if reason.startswith(NEEDS_DATA)]:
        folders = ", ".join(sorted({path.partition("/")[0] for path in paths}))
        terminalreporter.line(f"LEFT OUT {len(paths)} tests: VOIPBENCH_TEST_DATA is not set ({folders})", yellow=True)
    for reason, count in Counter(reason for reason in reasons if not reason.startswith(NEEDS_DATA)).items():
        terminalreporter.line(f"LEFT OUT {count} tests: {reason}", yellow=True)
    if not _wants_long(config):
        terminalreporter.line("The long tests did not run: --all adds them.")
