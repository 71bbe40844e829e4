"""Headless Chromium, for the console's tests and the benchmark."""

import os
import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

CHROMIUM = os.environ.get("CHROMIUM") or next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
_QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--disable-gpu",
]


@contextmanager
def open_page(address):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=_QUIET)
        try:
            page = browser.new_page(viewport={"width": 1366, "height": 768})
            page.problems, page.requests = [], []
            page.on("pageerror", lambda error: page.problems.append(error))
            page.on("request", lambda request: page.requests.append(request.url))
            page.goto(address)
            yield page
        finally:
            browser.close()


def clipped(page):
    """Return the text of all that is cut off by its box, or by the window."""
    return page.evaluate(
        """() => [...document.querySelectorAll("body *:not(svg *, option, input)")].filter(node => {
          const box = node.getBoundingClientRect(), block = getComputedStyle(node).display !== "inline";
          const excess = Math.max(node.scrollWidth - node.clientWidth, node.scrollHeight - node.clientHeight);
          const spills = block && excess > 2;
          const outside = box.right > innerWidth + 1 || box.bottom > innerHeight + 1;
          return box.width && node.textContent.trim() && node.tagName !== "svg" && (spills || outside);
        }).map(node => `${node.tagName}#${node.id}: ${node.textContent.trim().slice(0, 40)}`)"""
    )
