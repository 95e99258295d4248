"""The manual's examples, run as they are written."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[1] / "docs"


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


def pytest_on(source, *options):
    Path("test_example.py").write_text(source)
    command = [sys.executable, "-m", "pytest", "-q", "--asyncio-mode=auto", *options]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


def test_the_pytest_examples_pass():
    done = pytest_on("\n\n".join(blocks("guides/regression.md", "python")))
    assert "2 passed" in done.stdout, done.stdout


def test_the_python_examples_run(capsys):
    exec("\n".join(blocks("python.md", "python")), {})
    assert "sweep device.depth_ms" in capsys.readouterr().out


def test_a_failure_points_to_the_report():
    done = pytest_on(blocks("guides/regression.md", "python")[0].replace("< 150", "< 15"), "--voipbench-out", "runs")
    assert (
        "1 failed" in done.stdout
        and Path(re.search("^Report: (.*)", done.stdout, re.MULTILINE)[1]).parents[1] == Path("runs").resolve()
    )


@pytest.mark.long
@pytest.mark.parametrize("page", ["matrices.md", *(f"guides/{path.name}" for path in sorted(DOCS.glob("guides/*.md")))])
def test_the_commands_run(page):
    Path("examples").symlink_to(DOCS.parent / "examples")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        ["bash", "-ec", "".join(blocks(page, "sh"))], capture_output=True, text=True, env=environment, timeout=1800
    )
    assert done.returncode == 0 and done.stdout, done.stderr + done.stdout[-2000:]


def test_every_link_leads_to_a_file_and_a_heading():
    for page in [*DOCS.parent.glob("*.md"), *DOCS.rglob("*.md")]:
        for name, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            if anchor:
                headings = re.findall("^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], (
                    page.name
                )
