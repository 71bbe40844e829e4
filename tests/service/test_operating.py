"""An operator's slips, and a machine's: origins, limits, typos, a learner that hangs and a disk that is full."""

import json
import math
import os
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import msgpack
import numpy as np
import psutil
import pytest
import zmq

from bci_rt import Loop, Model
from bci_rt.effector import wire
from bci_rt.effector.control import request
from bci_rt.effector.keys import add_client
from bci_rt.effector.sockets import Server, free_endpoints
from bci_rt.errors import BadInput
from bci_rt.learning.checkpoint import checkpoint_model
from bci_rt.service.stalls import Pulse, Watchdog
from bci_rt.settings import SafetySettings
from bci_rt.storage.session import session_settings
from tests.lab import CLI, ROOT, Daemon, Tap, wait_for
from tests.signals import QUICK, RATE, calibrated, tuned, write_npz

SIMULATED = {"source__kind": "simulated", "simulation__channels": 8, "model__block_seconds": 1, "model__max_factors": 4}


def calibrate(daemon, updates):
    with zmq.Context.instance().socket(zmq.PUSH) as socket:
        socket.linger = 0
        socket.connect(daemon.feedback)

        def learned(status):
            wish = np.random.default_rng(status["seq"]).normal(size=3).tolist()
            socket.send(msgpack.packb({"v": 1, "state": "hand", "position": [0, 0, 0], "target": wish}))
            return status["learner"]["updates"] >= updates

        return daemon.until(learned, 120)


def test_a_replay_says_so_keeps_the_speed_limit_by_the_clock_and_obeys_stop(tmp_path):
    commands, control = free_endpoints(2)
    calibrated()[1].under(SafetySettings(max_speed=0.1)).save(tmp_path / "m.npz")
    arguments = [write_npz(tmp_path / "r.npz", 600), "--model", tmp_path / "m.npz", "--speed=4"]
    arguments += [f"--set=effector.commands={commands}", f"--set=effector.control={control}"]
    tap = Tap(commands)
    with subprocess.Popen([*CLI, "replay", *arguments]) as replay:
        try:
            tap.next(status="active", seq=lambda seq: seq > 40)
            shown = subprocess.run([*CLI, "ctl", "stop", "--endpoint", control], capture_output=True, text=True).stdout
            stopped = tap.next(status="stopped")
            assert request("arm", control)["origin"] == "replay"
            tap.next(status="active")
            replay.send_signal(signal.SIGSTOP)
            wait_for(lambda: time.monotonic() - tap.commands[-1]["arrived"] > 1.5)
            replay.send_signal(signal.SIGCONT)
            wait_for(lambda: "suspended" in tap.commands[-1]["reason"])
        finally:
            replay.kill()
            tap.close()
    assert "STOPPED" in shown
    assert not any(stopped["delta"]["hand"])
    assert {command["origin"] for command in tap.commands} == {"replay"}
    assert 0.099 < max(40 * math.hypot(*command["delta"]["hand"]) for command in tap.commands) <= 0.1


def test_the_demo_keeps_off_the_ports_that_its_settings_file_names(tmp_path, cli, monkeypatch):
    seen = []

    def supervisor(start, *_, **__):
        seen.append(start.settings.effector)
        raise BadInput("That is all.")

    monkeypatch.setattr("bci_rt.service.supervisor.Supervisor", supervisor)
    (tmp_path / "lab.toml").write_text((ROOT / "config" / "default.toml").read_text().replace("# lsl_c", "lsl_c"))
    cli("demo", "--config", tmp_path / "lab.toml", code=2)
    assert not {seen[0].commands, seen[0].feedback, seen[0].control} & {wire.COMMANDS, wire.FEEDBACK, wire.CONTROL}
    assert seen[0].lsl_commands is None


@pytest.fixture(scope="module")
def practice(tmp_path_factory):
    """A slow calibration whose learner hung on the way. Returns the last status, and the file of the last model."""
    root = tmp_path_factory.mktemp("practice")
    with Daemon(root, "--participant=practice", safety__max_speed=0.1, **SIMULATED) as daemon:
        first = calibrate(daemon, 1)
        os.kill(first["pids"]["adaptation"], signal.SIGSTOP)
        daemon.until(lambda status: status["restarts"]["adaptation"])
        calibrate(daemon, first["learner"]["updates"] + 2)
        status = daemon.ctl("save", path=str(root / "slow.npz"))
        assert daemon.stop() == 0
    return status, root / "slow.npz"


@pytest.fixture(scope="module")
def resumed(practice, tmp_path_factory):
    arguments = ["--arm", "--resume-from", Path(practice[0]["folder"]) / "checkpoint.npz"]
    with Daemon(tmp_path_factory.mktemp("resumed"), *arguments, safety__gain=3, **SIMULATED) as daemon:
        daemon.tap.next(status="active")
        yield daemon


def loop_for(model_file, **options):
    layout = Model.load(model_file).layout
    return Loop(layout.rate, layout.channels, origin="simulated", **options)


def test_a_learner_that_hangs_is_restarted_and_the_session_says_whose_it_is(practice, cli):
    status, _ = practice
    assert status["restarts"]["adaptation"] == 1
    manifest = json.loads((Path(status["folder"]) / "session.json").read_text())
    assert status["origin"] == manifest["origin"] == "simulated"
    assert status["provenance"] == {"participant": "practice", "origin": "simulated", "date": status["session"][:10]}
    assert not [text for text in status["notices"] if "practice" in text or "limit" in text]
    assert cli("replay", status["folder"], "--verify", "--json").json["models"]


def test_a_calibration_brings_its_limits(resumed, cli):
    assert "speed 0.1 a second, gain 3" in cli("ctl", "status", "--endpoint", resumed.control).out


def test_the_example_for_motors_is_not_moved_by_a_rehearsal(resumed):
    command = [sys.executable, "-u", ROOT / "examples" / "motors.py", resumed.commands, resumed.feedback]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as motors:
        lines = [motors.stdout.readline() for _ in range(10)]
        motors.kill()
    assert all(line.startswith("still") for line in lines)
    assert "not live: simulated" in lines[-1]


def test_a_model_brings_its_limits_or_those_of_the_session_that_it_lies_in(practice, tmp_path):
    status, saved = practice
    first_format = shutil.copytree(status["folder"], tmp_path / "session") / "models" / "first-format.npz"
    replace(Model.load(saved), safety=None).save(first_format)
    for path in (saved, first_format):
        safety = loop_for(path, model=path, set=["safety.gain=3"]).ctl("status")["safety"]
        assert (safety["max_speed"], safety["gain"]) == (0.1, 3)


def test_a_loaded_model_lowers_the_limit_and_is_named_as_another_participants(practice):
    _, saved = practice
    loop = loop_for(saved, participant="P02")
    assert loop.ctl("status")["safety"]["max_speed"] == 0.5
    status = loop.ctl("load", path=str(saved))
    assert status["safety"]["max_speed"] == 0.1
    assert "the model is of participant practice, not of P02" in status["notices"]
    loop.ctl("limit", max_speed=0.05)
    assert loop.ctl("load", path=str(saved))["safety"]["max_speed"] == 0.05
    assert "limited to 0.1, but the limit is 0.3" in str(loop.ctl("limit", max_speed=0.3)["notices"])


def test_a_typo_in_the_channels_to_exclude_is_refused(tmp_path, cli):
    calibrated()[1].save(tmp_path / "m.npz")
    refusal = cli(
        "replay", write_npz(tmp_path / "r.npz", 3), "--model", tmp_path / "m.npz", "--set=source.exclude=E77", code=2
    )
    assert "no channel E77. Did you mean E7?" in refusal.err
    with Daemon(tmp_path, "--model", tmp_path / "m.npz", source__exclude="E77", **SIMULATED) as daemon:
        assert daemon.process.wait(60) == 2
        assert "no channel E77" in daemon.log.read_text()


def test_an_empty_key_file_is_refused_at_the_start(tmp_path):
    add_client(tmp_path, "operator")
    (tmp_path / "authorised" / "exo.key").touch()
    with pytest.raises(BadInput, match=r"exo\.key is missing or holds no key"):
        Server(str(tmp_path))


FULL_DISK = """
import errno, os, pathlib
_fsync = os.fsync

def fsync(descriptor):
    path = pathlib.Path(os.readlink(f"/proc/self/fd/{descriptor}"))
    if any((folder / "full").exists() for folder in path.parents):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    _fsync(descriptor)

os.fsync = fsync
"""


def test_a_disk_that_is_full_at_the_end_fails_the_daemon_and_loses_nothing(tmp_path, cli, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(FULL_DISK)
    (home := tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    with Daemon(tmp_path, **SIMULATED) as daemon:
        calibrate(daemon, 2)
        (tmp_path / "sessions" / "full").touch()
        status = calibrate(daemon, daemon.ctl("status")["learner"]["updates"] + 3)
        assert daemon.stop() == 1
    (copy,) = home.glob("bci-rt-rescued-*")
    assert str(copy) in daemon.log.read_text().splitlines()[-1]
    assert "end is missing" in cli("replay", status["folder"], "--verify").out
    result = cli("replay", copy, "--verify", "--json").json
    assert result["whole"]
    assert result["models"] >= status["learner"]["updates"]
    model = checkpoint_model(copy / "checkpoint.npz", session_settings(copy).model)[0]
    assert model.version >= status["learner"]["published"]


def test_a_recording_with_gaps_in_its_timestamps_is_bridged(tmp_path, cli):
    samples, target = tuned(30, seed=1)
    kept = np.repeat(np.random.default_rng(0).random(len(samples) // 8) > 0.02, 8)
    times = np.arange(len(samples)) / RATE
    np.savez(tmp_path / "r.npz", signal=samples[kept], time=times[kept], move=target[kept])
    result = cli("replay", tmp_path / "r.npz", "--target=move", "--json", *(f"--set={each}" for each in QUICK)).json
    assert result["lost_share"] == pytest.approx(1 - kept.mean(), rel=0.05)
    assert sum(result["held"].values()) < 15
    assert result["cosine"]["mean"] > 0.85


def test_a_pulse_is_missed_once():
    times = iter([0, 0.05, 0.1, 7, 7.05])
    pulse = Pulse(lambda: next(times))
    assert [pulse.missed() for _ in range(4)] == [False, False, True, False]


def test_a_learner_that_computes_gets_longer_than_one_that_does_not(monkeypatch):
    def seconds_until_it_hangs(cpu_seconds):
        watchdog, worked = Watchdog(), iter(cpu_seconds)
        monkeypatch.setattr(psutil.Process, "cpu_times", lambda _: (next(worked), 0))
        return next(second for second in range(1000) if watchdog.hangs(os.getpid(), 5, 1.0, 1.0))

    assert seconds_until_it_hangs([3] * 1000) < 20 < 100 < seconds_until_it_hangs(range(1000))
