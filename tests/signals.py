"""Small signals with known content, and models learned from them."""

from functools import cache

import numpy as np

from bci_rt.decoding.pipeline import Pipeline
from bci_rt.learning.learner import Learner
from bci_rt.loop.core import Core
from bci_rt.loop.orders import Orders
from bci_rt.loop.start import Start
from bci_rt.model.layout import Layout
from bci_rt.model.model import Model
from bci_rt.model.values import Label
from bci_rt.settings import load_settings

RATE = 400
LABELS = tuple(f"E{number}" for number in range(1, 9))
QUICK = ["model.max_factors=8", "model.block_seconds=5", "features.bands_hz=[40,80,120,160]"]


def tuned(seconds, seed=0):
    """Return white noise (samples, 8) in µV whose first six channels follow a 3-D target, and that target."""
    target = np.sin(2 * np.pi * np.outer(np.arange(seconds * RATE) / RATE, [0.41, 0.29, 0.53]))
    samples = 20 * np.random.default_rng(seed).normal(size=(len(target), 8))
    samples[:, :6] *= np.exp(0.6 * np.hstack([target, -target]))
    return samples, target


def untrained(settings):
    return Model.untrained(Layout.of(LABELS, RATE, settings.features), settings.task.limbs, settings.task.gated)


def armed(model, settings, adapting=True, excluded=()):
    pipeline = Pipeline(model, settings)
    pipeline.configure(model, adapting, excluded)
    pipeline.safety.arm()
    return pipeline


def core_for(model, settings, adapting=True, excluded=()):
    """The core, armed, for tests that set each tick's label themselves."""
    return Core(Start(settings, Orders(None, adapting, list(excluded), 0)), model, "live", None)


def play(pipeline, samples, target=None):
    ticks = []
    for start in range(0, len(samples), RATE // 10):
        stop = start + RATE // 10
        pipeline.label = None if target is None else Label("hand", tuple(target[stop - 1].tolist()))
        ticks += pipeline.push(samples[start:stop], np.arange(start, stop) / RATE)
    return ticks


def teach(learner, ticks):
    for tick in ticks:
        if tick.observation:
            learner.add(tick.observation)
        if learner.ready:
            learner.update()
    return learner.model


@cache
def calibrated(*overrides):
    """Return settings, and the model that 30 s of `tuned` give with them."""
    settings = load_settings(None, [*QUICK, *overrides])
    model = untrained(settings)
    return settings, teach(Learner(model, settings.model), play(armed(model, settings), *tuned(30)))


def outputs(ticks):
    return np.array([tick.command.output["hand"] for tick in ticks])


def accuracy(ticks, target):
    """The mean cosine over the decoded ticks."""
    decoded, truth = outputs(ticks), target[RATE // 10 - 1 :: RATE // 10]
    used = decoded.any(axis=1)
    return np.mean(
        np.sum(decoded * truth, 1)[used] / (np.linalg.norm(decoded, axis=1) * np.linalg.norm(truth, axis=1))[used]
    )


def write_npz(path, seconds=30, **more):
    samples, target = tuned(seconds)
    np.savez(path, **({"signal": samples, "rate": RATE, "channels": LABELS, "move": target} | more))
    return path


def teach_loop(loop, samples, target):
    """Push samples through a `Loop`, with feedback for every tick. Return the commands."""
    commands = []
    for start in range(0, len(samples), RATE // 10):
        loop.send_feedback("hand", [0, 0, 0], target[start + RATE // 10 - 1])
        commands += loop.push(samples[start : start + RATE // 10])
    return commands
