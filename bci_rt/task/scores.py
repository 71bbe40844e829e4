"""Closed-loop scores, from the trials that were frozen and unassisted."""

from typing import Any

import numpy as np

from bci_rt.task.trial import Trial

_SHUFFLES = 20


def reaching_scores(trials: list[Trial], seed: int) -> dict[str, Any]:
    """The R-ratio is the length of the path over the straight distance between its ends, for hits."""
    trials = [trial for trial in trials if trial.kind == "test"]
    hits = [trial for trial in trials if trial.hit]
    ratios = [trial.path / np.linalg.norm(trial.position - trial.start) for trial in hits]
    return {
        "trials": len(trials),
        "success_rate": len(hits) / len(trials) if trials else 0.0,
        "chance_rate": chance_rate(trials, seed),
        "r_ratio": float(np.mean(ratios)) if hits else None,
        "time_to_target": float(np.mean([trial.seconds for trial in hits])) if hits else None,
    }


def chance_rate(trials: list[Trial], seed: int, every: int = 1) -> float:
    """Return the success of the same trials, run on the limb's decoded movements from a random other moment.

    That keeps their speed and smoothness, and cuts only their link with the target. `every` = n takes each n-th trial.
    """
    random = np.random.default_rng([seed, 2])
    hits = []
    for limb in dict.fromkeys(trial.limb for trial in trials):
        of_limb = [trial for trial in trials if trial.limb == limb]
        for trial in of_limb[::every]:
            others = [other for other in of_limb if other is not trial] or [trial]
            moves = [move for other in others for move in other.moves]
            for start in random.integers(len(moves), size=_SHUFFLES):
                shuffled = Trial(limb, trial.start, trial.target, trial.step)
                while not shuffled.finished:
                    shuffled.advance(moves[(start + len(shuffled.moves)) % len(moves)])
                hits.append(shuffled.hit)
    return float(np.mean(hits)) if hits else 0.0
