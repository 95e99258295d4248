"""The pytest fixture `voipbench`. Nothing heavy is imported until a test uses it."""

import asyncio
import tempfile
from collections.abc import Generator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

from .files import file_name

if TYPE_CHECKING:
    from .runs.result import RunResult

_REPORTS = pytest.StashKey[list[Path]]()


class Runner:
    """Takes what `voipbench.harness.run` takes. A run that is invalid, or measures nothing, fails the test."""

    def __init__(self, parent: Path, name: str, reports: list[Path]) -> None:
        self._parent, self._name, self._reports = parent, name, reports

    def run(self, *tests: Any, **options: Any) -> "RunResult":
        __tracebackhide__ = True
        return asyncio.run(self.run_async(*tests, **options))

    async def run_async(self, *tests: Any, **options: Any) -> "RunResult":
        __tracebackhide__ = True
        from .api import run_async

        self._parent.mkdir(parents=True, exist_ok=True)
        out = Path(options.pop("out", None) or tempfile.mkdtemp(prefix=f"{file_name(self._name)}-", dir=self._parent))
        self._reports.append(out.resolve() / "report.html")
        outcome = await run_async(*tests, out=out, **options)
        if outcome.verdict == "invalid":
            cause = outcome.error or next(result.reason for result in outcome.results if result.verdict == "invalid")
            pytest.fail(f"The run is invalid: {cause}", pytrace=False)
        if outcome.verdict == "skipped":
            reasons = dict.fromkeys(result.reason or "" for result in outcome.results)
            pytest.fail(f"Nothing was measured: {'; '.join(reasons)}", pytrace=False)
        return outcome


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption(
        "--voipbench-out", metavar="DIR", help="Where voipbench keeps its runs. Default: pytest's tmp_path."
    )


@pytest.fixture
def voipbench(request: pytest.FixtureRequest, tmp_path: Path) -> Runner:
    """Runs voipbench's tests, by `.run(...)` or `await .run_async(...)`."""
    given = request.config.getoption("--voipbench-out")
    parent = request.config.invocation_params.dir / given if given else tmp_path
    return Runner(parent, request.node.name, request.node.stash.setdefault(_REPORTS, []))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, pytest.TestReport, pytest.TestReport]:
    report = yield
    lines = "\n".join(f"Report: {path}" for path in item.stash.get(_REPORTS, []) if path.exists())
    if report.failed and lines:
        if hasattr(report.longrepr, "addsection"):
            report.longrepr.addsection("voipbench", lines)  # type: ignore[union-attr]
        else:
            report.sections.append(("voipbench", lines))
    return report
