"""A lab's day, in Chromium, against a real daemon, the real task, and an LSL amplifier in another process."""

import json
import signal
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest
from playwright.sync_api import expect

from bci_rt import Effector
from tests.browser import CHROMIUM, clipped, open_page
from tests.lab import CLI, Amplifier, Daemon, wait_for

WHO, NOTE = "007 <b>&", "=1+1 <script>alert(1)</script> coughed"
SETTINGS = {
    "model__block_seconds": 1,  # so a minute's six blocks take six seconds
    "model__max_factors": 8,
    "features__bins": 3,
    "task__limbs__hand": 2,
    "task__watch_seconds": 10,
    "safety__max_speed": 0.4,
    "safety__gain": 3,
}
expect.set_options(timeout=60_000)


def trials(folder, kind):
    return json.loads((folder / "session.json").read_text()).get("trials", {}).get(kind, [0, 0])


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed; put it on PATH or name it in CHROMIUM")
def test_the_day(lsl, tmp_path, cli):
    with ExitStack() as stack:
        daemon = stack.enter_context(Daemon(tmp_path, "--participant", WHO, **SETTINGS))
        folder = Path(daemon.until(lambda status: status["responding"])["folder"])
        page = stack.enter_context(open_page(daemon.console))

        # Pre-flight: no signal, then a dead electrode, then fit.
        page.click("#fitness")
        expect(page.locator("#checks .bad")).to_contain_text("There is no signal")
        amplifier = stack.enter_context(Amplifier(daemon, feedback=None, sees=daemon.control, channels=9, depth=0.6))
        amplifier.set(spoil="flat", columns=[8])
        command = [*CLI, "task", "--json", "--seed=3", f"--set=effector.commands={daemon.commands}"]
        command += [f"--set=effector.feedback={daemon.feedback}", f"--set=effector.control={daemon.control}"]
        task = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
        stack.callback(task.kill)
        expect(page.locator("#checks .bad")).to_contain_text("E9 is flat")
        expect(page.locator("#fitness")).to_have_text("Not ready to arm")
        expect(page.locator("#others .odd title")).to_contain_text("E9")
        expect(page.locator("#scale")).to_contain_text("µV per row")
        assert not clipped(page)
        page.click("[data-shows=decoder]")
        page.locator(".electrode").last.click()
        expect(page.locator("#fitness")).to_contain_text("Ready to arm")
        expect(page.locator("#task")).to_have_text("task: waiting")
        assert daemon.ctl("status")["learner"]["epochs_waiting"] == 0

        # Calibrate. Left alone, it goes from watching to assistance.
        page.click("#arm")
        expect(page.locator("#watch")).to_have_attribute("aria-pressed", "true")
        expect(page.locator("#assist")).to_have_attribute("aria-pressed", "true")
        good = daemon.until(lambda status: status["seconds_learned"] >= 20)["model"]
        page.click("#pause")
        expect(page.locator("#reason")).to_have_text("paused by the operator")
        expect(page.locator("#pause")).to_have_text("Resume")
        (first_made,) = wait_for(lambda: list(folder.glob(f"models/model-{good:05d}-*")))
        page.click("#pause")

        # Spoil a minute, and undo it.
        amplifier.set(attentive=-1)
        spoilt = daemon.until(lambda status: status["learner"]["published"] >= good + 7)["learner"]["published"]
        page.click("#pause")
        amplifier.set(attentive=1)
        page.fill("#text", NOTE)
        page.click("#note")
        expect(page.locator("#message")).to_have_text("The note is saved.")
        page.select_option("#versions", str(good))
        page.click("#rewind")
        expect(page.locator("#message")).to_contain_text(f"back at model {good}")
        assert daemon.ctl("save", path=str(tmp_path / "rewound.npz"))["adapting"]
        assert (tmp_path / "rewound.npz").read_bytes() == first_made.read_bytes()

        # Freeze and test, at a lower speed.
        page.click("#test")
        page.fill("#speed", "75")
        page.press("#speed", "Enter")
        page.click("#pause")
        daemon.until(lambda status: status["safety"]["max_speed"] == pytest.approx(0.3) and not status["paused"])
        slower = daemon.tap.next(status="active", model=good, adapting=False)["seq"]
        assert not clipped(page)
        page.goto(f"{daemon.console}/avatar")
        expect(page.locator("#cue")).to_have_text("Move the hand")
        expect(page.locator("#avatar")).to_have_attribute("data-view", "flat")
        expect(page.locator("#outcome")).to_contain_text("Hit")
        assert not clipped(page)
        wait_for(lambda: trials(folder, "test")[0] >= 2, 120)

        # Stop.
        page.keyboard.press("Escape")
        expect(page.locator("#cue")).to_have_text("Stopped")
        task.send_signal(signal.SIGINT)
        scores = json.loads(task.communicate(timeout=60)[0])
        assert daemon.stop() == 0
        steps = [sum(x * x for x in c["delta"]["hand"]) ** 0.5 for c in daemon.tap.commands if c["seq"] >= slower]
        assert 0 < max(steps) <= 0.03 + 1e-9
        assert scores["data"] == "live"
        assert scores["success_rate"] > scores["chance_rate"]
        tomorrow = stack.enter_context(
            Daemon(tmp_path, "--resume", "--participant", WHO, **SETTINGS, source__name=daemon.name)
        )

        # The report, the listing, and the proof.
        (told,) = cli("report", folder, "--out", tmp_path / "day.html", "--json").json["sessions"]
        assert told["trials"]["test"]["hits"] == scores["by_kind"]["test"]["hits"]
        assert told["trials"]["test"]["chance"] == pytest.approx(scores["chance_rate"], abs=0.15)
        assert told["excluded"] == ["E9"]
        assert told["held"]["paused by the operator"] > 0
        page.goto((tmp_path / "day.html").as_uri())
        for text in (WHO, NOTE, f"Rewound the calibration to model {good}", "speed limit to 0.3", "Test: frozen"):
            expect(page.locator("body")).to_contain_text(text)
        assert page.locator("script, b").count() == 0
        assert not page.problems
        listed = cli("sessions", folder.parent, "--json").json["sessions"][0]
        assert (listed["participant"], listed["origin"], listed["model"]) == (WHO, "live", good)
        proof = cli("replay", folder, "--verify", "--json").json
        assert proof["verified"]
        assert proof["models"] >= spoilt

        # A checkpoint from the recording has what was kept, and not what was undone.
        rebuilt = cli("rebuild", folder, "--out", tmp_path / "rebuilt.npz", "--json").json
        assert rebuilt["seconds_learned"] == pytest.approx(listed["seconds_learned"], abs=2.5)
        assert "bad: undone by a rewind" in [stretch["why"] for stretch in rebuilt["left_out"]]

        # The next day begins where the rewind left it, and can go back into yesterday.
        status = tomorrow.until(lambda status: status["learner"]["calibrated"] and status["source"])
        assert (status["model"], status["seconds_learned"]) == (good, listed["seconds_learned"])
        assert f"source {daemon.name} (live), {listed['seconds_learned']:g} s learned" in tomorrow.log.read_text()
        assert cli("ctl", "rewind", good - 2, "--endpoint", tomorrow.control, "--json").json["model"] == good - 2
        with Effector(tomorrow.commands, tomorrow.feedback) as resting:
            assert (
                tomorrow.until(lambda new: resting.send_feedback("idle") or new["model"] != good - 2)["model"] > spoilt
            )
        assert tomorrow.stop() == 0
        assert cli("replay", status["folder"], "--verify", "--json").json["models"] >= 1
