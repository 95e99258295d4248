import base64
import io
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import soundfile
from browser import opened

from voipbench.harness import run

HOSTILE = "<img src=x onerror=window.hacked=1>&\"'\x07"


def test_the_report_shows_zooms_and_plays_and_keeps_names_as_text():
    Path(f"{HOSTILE}.dat").write_text("30\n" * 490 + "-1\n" * 10 + "90\n" * 300)
    outcome = run(
        "jitter",
        "skew",
        profile=f"{HOSTILE}.dat",
        device="sim:buffer=fixed,depth_ms=70,concealment=none",
        sentences=4,
        calls=1,
        out="out",
    )
    assert ElementTree.parse("out/junit.xml").findall(".//testcase")[1].get("name").startswith(HOSTILE[:-1])
    with opened("out/report.html") as page:
        row = page.locator("#verdicts tr").nth(2).inner_text()
        assert HOSTILE[:-1] in row
        assert "70.0" in row
        assert page.evaluate("window.hacked") is None

        chart = "document.querySelector('#result-1 .chart')"
        traces = page.evaluate(f"Object.fromEntries({chart}.data.map(trace => [trace.name, trace.y]))")
        assert set(traces["network delay"]) == {0, 60, None}
        assert set(traces["device delay"]) == {70, None}
        assert len(traces["lost packet"]) == 10
        assert np.argmax(traces["distortion"]) * 0.04 == pytest.approx(9.9, abs=0.15)
        assert page.locator("#histograms-1 .bars .point").count() >= 2
        assert page.locator("#result-2 .chart .scatterlayer .trace").count() == 2

        glitch = page.locator("#result-1 .glitches tr").nth(1)
        assert "lost 490-499" in glitch.inner_text()
        glitch.get_by_text("Show").click()
        start_s, end_s = page.evaluate(f"{chart}.layout.xaxis.range")
        assert start_s < outcome.results[1].events[0].time_s < end_s < start_s + 4

        levels = {}
        for label in ("Device", "Reference"):
            button = glitch.get_by_text(label)
            button.click()
            audio, from_s = (
                f"document.getElementById('clip-{button.get_attribute('data-clip')}')",
                float(button.get_attribute("data-from")),
            )
            page.wait_for_function(f"{audio}.played.length && {audio}.currentTime > {from_s + 0.05}")
            assert page.evaluate(f"{audio}.played.start(0)") == pytest.approx(from_s, abs=0.05)
            samples, rate = soundfile.read(io.BytesIO(base64.b64decode(page.evaluate(f"{audio}.src").split(",")[1])))
            levels[label] = samples[round(1.82 * rate) : round(1.98 * rate)].std()
        assert levels["Device"] < 0.001 < 0.01 < levels["Reference"]
