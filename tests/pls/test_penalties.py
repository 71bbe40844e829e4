import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bci_rt.pls.penalties import RULES, shrink, strength_for

COSTS = {"l0": lambda w: w != 0, "l0.5": lambda w: np.sqrt(abs(w)), "l1": lambda w: 2 * abs(w)}
GRID = np.arange(-20_000, 20_001) / 20_000


@pytest.mark.parametrize("penalty", RULES)
@given(entry=st.floats(-1, 1), strength=st.floats(0, 0.5))
def test_shrinking_finds_the_minimum_of_its_cost(penalty, entry, strength):
    def cost(w):
        return (entry - w) ** 2 + strength * COSTS[penalty](w)

    assert cost(shrink(entry, strength, RULES[penalty])) <= cost(GRID).min() + 1e-12


@pytest.mark.parametrize("rule", RULES.values())
@given(threshold=st.floats(0.01, 0.9))
def test_a_strength_has_the_threshold_that_was_asked_for(rule, threshold):
    strength = strength_for(threshold, rule)
    assert shrink(0.999 * threshold, strength, rule) == 0 < shrink(1.001 * threshold, strength, rule)
