"""The page in headless Chromium, and its server, against a real daemon."""

import json
import os
import signal
import socket
import urllib.error
import urllib.request
from pathlib import Path

import pytest
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

from bci_rt import Model
from bci_rt.effector.sockets import free_endpoints
from tests.browser import CHROMIUM, open_page
from tests.lab import Amplifier, Daemon, wait_for

NASTY = "<img src=x onerror=alert(1)>"
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def daemon(lsl, tmp_path_factory):
    options = {"model__block_seconds": 1, "model__max_factors": 4, "source__name": f"{NASTY} {os.getpid()}"}
    with (
        Daemon(tmp_path_factory.mktemp("console"), "--arm", **options) as daemon,
        Amplifier(daemon, name=options["source__name"], prefix=NASTY) as daemon.amplifier,
    ):
        daemon.until(lambda status: status["model"] >= 3, 120)
        yield daemon


@pytest.fixture(scope="module")
def page(daemon):
    if not CHROMIUM:
        pytest.skip("Chromium is not installed; put it on PATH or name it in CHROMIUM")
    with open_page(daemon.console) as page:
        yield page
        assert not page.problems
        assert all(url.startswith(daemon.console) for url in page.requests)


def fetch(daemon, path, body=None, **headers):
    request = urllib.request.Request(daemon.console + path, body and json.dumps(body).encode(), headers)
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=30) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def test_health_and_metrics(daemon):
    wait_for(lambda: fetch(daemon, "/healthz")[0] == 200)
    samples = [
        sample for family in text_string_to_metric_families(fetch(daemon, "/metrics")[1]) for sample in family.samples
    ]
    values = {sample.name: sample.value for sample in samples}
    assert (values["bci_rt_up"], values["bci_rt_application_restarts_total"]) == (1, 0)
    assert values["bci_rt_model_version"] >= 1
    assert 0 < values["bci_rt_tick_seconds"] < 0.1
    flags = {(sample.name, *sample.labels.values()): sample.value for sample in samples}
    assert (flags["bci_rt_engaged", "hand"], flags["bci_rt_baseline", "none"]) == (0, 1)


def test_another_website_cannot_operate_it(daemon):
    upgrade = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13"}
    assert fetch(daemon, "/")[0] == 200
    assert fetch(daemon, "/", Host="rebound.example")[0] == 403
    for path in ("/live", "/stop"):
        assert fetch(daemon, path, Origin="http://other.example", **upgrade)[0] == 403
    for headers in ({}, {"X-Token": "guess"}, {"Origin": "null"}, {"Origin": "http://127.0.0.1:1"}):
        assert fetch(daemon, "/action", {"op": "stop"}, **headers)[0] == 403
    assert daemon.ctl("status")["status"] != "stopped"


def test_a_port_in_use_gives_a_clear_message(cli, tmp_path):
    sockets = zip(("commands", "feedback", "control"), free_endpoints(3), strict=True)
    arguments = [*(f"--set=effector.{name}={endpoint}" for name, endpoint in sockets), "--set=source.kind=simulated"]
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = cli(
            "run",
            *arguments,
            f"--set=console.port={taken.getsockname()[1]}",
            f"--set=storage.directory='{tmp_path}'",
            code=2,
        )
    assert "change console.port" in result.err
    assert not list(tmp_path.iterdir())


def test_the_avatar_moves_and_names_are_text(page, daemon):
    expect(page.locator("#status")).to_have_text("ACTIVE")
    expect(page.locator("#source")).to_contain_text(NASTY)
    expect(page.locator("#map title").first).to_contain_text(f"{NASTY}1:")
    assert page.locator("img").count() == 0
    daemon.amplifier.set(feedback=False)  # with no target to draw, only the commands can change the picture
    expect(page.locator("#task")).to_contain_text("no feedback")
    pictures = set()
    wait_for(
        lambda: pictures.add(page.evaluate("() => document.getElementById('avatar').toDataURL()")) or len(pictures) > 5
    )
    daemon.amplifier.set(feedback=True)
    expect(page.locator("#task")).to_contain_text("task: hand")


@pytest.mark.parametrize("how", ["button", "Escape"])
def test_stop_zeroes_the_commands_until_arm(page, daemon, how):
    daemon.tap.next(delta=lambda delta: any(delta["hand"]))
    page.click("#stop") if how == "button" else page.keyboard.press("Escape")
    expect(page.locator("#status")).to_have_text("STOPPED")
    assert daemon.tap.next(status="stopped")["delta"] == {"hand": [0, 0, 0]}
    page.click("#arm")
    daemon.tap.next(status="active")


def test_freeze_save_roll_back_and_exclude(page, daemon):
    page.click("#adapt")
    expect(page.locator("#adapt")).to_contain_text("off")
    page.click("#save")
    expect(page.locator("#message")).to_contain_text("Saved in")
    status = daemon.ctl("status")
    assert Model.load(next(Path(status["folder"]).glob("saved-*.npz"))).version == status["model"]
    (oldest,) = page.select_option("#versions", index=page.locator("#versions option").count() - 1)
    page.click("#load")
    daemon.tap.next(model=int(oldest), adapting=False)
    for expected in ([f"{NASTY}8"], []):
        page.locator(".electrode").last.click()
        expect(page.locator(".electrode.excluded")).to_have_count(len(expected))
        assert daemon.ctl("status")["excluded"] == expected


def test_a_bad_channel_and_a_lost_source_are_shown(page, daemon):
    daemon.amplifier.set(spoil="flat", columns=[2])
    expect(page.locator(".electrode.faulty title")).to_contain_text("signal flat")
    page.click("[data-shows=signal]")
    expect(page.locator("#scale")).to_contain_text("µV per row")
    daemon.amplifier.close()
    expect(page.locator("#reason")).to_contain_text("stream")
    expect(page.locator("#status")).to_have_text("HOLD")
    expect(page.locator("#scale")).to_have_text("no signal")
    pixels = "canvas => canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height).data.some(Boolean)"
    assert not page.locator("#traces").evaluate(pixels)
    page.click("[data-shows=decoder]")
    page.click("#pause")  # the task tells a pause by its reason, whatever else holds
    daemon.tap.next(reason="paused by the operator")
    expect(page.locator("#pause")).to_have_text("Resume")
    page.click("#pause")


@pytest.mark.parametrize("victim", ["supervisor", "console"])
def test_a_frozen_process_is_never_shown_as_live_and_costs_no_command(page, daemon, victim):
    pid = daemon.process.pid if victim == "supervisor" else daemon.ctl("status")["pids"]["console"]
    os.kill(pid, signal.SIGSTOP)
    try:
        expect(page.locator("#status")).to_have_text("NO CONNECTION")
        expect(page.locator("#avatar")).to_be_hidden()
        assert daemon.tap.next()["seq"] < daemon.tap.next()["seq"]
        if victim == "supervisor":
            daemon.tap.next(status="stopped")
    finally:
        os.kill(pid, signal.SIGCONT)
    if victim == "supervisor":
        expect(page.locator("#status")).to_have_text("STOPPED")
        daemon.arm()
    expect(page.locator("#status")).to_have_text("HOLD")


def test_the_page_reconnects_to_a_restarted_console_and_can_still_stop(page, daemon):
    os.kill(daemon.ctl("status")["pids"]["console"], signal.SIGKILL)
    expect(page.locator("#status")).to_have_text("NO CONNECTION")
    expect(page.locator("#status")).to_have_text("HOLD")
    page.keyboard.press("Escape")
    daemon.tap.next(status="stopped")
    page.goto(f"{daemon.console}/avatar")
    expect(page.locator("#avatar")).to_be_visible()
    expect(page.locator("#map")).to_be_hidden()


def test_the_pages_show_free_use_the_health_and_the_baseline(page, daemon):
    """The status is planted in the frames. tests/service/test_use.py shows that a daemon gives it."""
    status = daemon.ctl("status") | {"status": "active", "reason": "", "paused": False, "phase": "use"}
    live = {"status": status, "command": None, "feedback": None, "success": {}}
    actions = []

    def open_planted(path):
        planted = page.context.browser.new_page()
        planted.route_web_socket(
            "**/live", lambda link: link.on_message(lambda _: link.send(json.dumps({"live": live})))
        )
        planted.route("**/action", lambda route: actions.append(route.request.post_data_json) or route.fulfill(json={}))
        planted.goto(daemon.console + path)
        return planted

    with open_planted("/") as operator:
        status |= {"engaged": ["hand"], "health": {"figure": 0.3, "advice": "take a baseline"}}
        expect(operator.locator("#reason")).to_have_text("engaged: hand")
        expect(operator.locator("#use")).to_have_attribute("aria-pressed", "true")
        expect(operator.locator("#health.poor")).to_have_text("Health 0.30: take a baseline")
        expect(operator.locator("#supervised")).to_be_hidden()
        operator.click("#baseline")
        status["baseline"] |= {"state": "measuring", "seconds_left": 11.2}
        status["learner"]["supervised"] = 2
        expect(operator.locator("#baseline-state")).to_contain_text("12 s left")
        operator.click("#undo:text('Cancel')")
        operator.click("#supervised")
        expect(operator.locator("#message")).to_contain_text("back at the supervised model")
    assert actions == [{"op": "baseline"}, {"op": "baseline", "on": False}, {"op": "rewind", "version": "supervised"}]

    with open_planted("/avatar") as participant:
        expect(participant.locator("#cue")).to_have_text("Rest for 12 s")
        live["feedback"] = {"state": "idle", "position": [0, 0, 0]}  # from an effector, and no instruction to rest
        status["baseline"] |= {"state": "taken", "seconds_left": 0}
        expect(participant.locator("#cue")).to_have_text("Move when you wish")
        expect(participant.locator("#hint")).to_contain_text("moving the hand")
