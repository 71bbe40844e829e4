"""The order of the electrodes, from evidence whose right answer is known."""

from dataclasses import replace

import numpy as np
import pytest

from bci_rt.model.layout import Layout
from bci_rt.model.model import Model
from bci_rt.model.readout import Fit, Readout
from bci_rt.offline.electrodes.evidence import BandCovariance, Evidence
from bci_rt.offline.electrodes.ranking import fidelity_without_each, rank
from bci_rt.settings import FeatureSettings

FEATURES = FeatureSettings(bands_hz=(40, 120), bins=1)


def layout_of(labels, streams=None):
    return Layout.of(tuple(labels), 400, FEATURES, streams=streams and tuple(streams))


def evidence(labels, influence, skill=0.8, noise=1, healthy=1, streams=None):
    """Each electrode has its own independent noise, of this variance."""
    layout, ones = layout_of(labels, streams), np.ones(len(labels))
    weights = np.broadcast_to(influence, (1, *layout.shape))
    readout = Readout(weights, ones[None], ones[:1], np.ones(layout.shape[1:]), Fit(factors=1, strength=0))
    model = replace(Model.untrained(layout, {"hand": 1}, False), version=1, seconds=60, experts={"hand": readout})
    return Evidence(model, {"hand": skill}, np.diag(noise * ones), healthy * ones)


def best(count, *found, layout=None):
    return "".join(rank(layout or found[0].model.layout, found).summary(count)["chosen"])


@pytest.mark.parametrize("seed", range(5))
def test_fidelity_is_what_referencing_the_samples_again_gives(seed):
    random = np.random.default_rng(seed)
    samples = random.normal(size=(200, 6)) @ random.normal(size=(6, 6))
    found = fidelity_without_each(np.cov(samples.T))
    for electrode, dropped in np.ndindex(6, 6):
        again = samples[:, electrode] - np.delete(samples, dropped, axis=1).mean(axis=1)
        expected = 0 if electrode == dropped else np.corrcoef(again, samples[:, electrode])[0, 1] ** 4
        assert found[electrode, dropped] == pytest.approx(expected)


def test_the_covariance_is_of_the_wanted_band_under_each_streams_average_of_live_channels():
    covariance, times = BandCovariance(layout_of("ABCDE", "lllrr")), np.arange(40)[:, None] / 400
    for phase in range(7):
        low, high = (np.sin(2 * np.pi * hz * times + phase) for hz in (40, 120))
        samples = high * [1, 3, np.nan, 15, 11] + low * [9, 0, 0, 0, 0]
        covariance.add(samples, np.array([1, 1, 0, 1, 1], bool))
    covariance.add(np.full((40, 5), np.nan), np.ones(5, bool))
    own = np.array([-1, 1, 0, 2, -2])
    np.testing.assert_allclose(covariance.weighted(np.array([0, 10])), np.outer(own, own), atol=0.01)


def test_spare_places_go_to_quiet_electrodes():
    assert best(4, evidence("ABCDEF", [0, 0, 1, 0, 1, 0], noise=np.array([9, 0.5, 1, 9, 1, 0.5]))) == "BCEF"


def test_an_electrode_that_is_often_bad_gives_way_to_one_with_less_influence():
    influence = [4, 3, 3, 2, 0]
    assert best(3, evidence("ABCDE", influence)) == "ABC"
    assert best(3, evidence("ABCDE", influence, healthy=np.array([0.5, 1, 1, 1, 1]))) == "BCD"


def test_each_stream_gets_its_count_however_little_it_tells():
    found = evidence("ABCDEFGH", [0, 9, 9, 9, 0, 1, 0, 1], noise=np.array([1, 1, 1, 1, 9, 1, 1, 1]), streams="llllrrrr")
    assert best(3, found) == "BCDFGH"
    layout = rank(found.model.layout, [found]).untrained(3, found.model, FEATURES).layout
    assert layout.groups == {"l": slice(0, 3), "r": slice(3, 6)}


def test_a_half_that_decodes_nothing_gives_no_electrode_however_few_its_model_uses():
    halves = evidence("ABCD", [1, 1, 1, 0]), evidence("EFGH", [1, 0, 0, 0], skill=0.02)
    assert best(3, *halves, layout=layout_of("ABCDEFGH")) == "ABC"
    assert best(4, halves[0], replace(halves[1], skill={"hand": 0.6}), layout=layout_of("ABCDEFGH")) == "ABCE"


def test_a_shortlist_is_ranked_again_and_the_rest_keep_their_places():
    found, asked = evidence("ABCDEFGHIJKL", np.arange(12, 0, -1) ** 2), []
    first = rank(found.model.layout, [found])

    def calibrate(ranking, count):
        asked.append("".join(ranking.summary(count)["chosen"]))
        return evidence(asked[-1], [0, 1, 0, 1, 1, 1])

    assert first.refined(6, calibrate) is first
    second = first.refined(4, calibrate)
    assert (asked, second.summary(4)["chosen"]) == (["ABCDEF"], list("BDEF"))
    assert second.ranks[6:].tolist() == first.ranks[6:].tolist()
