"""What tells an attempt at a switch from all else."""

from dataclasses import dataclass

from bci_rt.arrays import Array, Stored
from bci_rt.model.readout import Readout


@dataclass(frozen=True, eq=False)
class Detector(Stored):
    """A readout of the newest frame alone. It gives the switch's *effort*: 1 during an attempt, and otherwise 0.

    A noise is the variance that a sum of efforts gains with each tick.
    """

    KEYS = ("rest_noise", "effort_noise")

    readout: Readout  # all zero until the attempts can be told apart
    rest_noise: Array  # (): outside the attempts
    effort_noise: Array  # (): within them

    @property
    def works(self) -> bool:
        return bool(self.readout.coefficients.any())
