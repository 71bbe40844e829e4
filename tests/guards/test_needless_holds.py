"""Sound signals that look odd do not hold, and the faults that they resemble still do.

Each sound signal is also run with the rules of older sessions. They must go on holding, or those would not verify.
"""

import numpy as np
import pytest

from bci_rt.decoding.pipeline import Pipeline
from bci_rt.features.baseline import Baseline
from bci_rt.features.gains import Gains, follow_gains
from bci_rt.features.guard_rules import CURRENT_RULES, FORMAT_3_RULES
from bci_rt.features.quality import CLIPPED, Inspector
from bci_rt.learning.learner import Learner
from bci_rt.settings import load_settings
from tests.signals import LABELS, QUICK, RATE, armed, calibrated, play, teach, tuned, untrained

FILLED = 20  # ticks


def held(model, settings, samples, rules=CURRENT_RULES, adapting=False, why=""):
    """Return the share of ticks that are held with `why` in their reason, once the first epoch is full."""
    pipeline = Pipeline(model, settings, rules=rules)
    pipeline.configure(model, adapting)
    pipeline.safety.arm()
    commands = [tick.command for tick in play(pipeline, samples)[FILLED:]]
    return np.mean([command.status == "hold" and why in command.reason for command in commands])


def unreferenced(samples, target, excluded=()):
    """Return a model that is calibrated with no reference and keeps every channel, and its settings."""
    settings = load_settings(None, [*QUICK, "features.reference=none", "model.prior=none", "model.penalty=none"])
    model = untrained(settings)
    ticks = play(armed(model, settings, excluded=excluded), samples, target)
    return teach(Learner(model, settings.model), ticks), settings


def clipped(samples, rules=CURRENT_RULES):
    """Return the share of ticks of 20 samples in which one channel is called clipped."""
    inspector, verdicts = Inspector(200, 1, 10, rules), []
    for tick in samples.astype("float32").reshape(-1, 20, 1):
        inspector.inspect(tick)
        verdicts.append(inspector.verdicts[0])
    return np.mean(np.array(verdicts) == CLIPPED)


@pytest.mark.parametrize("step", [1, 0.195, 50])
def test_a_quiet_signal_on_a_coarse_converter_is_not_clipped_but_one_at_its_rails_is(step):
    noise = np.random.default_rng(0).normal(size=4000)
    quiet = step * np.round(noise)
    assert clipped(quiet) == 0
    assert clipped(quiet, FORMAT_3_RULES) > 0.05
    at_rails = step * np.round(200 * noise).clip(-128, 127)
    assert clipped(np.concatenate([quiet, at_rails])) > 0.45
    assert clipped(step * 127 * np.sign(noise)) > 0.9


def bursts(seconds, height, seed):
    """Like EMG: the first two channels take turns to be `height` times as loud, for 2 s in every 8."""
    phase = np.arange(seconds * RATE) // (2 * RATE) % 4
    effort = np.column_stack([phase == 1, phase == 3, np.zeros(len(phase))])
    samples = np.random.default_rng(seed).normal(size=(len(phase), 8))
    samples[:, :2] *= height ** effort[:, :2]
    return samples, effort


def test_a_channel_that_came_in_bursts_may_rise_further_than_a_steady_one():
    model, settings = unreferenced(*bursts(40, 8, seed=0))
    louder = bursts(16, 20, seed=1)[0]
    assert held(model, settings, louder, why="noisy") == 0
    assert held(model, settings, louder, FORMAT_3_RULES, why="noisy") > 0.4
    assert held(model, settings, 300 * louder, why="noisy") == 1

    steady = Inspector(RATE, 1, 10)
    steady.expect(np.ones(1), wander=0.1)
    assert steady.inspect(12 * np.random.default_rng(0).normal(size=(40, 1)).astype("float32")) == 1


def test_two_channels_may_differ_a_little_for_a_moment_but_not_far_or_for_long():
    model, settings = unreferenced(*tuned(30), excluded=LABELS[2:])
    samples = tuned(30, seed=1)[0]
    times = np.arange(len(samples))[:, None] / RATE
    hum = np.sin(2 * np.pi * 80 * times)
    brief_hum = hum * (times % 5 > 4.5)
    assert held(model, settings, samples + 25 * brief_hum) == 0
    assert held(model, settings, samples + 25 * brief_hum, FORMAT_3_RULES) > 0.1
    assert held(model, settings, samples + 200 * brief_hum) > 0.4
    assert held(model, settings, samples + 25 * hum) > 0.8


def test_while_learning_an_outlier_is_interpolated_but_a_dead_channel_holds():
    settings, model = calibrated("features.reference=none")
    influence = model.experts["hand"].influence()[-1]
    channel = np.flatnonzero((influence > 0.05) & (influence < 0.19))[0]
    samples = tuned(10, seed=1)[0]
    samples[:, channel] += 100 * np.sin(2 * np.pi * 80 * np.arange(len(samples)) / RATE)
    assert held(model, settings, samples, adapting=True) == 0
    assert held(model, settings, samples, FORMAT_3_RULES, adapting=True) > 0.8
    assert held(model, settings, samples) > 0.8
    samples[:, channel] = 0
    assert held(model, settings, samples, adapting=True) == 1


@pytest.mark.parametrize("log_gain", [0, 0.5, -0.7])
def test_the_gain_of_two_channels_is_found_without_a_bias(log_gain):
    def error(rules):
        gains, zeros = Gains(2, rules), np.zeros((3, 2))
        gains.expect(Baseline(np.ones(2, bool), zeros, zeros + 0.2, zeros + 0.1, np.array(0.15)))
        for levels in np.random.default_rng(0).normal(log_gain, 0.45, (6000, 3, 2)):
            follow_gains(gains.state, levels - gains.log_gains, np.ones(2, bool))
        return np.abs(gains.log_gains - log_gain).max()

    assert error(CURRENT_RULES) < 0.1
    assert error(FORMAT_3_RULES) > 0.15
