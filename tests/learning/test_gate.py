"""From the gate's scores to states."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import multivariate_normal

from bci_rt import REWNPLS
from bci_rt.decoding.decoder import Decoder
from bci_rt.decoding.observation import Observation
from bci_rt.learning.hmm_learner import EmissionLearner
from bci_rt.learning.learner import Learner
from bci_rt.learning.regression import Unseen
from bci_rt.model.gate import Emission, Gate, follow
from bci_rt.model.layout import Layout
from bci_rt.model.model import Model
from bci_rt.model.values import Label
from bci_rt.settings import load_settings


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


def test_the_length_of_a_limbs_output_tells_its_state_where_the_gate_cannot():
    """Each limb has two channels that follow its direction. The gate sees only a faint rise in one other channel."""
    settings = load_settings(None, ["task.limbs={left=2,right=2}", "task.idle=true", "features.bins=2"])
    layout = Layout.of(tuple("abcdef"), 100, settings.features)
    learner, random = (
        Learner(Model.untrained(layout, settings.task.limbs, True), settings.model),
        np.random.default_rng(0),
    )
    states = np.resize(np.repeat([0, 1, 2], 50), 3600)
    angles = np.repeat(random.uniform(0, 2 * np.pi, 360), 10)
    targets = np.transpose([np.cos(angles), np.sin(angles)])
    frames = random.normal(10, 1, (3600, *layout.shape[1:])).astype("float32")
    for state in (1, 2):
        frames[states == state, :, 2 * state : 2 * state + 2] += 2 * targets[states == state, None]
        frames[states == state, :, state - 1] += 0.25
    for seq in range(3000):
        label = Label(learner.model.states[states[seq]], tuple(targets[seq]) if states[seq] else ())
        learner.add(Observation(seq, frames[seq], np.ones(6), label))
        if learner.ready:
            learner.update()
    model = Model.from_bytes(learner.model.to_bytes())
    for compiled in (False, True):
        decoder, found, alone = Decoder(model, compiled), [], []
        decoder.use(model, np.ones(layout.shape[1:], bool), np.ones(6, bool))
        for frame in frames[3000:]:
            decoder.add(frame)
            found.append(model.states.index(decoder.decode()[0]))
            alone.append(decoder.gate_scores.argmax())
        assert np.mean(alone == states[3000:]) < 0.65
        assert np.mean(found == states[3000:]) > 0.9
