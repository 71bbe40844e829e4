"""Replay, rebuild and studies learn what the daemon learns."""

import numpy as np
import pytest

from bci_rt import Loop, read_recording
from bci_rt.learning.checkpoint import checkpoint_model
from bci_rt.pls.penalised import PREWNPLS
from bci_rt.recordings.playlist import Playlist, Wanted
from bci_rt.settings import load_settings
from bci_rt.study.epochs import extract_epochs
from tests.sessions import record_session
from tests.signals import LABELS, QUICK, RATE, calibrated, teach_loop, tuned, write_npz

SET = [f"--set={each}" for each in QUICK]


@pytest.mark.parametrize("resumed", [False, True])
def test_rebuild_keeps_the_model_that_a_young_calibration_has_not_yet_beaten(tmp_path, cli, resumed):
    good, (samples, target) = calibrated()[1], tuned(7, seed=2)
    noisy = target + np.random.default_rng(0).normal(0, 0.1, target.shape)
    start = {"model": good}
    if resumed:
        Loop(RATE, LABELS, set=QUICK, model=good).save_checkpoint(tmp_path / "monday.npz")
        start = {"checkpoint": tmp_path / "monday.npz"}
    folder = record_session(tmp_path, QUICK, samples, noisy, {0: {"adapting": True}}, **start)
    result = cli("rebuild", folder, "--out", tmp_path / "rebuilt.npz", "--json").json
    assert (result["model"], result["seconds_learned"]) == (good.version, round(good.seconds, 1))
    assert checkpoint_model(tmp_path / "rebuilt.npz", None)[0].to_bytes() == good.to_bytes()
    assert cli("rebuild", folder, "--afresh", "--out", tmp_path / "afresh.npz", "--json").json["seconds_learned"] < 7


def test_rebuild_follows_an_include_of_a_channel_that_the_settings_exclude(tmp_path, cli):
    monday, (samples, target) = Loop(RATE, LABELS, set=QUICK), tuned(12)
    monday.ctl("exclude", channels=["E1"])
    teach_loop(monday, samples, target)
    monday.save_checkpoint(tmp_path / "monday.npz")
    settings = [*QUICK, "source.exclude=E1"]
    levels = {}
    for name, orders in (("left out", {}), ("included", {10: {"excluded": []}})):
        folder = record_session(tmp_path, settings, samples, target, orders, checkpoint=tmp_path / "monday.npz")
        cli("rebuild", folder, "--out", tmp_path / f"{name}.npz")
        levels[name] = checkpoint_model(tmp_path / f"{name}.npz", None)[0].levels[0]
    assert levels["left out"] == 0
    assert levels["included"] > 20


def test_a_study_drops_the_wild_labels_that_replay_drops(tmp_path, cli):
    target = tuned(30)[1]
    target[8 * RATE : 8 * RATE + 120] = 9999
    path, settings = write_npz(tmp_path / "r.npz", move=target), load_settings(None, QUICK)
    clean = write_npz(tmp_path / "clean.npz")
    wild, tame = (
        extract_epochs(Playlist([read_recording(each)], settings, Wanted(["move"])), settings, "hand", lambda *_: None)
        for each in (path, clean)
    )
    assert np.abs(wild.targets).max() <= 1
    assert len(tame) - len(wild) == cli("replay", path, "--target=move", *SET, "--json").json["labels_dropped"] == 3


def test_replay_survives_a_failed_update_and_says_so(tmp_path, cli, monkeypatch):
    path, publish, calls = write_npz(tmp_path / "r.npz"), PREWNPLS._publish, iter(range(99))
    monkeypatch.setattr(PREWNPLS, "_publish", lambda *given: 1 / 0 if next(calls) == 1 else publish(*given))
    result = cli("replay", path, "--target=move", *SET, "--json")
    assert result.json["failed_updates"] == 1
    assert result.json["cosine"]["mean"] > 0.7
    assert "1 updates failed" in result.err
    monkeypatch.setattr(PREWNPLS, "_publish", lambda *_: 1 / 0)
    assert "updates failed" in cli("replay", path, "--target=move", *SET, code=2).err
