"""What a calibration saw while its user rested."""

from dataclasses import dataclass
from functools import cached_property
from operator import mul

from bci_rt.arrays import Array, Stored

EFFORT_RANGE = (-0.5, 1.5)  # one artefact must count for no more than a clear rest or a clear effort


@dataclass(frozen=True, eq=False)
class Rest(Stored):
    """A limb's *effort* is read from the gate's scores. It is 0 at rest, and 1 while that limb is in use.

    A noise is the variance that a sum of efforts gains with each tick. A model with no gate has no effort.
    """

    KEYS = ("frame", "scores", "unmixing", "rest_noise", "effort_noise")

    frame: Array  # (bands, channels): the mean at rest; 0 where it is not known
    scores: Array  # (states,): the gate's, for that frame
    unmixing: Array  # (limbs, states): from scores to efforts; 0 for a limb that the gate cannot tell from rest
    rest_noise: Array  # (limbs,): while the limb is not in use
    effort_noise: Array  # (limbs,): while it is

    def efforts(self, scores: Array) -> list[float]:
        """Return each limb's. For so few numbers, plain Python is several times faster than NumPy."""
        low, high = EFFORT_RANGE
        numbers = scores.tolist()
        return [min(max(sum(map(mul, row, numbers)) - at_rest, low), high) for row, at_rest in self._rows]

    @cached_property
    def _rows(self) -> list[tuple[list[float], float]]:
        return list(zip(self.unmixing.tolist(), (self.unmixing @ self.scores).tolist(), strict=True))
