"""Many penalties on one set of moments."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from threadpoolctl import threadpool_limits

from bci_rt.arrays import Array
from bci_rt.pls.factors import Factors, Problem, extract
from bci_rt.pls.parafac import Penalty
from bci_rt.pls.penalties import RULES
from bci_rt.pls.recursive import REWNPLS
from bci_rt.settings import MODES

PAPER_GRIDS = {"l0": np.arange(26) * 0.002, "l0.5": np.arange(26) * 0.02, "l1": np.arange(26) * 0.02}
_PER_PASS = 38  # candidates; more share each read of XX, but each holds a tensor per factor


class Choice(NamedTuple):
    penalty: str
    mode: str
    strength: float


NO_PENALTY = Choice("none", "channel", 0.0)


def grid(penalties: Sequence[str], modes: Sequence[str], strengths: Sequence[float] | None) -> list[Choice]:
    """Strength 0 is the same model for every penalty and mode, so it is there once, first."""
    choices = (
        Choice(penalty, mode, round(float(strength), 9))
        for mode in modes
        for penalty in penalties
        for strength in strengths or PAPER_GRIDS[penalty]
    )
    return list(dict.fromkeys([NO_PENALTY, *(choice for choice in choices if choice.strength)]))


class Sweep(REWNPLS):
    """Gives each choice the model that it would get alone. Each update's work is shared out by joblib."""

    def __init__(self, choices: Sequence[Choice], max_factors: int = 100, forgetting: float = 1.0) -> None:
        super().__init__(max_factors, forgetting, sliding=True)
        self.choices = choices

    def each(self) -> Iterator[Choice]:
        """Yield each choice in turn. Meanwhile the estimator is that choice's model, at its validated factor count."""
        for index, choice in enumerate(self.choices):
            self._publish(index, self._validation.best_count(index, len(self._factors[index])))
            yield choice

    def _penalties(self, shape: tuple[int, ...]) -> list[Penalty]:
        return [
            Penalty(tuple(strength * (mode == each) for each in MODES), shape, RULES.get(penalty, 0))
            for penalty, mode, strength in self.choices
        ]

    def _extract(self, problem: Problem, starts: list[Array]) -> list[Factors]:
        count = len(starts)
        passes = max(effective_n_jobs(None), math.ceil(count / _PER_PASS))
        groups = np.array_split(np.arange(count), min(count, passes))
        tasks = (delayed(_group)(problem, [self._candidates[i] for i in g], [starts[i] for i in g]) for g in groups)
        return list(chain.from_iterable(Parallel(mmap_mode="c")(tasks)))


def _group(problem: Problem, penalties: list[Penalty], starts: list[Array]) -> list[Factors]:
    with threadpool_limits(1):
        return extract(problem, penalties, starts)
