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
