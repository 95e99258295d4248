import contextlib
from pathlib import Path

import rig
from playwright.sync_api import sync_playwright


@contextlib.contextmanager
def opened(path):
    """A page in Chromium with its charts drawn. It must raise no error and ask the network for nothing."""
    flags = ["--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=rig.program("chromium"), args=flags)
        page, faults, url = browser.new_page(offline=True), [], Path(path).resolve().as_uri()
        page.on("pageerror", faults.append)
        page.on(
            "request",
            lambda request: request.url == url or request.url.startswith("data:") or faults.append(request.url),
        )
        page.goto(url)
        page.wait_for_function(
            "[...document.querySelectorAll('.chart')].every(chart => chart.querySelector('.main-svg'))"
        )
        yield page
        browser.close()
    assert not faults
