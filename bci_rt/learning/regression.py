"""One estimator, and the epochs that wait for it."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bci_rt.arrays import Array
from bci_rt.decoding.scores import cosines
from bci_rt.learning.label_filter import LabelOutlierFilter
from bci_rt.model.readout import Fit, Readout
from bci_rt.pls.penalised import PREWNPLS
from bci_rt.pls.recursive import REWNPLS, RNPLS, RecursivePLS
from bci_rt.settings import MODES, ModelSettings

_SKILLED = 0.5  # the confidence above which a model counts as good
_LARGEST_SCALE = 0.75  # of the least-squares coefficients


def make_estimator(settings: ModelSettings) -> RecursivePLS:
    if settings.method == "rnpls":
        return RNPLS(settings.max_factors, settings.forgetting)
    return PREWNPLS(
        settings.max_factors,
        settings.penalty,
        settings.strength,
        settings.forgetting,
        modes=MODES.index(settings.penalised),
        max_slices=settings.max_channels,
        prior=settings.prior,
        sliding=True,
    )


class Unseen(NamedTuple):
    """What the estimator predicted for the last blocks, before it learned them."""

    predictions: Array
    unscaled: Array  # the predictions minus their mean, before the estimator's `output_scale_`
    targets: Array


class Regression:
    """Learns in blocks of its own epochs, so that forgetting means the same for a limb that is seldom used."""

    def __init__(
        self, settings: ModelSettings, block: int, moves: bool = True, label_filter: LabelOutlierFilter | None = None
    ) -> None:
        """If its output `moves` a limb, the readout is scaled down: see `_damping`."""
        self.label_filter = label_filter
        self.estimator = make_estimator(settings)
        self.epochs: list[Array] = []
        self.targets: list[Array] = []
        self.readout: Readout | None = None
        self.unseen: Unseen | None = None
        self._block, self._moves = block, moves
        self.largest_scale = _LARGEST_SCALE if moves and settings.has_prior else math.inf

    @property
    def scale(self) -> float:
        """What the least-squares coefficients were multiplied by, in the readout."""
        return self._damping(self.estimator) * self.estimator.output_scale_

    def unscaled_length(self, epoch: Array) -> float:
        """Return the length of the readout's output over `scale`, or 0 if there is no readout yet."""
        if not (readout := self.readout):
            return 0.0
        output = np.tensordot(readout.coefficients, epoch, 3) + readout.mean - readout.offsets.sum(axis=1)
        return math.hypot(*output) / self.scale

    def add(self, epoch: Array, target: Array) -> None:
        self.epochs.append(epoch)
        self.targets.append(target)

    def learn(self, ignore: Array, flush: bool) -> None:
        """Learn the whole blocks that wait, and with `flush` the short one after them."""
        count = len(self.epochs) if flush else len(self.epochs) // self._block * self._block
        self.unseen = None
        if not count:
            return
        x, y = np.array(self.epochs[:count]), np.array(self.targets[:count])
        del self.epochs[:count], self.targets[:count]
        if self.label_filter:
            passed = self.label_filter.passes(y, skilled=bool(self.readout) and self.estimator.confidence_ > _SKILLED)
            if not passed.any():
                return
            if not passed.all():
                x, y = x[passed], y[passed]
        cosine = None
        if self.readout:
            predictions, mean = self.estimator.predict(x), self.estimator.moments_.y_mean
            self.unseen = Unseen(predictions, (predictions - mean) / self.estimator.output_scale_, y)
            defined = cosines(self._damping(self.estimator) * (predictions - mean) + self.readout.mean, y)
            cosine = float(defined.mean()) if len(defined) else None
        cuts = range(self._block, len(x), self._block)
        self.estimator.partial_fit_blocks(zip(np.split(x, cuts), np.split(y, cuts), strict=True), ignore)
        self.readout = self._readout(self.estimator, cosine)

    def readout_within(self, channels: Array) -> Readout | None:
        """Return the readout, refitted if it uses other channels than these (a mask)."""
        if not self.readout or not self.readout.coefficients[..., ~channels].any():
            return self.readout
        assert isinstance(self.estimator, REWNPLS)
        return self._readout(self.estimator.without(~channels), self.readout.fit.cosine)

    def get_state(self) -> dict[str, Array]:
        learned = self.estimator.get_state() if self.readout else {}
        learned |= self.label_filter.arrays("screen.") if self.label_filter else {}
        return {"epochs": np.array(self.epochs), "targets": np.array(self.targets), **learned}

    def set_state(self, state: Mapping[str, Array], readout: Readout | None) -> None:
        self.epochs, self.targets = list(state["epochs"]), list(state["targets"])
        if readout:
            self.readout = self._readout(self.estimator.set_state(state), readout.fit.cosine)
        if self.label_filter and "screen.reach" in state:
            self.label_filter.restore(state, "screen.")
        elif self.label_filter and readout:  # version 1 kept no label, but their moments tell how long they were
            moments = self.estimator.moments_
            mean_square = (moments.y_squares / moments.count + moments.y_mean**2).sum()
            self.label_filter.reach = np.asarray(2 * np.sqrt(mean_square))

    def _readout(self, estimator: RecursivePLS, cosine: float | None) -> Readout:
        moments = estimator.moments_
        coefficients = (self._damping(estimator) * estimator.coef_).astype(np.float32)
        offsets = np.einsum("otbc,tbc->oc", coefficients, moments.x_mean.reshape(moments.shape))
        if not np.isfinite(offsets).all():
            raise FloatingPointError("the update gave coefficients that are not finite")
        deviation = np.sqrt(moments.x_squares.reshape(moments.shape).mean(axis=0) / moments.count)
        fit = Fit(factors=estimator.n_factors_, strength=estimator.strength_, cosine=cosine)
        # A model that has found nothing must give zero, and not the labels' mean.
        mean = moments.y_mean * (self._damping(estimator) * estimator.confidence_ if self._moves else 1.0)
        return Readout(coefficients, offsets, mean, deviation.astype(np.float32), fit)

    def _damping(self, estimator: RecursivePLS) -> float:
        """Return a factor for the output. A limb follows its decoder late, so at the full scale it would overshoot."""
        return min(1.0, self.largest_scale / estimator.output_scale_)
