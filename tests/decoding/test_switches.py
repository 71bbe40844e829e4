"""The rules of a switch, on scripted efforts, and its scores."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bci_rt.decoding.switch_scores import flip_scores
from bci_rt.decoding.switches import Switches
from bci_rt.model.detector import Detector
from bci_rt.model.layout import Layout
from bci_rt.model.model import Model
from bci_rt.settings import FeatureSettings

LIVE = np.ones(4, bool)


class Grasp:
    def __init__(self, noise=0.1, per_hour=1):
        blank = Model.untrained(Layout.of(tuple("abcd"), 500, FeatureSettings()), {"grasp": 0}, True)
        self.model = replace(blank, detectors={"grasp": Detector(None, np.array(noise), np.array(noise))})
        self.switches = Switches(self.model, per_hour)
        self.flips([0] * 10)

    def flips(self, efforts, live=LIVE):
        """Return the ticks in which it flips. None stands for a hold."""
        values = [self.switches.values["grasp"]]
        for effort in efforts:
            if effort is None:
                self.switches.hold()
            else:
                self.switches.follow({"grasp": effort}, live, self.model)
            values.append(self.switches.values["grasp"])
        return np.flatnonzero(np.diff(values)).tolist()


@given(st.lists(st.tuples(st.integers(3, 80), st.integers(0, 60), st.integers(0, 30), st.integers(6, 30)), max_size=8))
def test_each_attempt_flips_once_however_long_it_is_and_whatever_hold_cuts_it(attempts):
    grasp = Grasp()
    for before, held, after, rest in attempts:
        assert grasp.flips([1] * before + [None] * held + [1] * after + [0] * rest) == [2]


def test_an_attempt_that_a_short_hold_delays_still_counts_but_not_after_a_long_one():
    assert Grasp().flips([1] * 2 + [None] * 15 + [1] * 10) == [19]
    assert Grasp().flips([1] * 2 + [None] * 40 + [1] * 10 + [0] * 6 + [1] * 3) == [60]


@pytest.mark.parametrize("order", [Switches.suspend, lambda switches: switches.release(["grasp"])])
def test_an_attempt_that_is_under_way_at_a_stop_or_a_release_does_not_count(order):
    grasp = Grasp()
    grasp.flips([1, 1])
    order(grasp.switches)
    assert grasp.flips([1] * 50 + [0] * 6 + [1] * 3) == [58]
    assert grasp.switches.released == []


def test_an_artefact_of_any_size_or_a_dip_in_the_effort_flips_nothing():
    grasp = Grasp()
    assert not grasp.flips([1e9, np.inf, 0, 0, 0, 0, np.nan, np.nan, np.nan, np.nan, 0])
    assert not grasp.flips([3, 3]) + grasp.flips([3, 0, 0, 0], live=np.array([False, True, True, True]))
    assert grasp.flips([1] * 10 + [-5, 0] + [1] * 10 + [0.4] * 50 + [1] * 10) == [2]


@pytest.mark.parametrize("per_hour", [3, 30])
def test_false_flips_in_gaussian_noise_come_within_a_factor_of_three_of_the_rate_that_was_asked_for(per_hour):
    noise = np.random.default_rng(0).normal(0, 0.6, 2 * 36_000).tolist()
    assert per_hour / 3 < len(Grasp(0.36, per_hour).flips(noise)) / 2 < 3 * per_hour


def test_scores_count_late_repeated_and_stray_flips_and_no_attempt_that_is_cut_off():
    wanted = "xx....xxxx......xxxx......xxxx......xx"
    flips = ".f.....f..f..........f...........f...."
    scores = flip_scores(np.array(list(wanted)) == "x", np.array(list(flips)) == "f", step=0.5)
    assert scores == {
        "attempts": 3,
        "found": 2,
        "flipped_once": 1,
        "false_flips": 2,
        "false_flips_per_minute": pytest.approx(2 / 19 * 60),
        "latency": (1 + 3) / 2,
    }
    assert flip_scores(np.zeros(0, bool), np.zeros(0, bool), 0.1)["false_flips_per_minute"] is None
