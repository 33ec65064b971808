"""Chromium, and what every page must satisfy in it."""

import shutil
from contextlib import contextmanager

import pytest

SCREENS = {
    "desktop": {"viewport": {"width": 1400, "height": 900}},
    "phone": {"viewport": {"width": 390, "height": 800}, "has_touch": True, "is_mobile": True},
}
_BADLY_DRAWN = """() => [...document.querySelectorAll(".chart, .plot")]
  .filter((each) => each.offsetParent)
  .filter((each) => {
    const box = each.getBoundingClientRect();
    const area = each.querySelector(".nsewdrag")?.getBoundingClientRect();
    const isInside = area?.right <= box.right && area.bottom <= box.bottom;
    return !(isInside && area.height > 100 && area.width > 150);
  })
  .map((each) => each.id || each.closest("section").firstElementChild.textContent)"""


@contextmanager
def chromium():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@contextmanager
def watched_page(browser, screen, screenshot, own=("file:", "data:", "blob:", "http://127.0.0.1:")):
    """It fails the test on any script error, dialog or outside request, and leaves a screenshot."""
    page, complaints = browser.new_page(**SCREENS[screen]), []
    page.set_default_timeout(60_000)
    page.on(
        "console", lambda line: "Content Security" in line.text and complaints.append(line.text)
    )
    page.on("pageerror", lambda error: complaints.append(error))
    page.on("dialog", lambda dialog: (complaints.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda each: each.url.startswith(own) or complaints.append(each.url))
    yield page
    page.screenshot(path=screenshot)
    page.close()
    assert not complaints


def assert_all_visible(page):
    """Every chart has room to draw in, and the page is no wider than the screen."""
    for _ in range(50):  # After the window changes, the charts follow a moment later.
        if not (badly_drawn := page.evaluate(_BADLY_DRAWN)):
            break
        page.wait_for_timeout(100)
    assert not badly_drawn, badly_drawn
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]


def drawn(page, chart):
    """By name, the y values of a chart's lines."""
    return page.evaluate(
        "(id) => Object.fromEntries(document.getElementById(id).data.map((t) => [t.name, t.y]))",
        chart,
    )


def number(text):
    return float(text.replace(",", ""))
