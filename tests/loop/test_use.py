"""Life after the calibration, with a simulated user on `Loop`: the phase "use", the baseline, and learning in use."""

import numpy as np
import pytest

from bci_rt import Loop, Model
from bci_rt.settings import load_settings
from bci_rt.simulation.user import User
from tests.lab import ROOT
from tests.signals import LABELS, RATE, calibrated

SMALL = ["simulation.channels=32", "simulation.rate=400", "simulation.tuning=0.25", "simulation.artefacts_per_minute=0"]
SMALL += ["simulation.drift=0", "features.bands_hz=[20,70,100,130]", "features.bins=7", "model.max_factors=12"]
SMALL += ["task.idle=true", "task.limbs={hand=2}", "task.assistance=0.3", "simulation.turn_degrees=0"]
LEARNING = "model.learn_in_use=true"


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    path, user = tmp_path_factory.mktemp("use") / "monday.npz", User(load_settings(None, SMALL))
    loop = Loop(user.brain.rate, user.brain.channels, set=SMALL)
    loop.ctl("arm")
    user.calibrate(loop, 150)
    loop.save_checkpoint(path)
    return path


@pytest.fixture
def start(checkpoint):
    def start(*overrides, phase="use", resume=checkpoint):
        user = User(load_settings(None, [*SMALL, *overrides]))
        loop = Loop(user.brain.rate, user.brain.channels, set=[*SMALL, *overrides], resume=resume)
        loop.ctl("arm")
        loop.ctl("phase", phase=phase)
        user.rest(loop, 2)
        return user, loop

    return start


def test_a_limb_is_engaged_or_exactly_still_even_with_smoothing(start):
    user, loop = start("safety.smoothing_ms=200")
    reaching = user.use(loop, 60)
    assert reaching.hit_rate >= 0.9
    assert all(command.state == "hand" or not any(command.delta["hand"]) for command in reaching.commands)
    assert {(command.assistance, command.adapting) for command in reaching.commands} == {(0, False)}
    user.use(loop, 2, ["hand"])
    assert loop.ctl("status")["engaged"] == ["hand"]
    user.rest(loop, 2.5)
    assert user.rest(loop, 60).path("hand") == 0
    status = loop.ctl("status")
    assert (status["engaged"], status["phase"], status["health"]["advice"]) == ([], "use", "carry on")
    user, loop = start(phase="test")
    assert user.rest(loop, 10).path("hand") > 0


@pytest.mark.parametrize("away", [{"op": "stop"}, {"op": "phase", "phase": "test"}])
def test_after_a_stop_or_another_phase_the_limb_has_to_be_engaged_again(start, away):
    user, loop = start()
    assert user.use(loop, 3, ["hand"]).path("hand") > 0
    loop.ctl(**away)
    user.brain.observe(None)
    loop.push(user.brain.samples(40))
    loop.ctl("arm")
    loop.ctl("phase", phase="use")
    assert user.use(loop, 0.1, ["hand"]).path("hand") == 0


@pytest.mark.parametrize("phase", ["use", "test"])
def test_a_baseline_brings_back_another_days_control_and_can_be_undone(start, phase):
    user, loop = start("simulation.day=2", "simulation.band_power_spread=0.2", phase=phase)
    assert user.use(loop, 30).hit_rate < 0.5
    assert loop.ctl("status")["health"]["advice"] == "take a baseline"
    status = loop.ctl("baseline")
    assert (status["baseline"]["seconds_left"], status["reason"]) == (30, "taking a baseline")
    resting = user.rest(loop, 30)
    assert {command.reason for command in resting.commands} == {"taking a baseline"}
    assert resting.path("hand") == 0
    assert loop.ctl("status")["baseline"] == {"state": "taken", "seconds_left": 0, "reason": "", "left_out": []}
    assert user.use(loop, 60).hit_rate >= 0.9
    assert loop.ctl("baseline", on=False)["baseline"]["state"] == "none"
    assert loop.model.band_scale is None


def test_a_saved_model_and_a_checkpoint_keep_the_baseline(start, tmp_path):
    day = "simulation.day=1", "simulation.band_power_spread=0.3"
    user, loop = start(*day)
    user.baseline(loop)
    loop.ctl("save", path=tmp_path / "model.npz")
    loop.save_checkpoint(tmp_path / "tuesday.npz")
    scale = Model.load(tmp_path / "model.npz").band_scale
    assert abs(np.log(scale)).max() > 0.1
    np.testing.assert_allclose(start(*day, resume=tmp_path / "tuesday.npz")[1].model.band_scale, scale)
    _, other = start(*day)
    other.ctl("load", path=tmp_path / "model.npz")
    np.testing.assert_array_equal(other.model.band_scale, scale)


def test_later_rests_follow_a_signal_that_changes_slowly(start):
    user, loop = start()
    user.baseline(loop)
    before, channel = loop.model.band_scale, user.brain.ranking[0]
    for gain in np.linspace(1, 1.2, 150):
        samples = user.brain.samples(400)
        spectrum = np.fft.rfft(samples[:, channel])
        spectrum[55:] *= gain  # one electrode's gamma
        samples[:, channel] = np.fft.irfft(spectrum)
        loop.push(samples)
    change = (loop.model.band_scale / before)[1:].mean(axis=0)
    assert change[channel] < 0.985 < np.median(change)


@pytest.mark.parametrize(("states", "seconds"), [(["hand"], 31), (["idle", "idle", "hand", "idle"], 31)])
def test_a_baseline_is_refused_if_the_user_moved(start, states, seconds):
    user, loop = start()
    loop.ctl("baseline")
    user.use(loop, seconds, states)
    status = loop.ctl("status")
    assert (status["baseline"]["state"], loop.model.band_scale) == ("refused", None)
    assert "seems to have moved" in str(status["notices"])


@pytest.mark.parametrize(
    ("fault", "words"), [("packet_loss=0.6", "bad for too much"), ("hum_uv=3000", "bad|amplitude")]
)
def test_a_baseline_is_refused_if_the_signal_is_bad(start, fault, words):
    user, loop = start(f"simulation.{fault}", "simulation.faults_seconds=1")
    outcome = user.baseline(loop)
    assert outcome["state"] == "refused"
    assert any(word in outcome["reason"] for word in words.split("|"))


@pytest.mark.parametrize("failure", ["floor", "noisy", "hum", "stimulation"])
def test_a_baseline_never_hides_a_failed_electrode(start, failure):
    user, loop = start(
        f"simulation.failure={failure}", "simulation.failing_electrodes=1", "simulation.faults_seconds=1"
    )
    failed = user.brain.channels[user.brain.ranking[0]]
    user.rest(loop, 5)
    assert failed in loop.ctl("status")["bad_channels"]
    user.baseline(loop)
    user.rest(loop, 5)
    assert failed in loop.ctl("status")["bad_channels"]


def test_a_model_that_lacks_rest_says_how_to_get_it():
    released = Model.load(ROOT / "tests" / "released" / "60e5184" / "model.npz")
    loop = Loop(released.layout.rate, released.layout.channels, model=released)
    for op, arguments in (("baseline", {}), ("phase", {"phase": "use"})):
        with pytest.raises(ValueError, match="Resume its calibration"):
            loop.ctl(op, **arguments)
    with pytest.raises(ValueError, match=r"task\.idle = true"):
        Loop(RATE, LABELS, model=calibrated()[1]).ctl("phase", phase="use")


@pytest.mark.parametrize("commit", ["58b7ba0", "60e5184"])
def test_a_released_calibration_gets_it_by_being_resumed(commit):
    folder = ROOT / "tests" / "released" / commit
    with np.load(folder / "recording.npz") as stored:
        signal, move, state, rate = (stored[key] for key in ("signal", "move", "state", "rate"))
    channels = Model.load(folder / "model.npz").layout.channels
    loop, tick = (
        Loop(int(rate), channels, config=folder / "small.toml", resume=folder / "checkpoint.npz"),
        int(rate) // 10,
    )
    for number in range(1200):
        first = number * tick % (len(signal) - tick)
        loop.send_feedback(state[first], np.zeros(move.shape[1]), move[first])
        loop.push(signal[first : first + tick])
    assert loop.ctl("phase", phase="use")["phase"] == "use"
    assert loop.ctl("baseline")["baseline"]["state"] == "measuring"


def test_learning_in_use_follows_a_turning_tuning_and_one_step_returns(start, checkpoint, tmp_path):
    settings = LEARNING, "simulation.turn_degrees=22.5", "simulation.band_power_spread=0"
    user, loop = start(*settings)
    supervised = loop.model
    for day in range(4):
        user.brain.next_day()
        hits = user.use(loop, 120).hit_rate
        if day == 1:  # the night
            loop.save_checkpoint(tmp_path / "night.npz")
            model, loop = loop.model, start(*settings, resume=tmp_path / "night.npz")[1]
            assert loop.model.experts["hand"].coefficients.tobytes() == model.experts["hand"].coefficients.tobytes()
    assert hits >= 0.9
    assert loop.ctl("status")["learner"]["supervised"] == supervised.version < loop.model.version
    status = loop.ctl("rewind", version="supervised")
    assert (status["model"], status["learner"]["supervised"]) == (supervised.version, None)
    np.testing.assert_array_equal(loop.model.experts["hand"].coefficients, supervised.experts["hand"].coefficients)
    loop.ctl("adapt", on=False)
    assert user.use(loop, 40).hit_rate < 0.5
    with pytest.raises(ValueError, match="supervised one already"):
        loop.ctl("rewind", version="supervised")


def test_nothing_is_learned_in_use_unless_it_is_asked_for(start):
    user, loop = start()
    version = loop.model.version
    for _ in range(150):
        loop.send_feedback("hand", [0, 0], [0.1, 0])
        loop.push(user.brain.samples(40))
    assert loop.model.version == version
    with pytest.raises(ValueError, match="learn_in_use"):
        loop.ctl("adapt", on=True)
    loop.send_feedback("hand", [0, 0])  # an effector needs no target
    with pytest.raises(ValueError, match="position"):
        loop.send_feedback("hand", [0, 0, 0])


def test_nothing_is_learned_from_flailing_and_the_health_says_so(start):
    user, loop = start(LEARNING, "simulation.turn_degrees=150", "simulation.band_power_spread=0")
    user.use(loop, 30)
    version = loop.model.version
    user.brain.next_day()
    user.use(loop, 120)
    assert loop.ctl("status")["health"]["advice"] == "calibrate"
    assert loop.model.version == version


def test_chunks_change_nothing_in_use(start):
    user, loop = start(LEARNING)
    pushed, push = [], loop.push
    loop.push = lambda samples: pushed.append(samples) or push(samples)
    loop.send_feedback = lambda *_, **__: None
    user.baseline(loop)
    user.use(loop, 70)
    other = start(LEARNING)[1]
    other.ctl("baseline")
    other.push(np.vstack(pushed))
    assert loop.model.seconds_inferred > 0
    assert other.model.to_bytes() == loop.model.to_bytes()
