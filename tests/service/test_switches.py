"""A grasp on a real daemon, with the simulated source."""

import os
import signal
import uuid
from contextlib import ExitStack

from playwright.sync_api import expect

from bci_rt import Effector
from tests.browser import CHROMIUM, clipped, open_page
from tests.lab import Daemon, wait_for
from tests.users import calibrated_loop

SETTINGS = {"simulation.channels": 16, "simulation.tuning": 0.8, "simulation.artefacts_per_minute": 0}
SETTINGS |= {"task.limbs.grasp": 0, "features.bins": 3, "model.block_seconds": 4, "model.max_factors": 6}


def test_a_grasp_outlasts_a_crash_is_released_by_the_operator_and_is_reproduced(lsl, tmp_path, cli):
    calibrated_loop(SETTINGS, 100).ctl("save", path=tmp_path / "model.npz")
    outlet = f"commands-{uuid.uuid4().hex[:8]}"
    settings = SETTINGS | {"source.kind": "simulated", "effector.lsl_commands": outlet}
    with ExitStack() as stack:
        daemon = stack.enter_context(Daemon(tmp_path, "--model", tmp_path / "model.npz", **settings))
        effector = stack.enter_context(Effector(daemon.commands, daemon.feedback))

        def wish(state):
            effector.send_feedback(state)
            return effector.receive()

        def grasp():
            daemon.until(lambda status: status["source"] and not status["hold"])
            daemon.arm()
            for state in ["idle"] * 8 + ["grasp"] * 12:
                wish(state)
            return effector.switch("grasp", False)

        wait_for(grasp)
        status, first = daemon.ctl("status"), len(daemon.tap.commands)
        os.kill(status["pids"]["application"], signal.SIGKILL)
        daemon.tap.next(reason="the application process was restarted")
        assert "grasp on" in cli("ctl", "status", "--endpoint", daemon.control).out
        assert all(command["switches"] == {"grasp": True} for command in daemon.tap.commands[first:])

        inlet = lsl.StreamInlet(lsl.resolve_byprop("name", outlet, timeout=30)[0])
        assert inlet.info(30).get_channel_labels()[-2:] == ["active", "grasp"]
        assert inlet.pull_sample(30)[0][-2:] == [0, 1]
        inlet.close_stream()

        if CHROMIUM:
            with open_page(daemon.console) as page:
                expect(page.locator("#switches b")).to_have_text("grasp: on", timeout=60_000)
                page.click("#switches button")
                expect(page.locator("#switches b")).to_have_text("grasp: off", timeout=60_000)
                assert not clipped(page)
                assert not page.problems
        cli("ctl", "release", "grasp", "--endpoint", daemon.control)
        wait_for(lambda: wish("idle") and not effector.switch("grasp", True))
        assert daemon.stop() == 0

    assert cli("replay", status["folder"], "--verify", "--json").json["verified"]
    (report,) = cli("report", status["folder"], "--out", tmp_path / "report.html", "--json").json["sessions"]
    assert report["switches"] == {"grasp": {"flips": 1, "releases": 1}}
    assert "Released grasp" in [event["text"] for event in report["happenings"]]
