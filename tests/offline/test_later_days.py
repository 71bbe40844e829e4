"""Baselines and the phase "use" in replay and rebuild."""

from functools import cache

import numpy as np
import pytest

from bci_rt import Loop, Model
from bci_rt.learning.checkpoint import checkpoint_model
from bci_rt.model.values import Command, Label
from bci_rt.offline.starts import StartCounter
from tests.sessions import record_session
from tests.signals import LABELS, QUICK, RATE, calibrated, tuned

SETTINGS = [*QUICK, "task.idle=true"]
LABELLED = ["--target=move", "--states=cue"]
BASELINE = {"baselines": 1, "baseline_on": True}


def signal(seconds, seed, first_rest=0, other_day=False):
    """After a first rest, 5 s of rest and 5 s of movement take turns. Another day tilts each channel's spectrum."""
    target = tuned(seconds)[1]
    times = np.arange(len(target)) / RATE
    moving = (times >= first_rest) & (times % 10 >= 5)
    samples = 20 * np.random.default_rng(seed).normal(size=(len(target), 8))
    samples[moving, :6] *= np.exp(np.hstack([0.4 + 0.2 * target, -0.4 - 0.2 * target]))[moving]
    if other_day:
        samples[1:] += 0.3 * np.array([1, -1, 1, -1, -1, 1, 1, -1]) * samples[:-1]
    return samples, target * moving[:, None]


def write(path, samples, target):
    cue = np.where(target.any(axis=1), "hand", "rest")
    np.savez(path, signal=samples, rate=RATE, channels=LABELS, move=target, cue=cue)
    return path


@cache
def monday():
    loop, (samples, target) = Loop(RATE, LABELS, set=SETTINGS), signal(80, seed=0)
    for piece, wish in zip(np.split(samples, 800), target[RATE // 10 - 1 :: RATE // 10], strict=True):
        loop.send_feedback("hand" if wish.any() else "idle", [0, 0, 0], wish)
        loop.push(piece)
    return loop


@pytest.fixture
def model(tmp_path):
    monday().model.save(tmp_path / "monday.npz")
    return tmp_path / "monday.npz"


@pytest.mark.parametrize(("where", "first_rest"), [("2", 35), ("rest", 0)])
def test_a_baseline_fits_a_model_to_another_day_and_is_saved_with_it(tmp_path, cli, model, where, first_rest):
    path = write(tmp_path / "tuesday.npz", *signal(80, 1, first_rest, other_day=True))
    replay, fitted = ["replay", path, *LABELLED, "--json", "--model"], tmp_path / "fitted.npz"
    before = cli(*replay, model).json
    after = cli(*replay, model, "--baseline", where, "--use", "--save-model", fitted).json
    assert (before["baseline"]["state"], before["health"]["advice"]) == ("none", "take a baseline")
    assert after["baseline"]["state"] == "taken"
    assert (after["use"]["starts"], after["use"]["false_starts"]) == (5 if first_rest else 8, 0)
    assert cli(*replay, fitted).json["health"]["signal"] > 0.8 > before["health"]["signal"]


def test_what_cannot_be_done_is_refused_with_its_reason(tmp_path, cli, model):
    path, restless = write(tmp_path / "r.npz", *signal(40, 1)), tmp_path / "restless.npz"
    calibrated()[1].save(restless)
    for options, reason in [
        ([*LABELLED, "--baseline=0"], "Give that model with --model"),
        (["--model", model, "--baseline=soon"], "or the word rest"),
        (["--model", model, "--baseline=20"], "only 20 s follow second 20"),
        (["--model", model, "--baseline=rest"], "only 0 s are labelled as rest"),
        (["--model", model, "--baseline=0"], "seems to have moved"),
        (["--model", restless, "--baseline=0"], "does not know what rest looks like"),
        (["--model", restless, "--use"], "task.idle"),
    ]:
        assert reason in cli("replay", path, *options, code=2).err


def test_replay_and_rebuild_follow_a_paused_baseline_and_learn_nothing_from_use(tmp_path, cli, model):
    monday().save_checkpoint(checkpoint := tmp_path / "checkpoint.npz")
    orders = {0: {"paused": True, **BASELINE}, 310: {"paused": False}, 450: {"phase": "use"}}
    samples, target = signal(60, 1, first_rest=35, other_day=True)
    folder = record_session(tmp_path, SETTINGS, samples, target, orders, checkpoint=checkpoint)
    result = cli("replay", folder, "--model", model, "--json").json
    assert (result["baseline"]["state"], result["health"]["signal"] > 0.8) == ("taken", True)
    learned = cli("rebuild", folder, "--out", tmp_path / "rebuilt.npz", "--json").json["seconds_learned"]
    assert learned == pytest.approx(79 + 13, abs=1)  # Monday, and from 32 to 45 s
    scale = checkpoint_model(tmp_path / "rebuilt.npz", None)[0].band_scale
    assert scale[0, 0] < scale[-1, 0]  # the first channel has gained at low frequencies

    wednesday = record_session(
        tmp_path, SETTINGS, samples[:4000], target, {0: orders[450]}, checkpoint=tmp_path / "rebuilt.npz"
    )
    cli("replay", wednesday, "--model", model, "--save-model", tmp_path / "followed.npz")
    np.testing.assert_allclose(Model.load(tmp_path / "followed.npz").band_scale, scale, rtol=0.02)


def test_only_a_start_well_into_a_rest_is_false():
    counter = StartCounter(step=1)
    for wish, state in zip("hhiiiiiiii", "ihihiihhii", strict=True):
        command = Command(0, 0, "active", "", 1, "hand" if state == "h" else "idle", {}, {}, {})
        counter.add(command, Label("hand" if wish == "h" else "idle", ()))
    assert counter.counts() == {"starts": 3, "false_starts": 1, "rest_seconds": 6, "false_starts_per_hour": 600}
