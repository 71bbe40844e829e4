import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bci_rt.learning.learner import Learner
from bci_rt.model.values import Label
from bci_rt.settings import load_settings
from tests.signals import QUICK, RATE, accuracy, armed, calibrated, outputs, play, teach, tuned, untrained

SPOILERS = {
    "not a number": lambda x: np.where(np.arange(len(x)) == 7, np.inf, x),
    "flat": lambda x: 0 * x,
    "clipped": lambda x: (50 * x).clip(-80, 80),
    "noisy": lambda x: 100 * x,
}


def test_it_decodes_unseen_signal():
    settings, model = calibrated()
    samples, target = tuned(10, seed=1)
    assert accuracy(play(armed(model, settings), samples), target) > 0.9


@given(st.lists(st.integers(0, 1200), max_size=20))
def test_chunking_changes_no_command(cuts):
    settings, model = calibrated()
    samples, pipeline = tuned(3)[0], armed(model, settings)
    samples[700, 1] = np.nan
    pieces = np.split(np.arange(1200), sorted(cuts))
    cut = [tick.command for piece in pieces for tick in pipeline.push(samples[piece], piece / RATE)]
    assert cut == [tick.command for tick in play(armed(model, settings), samples)]


def test_no_later_sample_and_no_label_reaches_a_command():
    settings, model = calibrated()
    samples, target = tuned(4)
    changed = np.vstack([samples[:1000], tuned(4, seed=1)[0][1000:]])
    first, second = play(armed(model, settings), samples, target), play(armed(model, settings), changed, -target)
    assert [tick.command for tick in first[:25]] == [tick.command for tick in second[:25]]
    assert first[25].command != second[25].command


@pytest.mark.parametrize("fault", SPOILERS)
def test_a_bad_stretch_is_never_learned_or_moved_on_and_passes_within_two_seconds(fault):
    settings = load_settings(None, ["model.max_factors=3"])  # the default bands, whose filters are longest
    model = untrained(settings)
    samples, target = tuned(8)
    for column in range(8):
        samples[1200:1280, column] = SPOILERS[fault](samples[1200:1280, column])
    ticks = play(armed(model, settings), samples, target)
    assert f"{fault}: E1" in ticks[30].command.reason
    assert [tick.command.status for tick in ticks[29:44]] == ["active"] + ["hold"] * 14
    assert all(tick.command.status == "active" for tick in ticks[50:])
    assert not any(tick.observation for tick in ticks[30:36])


@pytest.mark.parametrize(("scale", "verdict"), [(1e-6, "faint"), (1e3, "noisy")])
def test_a_signal_in_an_undeclared_unit_never_moves_the_effector(scale, verdict):
    settings, model = calibrated()
    ticks = play(armed(model, settings), scale * tuned(30)[0])
    assert all(tick.command.status == "hold" and verdict in tick.command.reason for tick in ticks)


@pytest.mark.parametrize("value", [0, 3.3, np.nan])
def test_a_channel_that_is_dead_from_the_start_is_left_out(value):
    settings = load_settings(None, QUICK)
    samples, target = tuned(40)
    samples[:, 7] = value
    model = untrained(settings)
    model = teach(Learner(model, settings.model), play(armed(model, settings), samples[:12_000], target))
    assert "E8" not in model.channels_used
    assert accuracy(play(armed(model, settings), samples[12_000:]), target[12_000:]) > 0.9


def test_a_frozen_sparse_model_needs_only_its_own_channels():
    settings, model = calibrated("features.reference=none", "model.max_channels=4")
    samples = tuned(5)[0]
    everything = play(armed(model, settings, adapting=True), samples)
    samples[:, ~model.used.any(axis=0)] = np.nan
    frozen = play(armed(model, settings, adapting=False), samples)
    assert frozen[-1].command.status == "active"
    np.testing.assert_allclose(outputs(frozen), outputs(everything), atol=1e-5)


def test_with_all_its_channels_excluded_a_model_moves_nothing():
    settings, model = calibrated("features.reference=none", "model.max_channels=4")
    ticks = play(armed(model, settings, adapting=False, excluded=model.channels_used), tuned(3)[0])
    assert all(tick.command.status == "hold" for tick in ticks)
    assert "excluded" in ticks[-1].command.reason


def test_freezing_costs_no_tick_and_learning_again_refills_the_window():
    settings, model = calibrated("features.reference=none", "model.max_channels=4")
    samples, pipeline = tuned(6)[0], armed(model, settings)
    play(pipeline, samples[:800])
    pipeline.configure(model, False)
    frozen = play(pipeline, samples[800:1600])
    np.testing.assert_allclose(outputs(frozen), outputs(play(armed(model, settings), samples)[20:40]), atol=1e-5)
    pipeline.configure(model, True)
    assert play(pipeline, samples[1600:])[0].command.status == "hold"


def test_assistance_is_marked_bounded_and_fades_and_ends_with_learning():
    settings, model = calibrated("task.assistance=0.3", "task.assistance_seconds=50")
    samples, target = tuned(3)
    blank = armed(untrained(settings), settings)
    play(blank, samples)
    blank.label = Label("hand", (1000.0, 0.0, 0.0))
    (first,) = blank.push(samples[:40], np.zeros(40))
    assert first.command.assistance == 0.3
    assert first.command.delta["hand"] == pytest.approx([0.3 * 0.5 * 0.1, 0, 0])
    assert first.command.output["hand"] == [0, 0, 0]
    assert play(armed(model, settings), samples, target)[-1].command.assistance == pytest.approx(0.15)
    assert play(armed(model, settings, adapting=False), samples, target)[-1].command.assistance == 0
    assert play(armed(model, settings), samples)[-1].command.assistance == 0
