"""The pytest fixture `voipbench`. Nothing heavy is imported until a test uses it."""

import tempfile
from collections.abc import Generator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

import pytest

from .files import file_name

if TYPE_CHECKING:
    from .planning.options import PathLike, RunOptions
    from .runs.result import RunResult

_REPORTS = pytest.StashKey[list[Path]]()


@dataclass(frozen=True)
class Runner:
    """Takes what `voipbench.harness.run` takes. A run that is invalid, or measures nothing, fails the test."""

    parent: Path
    name: str
    reports: list[Path]
    """The report of each run, which a test that fails points to."""

    def run(self, *tests: "PathLike", out: "PathLike | None" = None, **options: "Unpack[RunOptions]") -> "RunResult":
        __tracebackhide__ = True
        from .api import run

        return self._checked(run(*tests, out=self._folder(out), **options))

    async def run_async(
        self, *tests: "PathLike", out: "PathLike | None" = None, **options: "Unpack[RunOptions]"
    ) -> "RunResult":
        __tracebackhide__ = True
        from .api import run_async

        return self._checked(await run_async(*tests, out=self._folder(out), **options))

    def _folder(self, out: "PathLike | None") -> Path:
        self.parent.mkdir(parents=True, exist_ok=True)
        folder = Path(out or tempfile.mkdtemp(prefix=f"{file_name(self.name)}-", dir=self.parent))
        self.reports.append(folder.resolve() / "report.html")
        return folder

    @staticmethod
    def _checked(outcome: "RunResult") -> "RunResult":
        __tracebackhide__ = True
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
