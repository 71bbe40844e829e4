"""A data frame's column names are kept and checked, as scikit-learn's SLEP007 asks."""

import numpy as np
import pandas as pd
import pytest
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency

from bci_rt import NPLS, PREWNPLS, REWNPLS, REWPLS, RNPLS, IterativeNPLS, UnfoldedPLS

FAMILY = [REWNPLS, PREWNPLS, RNPLS, REWPLS, NPLS, IterativeNPLS, UnfoldedPLS]
X = pd.DataFrame(np.random.default_rng(0).normal(size=(250, 3)), columns=list("abc"))
REORDERED, Y = X[list("cba")], X["a"]

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("kind", FAMILY)
def test_scikit_learns_own_check(kind):
    check_dataframe_column_names_consistency(kind.__name__, kind(max_factors=3))


@pytest.mark.parametrize("kind", FAMILY)
def test_names_last_until_the_next_fit(kind):
    model = kind(max_factors=3).fit(X, Y)
    with pytest.raises(ValueError, match="same order"):
        model.predict_all(REORDERED)
    with pytest.warns(UserWarning, match="does not have valid feature names"):
        model.predict(X.to_numpy())
    assert list(model.fit(REORDERED, Y).feature_names_in_) == list("cba")
    assert not hasattr(model.fit(X.to_numpy(), Y), "feature_names_in_")


@pytest.mark.parametrize("learn", [REWNPLS(3).partial_fit_blocks, lambda b: IterativeNPLS(3).fit_blocks(lambda: b)])
def test_the_blocks_of_one_call_must_agree(learn):
    with pytest.raises(ValueError, match="same order"):
        learn([(X, Y), (REORDERED, Y)])
    model = learn([(X, Y), (X, Y)])
    assert list(model.feature_names_in_) == list("abc")
    assert model.score(X, Y) > 0.9


def test_the_state_carries_the_names():
    model = REWNPLS(3).set_state(REWNPLS(3).fit(X, Y).get_state())
    with pytest.raises(ValueError, match="same order"):
        model.partial_fit(REORDERED, Y)
    assert not hasattr(model.set_state(REWNPLS(3).fit(X.to_numpy(), Y).get_state()), "feature_names_in_")
