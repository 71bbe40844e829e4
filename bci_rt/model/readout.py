"""A linear map from an epoch to outputs, which each expert and the gate have."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from pydantic import BaseModel, ConfigDict, NonNegativeFloat, NonNegativeInt

from bci_rt.arrays import Array, Stored


class Fit(BaseModel):
    """How a readout came about."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    factors: NonNegativeInt
    strength: NonNegativeFloat
    cosine: float | None = None  # of its predecessor, on the block that it had not yet seen


def mean_cosine(cosines: Iterable[float | None]) -> float | None:
    """Return the mean of the fits' cosines that are known, rounded for display."""
    known = [cosine for cosine in cosines if cosine is not None]
    return round(float(np.mean(known)), 3) if known else None


@dataclass(frozen=True, eq=False)
class Readout(Stored):
    """A linear map from an epoch to outputs: coefficients . (epoch - mean epoch) + mean."""

    KEYS = ("coefficients", "offsets", "mean", "deviation")

    coefficients: Array  # (outputs, bins, bands, channels), float32
    offsets: Array  # (outputs, channels): coefficients . mean epoch, by channel, so that one can be left out
    mean: Array  # (outputs,)
    deviation: Array  # (bands, channels): of the features, which makes coefficients comparable
    fit: Fit

    def intercept(self, live: Array) -> Array:
        """Return the constant term, given which channels are in the epoch; the others are zero there."""
        return self.mean - self.offsets[:, live].sum(axis=1)

    def over(self, bins: int) -> "Readout":
        """Return the same map for longer epochs, with zero weight on their older bins."""
        older = bins - self.coefficients.shape[1]
        return replace(self, coefficients=np.pad(self.coefficients, [(0, 0), (older, 0), (0, 0), (0, 0)]))

    def influence(self) -> list[Array]:
        """Return each bin's, band's and channel's share of the standardised coefficients' absolute sum."""
        weights = np.abs(self.coefficients).sum(axis=0, dtype=float) * self.deviation
        weights /= weights.sum() or 1
        return [weights.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1))]
