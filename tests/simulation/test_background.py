import numpy as np
import pytest
from scipy.signal import welch

from bci_rt.model.values import Label
from bci_rt.settings import load_settings
from bci_rt.simulation.background import GAMMA_HZ, band
from bci_rt.simulation.brain import Brain
from bci_rt.simulation.realistic import realistic_segments
from scripts.background import measure, synthetic
from tests.signals import write_npz


def brain(**simulation):
    simulation = {"artefacts_per_minute": 0, **simulation}
    return Brain(load_settings(None, [f"simulation.{key}={value}" for key, value in simulation.items()]))


def test_by_default_a_seed_gives_the_samples_that_it_gave_in_the_first_release():
    released = [20.990824303, -39.034127497, 40.956877671]
    np.testing.assert_allclose(brain(seed=3).samples(3000)[[0, 1500, 2999], [0, 30, 63]], released, atol=1e-6)


@pytest.mark.parametrize("realism", [0.5, 1])
def test_chunking_changes_nothing_and_the_seed_does(realism):
    whole, user = brain(realism=realism).samples(3000), brain(realism=realism)
    np.testing.assert_array_equal(np.vstack([user.samples(count) for count in (1, 58, 1500, 0, 1441)]), whole)
    assert (brain(realism=realism, seed=1).samples(3000) != whole).all()


def test_realism_leaves_a_recorded_background_alone(tmp_path):
    path = f"'{write_npz(tmp_path / 'r.npz', 5)}'"
    np.testing.assert_array_equal(brain(background=path, realism=1).samples(900), brain(background=path).samples(900))


def test_realism_is_a_share_of_the_power():
    plain, quarter, realistic = (brain(realism=realism).samples(2000) for realism in (0, 0.25, 1))
    np.testing.assert_allclose(quarter, np.sqrt(0.75) * plain + np.sqrt(0.25) * realistic, atol=1e-9)


@pytest.mark.parametrize(("channels", "rate"), [(8, 400), (1024, 400), (64, 586.5), (8, 30_000)])
def test_the_spectrum_is_alike_at_any_size_and_rate(channels, rate):
    signal = brain(realism=1, channels=channels, rate=rate).samples(round(10 * rate))
    frequencies, density = welch(signal - signal.mean(axis=1, keepdims=True), rate, nperseg=round(rate), axis=0)
    beta, gamma = (np.median(density[(frequencies > low) & (frequencies < 1.5 * low)]) for low in (15, 80))
    assert 8 < beta < 50
    assert 0.1 < gamma < 5


def test_segments_join_without_a_jump():
    segments = realistic_segments(1000, 8, 50, np.random.default_rng(0))
    steps = np.abs(np.diff(np.vstack([next(segments) for _ in range(400)]), axis=0))
    assert np.median(steps[49::50]) < 1.3 * np.median(steps)


def test_tuning_scales_the_high_gamma_of_the_tuned_electrodes_only():
    resting, moving = brain(realism=1), brain(realism=1)
    moving.observe(Label("hand", (0.3, 0, 0)))
    rest, move = resting.samples(10 * 586), moving.samples(10 * 586)
    tuned = sorted(moving.electrodes["hand"])
    assert np.flatnonzero((rest != move).any(axis=0)).tolist() == tuned
    before, after = (band(signal - rest.mean(axis=1, keepdims=True), 586, GAMMA_HZ) for signal in (rest, move))
    gains = np.log(after.std(axis=0) / before.std(axis=0))[tuned]
    assert -0.3 < gains.min() < 0.1
    assert 0.4 < gains.max() < 0.8


@pytest.fixture(scope="module")
def figures():
    return [measure(synthetic(realism, 0, 586, 150 * 586, 32), 586) for realism in (0, 1)]


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("Variance of one-second features in their first component, %", 50, 85),
        ("Shared swing of beta, SD of log amplitude", 0.15, 0.35),
        ("Shared swing of high gamma, SD of log amplitude", 0.25, 0.5),
        ("Time constant of that swing of high gamma, s", 1.2, 3.5),
        ("Excess kurtosis of high gamma features", 2, 9),
        ("Spread of the channels' high gamma, SD of log amplitude", 0.22, 0.5),
        ("Common mode over what the reference leaves, RMS", 4, 8),
        ("Common mode in what it leaves, % of variance", 25, 60),
        ("Mean absolute correlation of two channels", 0.3, 0.6),
    ],
)
def test_the_realistic_background_is_near_the_recording_and_the_plain_one_is_not(figures, name, low, high):
    plain, realistic = figures
    assert plain[name] < low < realistic[name] < high


def test_the_inspector_accepts_the_realistic_background(figures):
    assert figures[1]["Ticks refused as bad signal, %"] < 2
