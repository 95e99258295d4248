"""Leaves the long tests to `--all`, and says in the summary what did not run. It is a pytest plug-in."""

from collections import Counter

NEEDS_DATA = "needs VOIPBENCH_TEST_DATA: "


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="Also run the tests that are marked long.")


def _is_left_out(item, config):
    """Long tests run only with `--all`, or when the command line names them."""
    names = {argument.rpartition("/")[2].partition("[")[0] for argument in config.args}
    is_named = f"{item.path.name}::{item.originalname}" in names
    return item.get_closest_marker("long") and not (config.getoption("--all") or is_named)


def pytest_collection_modifyitems(config, items):
    kept, left_out = [], []
    for item in items:
        (left_out if _is_left_out(item, config) else kept).append(item)
    config.hook.pytest_deselected(items=left_out)
    items[:] = kept


def pytest_terminal_summary(terminalreporter, config):
    skipped = terminalreporter.stats.get("skipped", ())
    reasons = [report.longrepr[2].removeprefix("Skipped: ") for report in skipped]
    if paths := [reason.removeprefix(NEEDS_DATA) for reason in reasons if reason.startswith(NEEDS_DATA)]:
        folders = ", ".join(sorted({path.partition("/")[0] for path in paths}))
        terminalreporter.line(f"LEFT OUT {len(paths)} tests: VOIPBENCH_TEST_DATA is not set ({folders})", yellow=True)
    for reason, count in Counter(reason for reason in reasons if not reason.startswith(NEEDS_DATA)).items():
        terminalreporter.line(f"LEFT OUT {count} tests: {reason}", yellow=True)
    if not (config.getoption("--all") or all("::" in argument for argument in config.args)):
        terminalreporter.line("The long tests did not run: --all adds them.")
