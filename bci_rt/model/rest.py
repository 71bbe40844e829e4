"""What a calibration saw while its user rested."""

from dataclasses import dataclass

import numpy as np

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

    def efforts(self, scores: Array) -> Array:
        return np.clip((scores - self.scores) @ self.unmixing.T, *EFFORT_RANGE)
