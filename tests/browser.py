"""Chromium, for the console's tests and the benchmark."""

import os
import shutil
import subprocess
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
_SIZE = {"width": 1366, "height": 768}
_WINDOW = ["--window-position=0,0", "--window-size=1366,768"]


class Screen:
    """An X server with real keys and a real mouse. Those that Playwright injects skip the browser's own handling."""

    AVAILABLE = bool(shutil.which("Xvfb") and shutil.which("xdotool"))

    def __enter__(self):
        command = ["Xvfb", "-displayfd", "1", "-screen", "0", "1366x768x24", "-nolisten", "tcp", "-nolisten", "unix"]
        self._server = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
        self.environment = os.environ | {"DISPLAY": f":{self._server.stdout.readline().strip()}"}
        self.environment.pop("WAYLAND_DISPLAY", None)
        return self

    def __exit__(self, *_):
        self._server.terminate()
        self._server.communicate()

    def do(self, *words):
        subprocess.run(["xdotool", *map(str, words)], check=True, env=self.environment)

    def point_at(self, page, selector):
        box = page.locator(selector).bounding_box()
        left, top = page.evaluate("[screenX + (outerWidth - innerWidth) / 2, screenY + outerHeight - innerHeight]")
        self.do("mousemove", round(left + box["x"] + box["width"] / 2), round(top + box["y"] + box["height"] / 2))

    def click(self, page, selector, button=1):
        self.point_at(page, selector)
        self.do("click", button)


@contextmanager
def open_page(address, screen=None):
    """Headless, unless it is given a `Screen`."""
    with sync_playwright() as playwright:
        window = {"headless": False, "env": screen.environment} if screen else {}
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=_QUIET + _WINDOW, **window)
        try:
            page = browser.new_context(viewport=None if screen else _SIZE, no_viewport=bool(screen)).new_page()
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
