import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ikpls.numpy import PLS
from sklearn.cross_decomposition import PLSRegression

from bci_rt import PREWNPLS, REWNPLS
from bci_rt.errors import BadInput
from tests.reference import Reference


def problem(n=300, shape=(4, 5, 6), y_shape=(3,), seed=0):
    random = np.random.default_rng(seed)
    X = random.normal(size=(n, *shape)) * random.uniform(0.5, 3, shape) + random.normal(size=shape)
    Y = np.tensordot(X, random.normal(size=(*shape, *y_shape)), len(shape))
    return X, Y + random.normal(size=Y.shape)


def sparse_problem(n=1500, noise=1.0, seed=0):
    random = np.random.default_rng(seed)
    X = random.normal(size=(n, 4, 5, 24))
    coefficients = np.zeros((2, 4, 5, 24))
    coefficients[0, ..., [2, 7]] = np.outer([1, 2, 2, 1], [0, 1, 2, 1, 0]) / 4
    coefficients[1, ..., [11, 20]] = np.outer([2, 1, 1, 2], [1, 1, 1, 1, 1]) / 5
    return X, np.tensordot(X, coefficients, ([1, 2, 3], [1, 2, 3])) + noise * random.normal(size=(n, 2))


def channels(model):
    return np.flatnonzero(np.abs(model.coef_).sum(axis=(0, 1, 2))).tolist()


@pytest.mark.parametrize("y_shape", [(), (3,)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(None, 1e-6), ("float32", 2e-4)])
def test_one_mode_is_ordinary_pls(y_shape, dtype, tolerance):
    X, Y = problem(shape=(23,), y_shape=y_shape)
    model = REWNPLS(8, dtype=dtype).fit(X, Y)
    for count in (1, 3, 8):
        expected = PLSRegression(count, tol=1e-20, max_iter=50_000).fit(X, Y).predict(X)
        np.testing.assert_allclose(model.predict(X, count), expected, atol=tolerance * Y.std())


def test_one_mode_equals_ikpls():
    X, Y = problem(shape=(23,))
    other = PLS(algorithm=1)
    other.fit(X, Y, 8)
    np.testing.assert_allclose(REWNPLS(8).fit(X, Y).predict(X, 8), other.predict(X, 8), atol=1e-8)


@pytest.mark.parametrize(
    ("shape", "y_shape"), [((5, 7), ()), ((4, 5, 6), (3, 3)), ((2, 3, 4, 3), (2,)), ((9, 35), (2,))]
)
@pytest.mark.parametrize(("forgetting", "strength"), [(1, 0), (0.8, 0), (0.9, 0.15)])
def test_tensors_equal_the_plain_reference(shape, y_shape, forgetting, strength):
    X, Y = problem(400, shape, y_shape)
    model = PREWNPLS(6, "l1", strength, forgetting, tol=1e-10)
    plain = Reference(6, forgetting, {len(shape) - 1: strength})
    for block in np.split(np.arange(400), [90, 200, 330]):
        model.partial_fit(X[block], Y[block])
        plain.partial_fit(X[block], Y[block])
    for count in (1, 3, 6):
        np.testing.assert_allclose(model.predict(X, count), plain.predict(X, count), atol=1e-6)
    assert model.n_factors_ == 1 + plain.errors.argmin()
    assert model.coef_.shape == (*y_shape, *shape)
    by_hand = np.moveaxis(np.tensordot(model.coef_, np.moveaxis(X, 0, -1), len(shape)), -1, 0) + model.intercept_
    np.testing.assert_allclose(model.predict(X), by_hand, atol=1e-9)


def test_several_modes_take_their_own_strengths():
    X, Y = sparse_problem()
    model = PREWNPLS(2, strength=[0.05, 0.2], modes=[1, 2], tol=1e-10).partial_fit(X, Y)
    np.testing.assert_allclose(model.predict(X, 2), Reference(2, l1={1: 0.05, 2: 0.2}).partial_fit(X, Y).predict(X, 2))
    assert model.mode_sparsity_[0] == 0


@given(st.sets(st.integers(1, 119), max_size=4))
def test_with_cold_starts_the_split_into_blocks_does_not_matter(cuts):
    X, Y = problem(120, (3, 4))
    whole, parts = REWNPLS(4, warm_start=False).partial_fit(X, Y), REWNPLS(4, warm_start=False)
    for block in np.split(np.arange(120), sorted(cuts)):
        parts.partial_fit(X[block], Y[block])
    np.testing.assert_allclose(parts.predict(X, 4), whole.predict(X, 4), atol=1e-6)


@pytest.mark.parametrize(("penalty", "strength"), [("l0", 0.05), ("l0.5", 0.12), ("l1", 0.15)])
@pytest.mark.parametrize("automatic", [False, True])
def test_each_penalty_finds_the_planted_channels(penalty, strength, automatic):
    X, Y = sparse_problem()
    model = PREWNPLS(6, penalty, "auto" if automatic else strength).fit(X, Y)
    assert channels(model) == [2, 7, 11, 20]
    assert model.sparsity_ == pytest.approx(20 / 24)
    assert model.score(*sparse_problem(seed=1)) > 0.75


def test_automatic_strength_settles_and_stays():
    X, Y = sparse_problem(4000, noise=3)
    model, chosen = PREWNPLS(6), []
    for block in np.split(np.arange(4000), 40):
        chosen.append(model.partial_fit(X[block], Y[block]).strength_)
    assert np.count_nonzero(np.diff(chosen)) <= 3
    assert chosen[-1] > 0


def test_automatic_strength_keeps_every_channel_that_matters():
    X, Y = problem(1500, (3, 12))
    assert PREWNPLS(10).fit(X, Y).sparsity_ == 0


@pytest.mark.parametrize("penalty", ["none", "l1"])
def test_the_cap_on_slices_holds_for_every_factor(penalty):
    X, Y = sparse_problem()
    model = PREWNPLS(8, penalty, max_slices=3).fit(X, Y)
    assert len(channels(model)) <= 3
    probe = np.zeros((25, 4, 5, 24))
    probe[np.arange(24), :, :, np.arange(24)] = np.arange(20).reshape(4, 5)
    response = model.predict(probe, 8)
    assert (np.abs(response[:24] - response[24]) > 1e-12).any(axis=1).sum() == 3


def test_a_penalty_that_would_drop_everything_keeps_the_best_channel():
    assert len(channels(PREWNPLS(3, strength=1.0).partial_fit(*sparse_problem()))) == 1


def test_validation_stops_short_of_overfitting():
    X, Y = sparse_problem(600, noise=2)
    model, unseen = REWNPLS(30).fit(X, Y), sparse_problem(noise=2, seed=1)
    errors = [np.mean((model.predict(unseen[0], count) - unseen[1]) ** 2) for count in (None, 30)]
    assert model.n_factors_ < 10
    assert errors[0] < 0.9 * errors[1]


def test_a_factor_that_had_no_model_does_not_win_by_default():
    X, Y = problem()
    model = REWNPLS(40).partial_fit(X[:4], Y[:4])
    assert model.n_factors_computed_ == 3
    assert np.isfinite(model.predict(X, 40)).all()
    assert model.partial_fit(X[4:], Y[4:]).n_factors_ <= 3


def test_forgetting_follows_a_change():
    X, Y = problem(2000, (3, 4))
    Y[1000:] *= -1
    assert REWNPLS(10, 0.6).fit(X, Y).score(X[1000:], Y[1000:]) > 0.9
    assert REWNPLS(10, 1.0).fit(X, Y).score(X[1000:], Y[1000:]) < 0.2


@pytest.mark.parametrize("sliding", [False, True])
def test_constant_targets_and_dead_channels_get_no_weight(sliding):
    X, Y = problem()
    X[..., 2], Y[:, 1] = 0.1, 0.7
    model = PREWNPLS(5, sliding=sliding).partial_fit(X[:1], Y[:1]).partial_fit(X[:50], Y[[0] * 50])
    assert model.n_factors_ == 0
    np.testing.assert_allclose(model.predict(X), Y[[0] * 300])
    model.partial_fit(X[:20], Y[:20]).partial_fit(X[20:30], Y[20:30])
    assert model.coef_.any()
    assert not model.coef_[..., 2].any()
    assert not model.coef_[1].any()
    np.testing.assert_allclose(model.predict(X)[:, 1], 0.7)


def test_float32_survives_a_large_offset():
    X, Y = problem()
    near, far = REWNPLS(5).fit(X, Y), REWNPLS(5, dtype="float32").fit(X + 1e6, Y)
    np.testing.assert_allclose(far.predict(X + 1e6, 5), near.predict(X, 5), atol=0.01 * Y.std())


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"penalty": "l2"}, "penalty"),
        ({"strength": 2}, "strength"),
        ({"strength": "high"}, "strength"),
        ({"strength": [0.1, 0.2]}, "one per penalised mode"),
        ({"modes": 3}, "modes"),
        ({"forgetting": 0}, "forgetting"),
        ({"max_factors": 0}, "max_factors"),
        ({"max_slices": 0}, "max_slices"),
    ],
)
def test_bad_parameters_are_named(parameters, message):
    with pytest.raises(BadInput, match=message):
        PREWNPLS(**parameters).fit(*problem())


def test_a_bad_block_is_refused_and_changes_nothing():
    X, Y = problem()
    model, twin = REWNPLS(4).fit(X, Y), REWNPLS(4).fit(X, Y)
    for bad_x, bad_y in [(X * np.nan, Y), (X[:, :2], Y), (X, Y[:, :2]), (X, Y[:5]), (X * 1e200, Y)]:
        with pytest.raises(ValueError, match=r"X|Y|large"):
            model.partial_fit(bad_x, bad_y)
    np.testing.assert_array_equal(model.partial_fit(X, Y).coef_, twin.partial_fit(X, Y).coef_)


def test_what_cannot_fit_in_memory_is_refused_with_its_size():
    with pytest.raises(BadInput, match=r"needs 2,\d{3}\.\d GB"):
        REWNPLS().partial_fit(np.zeros((1, 84, 201, 64)), np.zeros(1))
