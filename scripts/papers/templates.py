"""The simulations of Eliseyev and Aksenova 2013: two 100 x 200 templates under 1000 % noise.

With whole-number indices their formula steps by quarter and half turns, which leaves a checkerboard. Here
both indices run from 0 to 1, which gives smooth waves. Their noise covariance came from private ECoG; ours
is a first-order autoregression along both modes.
"""

from collections.abc import Iterator

import numpy as np
from scipy.signal import lfilter

from bci_rt import NPLS, RNPLS, IterativeNPLS, UnfoldedPLS
from bci_rt.arrays import Array

I, J = np.meshgrid(np.linspace(0, 1, 100), np.linspace(0, 1, 200), indexing="ij")  # noqa: E741 (the paper's)
TEMPLATES = np.array([np.cos(2.5 * np.pi * (I - 0.4 * J) + 2), np.sin(2.5 * np.pi * (I + 0.4 * J) + 1)], np.float32)
NOISE, CORRELATION, FACTORS, REALISATIONS = 10, 0.5, 9, 10


def sample(random: np.random.Generator, count: int) -> tuple[Array, Array]:
    y, noise = random.integers(2, size=count), random.standard_normal((count, 100, 200), np.float32)
    for axis in (1, 2):
        noise = lfilter(np.float32([np.sqrt(1 - CORRELATION**2)]), np.float32([1, -CORRELATION]), noise, axis=axis)
    return TEMPLATES[y] + NOISE * TEMPLATES.std() * noise, y.astype(float)


def rmse(predicted: Array, y: Array) -> Array:
    return 100 * np.sqrt(np.mean((predicted - y) ** 2, axis=-1))


def least_rmse() -> float:
    """Return the error of the best linear model, from the templates' distance once the noise is whitened."""
    distance = (TEMPLATES[1] - TEMPLATES[0]) / (NOISE * TEMPLATES.std())
    for axis in (0, 1):
        distance = lfilter([1, -CORRELATION], [np.sqrt(1 - CORRELATION**2)], distance, axis=axis)
    return 50 / np.sqrt(1 + np.sum(distance**2) / 4)


def rnpls() -> Iterator[str]:
    steps, errors, best = [], [], {}
    for seed in range(REALISATIONS):
        random = np.random.default_rng(seed)
        (X, y), (test_x, test_y) = sample(random, 2000), sample(random, 800)
        model, swapped = RNPLS(FACTORS, scale=False), np.r_[y[:1000], 1 - y[1000:]]
        coefficients = [model.partial_fit(X[n : n + 20], y[n : n + 20]).coef_ for n in range(0, 800, 20)]
        steps.append(np.linalg.norm(np.diff(coefficients, axis=0), axis=(1, 2)))
        model = RNPLS(FACTORS, 0.9, scale=False)
        errors.append(
            [
                rmse(
                    model.partial_fit(X[n : n + 50], swapped[n : n + 50]).predict(test_x[:200]),
                    abs((n >= 1000) - test_y[:200]),
                )
                for n in range(0, 2000, 50)
            ]
        )
        for method in (RNPLS(20, block_size=40), NPLS(20), IterativeNPLS(20), UnfoldedPLS(20)):
            curve = rmse(method.set_params(scale=False).fit(X[:800], y[:800]).predict_all(test_x), test_y)
            best.setdefault(type(method).__name__, []).append(np.pad(curve, (0, 21 - len(curve)), "edge"))
    step, error = np.mean(steps, axis=0), np.mean(errors, axis=0)
    yield f"Simulated, {REALISATIONS} realisations. No linear model can have an RMSE below {least_rmse():.1f} %"
    yield "Change of the coefficients against the first change: " + ", ".join(
        f"{step[block - 2] / step[0]:.0%} at block {block}" for block in (5, 10, 15, 20, 40)
    )
    yield f"RMSE before the classes swap: {error[19]:.1f} %; after: " + ", ".join(
        f"{error[19 + block]:.1f} % at block {block}" for block in (1, 5, 10, 15, 20)
    )
    for name, curves in best.items():
        count = np.mean(curves, axis=0).argmin()
        at_best = np.array(curves)[:, count]
        yield f"{name:14} RMSE {at_best.mean():.1f} +- {at_best.std():.1f} % at its best count, {count}"
