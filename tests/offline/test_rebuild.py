"""Checkpoints from recordings, and a replay that follows the operator."""

import os
import shutil
import signal
from pathlib import Path

import pytest

from bci_rt.learning.checkpoint import checkpoint_model, load_checkpoint
from bci_rt.storage.session import session_settings
from tests.lab import ROOT, Amplifier, Daemon
from tests.signals import QUICK, write_npz


@pytest.fixture(scope="module")
def killed(lsl, tmp_path_factory):
    """A session that lost its power. Its operator excluded an electrode that failed, and marked a stretch."""
    settings = {"model__block_seconds": 1, "model__max_factors": 4, "features__bins": 2, "source__exclude": "E9"}
    with Daemon(tmp_path_factory.mktemp("killed"), "--participant=P1", **settings) as daemon:
        with Amplifier(daemon, channels=9) as amplifier:
            daemon.until(lambda status: status["seconds_learned"] >= 3, 120)
            daemon.ctl("note", text="talking", bad_seconds=2)
            daemon.ctl("exclude", channels=["E6", "E7", "E8"])
            amplifier.set(spoil="flat", columns=[5, 6, 7])
            samples = daemon.ctl("status")["recording"]["samples"]
            daemon.until(lambda status: status["recording"]["samples"] > samples + 7 * 586)
            samples = daemon.ctl("adapt", on=False)["recording"]["samples"]
            last = daemon.until(lambda status: status["recording"]["samples"] > samples + 3 * 586)
        os.killpg(daemon.process.pid, signal.SIGKILL)
    return Path(last["folder"]), last["seconds_learned"] + last["learner"]["epochs_waiting"] / 10, samples / 586


def seconds_in(checkpoint):
    """All that its learner has learned. `rebuild` prints less if the newest model was refused."""
    return load_checkpoint(checkpoint, None)[0].model.seconds


def test_rebuild_has_all_that_was_learned_but_the_bad_stretches(killed, cli, tmp_path):
    folder, learned, frozen_at = killed
    assert checkpoint_model(folder / "checkpoint.npz", session_settings(folder).model)[0].seconds < learned - 4
    whole = cli("rebuild", folder, "--out", tmp_path / "a.npz", "--json").json
    # The window refills after a bad stretch.
    assert seconds_in(tmp_path / "a.npz") == pytest.approx(learned - 2.6, abs=1)
    assert whole["seconds_learned"] == round(checkpoint_model(tmp_path / "a.npz", None)[0].seconds, 1)
    assert (whole["participant"], whole["origin"]) == ("P1", "live")
    assert "bad: talking" in [stretch["why"] for stretch in whole["left_out"]]
    stretch = f"--bad={frozen_at - 3:.1f}-{frozen_at - 1:.1f}"
    cli("rebuild", folder, "--out", tmp_path / "b.npz", stretch)
    assert 1.5 < seconds_in(tmp_path / "a.npz") - seconds_in(tmp_path / "b.npz") < 3
    assert "exists" in cli("rebuild", folder, "--out", tmp_path / "a.npz", code=2).err
    assert "ends at" in cli("rebuild", folder, "--out", tmp_path / "c.npz", "--bad=600-700", code=2).err
    assert "of P1, not of P2" in cli("run", "--resume-from", tmp_path / "a.npz", "--participant=P2", code=2).err
    copied = shutil.copy(folder / "checkpoint.npz", tmp_path)
    assert "of P1, not of P2" in cli("run", "--resume-from", copied, "--participant=P2", code=2).err
    rehearsal = ROOT / "tests" / "released" / "58b7ba0" / "session"
    assert "different origins" in cli("rebuild", folder, rehearsal, "--out", tmp_path / "c.npz", code=2).err


def test_replay_follows_an_exclusion(killed, cli):
    result = cli("replay", killed[0], "--json").json
    assert not [reason for reason in result["held"] if "flat" in reason]
    assert result["ticks_scored"] > 0.25 * result["ticks"]


def test_a_killed_session_and_one_of_the_first_format_share_a_report(killed, cli, tmp_path):
    folders = [killed[0], ROOT / "tests" / "released" / "58b7ba0" / "session"]
    told = cli("report", *folders, "--out", tmp_path / "r.html", "--json").json["sessions"]
    assert {each["origin"]: each["excluded"] for each in told} == {"live": ["E6", "E7", "E8", "E9"], "simulated": []}
    page = (tmp_path / "r.html").read_text()
    for text in ("end is missing", "The last 2 s are bad: talking", "P1 (live): trend over", "not from a live"):
        assert text in page
    assert "http" not in page.replace("data:image", "").split("base64")[0]


def test_a_labs_own_recording_starts_a_live_calibration(lsl, cli, tmp_path):
    path, options = write_npz(tmp_path / "old.npz", 12), [f"--set={each}" for each in QUICK]
    options += ["--set=model.block_seconds=1"]
    saved = ["--target=move", "--train=1", "--save-checkpoint", tmp_path / "c.npz", "--json"]
    learned = cli("replay", path, *saved, *options).json["seconds_learned"]
    with Daemon(tmp_path, "--resume-from", tmp_path / "c.npz", *options) as daemon, Amplifier(daemon, rate=400) as amp:
        amp.set(speed=400 / 586)
        first = daemon.until(lambda status: status["model"], 120)
        daemon.until(lambda status: status["seconds_learned"] > learned, 120)
    assert first["seconds_learned"] == learned > 10
