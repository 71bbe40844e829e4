"""Dropping labels that a tracker got wrong, since one wild label would spoil the moments for good."""

import numpy as np

from bci_rt.arrays import Array, Stored
from bci_rt.model.profile import REACH_MARGIN

_FAR = 50  # times the longest label so far
_WAIT_SECONDS, _WAIT_SECONDS_FAR = 3.0, 15.0


class LabelOutlierFilter(Stored):
    """Drops a label over 4 times the longest so far, unless such labels last for 3 s, as in a larger workspace.

    A label over 50 times the longest is *far*, and needs 15 s. It is never learned if it repeats (a stuck tracker), or
    if the model is already good (a wrong unit). Otherwise it may be the first real movement after noise around zero.
    """

    KEYS = ("step", "reach", "insisted", "dropped")

    def __init__(self, step: float) -> None:
        self.step = np.asarray(step)
        self.reach = np.zeros(())  # the length of the longest label that has passed
        self.insisted = np.zeros(())  # seconds of labels that were too long, minus a tenth of the others
        self.dropped = np.zeros((), int)

    def passes(self, labels: Array, skilled: bool) -> Array:
        """Return which of some labels (n, outputs) to learn. `skilled` says that the model is already good."""
        lengths = np.linalg.norm(labels, axis=1)
        reach, waited, step = float(self.reach), float(self.insisted), float(self.step)
        if not reach and lengths.any():
            reach = float(np.quantile(lengths[lengths > 0], 0.5, method="lower"))
        passed = np.zeros(len(labels), bool)
        for index, length in enumerate(lengths.tolist()):
            far = length > _FAR * reach
            repeated = index > 0 and length == lengths[index - 1]
            if length <= REACH_MARGIN * reach:
                passed[index] = True
                waited = max(0.0, waited - step / 10)
            elif not (far and (skilled or repeated)):
                waited += step * _WAIT_SECONDS / (_WAIT_SECONDS_FAR if far else _WAIT_SECONDS)
                if waited >= _WAIT_SECONDS:
                    passed[index] = True
                    waited = 0.0
            reach = max(reach, length * passed[index])
        self.reach, self.insisted = np.asarray(reach), np.asarray(waited)
        self.dropped = np.asarray(self.dropped + np.count_nonzero(~passed))
        return passed
