"""A grasp, with a simulated user on `Loop`."""

import numpy as np
import pytest

from bci_rt import Loop, Model
from bci_rt.model.values import Label
from bci_rt.settings import load_settings
from bci_rt.simulation.user import User

SMALL = ["simulation.channels=32", "simulation.rate=400", "simulation.tuning=0.4", "simulation.artefacts_per_minute=0"]
SMALL += ["features.bands_hz=[20,70,100,130]", "features.bins=7", "model.max_factors=12", "task.assistance=0.3"]
GRASP = [*SMALL, "task.limbs={hand=2,grasp=0}", "safety.max_speed={hand=0.5}"]


def armed(settings, **options):
    user = User(load_settings(None, settings))
    loop = Loop(user.brain.rate, user.brain.channels, set=settings, **options)
    loop.ctl("arm")
    return user, loop


def wish(user, loop, state, seconds):
    """Return the grasp's value in each command."""
    user.brain.observe(Label(state))
    return [command["switches"]["grasp"] for command in loop.push(user.brain.samples(round(400 * seconds)))]


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    path, (user, loop) = tmp_path_factory.mktemp("switches") / "monday.npz", armed(GRASP)
    user.calibrate(loop, 200)
    loop.save_checkpoint(path)
    return path


@pytest.fixture
def start(checkpoint):
    def start(phase="use"):
        user, loop = armed(GRASP, resume=checkpoint)
        loop.ctl("phase", phase=phase)
        assert not any(wish(user, loop, "idle", 3))
        return user, loop

    return start


@pytest.mark.parametrize("phase", ["assist", "test", "use"])
def test_attempts_of_any_length_flip_it_once_and_reaches_never_do(start, phase):
    user, loop = start(phase)
    user.attempt_seconds = (1, 5)
    scores = user.use(loop, 70, ["hand", "grasp", "idle", "grasp"]).flips("grasp", 0.1)
    assert scores["flipped_once"] == scores["attempts"] >= 6
    assert scores["false_flips"] == 0
    assert scores["latency"] <= 0.8


def test_objects_are_delivered_and_the_hand_is_still_while_it_grasps(start):
    user, loop = start()
    stretch = user.deliver(loop, 120)
    assert len(stretch.hits) >= 5
    assert stretch.hit_rate >= 0.8
    user.use(loop, 2.5, ["hand"])
    steps = [any(command.delta["hand"]) for command in user.use(loop, 1.4, ["grasp"]).commands]
    assert steps[0]
    assert not any(steps[5:])


def test_nothing_but_an_attempt_or_a_release_drops_the_cup(start, tmp_path):
    user, loop = start()
    assert wish(user, loop, "grasp", 2)[-1]
    values = wish(user, loop, "idle", 2)
    for fault in (np.nan, 0, 1e5 * np.random.default_rng(0).normal(size=(400, 32))):
        values += [command["switches"]["grasp"] for command in loop.push(fault + np.zeros((400, 32)))]
        values += wish(user, loop, "idle", 4)
    for away, back in [({"op": "stop"}, {"op": "arm"}), ({"op": "pause", "on": True}, {"op": "pause", "on": False})]:
        loop.ctl(**away)
        values += wish(user, loop, "grasp", 1)
        loop.ctl(**back)
        values += wish(user, loop, "grasp", 2) + wish(user, loop, "idle", 2)
    loop.ctl("save", path=tmp_path / "model.npz")
    for request in ({"op": "load", "path": tmp_path / "model.npz"}, {"op": "phase", "phase": "test"}):
        assert loop.ctl(**request)["switches"] == {"grasp": True}
        values += wish(user, loop, "idle", 2)
    assert all(values)

    loop.ctl("stop")
    assert loop.ctl("release")["switches"] == {"grasp": False}
    (command,) = loop.push(user.brain.samples(40))
    assert (command["status"], command["switches"], command["released"]) == ("stopped", {"grasp": False}, ["grasp"])
    loop.ctl("arm")
    assert (wish(user, loop, "idle", 1) + wish(user, loop, "grasp", 1.5))[-1]
    assert loop.ctl("limit", speed_share=0.5)["switches"] == {"grasp": True}  # the release is not obeyed again


def test_a_release_of_no_switch_is_refused(start):
    with pytest.raises(ValueError, match="Did you mean grasp"):
        start()[1].ctl("release", switches=["grap"])
    plain = Loop(400, ["a", "b", "c"])
    assert plain.push(np.zeros((40, 3)))[0]["switches"] == {}
    with pytest.raises(ValueError, match="no switch to release"):
        plain.ctl("release")


def test_a_resumed_calibration_learns_the_switch_as_an_unbroken_one_does(tmp_path):
    settings = [*SMALL, "task.limbs={grasp=0}", "model.block_seconds=4"]
    user, whole = armed(settings)
    user.calibrate(whole, 61)
    whole.save_checkpoint(tmp_path / "half.npz")
    _, resumed = armed(settings, resume=tmp_path / "half.npz")
    learners = [loop._core.learning.learner for loop in (whole, resumed)]
    first, second = (Model.from_bytes(learner.update(flush=True).to_bytes()).detectors["grasp"] for learner in learners)
    assert first.works
    np.testing.assert_array_equal(first.readout.coefficients, second.readout.coefficients)
    assert first.arrays() == second.arrays()


def test_a_click_alone_is_taught_by_short_attempts_and_scored_by_replay(tmp_path, cli):
    brain, states, signal = User(load_settings(None, [*SMALL, "task.limbs={click=0}"])).brain, [], []
    for state, seconds in [("idle", 3), ("click", 1)] * 30 + [("idle", 3)]:
        brain.observe(Label(state))
        signal.append(brain.samples(400 * seconds))
        states += [state] * 400 * seconds
    np.savez(tmp_path / "clicks.npz", signal=np.vstack(signal), rate=400, state=states)
    options = ["replay", tmp_path / "clicks.npz", "--states=state", *(f"--set={each}" for each in SMALL[4:])]
    scores = cli(*options, "--use", "--json", "--out", tmp_path / "out.csv").json["switches"]["click"]
    assert (scores["attempts"], scores["flipped_once"], scores["false_flips"]) == (9, 9, 0)
    assert 0.3 <= scores["latency"] <= 0.7
    assert (tmp_path / "out.csv").read_text().split("\n")[0].endswith(",switch_click")
    assert "9 of 9 attempts found" in cli(*options).out


def test_a_switch_with_no_signal_never_flips_and_the_status_says_so():
    user, loop = armed([*SMALL, "task.limbs={grasp=0}", "simulation.tuning=0"])
    commands = user.calibrate(loop, 120).commands
    assert "cannot find attempts at grasp" in " ".join(loop.ctl("phase", phase="test")["notices"])
    assert not any(command.switches["grasp"] for command in commands)
