"""The learner's speed, memory and accuracy."""

import copy
import math
import tracemalloc
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from bci_rt.arrays import Array
from bci_rt.learning.regression import Regression
from bci_rt.pls.penalised import PREWNPLS
from bci_rt.settings import ModelSettings
from scripts.bench.common import FULL, Rows, blocks, side_by_side
from tests.reference import Reference

Blocks = Iterator[tuple[Array, Array]]
FLOAT32_TOL = math.sqrt(np.finfo(np.float32).eps)  # the package's ALS tolerance, given to the baseline too


def as_the_daemon(regression: Regression, data: Blocks) -> Callable[[], None]:
    def update() -> None:
        for epoch, target in zip(*next(data), strict=True):
            regression.add(epoch, target)
        regression.learn(np.zeros(1, bool), flush=False)

    return update


def megabytes(estimator: PREWNPLS) -> float:
    return (sum(array.nbytes for array in estimator.get_state().values()) + estimator.coef_.nbytes) / 1e6


def require_all_factors(*estimators: PREWNPLS) -> None:
    if any(estimator.n_factors_computed_ != 100 for estimator in estimators):
        raise RuntimeError("an update stopped early, so its time would flatter it")


def fed(estimator: Any, data: Blocks) -> Callable[[], None]:
    return lambda: estimator.partial_fit(*next(data))


def against_baselines() -> Rows:
    from ikpls.numpy import PLS

    data = list(islice(blocks(), 60))
    settings = {"L1": {"strength": 0.1}, "L0.5": {"strength": 0.03, "penalty": "l0.5"}, "auto": {}}
    papers = {name: Regression(ModelSettings(prior="none", **chosen), 100) for name, chosen in settings.items()}
    default = Regression(ModelSettings(), 100)
    jobs = {name: as_the_daemon(each, iter(data)) for name, each in (papers | {"default": default}).items()}
    general, plain = PREWNPLS(strength=0.1), Reference(100, l1={2: 0.1}, tol=FLOAT32_TOL)
    jobs |= {"general": fed(general, iter(data)), "NumPy": fed(plain, iter(data))}
    lags, triangle = np.ones((9600, 960), np.float32), np.ones((4800, 9600), np.float32)
    jobs["read lags"] = lambda: [lags @ lags[0] for _ in range(100)]
    jobs["read triangle"] = lambda: [triangle @ triangle[0] for _ in range(100)]
    took = side_by_side(jobs, rounds=9, warm_up=3)
    require_all_factors(general, *(regression.estimator for regression in papers.values()))
    x, y = (np.concatenate(part).reshape(6000, -1).astype(float) for part in zip(*data, strict=True))
    refits = side_by_side({str(n): lambda n=n: PLS(algorithm=n).fit(x, y, 100) for n in (1, 2)}, rounds=2, warm_up=0)
    ours, ikpls = took["L1"], min(refits.values())
    yield (
        f"Update with the defaults, {default.estimator.n_factors_} factors",
        f"{took['default']:.3f} s: {took['NumPy'] / took['default']:.1f} times faster than NumPy",
    )
    yield "The papers' learner as the daemon runs it, L1 at 0.1", f"{ours:.3f} s"
    yield "  plain float64 NumPy", f"{took['NumPy']:.2f} s: {took['NumPy'] / ours:.1f} times as long"
    yield "  ikpls on 10 minutes, its faster algorithm", f"{ikpls:.2f} s: {ikpls / ours:.1f} times as long"
    yield "  100 bare reads of the lag matrices", f"{took['read lags']:.3f} s"
    yield (
        "partial_fit on arbitrary tensors",
        f"{took['general']:.2f} s: {took['NumPy'] / took['general']:.1f} times faster",
    )
    yield "  100 bare reads of the triangle", f"{took['read triangle']:.2f} s"
    for name in ("L0.5", "auto"):
        yield f"Update with {name}", f"{took[name]:.3f} s: {took[name] / ours:.2f} times L1 at 0.1"
    for name, regression in (("the defaults", default), ("the papers' with automatic strength", papers["auto"])):
        tracemalloc.start()
        as_the_daemon(regression, iter(data[12:]))()
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        yield f"State, {name}", f"{megabytes(regression.estimator):.1f} MB, and {peak / 1e6:.1f} MB more in an update"
    yield "  arbitrary tensors; plain NumPy", f"{megabytes(general):.0f} MB; {plain.sxx.nbytes / 1e6:.0f} MB"


def fixed_strength() -> Rows:
    data, strengths = list(islice(blocks(), 30)), {"auto": "auto", "0.1": 0.1}
    learners = {name: Regression(ModelSettings(strength=strength), 100) for name, strength in strengths.items()}
    took = side_by_side({name: as_the_daemon(each, iter(data)) for name, each in learners.items()}, 20, warm_up=10)
    yield "Update with the prior and a strength of 0.1", f"{took['0.1'] / took['auto']:.2f} times the default's time"


def _absorb(estimator: PREWNPLS, data: Blocks, count: int) -> None:
    """Learn many blocks quickly. With no forgetting, the moments are the same as with an update for each."""
    estimator.partial_fit(*next(data))
    for x, y in islice(data, count - 2):
        estimator.moments_.add(x.reshape(len(x), -1), y, 1.0)
    estimator.partial_fit(*next(data))


def growth() -> Rows:
    data, late = blocks(gap_every=150), PREWNPLS(prior="auto", sliding=True)
    _absorb(late, data, 120)
    early = copy.deepcopy(late)
    _absorb(late, data, 1080)
    more = list(islice(data, 12))
    took = side_by_side({"20": fed(early, iter(more)), "200": fed(late, iter(more))}, rounds=11)
    for minutes, estimator in (("20", early), ("200", late)):
        yield (
            f"After {minutes} minutes with a gap every 15 s",
            f"{took[minutes]:.3f} s for {estimator.n_factors_} factors, {megabytes(estimator):.1f} MB",
        )


def scaling() -> Rows:
    for shape in [(10, 15, 16), FULL, (10, 15, 256), (10, 20, 306)]:
        estimator = PREWNPLS(prior="auto", sliding=True)
        took = side_by_side({"": fed(estimator, iter(list(islice(blocks(shape), 10))))}, rounds=3, warm_up=7)[""]
        yield "Update at {} x {} x {}".format(*shape), f"{took:.2f} s, {megabytes(estimator):.0f} MB"


def accuracy() -> Rows:
    """Compare with the float64 reference, from cold starts, and the reference with itself.

    Late factors fit noise, where ALS has many near-equal optima and any small change picks another. The
    reference with its deviations pooled or not shows how large that effect is without any of our arithmetic.
    """
    for name, gap_every in (("a gap every 15 s", 150), ("no gaps", None)):
        ours = PREWNPLS(strength=0.1, sliding=True, warm_start=False)
        _absorb(ours, blocks(gap_every=gap_every, offset=1000), 1200)
        data = blocks(gap_every=gap_every, offset=1000)
        plain = Reference(100, l1={2: 0.1}, pooled=True, warm=False, tol=FLOAT32_TOL)
        for _ in range(40):
            plain.add(*map(np.concatenate, zip(*islice(data, 30), strict=True)))
        unpooled = copy.copy(plain)
        unpooled.pooled = False
        x, y = map(np.concatenate, zip(*islice(data, 30), strict=True))
        models = ours, plain.factorise(), unpooled.factorise()
        yield f"200 minutes, {name}, offset of 1000 deviations", "RMS difference (reference from itself); R2"
        for factors in (3, 10, 30, 100):
            predicted, expected, control = (model.predict(x, factors) for model in models)
            differences = [np.sqrt(np.mean((each - expected) ** 2)) / expected.std() for each in (predicted, control)]
            r2 = [1 - np.mean((each - y) ** 2) / y.var() for each in (predicted, expected)]
            yield f"  {factors} factors", "{:.3%} ({:.3%}); {:.4f} against {:.4f}".format(*differences, *r2)
