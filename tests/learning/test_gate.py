"""From the gate's scores to states."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import multivariate_normal

from bci_rt import REWNPLS
from bci_rt.learning.hmm_learner import EmissionLearner
from bci_rt.learning.regression import Unseen
from bci_rt.model.gate import Emission, Gate, follow


def test_the_forward_step_equals_a_sum_over_all_paths():
    random = np.random.default_rng(0)
    prior, transitions, scores = (random.dirichlet([1] * 3), random.dirichlet([1] * 3, 3), random.normal(size=(4, 3)))
    gate, belief, expected = Gate(None, prior, transitions, np.asarray(0.5)), None, np.zeros(3)
    for row in scores:
        belief, _ = follow(gate, belief, np.zeros(3), row)
    for path in map(np.array, itertools.product(range(3), repeat=4)):
        emissions = softmax(np.log(prior) + (scores - prior) / 0.5, axis=1)[np.arange(4), path] / prior[path]
        expected[path[-1]] += prior[path[0]] * transitions[path[:-1], path[1:]].prod() * emissions.prod()
    np.testing.assert_allclose(belief, expected / expected.sum())


def test_the_evidence_is_that_of_gaussians():
    random = np.random.default_rng(0)
    means, root, scores = random.normal(size=(3, 3)), random.normal(size=(3, 3)), random.normal(size=3)
    emission = Emission(means, means @ np.linalg.inv(root @ root.T), np.zeros(()), np.zeros(3))
    expected = [multivariate_normal(mean, root @ root.T).logpdf(scores) for mean in means]
    np.testing.assert_allclose(softmax(emission.evidence(scores)), softmax(expected))


def states_and_scores(length, seed, drift=0.0):
    """Rest takes turns with a common state and a rare one. The scores are weak, as on real signal."""
    states = np.resize(np.repeat([0, 1, 0, 1, 0, 1, 0, 2], 40), length)
    noise = np.random.default_rng(seed).normal(size=(length, 3))
    wander = drift * np.outer(np.sin(np.arange(length) / 1500), [-1, 1, 0])
    return states, 0.1 * (np.eye(3)[states] - [0.5, 0.375, 0.125] + 0.5 * noise + wander)


def learned(drift=0.0):
    learner, (states, scores) = EmissionLearner(3, 4), states_and_scores(6400, 0, drift)
    readout = SimpleNamespace(mean=np.array([0.5, 0.375, 0.125]))
    np.add.at(learner.transitions, (states[:-1], states[1:]), 1)
    for block in np.split(np.arange(6400), 64):
        unseen = Unseen(None, scores[block], np.eye(3)[states[block]])
        gate = learner.gate(SimpleNamespace(unseen=unseen, estimator=REWNPLS()), readout)
    return gate


def decoded(gate, scores):
    belief, drift, found = None, np.zeros(3), []
    for row in scores + gate.prior:
        belief, drift = follow(gate, belief, drift, row)
        found.append(belief.argmax())
    return np.array(found)


@pytest.mark.parametrize("drift", [0, 1])
def test_a_rare_state_is_found_as_well_as_a_common_one_also_under_drift(drift):
    states, scores = states_and_scores(4800, 1, drift)
    found = decoded(learned(drift), scores)
    assert min(np.mean(found[states == state] == state) for state in range(3)) > 0.8


@pytest.mark.parametrize("drift", [0, 1])
def test_five_minutes_of_rest_stay_rest(drift):
    rest = 0.1 * ([0.5, -0.375, -0.125] + 0.5 * np.random.default_rng(2).normal(size=(3000, 3)))
    assert np.mean(decoded(learned(drift), rest) == 0) > 0.97


def test_states_of_real_eeg_beat_always_answering_rest(cli, public_data):
    runs = sorted((public_data / "physionet").glob("S004*.edf"))
    result = cli("replay", *runs, "--states=annotations", "--train=0.6667", "--json").json
    assert result["accuracy"] >= 0.58
    assert result["f_score"] >= 0.52
