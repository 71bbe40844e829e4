"""Files that the released commit wrote still open, and mean what they did. tests/released/write.py made them."""

import csv
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile

import msgpack
import numpy as np
import pytest
import zmq

from bci_rt import Model
from bci_rt.decoding.checkpoint import load_checkpoint, save_checkpoint
from bci_rt.decoding.pipeline import Observation
from bci_rt.decoding.values import Label
from bci_rt.effector.sockets import connect
from bci_rt.settings import load_settings
from tests.lab import ROOT, Daemon

COMMIT = "58b7ba0"
RELEASED = ROOT / "tests" / "released"
EXPECTED = json.loads((RELEASED / "expected.json").read_text())
TIMINGS = ("tick_ms", "update_seconds")
CLOSE = {"rel": 1e-3, "abs": 1e-4}  # features are float32, and processors round their sums differently


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASED, tmp_path / "released"))


def assert_holds(found, expected, where="", ignore=()):
    """All that was there is still there, with the same value. There may be more."""
    if isinstance(expected, dict):
        for key in expected.keys() - set(ignore):
            assert_holds(found[key], expected[key], f"{where}/{key}")
    elif isinstance(expected, list):
        for index, (new, old) in enumerate(zip(found, expected, strict=True)):
            assert_holds(new, old, f"{where}/{index}")
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, **CLOSE), where
    else:
        assert found == expected, where


def read_table(path):
    def value(cell):
        try:
            return float(cell)
        except ValueError:
            return cell

    with path.open(newline="") as file:
        return [{name: value(cell) for name, cell in row.items()} for row in csv.DictReader(file)]


def further_observations():
    with np.load("further_frames.npz") as stored:
        columns = [stored[name] for name in ("seq", "frame", "levels", "state", "target")]
    for seq, frame, levels, state, target in zip(*columns, strict=True):
        label = Label("hand", tuple(target.tolist())) if state == "hand" else Label("idle")
        yield Observation(int(seq), frame, levels, label)


def test_settings_load_with_the_same_values():
    found = load_settings(RELEASED / "every_key.toml").model_dump(mode="json")
    assert_holds(found, EXPECTED["settings"])


def test_a_model_is_described_and_decodes_as_it_did(cli, tmp_path):
    assert_holds(cli("inspect", "model.npz", "--json").json, EXPECTED["model"])
    options = ["--config=small.toml", "--target=move", "--states=state", "--model=model.npz"]
    cli("replay", "recording.npz", *options, "--out", tmp_path / "commands.csv")
    assert_holds(read_table(tmp_path / "commands.csv"), read_table(RELEASED / "commands.csv"))


@pytest.mark.parametrize("saved_again", [False, True])
def test_a_checkpoint_goes_on_to_the_model_that_the_released_commit_learned(saved_again, tmp_path):
    settings, before = load_settings(RELEASED / "small.toml").model, EXPECTED["checkpoint"]
    learner, _ = load_checkpoint(RELEASED / "checkpoint.npz", settings)
    if saved_again:
        save_checkpoint(tmp_path / "again.npz", learner)
        learner, _ = load_checkpoint(tmp_path / "again.npz", settings)
    assert learner.model.version == before["model"]
    assert learner.model.seconds == before["seconds_learned"]
    assert learner.waiting == before["waiting"] > 0

    for observation in further_observations():
        learner.add(observation)
        if learner.ready:
            learner.update()
    found, expected = learner.model, Model.load("further_model.npz")
    assert_holds(found.description(), expected.description())
    pairs = [(found.levels, expected.levels)]
    for new, old in zip(found.readouts, expected.readouts, strict=True):
        pairs += [(getattr(new, name), getattr(old, name)) for name in ("coefficients", "offsets", "mean", "deviation")]
    for name in ("prior", "transitions", "temperature"):
        pairs.append((getattr(found.gate, name), getattr(expected.gate, name)))
    for new, old in pairs:
        np.testing.assert_allclose(new, old, rtol=0, atol=1e-5 * np.abs(old).max())


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [("checkpoint", ["--resume-from=checkpoint.npz", "--config=small.toml"]), ("session", ["--resume-from=session"])],
)
def test_the_daemon_resumes_with_nothing_lost(kind, arguments, tmp_path, cli):
    before = EXPECTED[kind]
    with Daemon(tmp_path, *arguments, source__kind="simulated") as daemon:
        status = daemon.until(lambda status: status["learner"]["calibrated"] and status["seconds_learned"], 120)
        assert status["seconds_learned"] == pytest.approx(before["seconds_learned"])
        assert status["learner"]["epochs_waiting"] == before["waiting"] > 0

        with connect(zmq.PUSH, daemon.feedback, None) as socket:

            def has_learned(status):
                socket.send(msgpack.packb({"v": 1, "state": "hand", "position": [0, 0, 0], "target": [1, 0, 0]}))
                return status["model"] > before["model"]

            status = daemon.until(has_learned, 120)
        assert daemon.stop() == 0
    assert status["seconds_learned"] >= before["seconds_learned"] + 2  # a block
    assert status["learner"]["failed_updates"] == 0
    assert cli("replay", status["folder"], "--verify", "--json").json["models"] >= 1


def test_a_session_is_described_and_replays_as_it_did(cli):
    expected, newest = EXPECTED["session"], max((RELEASED / "session" / "models").iterdir())
    assert_holds(cli("inspect", "session", "--json").json, expected["inspect"], ignore=["path"])
    assert_holds(cli("replay", "session", "--model", newest, "--json").json, expected["frozen"], ignore=TIMINGS)
    relearned = cli("replay", "session", "--set=model.prior=none", "--json").json
    assert_holds(relearned, expected["replay"], ignore=TIMINGS)
    assert cli("replay", "session", "--json").json["ticks_scored"] == expected["replay"]["ticks_scored"]


def test_a_session_that_the_released_commit_records_here_is_reproduced_exactly(tmp_path, cli):
    """Only the same processor gives the same bits, so this session cannot be stored."""
    if not shutil.which("git"):
        pytest.skip("git is absent")
    archive = subprocess.run(["git", "archive", COMMIT], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"the history back to {COMMIT} is absent")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tmp_path / "old", filter="data")
    command = [sys.executable, RELEASED / "write.py", tmp_path / "new", "--session-only"]
    subprocess.run(command, cwd=tmp_path / "old", env=os.environ | {"PYTHONPATH": "."}, check=True)
    result = cli("replay", tmp_path / "new" / "session", "--verify", "--json").json
    assert result["verified"]
    assert result["models"] >= 2
    assert result["commands"] >= 40


@pytest.mark.parametrize("folder", ["study", "interrupted_study"])
def test_a_study_goes_on_with_the_same_command(folder, cli, monkeypatch):
    monkeypatch.setattr("bci_rt.study.run.extract_epochs", None)  # what is stored is used
    options = ["--config=small.toml", "--target=move", "--penalty=l1", "--strength=0.1,0.3", "--jobs=1"]
    found = cli("study", "recording.npz", *options, "--out", folder, "--json").json
    expected = json.loads((RELEASED / "study" / "results.json").read_text())
    assert_holds(found, expected, ignore=["models", "recommended", "settings"])
    rows = {row["name"]: row for row in found["models"]}
    for row in expected["models"]:
        assert_holds(rows[row["name"]], row, row["name"], ignore=["p_bonferroni"])  # it counts the rows
    assert {"Default", "Ridge"} < rows.keys()
    assert {point["learner"] for point in found["curves"]} == {"default", "papers", "ridge"}
