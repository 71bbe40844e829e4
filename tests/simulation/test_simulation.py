import numpy as np
import pytest
from scipy.signal import welch

from bci_rt.model.values import Command, Label
from bci_rt.settings import load_settings
from bci_rt.simulation.brain import Brain
from bci_rt.simulation.rehearsal import Rehearsal, SimulatedLoop
from bci_rt.task.avatar import Avatar
from bci_rt.task.scores import reaching_scores
from bci_rt.task.trial import targets
from tests.lab import ROOT
from tests.signals import tuned, write_npz

CLINICAL = ROOT / "config" / "wimagine.toml"
SMALL = ["model.max_factors=8", "model.strength=0.1", "features.bands_hz=[20,70,100,130]"]


def brain(*overrides):
    return Brain(load_settings(None, ["simulation.artefacts_per_minute=0", *overrides]))


def power(signal, low, high):
    frequencies, density = welch(signal, 586, nperseg=586, axis=0)
    return density[(frequencies >= low) & (frequencies <= high)].mean(axis=0)


def test_the_signal_is_raw_ecog_and_only_a_minority_of_electrodes_is_tuned():
    resting, moving = brain(), brain()
    moving.observe(Label("hand", (0.3, 0, 0)))
    rest, move = resting.samples(20 * 586), moving.samples(20 * 586)
    assert 2.5 < power(rest, 5, 10).mean() / power(rest, 20, 40).mean() < 6  # 1/f
    assert power(rest, 50, 50).mean() > 5 * power(rest, 55, 60).mean()
    assert np.corrcoef(rest.T).mean() > 0.25
    changed = np.flatnonzero((rest != move).any(axis=0))
    assert changed.tolist() == sorted(moving.electrodes["hand"])
    assert len(changed) == 12
    assert np.flatnonzero((rest != move).any(axis=1))[0] == 117  # the reaction time
    assert (power(move, 15, 28) < 0.8 * power(rest, 15, 28))[changed].all()
    assert np.ptp((power(move, 70, 140) / power(rest, 70, 140))[changed]) > 1


def test_a_recording_can_be_the_background(tmp_path):
    user, samples = brain(f"simulation.background='{write_npz(tmp_path / 'r.npz', 5)}'"), tuned(5)[0]
    assert (user.rate, len(user.channels)) == (400, 8)
    np.testing.assert_allclose(user.samples(4000), np.vstack([samples, samples[::-1]]))


@pytest.mark.parametrize(("assistance", "trials_count"), [(0.0, True), (0.1, False)])
def test_an_ideal_decoder_scores_perfectly_and_assisted_trials_never_count(assistance, trials_count):
    task = load_settings(CLINICAL).task
    avatar = Avatar(task, 0.1, seed=0)
    for _ in range(2000):
        label, delta = avatar.label(), {limb: [0.0] * size for limb, size in task.limbs.items()}
        delta |= {label.state: 0.15 * np.array(label.target)} if label.target else {}
        avatar.move(Command(0, 0, "active", "", 1, label.state, {}, delta, delta, assistance))
    scores = reaching_scores(avatar.trials, 0)
    assert 2 * len(targets(3)) == 22
    assert {trial.limb for trial in avatar.trials} == task.limbs.keys()
    assert bool(scores["trials"]) == trials_count
    if trials_count:
        assert (scores["success_rate"], scores["r_ratio"]) == (1, pytest.approx(1))
        assert 0 < scores["chance_rate"] < 0.4


@pytest.mark.parametrize(("tuning", "low", "high"), [(0.5, 0.8, 1), (0, 0, 0.15)])
def test_the_demo_learns_from_the_tuning_and_from_nothing_else(cli, tuning, low, high):
    scores = cli("demo", "--fast", "--json", "--set=model.max_factors=10", f"--set=simulation.tuning={tuning}").json
    assert low <= scores["success_rate"] <= high
    assert scores["chance_rate"] <= 0.15


def test_the_clinical_task_is_learned(cli):
    options = [f"--set={each}" for each in [*SMALL, "model.block_seconds=20"]]
    scores = cli("demo", "--fast", "--minutes=6", "--json", "--config", CLINICAL, *options).json
    assert scores["success_rate"] > 0.9 > 0.15 > scores["chance_rate"]
    assert scores["f_score"] > 0.85


def test_after_the_tuning_changes_forgetting_recovers_and_a_frozen_model_does_not():
    changes = [
        "simulation.channels=32",
        "features.bins=4",
        "model.forgetting=0.85",
        "simulation.retune_seconds=100",
        "task.assistance=0.3",
        "task.assistance_seconds=900",
    ]
    settings, cosines = load_settings(None, [*SMALL, *changes]), []
    for adapting in (True, False):
        loop = SimulatedLoop(settings)
        loop.run(100, adapting=True)
        loop.run(180, adapting)
        loop.rehearsal = Rehearsal(settings)
        loop.run(60, adapting=False)
        cosines.append(loop.rehearsal.scores()["cosine"]["mean"])
    assert cosines[0] > 0.3 > 0.1 > cosines[1]


def test_a_rehearsal_with_an_ordinary_days_faults_still_reaches_its_targets():
    faults = ["gain_spread=0.2", "faults_seconds=60", "packet_loss=0.02", "glitches_per_minute=6", "rest_seconds=3"]
    loop = SimulatedLoop(
        load_settings(None, [*SMALL, "task.assistance=0.3", *(f"simulation.{each}" for each in faults)])
    )
    loop.run(60, adapting=True)
    loop.run(90, adapting=False)
    assert loop.core.learning.learner.labels_dropped > 0
    assert loop.core.model.profile.rested
    assert loop.core.decoding.pipeline.preprocessor.conditioner.lost_share == pytest.approx(0.02 * 90 / 150, rel=0.3)
    assert loop.rehearsal.scores()["success_rate"] > 0.7
