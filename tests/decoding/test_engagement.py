"""The test that engages a limb, on efforts with known statistics."""

import numpy as np
import pytest

from bci_rt.decoding.engagement import Engagement
from bci_rt.decoding.reaches import reaches_in
from bci_rt.model.rest import Rest


def rest_with(noise, limbs=1):
    noises = np.full(limbs, noise)
    return Rest(np.ones((1, 1)), np.zeros(limbs + 1), np.eye(limbs + 1)[1:], noises, noises)


def engaged(efforts, rest, rate=1.0):
    engagement = Engagement(["left", "right"][: efforts.shape[1]], 0.1, rate)
    return [engagement.follow(rest, np.append(0, row)) or engagement.limb for row in efforts]


@pytest.mark.parametrize("rate", [6, 60])
def test_false_starts_keep_below_the_rate_that_was_asked_for(rate):
    white = np.random.default_rng(rate).normal(0, 1.0, 36_000)  # an hour, with a noise of 1 for each tick
    efforts = np.convolve(white, np.ones(7) / 7, "same")[:, None]
    moving = np.array(engaged(efforts, rest_with(1.0), rate)) == "left"
    starts = np.count_nonzero(np.diff(moving.astype(int)) > 0)
    assert starts <= rate
    assert starts > 0 or rate < 10


def test_a_lasting_effort_stays_engaged_and_the_other_limb_takes_over_at_once():
    efforts = np.zeros((3100, 2))
    efforts[:3000, 0], efforts[3000:, 1] = 0.8, 1
    limbs = engaged(efforts + np.random.default_rng(0).normal(0, 0.2, efforts.shape), rest_with(0.2, 2))
    assert set(limbs[15:3000]) == {"left"}
    assert set(limbs[3010:]) == {"right"}


def leg(start, stop, ticks=30):
    progress = (1 - np.cos(np.linspace(0, np.pi, ticks))) / 2
    return np.array(start) + np.outer(progress, np.subtract(stop, start))


@pytest.mark.parametrize(
    ("path", "verdicts"),
    [
        (leg([0, 0], [0.3, 0]), [True]),
        (np.vstack([leg([0, 0], [0.3, 0]), leg([0.3, 0], [0.3, 0.3])]), [True, True]),
        (leg([0, 0], [0.02, 0]), [False]),  # a twitch
        (leg([0, 0], [2, 0]), [False]),  # it runs away
        (leg([0, 0], [0.3, 0], 95), [False]),  # too slow
        (0.1 * np.array([np.cos(np.arange(70) / 6), np.sin(np.arange(70) / 6)]).T, [False]),  # it circles
    ],
)
def test_a_reach_is_judged_by_its_shape(path, verdicts):
    assert [reach.good for reach in reaches_in(path, 0.1, longest_label=0.5)] == verdicts
