from dataclasses import replace

import numpy as np
import pytest

from bci_rt.decoding.scores import cosines, pearson, state_scores
from bci_rt.errors import BadInput
from bci_rt.learning.checkpoint import load_checkpoint, save_checkpoint
from bci_rt.learning.learner import Learner
from bci_rt.model.model import Model
from bci_rt.model.values import Label
from bci_rt.settings import load_settings
from tests.signals import QUICK, accuracy, armed, play, teach, tuned, untrained

LIMBS = "task.limbs={hand=3,wrist=1}"


def training_frame(*overrides, seconds=30):
    settings = load_settings(None, [*QUICK, *overrides])
    model = untrained(settings)
    ticks = play(armed(model, settings), *tuned(seconds))
    for tick in ticks:
        if settings.task.gated and tick.observation and tick.observation.label.target[0] < 0:
            tick.observation.label = Label("idle")
    return settings, Learner(model, settings.model), ticks


@pytest.mark.parametrize("overrides", [(), (LIMBS, "model.forgetting=0.9", "model.max_channels=3")])
@pytest.mark.parametrize("pause", [5, 137])
def test_a_checkpoint_carries_on_as_if_it_had_never_stopped(tmp_path, overrides, pause):
    settings, learner, ticks = training_frame(*overrides)
    teach(learner, ticks[:pause])
    save_checkpoint(tmp_path / "c.npz", learner)
    resumed, _ = load_checkpoint(tmp_path / "c.npz", settings.model)
    assert teach(resumed, ticks[pause:]).to_bytes() == teach(learner, ticks[pause:]).to_bytes()
    assert resumed.model.version == 5


def test_a_checkpoint_refuses_settings_that_its_state_does_not_fit(tmp_path):
    settings, learner, _ = training_frame(seconds=1)
    save_checkpoint(tmp_path / "c.npz", learner)
    with pytest.raises(BadInput, match=r"--set model\.max_factors=8"):
        load_checkpoint(tmp_path / "c.npz", settings.model.model_copy(update={"max_factors": 9}))


def test_a_calibration_keeps_the_prior_that_it_began_with(tmp_path):
    _, learner, ticks = training_frame(LIMBS, "model.prior=none", seconds=12)
    teach(learner, ticks)
    save_checkpoint(tmp_path / "c.npz", learner)
    assert load_checkpoint(tmp_path / "c.npz", load_settings(None, QUICK).model)[0].settings.prior == "none"
    with pytest.raises(BadInput, match=r"--set model\.prior=none"):
        load_checkpoint(tmp_path / "c.npz", load_settings(None, [*QUICK, "model.prior=auto"]).model)


def test_a_gate_decodes_the_same_from_its_file():
    settings, learner, ticks = training_frame(LIMBS)
    model, (samples, _) = teach(learner, ticks), tuned(5, seed=1)
    ours, loaded = (play(armed(each, settings), samples) for each in (model, Model.from_bytes(model.to_bytes())))
    assert model.gate.emission.weights.any()
    assert [tick.command for tick in ours] == [tick.command for tick in loaded]


def test_the_first_model_of_a_gate_can_be_read_back():
    _, learner, ticks = training_frame(LIMBS, seconds=7)
    assert Model.from_bytes(teach(learner, ticks).to_bytes()).version == 1


def test_no_epoch_spans_a_break():
    _, learner, ticks = training_frame(seconds=4)
    observations = [tick.observation for tick in ticks if tick.observation]
    for observation in observations[:12] + observations[13:24]:
        learner.add(observation)
    assert learner.waiting == (12 - 9) + (11 - 9)


def test_merged_blocks_give_the_same_moments_in_one_update():
    settings, prompt, ticks = training_frame("model.forgetting=0.8")
    late = Learner(prompt.model, settings.model)
    teach(prompt, ticks)
    for tick in ticks[2:]:
        late.add(tick.observation)
    assert (late.update().version, prompt.model.version) == (1, 5)
    np.testing.assert_array_equal(*(each.experts["hand"].estimator.moments_.lags for each in (late, prompt)))


def test_an_excluded_channel_loses_its_weight_and_can_come_back():
    settings, learner, ticks = training_frame("model.strength=0")
    model = teach(learner, ticks)
    pipeline = armed(model, settings, excluded=["E1"])
    assert "E1" not in teach(learner, play(pipeline, *tuned(10, seed=1))).channels_used
    pipeline.configure(model, True)
    model = teach(learner, play(pipeline, *tuned(10, seed=2)))
    samples, target = tuned(10, seed=3)
    assert "E1" in model.channels_used
    assert accuracy(play(armed(model, settings), samples), target) > 0.9


def test_the_gate_tells_idle_from_moving_and_a_limb_without_data_stays_still():
    settings, learner, ticks = training_frame(LIMBS, seconds=60)
    model = teach(learner, ticks)
    samples, target = tuned(20, seed=1)
    commands = [tick.command for tick in play(armed(model, settings), samples)][15:]
    moving = target[39::40, 0][13:-2] >= 0  # 0.2 s earlier, since a gate of several limbs waits for more evidence
    assert np.mean([command.state == "hand" for command in commands] == moving) > 0.9
    assert all(command.delta["wrist"] == [0] == [command.probabilities["wrist"]] for command in commands)
    assert all(sum(command.probabilities.values()) == pytest.approx(1) for command in commands)
    assert (model.gate.transitions > 0).all()
    profile = replace(model.profile, reach=model.profile.reach[:1])
    ungated = play(armed(replace(model, limbs={"hand": 3}, gated=False, gate=None, profile=profile), settings), samples)
    expected = np.multiply(ungated[-1].command.output["hand"], commands[-1].probabilities["hand"])
    np.testing.assert_allclose(commands[-1].output["hand"], expected)


def test_the_cap_on_channels_holds_for_the_experts_and_the_gate_together():
    _, learner, ticks = training_frame(LIMBS, "model.max_channels=2", "features.reference=none", seconds=60)
    model = teach(learner, ticks)
    own = [student.readout.coefficients.any(axis=(0, 1, 2)) for student in (learner.experts["hand"], learner.gate)]
    assert np.sum(own[0] | own[1]) > len(model.channels_used) == 2
    assert all(readout.coefficients.any() for readout in model.readouts)


def test_scores_by_hand():
    true, decoded = np.array(list("aaaaaaaaaabbbbbbbbbb")), np.array(list("aaaabaaaaaaabbbbaabb"))
    assert state_scores(decoded, true, 0.1) == pytest.approx(
        {"accuracy": 0.75, "f_score": (18 / 23 + 12 / 17) / 2, "switch_latency": 0.2, "error_blocks_per_minute": 60}
    )
    assert cosines(np.array([[1, 1], [0, 0], [1, 0]]), np.array([[0, 2], [1, 0], [0, 0]])) == pytest.approx(
        [0.5**0.5, 0]
    )
    assert pearson(np.array([[1, 1, 1], [2, 1, 2.0]]), np.array([[3, 0, 5], [1, 1, 5.0]])) == [
        pytest.approx(-1),
        0,
        None,
    ]


def test_one_failed_update_of_several_limbs_does_not_fail_the_next(monkeypatch):
    _, learner, ticks = training_frame(LIMBS)
    teach(learner, ticks[:150])
    with monkeypatch.context() as patch:
        patch.setattr(learner.gate.estimator, "partial_fit_blocks", lambda *_: np.linalg.inv(np.zeros((2, 2))))
        with pytest.raises(np.linalg.LinAlgError):
            teach(learner, ticks[150:200])
    assert teach(learner, ticks[200:]).version == 3
