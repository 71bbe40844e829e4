"""The real daemon, fed over LSL from another process."""

import math
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import pyxdf
import zmq

from bci_rt import Effector, Model
from bci_rt.effector import wire
from bci_rt.effector.sockets import connect
from bci_rt.errors import BadInput
from tests.amplifier import intention
from tests.lab import CLI, ROOT, Amplifier, Daemon, alive, wait_for

QUICK = {"model__block_seconds": 1, "model__max_factors": 8}
LATE_AMPLIFIER = "the source sends no samples"  # on a busy machine, the other process can miss its turn


def cosine(commands, epoch=0.0):
    decoded, truth = (
        np.array([c["output"]["hand"] for c in commands]),
        intention(np.array([c["t"] - epoch for c in commands])),
    )
    return np.mean(np.sum(decoded * truth, 1) / np.linalg.norm(decoded, axis=1) / np.linalg.norm(truth, axis=1))


def collect(daemon, count):
    """Return the next active commands."""
    start = len(daemon.tap.commands)
    wait_for(lambda: sum(c["status"] == "active" for c in daemon.tap.commands[start:]) >= count)
    return [c for c in daemon.tap.commands[start:] if c["status"] == "active"]


def none_missing(commands):
    return [c["seq"] for c in commands] == list(range(commands[0]["seq"], commands[-1]["seq"] + 1))


def assert_safe(commands):
    for command in commands:
        assert math.hypot(*command["delta"]["hand"]) <= (0.05 if command["status"] == "active" else 0)


@pytest.fixture(scope="module")
def lab(lsl, tmp_path_factory):
    """One daemon with a calibrated model. The tests below are chapters of its session, in order."""
    with Daemon(tmp_path_factory.mktemp("lab"), **QUICK) as daemon:
        daemon.amplifier = Amplifier(daemon)
        try:
            daemon.until(lambda status: status["seconds_learned"] >= 10, 120)
            yield daemon
        finally:
            daemon.amplifier.close()


@pytest.fixture
def running(lab):
    lab.arm()
    lab.tap.next(status="active")
    yield lab
    assert_safe(lab.tap.commands)


def replace_amplifier(lab, **options):
    lab.amplifier.close()
    lab.tap.next(status="hold")
    lab.amplifier = Amplifier(lab, **options)


def test_it_starts_disarmed_learns_and_sends_one_right_command_per_tick(lab):
    assert {command["status"] for command in lab.tap.commands} == {"stopped"}
    assert lab.ctl("arm")["status"] == "active"
    commands = collect(lab, 30)
    assert none_missing(lab.tap.commands)
    assert set(np.round(586 * np.diff([command["t"] for command in commands]))) == {58, 59}
    versions = [command["model"] for command in lab.tap.commands]
    assert versions == sorted(versions)
    assert versions[0] == 0 < commands[0]["model"] < commands[-1]["model"]
    assert cosine(commands) > 0.8
    assert commands[0].keys() >= {"v", "session", "ttl_ms", "reason", "state", "probabilities"}


def test_stop_holds_from_the_next_tick_until_arm(running, cli):
    status = cli("ctl", "stop", "--endpoint", running.control, "--json").json
    assert (status["status"], status["reason"]) == ("stopped", "stopped by the operator")
    running.tap.next(seq=lambda seq: seq > status["seq"] + 3)
    assert {command["status"] for command in running.tap.commands if command["seq"] >= status["seq"]} == {"stopped"}
    assert "STOPPED" in cli("ctl", "status", "--endpoint", running.control).out


def test_a_frozen_source_holds_within_300_ms_and_its_backlog_moves_nothing(running):
    start = len(running.tap.commands)
    os.kill(running.amplifier.process.pid, signal.SIGSTOP)
    hold = running.tap.next(status="hold")
    running.tap.next(seq=hold["seq"] + 12)
    os.kill(running.amplifier.process.pid, signal.SIGCONT)
    running.tap.next(status="active")
    commands = running.tap.commands[start - 1 :]
    assert hold["reason"] == "the source sends no samples"
    assert commands[commands.index(hold) - 1]["sent"] > hold["sent"] - 0.3
    assert any("catching up" in command["reason"] for command in commands)
    assert all(command["sent"] - command["t"] < 0.35 for command in commands if command["status"] == "active")
    assert none_missing(commands)


def test_a_supervisor_that_stalls_stops_the_effector_and_obeys_no_arm_that_waited(running):
    running.process.send_signal(signal.SIGSTOP)
    try:
        running.tap.next(status="stopped", reason=lambda reason: "supervisor" in reason)
        with connect(zmq.REQ, running.control) as late:
            late.send(wire.encode({"op": "arm"}))
            running.tap.next(seq=running.tap.commands[-1]["seq"] + 3)
            running.process.send_signal(signal.SIGCONT)
            assert "expired" in wire.decode(late.recv_multipart())["error"]
    finally:
        running.process.send_signal(signal.SIGCONT)
    assert running.ctl("adapt", on=False)["status"] == running.ctl("adapt", on=True)["status"] == "stopped"


def test_an_application_process_that_was_suspended_stays_stopped_whatever_else_is_ordered(running):
    application = psutil.Process(running.ctl("status")["pids"]["application"])
    application.suspend()
    since = time.monotonic()
    running.until(lambda status: not status["responding"] and time.monotonic() > since + 1.2)
    application.resume()
    assert "stalled" in running.tap.next(status="stopped")["reason"]
    assert running.ctl("adapt", on=False)["status"] == running.ctl("adapt", on=True)["status"] == "stopped"


def test_lost_packets_are_bridged_and_their_share_is_reported(running):
    before = running.ctl("status")
    running.amplifier.set(drop_every=20)
    commands, status = collect(running, 60), running.ctl("status")
    running.amplifier.set(drop_every=0)
    assert none_missing(commands)
    assert status["lost_share"] * status["recording"]["samples"] == pytest.approx(
        0.05 * (status["recording"]["samples"] - before["recording"]["samples"]), rel=0.2
    )


def test_two_programs_that_send_feedback_are_named_and_not_learned(running):
    with Effector(running.commands, running.feedback) as second:

        def contested(status):
            second.send_feedback("hand", [0, 0, 0], [1, 0, 0])
            return status["feedback"]["problem"] and status["feedback"]["contested"] > 50 and status

        before = running.until(contested)
        after = running.until(lambda status: contested(status) and status["seq"] > before["seq"] + 15)
    assert before["feedback"]["problem"].count("127.0.0.1:") == 2
    assert after["seconds_learned"] <= before["seconds_learned"] + 1
    assert after["learner"]["epochs_waiting"] == before["learner"]["epochs_waiting"]
    running.until(lambda status: not status["feedback"]["problem"])


def test_lost_samples_start_a_new_run(running):
    running.amplifier.set(lose=True)
    running.tap.next(status="hold")
    running.amplifier.set(lose=False)
    first = running.tap.next(reason=lambda reason: "gap" in reason)
    assert running.tap.next(status="active")["t"] - first["t"] > 1.3


def test_a_channel_that_stays_bad_is_named_and_can_be_excluded(running):
    running.amplifier.set(spoil="noisy", columns=[6])
    status = running.until(lambda status: status["bad_channels"] and status["levels"]["E7"] > 2)
    assert status["bad_channels"] == {"E7": "noisy"}
    with pytest.raises(BadInput, match="no channel E77"):
        running.ctl("exclude", channels=["E77"])
    running.ctl("exclude", channels=["e7"])
    assert cosine(collect(running, 10)) > 0.7
    running.amplifier.set(spoil=None)
    assert running.ctl("include", channels=["E7"])["seconds_learned"] >= status["seconds_learned"]


def test_half_the_rate_holds_and_names_both_rates(running):
    running.amplifier.set(speed=0.5)
    running.tap.next(status="hold", reason=lambda reason: "declares 586 Hz but delivers 29" in reason)
    running.amplifier.set(speed=1)


def test_a_source_that_returns_is_checked_again_and_mapped_by_label_unit_and_any_clock(running):
    replace_amplifier(running, prefix="X")
    running.tap.next(status="hold", reason=lambda reason: "needs the channels E1" in reason)
    status = running.ctl("stop")  # the cause shows while it is stopped too
    assert "needs the channels E1" in status["hold"]
    assert any("needs the channels" in cause for cause in status["held"])
    wait_for(lambda: "hold='The model needs the channels E1" in running.log.read_text())
    running.ctl("arm")
    replace_amplifier(running, order=[7, 6, 5, 4, 3, 2, 1, 0], unit="0", scale=1e-6, epoch=1.8e9)
    assert cosine(collect(running, 20), epoch=1.8e9) > 0.8


def test_a_second_stream_of_the_same_name_holds_at_any_time_and_both_are_listed(running):
    with Amplifier(running, channels=9, feedback=None):
        reason = running.tap.next(status="hold", reason=lambda reason: "2 streams fit" in reason)["reason"]
        assert "8 channels" in reason
        assert "9 channels" in reason


def test_a_rehearsal_cannot_take_the_place_of_a_live_source(running):
    assert running.ctl("status")["origin"] == running.tap.next()["origin"] == "live"
    replace_amplifier(running, origin="simulated")
    running.tap.next(status="hold", reason=lambda reason: "is simulated, but this session is live" in reason)
    replace_amplifier(running)


def test_bad_messages_are_counted_and_dropped_and_cost_no_tick(running):
    start, junk = (
        len(running.tap.commands),
        [b"\xc1", wire.encode({"state": "foot"}), b"x" * 100_000, b"x" * 2_000_000],
    )
    with connect(zmq.PUSH, running.feedback) as socket, connect(zmq.REQ, running.control) as control:
        for message in junk[:3]:
            socket.send(message)
            control.send(message)
            assert wire.decode(control.recv_multipart())["ok"] is False
        status = running.until(lambda status: status["feedback"]["malformed"] == 3)
        for _ in range(20_000):
            socket.send(junk[0])
        running.until(lambda status: status["feedback"]["malformed"] + status["feedback"]["late"] > 15_000)
        socket.send(junk[3])
        collect(running, 3)
    assert status["requests_rejected"] == 3
    assert none_missing(running.tap.commands[start:])
    assert {command["reason"] for command in running.tap.commands[start:]} <= {"", LATE_AMPLIFIER}


def test_nothing_is_learned_without_fresh_feedback(running):
    running.amplifier.set(feedback=False)
    running.until(lambda status: status["feedback"]["age_ms"] > 1000)
    before = running.ctl("status")["learner"]["epochs_waiting"]
    collect(running, 5)
    assert running.ctl("status")["learner"]["epochs_waiting"] == before
    running.amplifier.set(feedback=True)


def test_a_killed_learner_costs_no_tick_and_catches_up_from_its_checkpoint(running):
    before, start = running.ctl("status"), len(running.tap.commands)
    os.kill(before["pids"]["adaptation"], signal.SIGKILL)
    after = running.until(lambda status: status["restarts"]["adaptation"] and status["model"] > before["model"] + 1)
    commands = running.tap.commands[start:]
    assert none_missing(commands)
    assert {command["reason"] for command in commands} <= {"", LATE_AMPLIFIER}
    assert after["seconds_learned"] - before["seconds_learned"] > len(commands) / 10 - 2.5


def test_a_killed_application_comes_back_stopped_with_its_model_and_a_lowered_limit(running, cli):
    assert "beyond that" in cli("ctl", "speed", "0.6", "--endpoint", running.control, code=2).err
    cli("ctl", "speed", "hand=0.2", "--endpoint", running.control)
    before = cli("ctl", "gain", "50", "--endpoint", running.control, "--json").json
    os.kill(before["pids"]["application"], signal.SIGKILL)
    first = running.tap.next(status="stopped")
    assert (first["reason"], first["session"]) == ("the application process was restarted", before["session"])
    assert first["model"] >= before["model"]
    assert first["seq"] > before["seq"]
    running.arm()
    assert max(math.hypot(*command["delta"]["hand"]) for command in collect(running, 5)) == pytest.approx(0.02)
    assert cli("ctl", "speed", "100%", "--endpoint", running.control, "--json").json["safety"]["max_speed"] == 0.5


def test_save_and_roll_back_and_a_bad_file_changes_nothing(running, cli, tmp_path):
    def ctl(*arguments, code=0):
        return cli("ctl", *arguments, "--endpoint", running.control, "--json", code=code)

    version = ctl("adapt", "off").json["model"]
    ctl("save", tmp_path / "m.npz")
    assert Model.load(tmp_path / "m.npz").version == version
    assert "exists" in ctl("save", tmp_path / "m.npz", code=2).err
    ctl("adapt", "on")
    (tmp_path / "bad.npz").write_bytes((tmp_path / "m.npz").read_bytes()[:-99])
    assert "damaged" in ctl("load", tmp_path / "bad.npz", code=2).err
    assert running.tap.next(model=lambda model: model > version)["adapting"]
    assert ctl("load", tmp_path / "m.npz").json["adapting"] is False
    assert {command["model"] for command in collect(running, 12)} == {version}
    earliest = min(command["model"] for command in running.tap.commands if command["model"])
    assert ctl("load", earliest).json["model"] == earliest
    ctl("adapt", "on")


def test_shutting_down_stops_the_effector_and_leaves_a_session_that_verifies_and_resumes(running, cli):
    status, children = running.ctl("status"), psutil.Process(running.process.pid).children()
    os.killpg(running.process.pid, signal.SIGINT)  # as Ctrl-C does
    assert running.process.wait(60) == 0
    wait_for(lambda: not any(alive(child.pid) for child in children))
    assert running.tap.commands[-1]["status"] == "stopped"
    assert "Traceback" not in running.log.read_text()

    folder = Path(status["folder"])
    streams = {stream["info"]["name"][0]: stream for stream in pyxdf.load_xdf(folder / "recording.xdf")[0]}
    assert streams.keys() == {f"bci-rt {name}" for name in ("signal", "feedback", "commands", "events", "inputs")}
    assert len(streams["bci-rt commands"]["time_series"]) >= len(running.tap.commands)
    result = cli("replay", folder, "--verify", "--json").json
    assert result["verified"]
    assert result["whole"]
    assert result["models"] >= status["learner"]["updates"] > 10
    other = cli("replay", folder, "--set=model.penalty=none", "--set=model.block_seconds=10", "--json").json
    assert other["cosine"]["mean"] > 0.8

    running.start("--resume", "--arm")
    resumed = running.until(lambda new: new["model"] > status["learner"]["published"] + 1)
    assert resumed["seconds_learned"] > status["seconds_learned"]
    assert cosine(collect(running, 10)) > 0.7


def test_killing_the_supervisor_leaves_no_orphan_and_a_session_that_can_be_checked(running, cli):
    status, children = running.ctl("status"), psutil.Process(running.process.pid).children()
    running.stop(signal.SIGKILL)
    wait_for(lambda: not any(alive(child.pid) for child in children))
    assert running.tap.commands[-1]["status"] == "stopped"
    folder = Path(status["folder"])
    recording = (folder / "recording.xdf").read_bytes()
    (folder / "recording.xdf").write_bytes(recording[:-40])
    result = cli("replay", folder, "--verify", "--json")
    assert result.json["commands"] > status["seq"] - 10
    assert "cut short" in result.err
    assert "end is missing" in cli("replay", folder, "--verify").out

    signal_stream = pyxdf.load_xdf(folder / "recording.xdf", select_streams=2)[0][0]
    sample = signal_stream["time_series"][1100].tobytes()
    (folder / "recording.xdf").write_bytes(recording.replace(sample, sample[4:] + sample[:4]))
    assert "commands differ" in cli("replay", folder, "--verify", code=1).out


def test_the_example_cursor_runs_against_the_simulated_source(tmp_path):
    with Daemon(tmp_path, "--arm", source__kind="simulated", simulation__channels=16, **QUICK) as daemon:
        command = [sys.executable, "-u", ROOT / "examples" / "cursor.py", daemon.commands, daemon.feedback]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as cursor:
            try:
                assert any("reached" in line for line, _ in zip(cursor.stdout, range(30), strict=False))
            finally:
                cursor.kill()
        second = subprocess.run([*CLI, "run", *daemon.settings], capture_output=True, text=True)
        assert (second.returncode, len(list(tmp_path.glob("sessions/*")))) == (2, 1)
        assert "another daemon" in second.stderr

        children = psutil.Process(daemon.process.pid).children()
        folder = Path(daemon.ctl("status")["folder"])
        os.killpg(daemon.process.pid, signal.SIGKILL)
        daemon.process.wait()
        wait_for(lambda: not any(alive(child.pid) for child in children))
        (folder / f".checkpoint.npz.0000.{daemon.process.pid}.part").write_bytes(b"half")
        daemon.start("--resume")
        assert daemon.until(lambda status: status["responding"])["model"] > 0
        assert not list(folder.glob(".*.part"))
        assert daemon.stop() == 0


def test_settings_that_cannot_fit_end_the_daemon_with_the_size_needed(tmp_path):
    bands = list(range(10, 250))
    with Daemon(tmp_path, source__kind="simulated", simulation__channels=1024, features__bands_hz=bands) as daemon:
        assert daemon.process.wait(60) == 2
        assert "GB of memory" in daemon.log.read_text().splitlines()[-1]
