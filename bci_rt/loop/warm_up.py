"""Compiling every kernel of a tick before the first command, since compiling one later would stall the effector."""

from dataclasses import replace

import numpy as np

from bci_rt.decoding.pipeline import Pipeline
from bci_rt.features.baseline import Baseline
from bci_rt.features.decimation import Decimator
from bci_rt.guards.bad_channels import BadChannelDetector
from bci_rt.loop.logger import LIBRARY
from bci_rt.loop.monitor import Monitor
from bci_rt.model.gate import Emission, Gate
from bci_rt.model.layout import Layout
from bci_rt.model.model import Model
from bci_rt.model.profile import Profile
from bci_rt.model.readout import Fit, Readout
from bci_rt.settings import FeatureSettings, Settings


def warm_up() -> None:
    """Decode some noise with a model that has every part. numba compiles anew for an array that is read-only."""
    built = _smallest_model()
    noise = np.random.default_rng(0).normal(size=(1000, 1))
    for model in (built, Model.from_bytes(built.to_bytes())):
        pipeline = Pipeline(model, Settings())
        *_, tick = pipeline.push(noise, noise[:, 0])
    Monitor(LIBRARY).follow(tick.command, pipeline, 0.0)
    BadChannelDetector.warm_up()
    Decimator.warm_up()


def _smallest_model() -> Model:
    layout = Layout.of(("",), 1000, FeatureSettings(bands_hz=(100,), bins=1))
    one, ones, square = np.ones(()), np.ones((2, 1), np.float32), np.ones((2, 2))
    readout = Readout(np.zeros((2, 1, 1, 1), np.float32), ones, square[0], ones[:1], Fit(factors=1, strength=0))
    return replace(
        Model.untrained(layout, {"limb": 1}, gated=True),
        gate=Gate(readout, square[0], square, one, Emission(square, square, one, square[0])),
        profile=Profile(Baseline.of_levels(np.ones(1)), ones, ones[None], ones, one, np.ones(1), one),
        band_scale=ones[:1],
    )
