"""Files that the released commits wrote still open, and mean what they did. tests/released/write.py made them."""

import csv
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tomllib
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

from bci_rt import Model
from bci_rt.decoding.observation import Observation
from bci_rt.effector.sockets import connect
from bci_rt.learning.checkpoint import load_checkpoint, save_checkpoint
from bci_rt.model.values import Label
from bci_rt.settings import load_settings
from tests.lab import ROOT, Daemon
from tests.released.surface import describe_messages, describe_surface

COMMITS = ("58b7ba0", "60e5184")
RELEASED = ROOT / "tests" / "released"
SURFACE = json.loads((RELEASED / COMMITS[-1] / "surface.json").read_text())
TIMINGS = ("tick_ms", "update_seconds")
CLOSE = {"rel": 1e-3, "abs": 1e-4}  # features are float32, and processors round their sums differently
only_with_history = pytest.mark.parametrize("commit", COMMITS[1:], indirect=True)


@pytest.fixture(scope="module", params=COMMITS)
def commit(request):
    return request.param


@pytest.fixture(autouse=True)
def _in_a_copy(commit, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASED / commit, tmp_path / "released"))


@pytest.fixture
def expected(commit):
    return json.loads((RELEASED / commit / "expected.json").read_text())


@pytest.fixture
def recorded_here(commit, tmp_path_factory, cache):
    """A session of the released commit. Only the same processor gives the same bits, so it cannot be stored."""
    folder = tmp_path_factory.getbasetemp() / f"recorded-by-{commit}"
    if not folder.exists():
        if not shutil.which("git"):
            pytest.skip("git is absent")
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
        if archive.returncode:
            pytest.skip(f"the history back to {commit} is absent")
        code = cache.mkdir(commit)  # so the next run finds its kernels compiled
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(code, filter="data")
        command = [sys.executable, RELEASED / "write.py", commit, folder, "--session-only"]
        subprocess.run(command, cwd=code, env=os.environ | {"PYTHONPATH": "."}, check=True)
    return folder / "session"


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


def assert_includes(found, expected):
    for group, names in expected.items():
        assert set(names) <= set(found[group]), group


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
        columns.append(stored.get("signature", [None] * len(stored["seq"])))
    for seq, frame, levels, state, target, channel_stats in zip(*columns, strict=True):
        label = Label("hand", tuple(target.tolist())) if state == "hand" else Label("idle")
        yield Observation(int(seq), frame, levels, label, channel_stats)


def assert_same_weights(found, expected, tolerance):
    pairs = [(found.levels, expected.levels)]
    for new, old in zip(found.readouts, expected.readouts, strict=True):
        pairs += [(getattr(new, name), getattr(old, name)) for name in ("coefficients", "offsets", "mean", "deviation")]
    for name in ("prior", "transitions", "temperature") if expected.gate else ():
        pairs.append((getattr(found.gate, name), getattr(expected.gate, name)))
    for new, old in pairs:
        np.testing.assert_allclose(new, old, rtol=0, atol=tolerance * np.abs(old).max())


def test_settings_load_with_the_same_values(expected):
    found = load_settings(Path("every_key.toml")).model_dump(mode="json")
    assert_holds(found, expected["settings"])


def test_a_model_is_described_and_decodes_as_it_did(expected, cli, tmp_path):
    assert_holds(cli("inspect", "model.npz", "--json").json, expected["model"])
    options = ["--config=small.toml", "--target=move", "--states=state", "--model=model.npz"]
    cli("replay", "recording.npz", *options, "--out", tmp_path / "commands.csv")
    assert_holds(read_table(tmp_path / "commands.csv"), read_table(Path("commands.csv")))


@pytest.mark.parametrize("saved_again", [False, True])
def test_a_checkpoint_goes_on_to_the_model_that_the_released_commit_learned(saved_again, expected, tmp_path):
    settings, before = load_settings(Path("small.toml")).model, expected["checkpoint"]
    learner, _ = load_checkpoint(Path("checkpoint.npz"), settings)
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
    further = Model.load("further_model.npz")
    assert_holds(learner.model.description(), further.description())
    assert_same_weights(learner.model, further, tolerance=1e-5)


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [("checkpoint", ["--resume-from=checkpoint.npz", "--config=small.toml"]), ("session", ["--resume-from=session"])],
)
def test_the_daemon_resumes_with_nothing_lost(kind, arguments, expected, tmp_path, cli):
    before = expected[kind]
    with Daemon(tmp_path, *arguments, source__kind="simulated") as daemon:
        status = daemon.until(lambda status: status["learner"]["calibrated"] and status["seconds_learned"], 120)
        assert status["seconds_learned"] == pytest.approx(before["seconds_learned"])
        assert status["learner"]["epochs_waiting"] == before["waiting"] > 0

        with connect(zmq.PUSH, daemon.feedback, None) as socket:

            def has_learned(status):
                socket.send(msgpack.packb({"v": 1, "state": "hand", "position": [0, 0, 0], "target": [1, 0, 0]}))
                return status["model"] > before["model"]

            status = daemon.until(has_learned, 120)
        assert_includes(describe_messages(daemon), SURFACE["messages"])
        assert daemon.stop() == 0
    assert status["seconds_learned"] >= before["seconds_learned"] + 2  # a block
    assert status["learner"]["failed_updates"] == 0
    assert cli("replay", status["folder"], "--verify", "--json").json["models"] >= 1


def test_a_session_is_described_and_replays_as_it_did(expected, cli):
    before, newest = expected["session"], max(Path("session/models").iterdir())
    assert_holds(cli("inspect", "session", "--json").json, before["inspect"], ignore=["path"])
    assert_holds(cli("replay", "session", "--model", newest, "--json").json, before["frozen"], ignore=TIMINGS)
    prior = tomllib.loads(Path("session/settings.toml").read_text())["model"].get("prior", "none")
    relearned = cli("replay", "session", f"--set=model.prior={prior}", "--json").json
    assert_holds(relearned, before["replay"], ignore=TIMINGS)
    assert cli("replay", "session", "--json").json["ticks_scored"] == before["replay"]["ticks_scored"]


@only_with_history
def test_a_session_is_listed_reported_and_rebuilt_as_it_was(expected, cli):
    before = expected["session"]
    (listed,) = cli("sessions", ".", "--json").json["sessions"]
    assert_holds(listed, before["listed"], ignore=["folder", "date"])  # the date is in the local time zone
    (reported,) = cli("report", "session", "--json").json["sessions"]
    assert_holds(reported, before["report"], ignore=["folder", "date"])
    rebuilt = cli("rebuild", "session", "--out=rebuilt.npz", "--json").json
    assert_holds(rebuilt, before["rebuilt"], ignore=["checkpoint"])


def test_a_session_that_the_released_commit_records_here_is_reproduced_exactly(recorded_here, cli):
    result = cli("replay", recorded_here, "--verify", "--json").json
    assert result["verified"]
    assert result["whole"]
    assert result["models"] >= 2
    assert result["commands"] >= 40


def assert_rewinds(session, versions, folder):
    with Daemon(folder, "--resume-from", session, source__kind="simulated") as daemon:
        daemon.until(lambda status: status["learner"]["calibrated"] and status["seconds_learned"], 120)
        for version in versions:
            daemon.ctl("rewind", version=version)
            daemon.until(lambda status, version=version: status["model"] == version)
            daemon.ctl("save", path=str(folder / f"{version}.npz"))
            (original,) = (session / "models").glob(f"model-{version:05d}-*.npz")
            assert_same_weights(Model.load(folder / f"{version}.npz"), Model.load(original), tolerance=0)
        assert daemon.stop() == 0


@only_with_history
def test_a_history_can_be_rewound_to_the_models_that_it_stores_whole(tmp_path):
    assert_rewinds(Path("session"), [4, 1], tmp_path)


@only_with_history
def test_a_history_recorded_here_can_be_rewound_to_the_models_that_are_learned_again(recorded_here, tmp_path, cli):
    used = {Model.load(path).version for path in (recorded_here / "models").iterdir()}
    from_frames = used & {int(path.name[:5]) for path in (recorded_here / "history").glob("*.frames.npz")}
    assert from_frames
    assert_rewinds(recorded_here, sorted(from_frames), tmp_path)
    (resumed,) = (tmp_path / "sessions").iterdir()
    assert cli("replay", resumed, "--verify", "--json").json["verified"]


@only_with_history
def test_every_public_name_and_argument_is_still_there():
    found = describe_surface()
    for kind, groups in SURFACE["names"].items():
        assert_includes(found["names"][kind], groups)
    for name, old in SURFACE["calls"].items():
        new = found["calls"][name]
        assert new["positional"][: len(old["positional"])] == old["positional"], name
        assert set(new["keywords"]) >= set(old["keywords"]), name
        assert set(new["required"]) <= set(old["required"]), name
        assert new["defaults"].items() >= old["defaults"].items(), name


@pytest.mark.parametrize("folder", ["study", "interrupted_study"])
def test_a_study_goes_on_with_the_same_command(folder, commit, cli, monkeypatch):
    monkeypatch.setattr("bci_rt.study.run.extract_epochs", None)  # what is stored is used
    options = ["--config=small.toml", "--target=move", "--penalty=l1", "--strength=0.1,0.3", "--jobs=1"]
    found = cli("study", "recording.npz", *options, "--out", folder, "--json").json
    expected = json.loads((RELEASED / commit / "study" / "results.json").read_text())
    assert_holds(found, expected, ignore=["models", "recommended", "settings"])
    rows = {row["name"]: row for row in found["models"]}
    for row in expected["models"]:
        assert_holds(rows[row["name"]], row, row["name"], ignore=["p_bonferroni"])  # it counts the rows
    assert {"Default", "Ridge"} < rows.keys()
    assert {point["learner"] for point in found["curves"]} == {"default", "papers", "ridge"}
