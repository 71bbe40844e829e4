import numpy as np
import pytest

from bci_rt.decoding.belief import Belief
from bci_rt.model.gate import Emission, Gate


@pytest.mark.parametrize("prior", [[0.5, 0.5], [0.4, 0.0, 0.35, 0.25]])
def test_the_kernel_follows_the_gate_as_numpy_does(prior):
    random, states = np.random.default_rng(0), len(prior)
    emission = Emission(*random.normal(size=(2, states, states)), np.array(0.1), random.uniform(0, 0.5, states))
    gate = Gate(None, np.array(prior), random.dirichlet(np.ones(states), states), np.array(0.7), emission)
    kernel, plain = Belief(states, compiled=True), Belief(states, compiled=False)
    kernel.use(gate)
    plain.use(gate)
    scores = random.normal(size=(200, states))
    scores[100, 0] = np.nan
    for tick, each in enumerate(scores):
        if tick in (50, 101):
            kernel.restart()
            plain.restart()
        found = kernel.follow(each)
        np.testing.assert_allclose(found, plain.follow(each), rtol=1e-9)
    assert sum(found) == pytest.approx(1)
