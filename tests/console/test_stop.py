"""A page's STOP reaches a real daemon, or the page says that it has not. The keys and the mouse are real ones."""

import os
import signal
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from tests.browser import CHROMIUM, Screen, clipped, open_page
from tests.lab import Daemon, wait_for

pytestmark = pytest.mark.skipif(not (CHROMIUM and Screen.AVAILABLE), reason="needs Chromium, Xvfb and xdotool")
both_pages = pytest.mark.parametrize("path", ["/", "/avatar"])
FAILED = "STOP HAS NOT GOT THROUGH. Use the hardware emergency stop."
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def daemon(lsl, tmp_path_factory):
    options = {"source__kind": "simulated", "simulation__channels": 8, "model__max_factors": 3}
    with Daemon(tmp_path_factory.mktemp("stop"), **options) as daemon:
        daemon.until(lambda status: status["source"], 120)
        yield daemon


@pytest.fixture(scope="module")
def screen():
    with Screen() as screen:
        yield screen


@pytest.fixture(scope="module")
def window(screen):
    with open_page("about:blank", screen) as page:
        yield page.context


@pytest.fixture
def page(window):
    with window.new_page() as tab:
        yield tab


@pytest.fixture
def visit(page, daemon, screen):
    """Opens a page, gives it the focus, and arms the daemon."""

    def visit(path):
        page.goto(daemon.console + path)
        expect(page.locator("#alarm")).to_have_attribute("data-kind", "none")
        screen.click(page, "header")
        daemon.arm()

    return visit


def until_stopped(page, daemon):
    def stopped():
        page.evaluate("0")  # lets Playwright serve its routes
        return daemon.ctl("status")["reason"] == "stopped by the operator"

    wait_for(stopped, 20)


@contextmanager
def frozen(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def test_escape_stops_in_full_screen(page, visit, daemon, screen):
    visit("/avatar")
    screen.click(page, "#full")
    expect(page.locator("html:fullscreen")).to_have_count(1)
    screen.do("key", "Escape")
    until_stopped(page, daemon)


@pytest.mark.parametrize("appearance", ["base-select", "auto"])  # the second is all that some browsers have
def test_escape_stops_while_a_list_is_open(page, visit, daemon, screen, appearance):
    visit("/")
    page.locator("header").evaluate(
        """(header, appearance) => {
          header.insertAdjacentHTML("afterend", "<select id=list><option>1<option>2</select>");
          document.getElementById("list").style.appearance = appearance;
        }""",
        appearance,
    )
    screen.click(page, "#list")
    expect(page.locator("#list:open")).to_have_count(1)
    screen.do("keydown", "Escape")
    expect(page.locator("#list:open")).to_have_count(0)
    screen.do("keyup", "Escape")
    until_stopped(page, daemon)


def test_escape_stops_in_a_field_and_after_a_right_click(page, visit, daemon, screen):
    visit("/")
    screen.click(page, "#text", button=3)
    expect(page.locator("#text")).to_be_focused()
    screen.do("keydown", "Escape")
    try:
        until_stopped(page, daemon)
    finally:
        screen.do("keyup", "Escape")


@both_pages
def test_a_touch_stops_before_the_finger_is_lifted_even_if_the_other_scripts_fail(page, visit, daemon, path):
    page.route("**/link.js", lambda route: route.fulfill(content_type="text/javascript", body="throw Error()"))
    visit(path)
    box = page.locator("#stop").bounding_box()
    touch = {"type": "touchStart", "touchPoints": [{"x": box["x"] + 10, "y": box["y"] + 10}]}
    page.context.new_cdp_session(page).send("Input.dispatchTouchEvent", touch)
    until_stopped(page, daemon)


def test_a_click_that_comes_with_no_press_stops(page, visit, daemon):
    visit("/avatar")
    page.dispatch_event("#stop", "click", {"detail": 1})  # as from voice control
    until_stopped(page, daemon)


@both_pages
def test_a_page_whose_stop_did_not_load_says_so(page, daemon, path):
    page.route("**/stop.js", lambda route: route.abort())
    page.goto(daemon.console + path)
    expect(page.locator("#alarm")).to_be_visible()
    expect(page.locator("#alarm")).to_contain_text("Use the hardware emergency stop")


def test_stop_waits_behind_no_request(page, visit, daemon, screen):
    visit("/")
    held = []
    page.route("**/*", lambda route: held.append(route.request.post_data_json))  # none is ever answered
    page.wait_for_selector("#pause:enabled")
    page.evaluate("() => { for (let i = 0; i < 6; i++) document.getElementById('save').onclick() }")
    expect(page.locator("#message")).to_contain_text("still running")
    screen.click(page, "#stop")
    until_stopped(page, daemon)
    assert list(filter(None, held)) == [{"op": "save"}]


def test_a_socket_that_only_seems_open_is_replaced(page, visit, daemon, screen):
    lines = []
    page.route_web_socket("**/stop", lambda line: lines.append((line, line.connect_to_server())))
    visit("/avatar")
    lines[-1][0].on_message(lambda _: None)
    screen.do("key", "Escape")
    until_stopped(page, daemon)
    assert len(lines) > 1


@pytest.mark.parametrize(("path", "victim"), [("/", "supervisor"), ("/avatar", "console")])
def test_a_stop_that_does_not_get_through_is_shown_and_is_sent_until_it_does(page, visit, daemon, screen, path, victim):
    visit(path)
    alarm = page.locator("#alarm")
    pid = daemon.process.pid if victim == "supervisor" else daemon.ctl("status")["pids"]["console"]
    with frozen(pid):
        screen.do("key", "--repeat", 5, "--delay", 10, "Escape")
        expect(alarm).to_contain_text(FAILED)
        expect(alarm).to_be_in_viewport(ratio=1)
        assert not clipped(page)
        if victim == "console":
            os.kill(pid, signal.SIGKILL)  # the next one has another token, and never saw the stop
    expect(alarm).to_contain_text("STOP got through at")
    assert daemon.ctl("status")["reason"] == "stopped by the operator"
    screen.click(page, "#alarm")
    expect(alarm).to_be_hidden()


def test_a_refused_line_is_shown_and_a_reload_does_not_lose_the_stop(page, daemon, screen):
    refuse = [True]
    page.route_web_socket("**/stop", lambda line: line.close() if refuse else line.connect_to_server())
    daemon.arm()
    page.goto(daemon.console)
    expect(page.locator("#alarm")).to_contain_text("no connection. Use the hardware emergency stop.")
    screen.click(page, "#stop")
    expect(page.locator("#alarm")).to_contain_text(FAILED)
    page.reload()
    expect(page.locator("#alarm")).to_contain_text(FAILED)
    refuse.clear()
    until_stopped(page, daemon)


def test_an_arm_that_was_held_up_cannot_undo_a_later_stop(page, visit, daemon, screen):
    visit("/")
    daemon.ctl("stop")
    held = []
    page.route("**/action", lambda route: held.append(route))
    page.click("#arm")
    wait_for(lambda: page.evaluate("0") or held)
    daemon.arm()
    screen.do("key", "Escape")
    until_stopped(page, daemon)
    held[0].continue_()
    expect(page.locator("#message")).to_contain_text("STOP was pressed after this click")
    assert daemon.ctl("status")["status"] == "stopped"
