import shutil
from pathlib import Path

import pytest

from tests.support import rfpca


@pytest.fixture(scope="session")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("no Chromium on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def opened(browser):
    """Opens a report on a phone's screen, and checks what must hold of every one."""

    def open_report(*arguments, command="detect"):
        done = rfpca(command, *arguments, "--report", "page.html")
        page, trouble, address = (
            browser.new_page(viewport={"width": 360, "height": 740}),
            [],
            Path("page.html").resolve().as_uri(),
        )
        page.on("console", lambda message: trouble.append(message.text))
        page.on("pageerror", trouble.append)
        page.on("request", lambda request: request.url.startswith(("data:", address)) or trouble.append(request.url))
        page.goto(address)
        assert trouble == []
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        assert Path("page.html").stat().st_size < 10_000_000
        return page, done

    return open_report
