"""Recursive validation: each block tests the models before they learn from it."""

import numpy as np

from bci_rt.arrays import Array, Stored

MEMORY = 0.95  # gamma: how much of the errors so far is carried to the next block
TOLERANCE = 0.01  # of validated correlation, that a sparser model may give up against the best
PATIENCE = 3  # blocks in a row in which another candidate must be better before it takes over


class Validation(Stored):
    """Scores every pair of candidate penalty and factor count, and chooses one."""

    KEYS = ("errors", "choice", "doubts")

    def __init__(self, candidates: int, max_factors: int) -> None:
        self.errors = np.zeros((candidates, max_factors + 1))  # column 0: predicting the mean
        self.choice = np.zeros((), int)
        self.doubts = np.zeros((), int)  # blocks in a row in which another candidate was better

    def record(self, errors: list[Array]) -> None:
        """Add a block's squared errors: for each candidate, those of its models with 0 to F factors.

        A count that had no model is charged as the largest that had one, so it cannot win by default.
        """
        width = self.errors.shape[1]
        self.errors = MEMORY * self.errors + [np.pad(row, (0, width - len(row)), "edge") for row in errors]

    def best_count(self, candidate: int, computed: int) -> int:
        """Return the factor count with the least error, and of equals the smallest."""
        return 1 + int(self.errors[candidate, 1 : computed + 1].argmin()) if computed else 0

    def choose(self, slices: list[Array]) -> tuple[int, int]:
        """Return a candidate and a factor count, given how many slices each model with 1 to F factors uses.

        Each candidate is taken at its best count. The sparsest within the tolerance of the best takes
        over only if the present choice has been clearly worse or clearly denser for several blocks.
        """
        counts = [self.best_count(candidate, len(used)) for candidate, used in enumerate(slices)]
        errors = self.errors[np.arange(len(counts)), counts]
        sizes = np.array([used[:count].max(initial=0) for used, count in zip(slices, counts, strict=True)])
        if errors.min() < self.errors[0, 0]:  # until some model beats the mean, nothing tells them apart
            correlations = np.sqrt(np.maximum(0, 1 - errors / self.errors[0, 0]))
            losses = correlations.max() - correlations
            sparsest = np.lexsort((errors, np.where(losses <= TOLERANCE, sizes, np.inf)))[0]
            worse = losses[self.choice] > 1.5 * TOLERANCE
            denser = sizes[sparsest] <= 0.8 * sizes[self.choice]
            self.doubts = np.asarray(self.doubts + 1 if worse or denser else 0)
            if self.doubts >= PATIENCE:
                self.choice, self.doubts = np.asarray(sparsest), np.zeros((), int)
        return int(self.choice), counts[int(self.choice)]
