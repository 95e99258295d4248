"""The manual's examples, run as they are written."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pbx
import pytest
import sipp
from timing import TOLERANCE_MS

from voipbench.harness.lab.pacing import free_rtp_port

DOCS = Path(__file__).parents[1] / "docs"
GUIDES = [f"guides/{path.name}" for path in sorted(DOCS.glob("guides/*.md"))]
SERVER_GUIDE = "guides/server.md"
LTE_GUIDE = "guides/lte-trace.md"
OWN_TESTS = (SERVER_GUIDE, LTE_GUIDE)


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


def shell(script):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    return subprocess.run(["bash", "-ec", script], capture_output=True, text=True, env=environment, timeout=1800)


@pytest.mark.long
@pytest.mark.parametrize("page", ["matrices.md", *(page for page in GUIDES if page not in OWN_TESTS)])
def test_the_commands_run(page):
    Path("examples").symlink_to(DOCS.parent / "examples")
    done = shell("".join(blocks(page, "sh")))
    assert done.returncode == 0 and done.stdout, done.stderr + done.stdout[-2000:]


@pytest.mark.long
def test_the_lte_guide_finds_the_handover_and_replays_it():
    Path("examples").symlink_to(DOCS.parent / "examples")
    done = shell("".join(blocks(LTE_GUIDE, "sh")))
    assert done.returncode == 0, done.stderr + done.stdout[-2000:]
    assert re.search(r"19\.9 s.*400 ms.*network", done.stdout) and "400 ms" in Path("call.html").read_text()
    replay, kept, drive = (
        json.loads(Path(run, "result.json").read_text())["results"][1]["values"] for run in ("replay", "kept", "drive")
    )
    assert replay["quality_loss"] > 0.3 and replay["max_quality_loss"] > 1
    assert replay["trace_events"] == replay["trace_events_on_speech"] == 1
    assert kept["quality_loss"] == pytest.approx(replay["quality_loss"], abs=0.05)
    assert drive["quality_loss"] > 0.2


@pytest.mark.long
def test_the_server_guide_leads_to_its_reports(timing):
    """The server is Kamailio with rtpengine, and SIPp is its echo service. The script gets their addresses."""
    port = free_rtp_port()
    echo = f'if ($rU == "echo") {{ $ru = "sip:echo@127.0.0.1:{port}"; route(RELAY); }}'
    with (
        pbx.running(password="change-me", on_request=echo) as server,
        sipp.running([*sipp.answer(), *sipp.hung_up()], port, "-timeout", "600s"),
    ):
        script = "".join(blocks(SERVER_GUIDE, "sh")).replace("192.0.2.10:5060", f"127.0.0.1:{server.sip.port}")
        script = script.replace("192.0.2.20", "127.0.0.1")
        assert "192." not in script
        # A late rig gives status 3, which `timing` tells from any other cause.
        done = shell(re.sub(r"(--out \w+)", rf"\1 --tolerance-ms {TOLERANCE_MS} || [ $? = 3 ]", script))
    assert done.returncode == 0, done.stderr + done.stdout[-2000:]
    first, busy, echoed = (
        timing.read(json.loads(Path(run, "result.json").read_text())) for run in ("first", "busy", "echo")
    )
    assert first[0]["values"]["audio_directions"] == 2
    assert "INVITE" in Path("first/report.html").read_text()
    assert busy[-1]["values"]["standing_load_calls"] == 20
    assert echoed[1]["values"]["jitter_passed_percent"] > 50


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
