"""The day after a calibration, on a real daemon with the simulated source."""

import math
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from bci_rt import Model
from bci_rt.reports.session_summary import SessionSummary
from bci_rt.settings import load_settings
from bci_rt.storage.catalogue import Session
from bci_rt.task.avatar import Avatar
from bci_rt.task.reaching import Task
from bci_rt.task.runner import Runner
from tests.lab import Daemon
from tests.users import calibrated_loop

SETTINGS = {
    "simulation.channels": 16,
    "simulation.tuning": 0.8,
    "simulation.artefacts_per_minute": 0,
    "task.idle": True,
    "task.limbs.hand": 2,
    "task.assistance": 0.5,
    "task.assistance_seconds": 60,
    "features.bins": 5,
    "model.block_seconds": 2,
    "model.max_factors": 6,
    "model.learn_in_use": True,
}
NEXT_DAY = {"source.kind": "simulated", "simulation.day": 1, "simulation.turn_degrees": 0}


def calibrate(path):
    loop = calibrated_loop(SETTINGS, 120)
    loop.save_checkpoint(path)
    return loop.model.version


@contextmanager
def reaching(daemon):
    """Run the task, with a rest after each reach, since only such reaches are learned in use."""
    settings = load_settings(None, [each.removeprefix("--set=") for each in daemon.settings])
    task, runner = Task(settings, seed=0), Runner(settings)
    task.avatar = Avatar(settings.task, 0.1, 0, rest_seconds=2, states=["hand", "idle"], most_in_a_row=1)
    with ThreadPoolExecutor(1) as pool:
        work = pool.submit(runner.run, task, math.inf, lambda _: None)
        try:
            yield task
        finally:
            runner.cancelled.set()
        work.result()


def test_a_baseline_and_learning_in_use_outlast_a_crash_and_are_reproduced(tmp_path, cli):
    supervised = calibrate(tmp_path / "yesterday.npz")
    with Daemon(tmp_path, "--resume-from", tmp_path / "yesterday.npz", **SETTINGS, **NEXT_DAY) as daemon:

        def ctl(*words):
            return cli("ctl", *words, "--endpoint", daemon.control)

        def saved(name):
            ctl("save", tmp_path / name)
            return Model.load(tmp_path / name)

        folder = daemon.until(lambda status: status["source"] and not status["hold"])["folder"]
        assert "nothing" in ctl("phase", "use").out
        ctl("baseline")
        assert "measuring" not in ctl("baseline", "undo").out
        begun = ctl("baseline")
        assert "s left" in begun.out
        assert "rest for 30 s" in begun.err
        with reaching(daemon) as task:
            daemon.arm()
            status = daemon.until(lambda status: not status["baseline"]["seconds_left"])
            assert status["baseline"]["state"] == "taken", status["baseline"]
            assert not task.avatar.outcomes
            assert daemon.until(lambda status: status["engaged"])["engaged"] == ["hand"]
            status = daemon.until(lambda status: status["model"] > supervised)
            assert status["learner"]["supervised"] == supervised
            assert "carry on" in ctl("stop").out
        assert {trial.kind for trial in task.avatar.trials} == {"unassisted"}
        assert any(trial.hit for trial in task.avatar.trials)
        assert not any(any(each["delta"]["hand"]) for each in daemon.tap.commands if each["state"] == "idle")

        scale = saved("before.npz").band_scale
        assert np.log(scale).std() > 0.03
        os.kill(status["pids"]["application"], signal.SIGKILL)
        daemon.tap.next(reason="the application process was restarted")
        daemon.until(lambda status: not status["hold"])
        np.testing.assert_array_equal(saved("after.npz").band_scale, scale)

        ctl("rewind", "supervised")
        daemon.until(lambda status: status["model"] == supervised and status["learner"]["supervised"] is None)
        np.testing.assert_array_equal(saved("supervised.npz").band_scale, scale)
        daemon.arm()
        daemon.tap.next(status="active", model=supervised)
        assert daemon.stop() == 0

    proof = cli("replay", folder, "--verify", "--json").json
    assert proof["verified"]
    assert proof["models"] >= 1
    (report,) = cli("report", folder, "--out", tmp_path / "report.html", "--json").json["sessions"]
    told = [event["text"] for event in report["happenings"]]
    assert {"Chose the phase use, with learning on", "Cancelled the baseline", "The baseline was taken"} < set(told)
    assert "Returned to the supervised calibration" in told
    assert report["health"] > 0.5
    assert {model["kept"] for model in SessionSummary(Session.at(Path(folder))).models} == {False}
