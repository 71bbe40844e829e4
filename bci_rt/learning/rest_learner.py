"""Learning what rest looks like, and how clearly the gate tells each limb's use from it."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bci_rt.arrays import Array, Stored
from bci_rt.learning.regression import Regression
from bci_rt.model.layout import Layout
from bci_rt.model.readout import Readout
from bci_rt.model.rest import EFFORT_RANGE, Rest

_REACTION_SECONDS = 0.6  # after a cue, the frames still show the state before
_LEAST_SECONDS = 10  # of rest
_LEAST_SCORED_SECONDS = 5  # of a state, in scores on epochs that had not been learned yet
_SCORED_SECONDS = 900  # at most so many are kept
_SUM_SECONDS = 2  # over which the noise is measured; scores further apart are nearly independent


class RestLearner(Stored):
    KEYS = ("frame", "count", "resting", "scores", "states")

    def __init__(self, layout: Layout, limbs: dict[str, int]) -> None:
        self._step, bins, states = layout.step, layout.features.bins, 1 + len(limbs)
        brief = min(bins, round(_REACTION_SECONDS / self._step))  # an attempt at a switch can be shorter than an epoch
        self._unsettled_ticks = [bins, *(bins if size else brief for size in limbs.values())]  # after each state begins
        self.frame = np.zeros(layout.shape[1:])  # the mean at rest
        self.count = np.zeros(layout.shape[-1])  # of the frames in it, by channel
        self.resting = np.zeros((), int)  # ticks since this rest began
        self.scores, self.states = np.zeros((0, states)), np.zeros(0, int)  # the gate's, and the true state

    def add(self, frame: Array, live: Array, resting: bool) -> None:
        self.resting = np.asarray(self.resting + 1 if resting else 0)
        if self.resting * self._step > _REACTION_SECONDS:
            self.count = self.count + live
            self.frame = self.frame + live / np.maximum(self.count, 1) * (frame - self.frame)

    def rest(self, gate: Regression | None, readout: Readout | None, forgetting: float) -> Rest | None:
        """Take in the gate's newest scores. Return None until there has been enough rest."""
        if gate and gate.unseen:
            kept = round(_SCORED_SECONDS / self._step)
            self.scores = np.vstack([self.scores, gate.unseen.unscaled])[-kept:]
            self.states = np.append(self.states, gate.unseen.targets.argmax(axis=1))[-kept:]
        least = math.ceil(_LEAST_SECONDS / self._step)
        known = self.count >= least
        self.count = np.where(known, np.maximum(forgetting * self.count, least), self.count)
        if not known.any():
            return None
        frame, states = (self.frame * known).astype(np.float32), self.scores.shape[1]
        if not (gate and readout):
            nothing = np.zeros(states - 1)
            return Rest(frame, np.zeros(states), np.zeros((states - 1, states)), nothing, nothing)
        scores = np.einsum("otbc,bc->o", readout.coefficients, frame, dtype=float) + readout.intercept(known)
        unmixing, rest_noise, effort_noise = self._efforts()
        return Rest(frame, scores, unmixing / gate.estimator.output_scale_, rest_noise, effort_noise)

    def _efforts(self) -> tuple[Array, Array, Array]:
        """Return the unmixing of the unscaled scores, and its noise at rest and in use."""
        scores, states = self._usable_scores()
        limbs = scores.shape[1] - 1
        unmixing, rest_noise, effort_noise = np.zeros((limbs, limbs + 1)), np.zeros(limbs), np.zeros(limbs)
        seen = np.bincount(states, minlength=limbs + 1) >= math.ceil(_LEAST_SCORED_SECONDS / self._step)
        if not seen[0]:
            return unmixing, rest_noise, effort_noise
        at_rest = scores[states == 0].mean(axis=0)
        steps = {limb: scores[states == limb + 1].mean(axis=0) - at_rest for limb in np.flatnonzero(seen[1:])}
        steps = {limb: step for limb, step in steps.items() if step[limb + 1] > 0}
        if steps:
            unmixing[list(steps)] = np.linalg.pinv(np.array(list(steps.values()))).T
        for limb in steps:
            effort = np.clip((scores - at_rest) @ unmixing[limb], *EFFORT_RANGE)
            rest_noise[limb] = sum_noise(effort[states != limb + 1], self._step)
            effort_noise[limb] = sum_noise(effort[states == limb + 1] - 1, self._step)
        return unmixing, rest_noise, effort_noise

    def _usable_scores(self) -> tuple[Array, Array]:
        """Return the later half, since the earlier is from young models. Go further back for a rare state."""
        usable = np.count_nonzero(self.scores, axis=1) > 0  # a gate that has seen one state alone scores nothing
        for begin in 1 + np.flatnonzero(np.diff(self.states)):  # such an epoch lies in two states
            usable[begin : begin + self._unsettled_ticks[self.states[begin]]] = False
        first, least = len(self.states) // 2, math.ceil(_LEAST_SCORED_SECONDS / self._step)
        for state in range(self.scores.shape[1]):
            own = np.flatnonzero(usable & (self.states == state))
            if len(own) >= least:
                first = min(first, own[-least])
        usable[:first] = False
        return self.scores[usable], self.states[usable]


def sum_noise(errors: Array, step: float) -> float:
    """Return the variance that a sum of errors gains with each tick."""
    ticks = max(1, round(_SUM_SECONDS / step))
    return float(np.mean(sliding_window_view(errors, ticks).sum(axis=1) ** 2) / ticks)
