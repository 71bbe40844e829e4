"""Keeping labels that a tracker got wrong away from the moments, which never forget."""

import numpy as np

from bci_rt.arrays import Array, Stored
from bci_rt.model.profile import REACH_MARGIN

_FAR = 50  # times the longest label so far
_PATIENCE_NEAR, _PATIENCE_FAR = 3.0, 15.0  # seconds


class LabelOutlierFilter(Stored):
    """Passes a label that is not much longer than those before it, or whose size has come to stay.

    A new workspace lasts, and its labels keep changing. A glitch is brief or stuck, and a wrong unit is far out. So
    far out are also the first real movements after noise about zero, but no model has learned anything from that.
    """

    KEYS = ("step", "reach", "insisted", "dropped")

    def __init__(self, step: float) -> None:
        self.step = np.asarray(step)
        self.reach = np.zeros(())  # the length of the longest label that has passed
        self.insisted = np.zeros(())  # seconds of labels beyond it, less a tenth of those within
        self.dropped = np.zeros((), int)

    def passes(self, labels: Array, skilled: bool) -> Array:
        """Return which of some labels (n, outputs) to learn. A `skilled` model shows the earlier ones to be true."""
        lengths = np.linalg.norm(labels, axis=1)
        reach, insisted, step = float(self.reach), float(self.insisted), float(self.step)
        if not reach and lengths.any():
            reach = float(np.quantile(lengths[lengths > 0], 0.5, method="lower"))
        passed, previous = np.zeros(len(labels), bool), None
        for index, length in enumerate(lengths.tolist()):
            far = length > _FAR * reach
            if length <= REACH_MARGIN * reach:
                passed[index], insisted = True, max(0.0, insisted - step / 10)
            elif not (far and (skilled or length == previous)):
                insisted += step * _PATIENCE_NEAR / (_PATIENCE_FAR if far else _PATIENCE_NEAR)
                if insisted >= _PATIENCE_NEAR:
                    passed[index], insisted = True, 0.0
            reach, previous = max(reach, length * passed[index]), length
        self.reach, self.insisted = np.asarray(reach), np.asarray(insisted)
        self.dropped = np.asarray(self.dropped + np.count_nonzero(~passed))
        return passed
