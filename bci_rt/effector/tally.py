"""Counting the trials that a task reports."""

from collections import Counter
from collections.abc import Sequence

from bci_rt.effector.messages import Outcome


def tally(outcomes: Sequence[Outcome]) -> dict[str, dict[str, int]]:
    """Return the number of hits and of trials, for each kind of trial."""
    trials = Counter(outcome.counts_as for outcome in outcomes)
    hits = Counter(outcome.counts_as for outcome in outcomes if outcome.hit)
    return {kind: {"hits": hits[kind], "trials": count} for kind, count in trials.items()}
