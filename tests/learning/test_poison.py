"""Labels that are wrong, and models that are worse."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bci_rt.learning.label_filter import LabelOutlierFilter
from bci_rt.learning.validator import ModelValidator
from bci_rt.model.values import Label
from tests.signals import accuracy, armed, calibrated, core_for, play, tuned, untrained


def taught(relabel, seconds=60, in_use=None):
    settings, _ = calibrated()
    blank = untrained(settings)
    core = core_for(in_use or blank, settings)
    for number, tick in enumerate(play(armed(blank, settings), *tuned(seconds))):
        if tick.observation:
            target = relabel(number, np.array(tick.observation.label.target))
            core.learn([replace(tick.observation, label=Label("hand", tuple(target.tolist())))])
    samples, target = tuned(20, seed=1)
    return core.learning, core.model, accuracy(play(armed(core.model, settings), samples), target)


@pytest.mark.parametrize(
    ("ticks", "spoil"),
    [
        ([11, 300], lambda target: target + 9999),  # the first is the very first label
        (range(20, 40), lambda target: 1000 * target),
        (range(200, 550), lambda target: 1000 * target),
        (range(60, 400), lambda target: 0 * target + 9999),
    ],
)
def test_wild_labels_are_dropped_and_counted(ticks, spoil):
    learning, _, score = taught(lambda number, target: spoil(target) if number in ticks else target)
    assert learning.learner.labels_dropped == len(ticks)
    assert score > taught(lambda _, target: target)[2] - 0.02


def test_a_larger_workspace_is_learned():
    learning, model, score = taught(lambda number, target: target * (10 if number >= 200 else 1))
    assert learning.learner.labels_dropped <= 40
    assert model.reach("hand") > 15
    assert score > 0.9


def test_movements_that_follow_a_first_stretch_of_noise_about_zero_are_learned():
    noise = np.random.default_rng(0).normal(0, 1e-4, (100, 3))
    assert taught(lambda number, target: noise[number] if number < 100 else target)[2] > 0.85


@given(st.lists(st.floats(0.3, 1), min_size=1, max_size=200), st.floats(1e-6, 1e6), st.booleans())
def test_labels_of_one_size_all_pass_in_any_unit(lengths, unit, skilled):
    assert LabelOutlierFilter(0.1).passes(unit * np.array(lengths)[:, None], skilled).all()


def test_the_first_models_of_a_new_calibration_leave_a_good_one_in_use():
    _, good = calibrated()
    noise = np.random.default_rng(0)
    learning, model, _ = taught(lambda _, target: target + noise.normal(0, 0.1, 3), seconds=7, in_use=good)
    assert (learning.status.models_refused, model.to_bytes()) == (1, good.to_bytes())


def test_after_a_real_change_the_new_model_takes_over():
    learning, model, score = taught(lambda _, target: -target, seconds=30, in_use=calibrated()[1])
    assert model.to_bytes() == learning.learner.model.to_bytes()
    assert score < -0.9


def test_a_model_that_is_far_off_is_refused_and_a_wild_label_does_not_hide_it():
    settings, good = calibrated()
    validator, expert = ModelValidator(), good.experts["hand"]
    for tick in play(armed(good, settings), *tuned(10))[5:]:
        validator.add(
            replace(tick.observation, label=Label("hand", (9999, 0, 0))) if tick.command.seq == 50 else tick.observation
        )
    bad = replace(good, experts={"hand": replace(expert, mean=expert.mean + 1)})
    assert "times that of model" in validator.objection(bad, good)
    assert validator.objection(good, bad) is None
