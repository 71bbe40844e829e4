"""Learning to find the attempts at a switch.

The gate is too slow for that. It learns every tick as it is labelled, although the signal follows a cue late, and an
attempt is so short that many of its ticks are then wrong.
"""

from dataclasses import replace

import numpy as np

from bci_rt.arrays import Array, Stored
from bci_rt.learning.regression import Regression
from bci_rt.learning.rest_learner import sum_noise
from bci_rt.model.detector import Detector
from bci_rt.model.readout import Readout
from bci_rt.model.rest import EFFORT_RANGE
from bci_rt.settings import ModelSettings

_START_SECONDS, _END_SECONDS = 0.4, 0.7  # not learned, after the cue for an attempt has come or gone
_LEAST_SECONDS, _KEPT_SECONDS = 2.0, 600.0  # of scores, both within the attempts and outside them
_ENOUGH_SECONDS = 10.0  # beyond so many, only the later half counts, since the earlier is from young readouts
_MOST_AT_REST = 1 / 3  # the mean effort outside the attempts. With no signal at all, it would be one half
_UNCLEAR = (0.0, 0.0, 0.0)


class SwitchLearner(Stored):
    KEYS = ("attempting", "ticks_unsure", "share", "gain", "rest_scores", "attempt_scores")

    def __init__(self, settings: ModelSettings, block: int, step: float, bins: int) -> None:
        self.regression = Regression(settings, block, moves=False)
        self._step, self._bins = step, bins
        self.attempting, self.ticks_unsure = np.zeros((), bool), np.zeros((), int)
        self.share = np.zeros(())  # of the learned frames that were attempts
        self.gain = np.zeros(())  # with which an attempt raises the score by 1, on the frames that have been learned
        self.rest_scores, self.attempt_scores = np.zeros(0), np.zeros(0)  # on frames that had not been learned yet

    def add(self, frame: Array, attempting: bool) -> None:
        if attempting != self.attempting:
            self.attempting = np.asarray(attempting)
            self.ticks_unsure = np.asarray(self._ticks(_START_SECONDS if attempting else _END_SECONDS))
        if self.ticks_unsure:
            self.ticks_unsure = np.asarray(self.ticks_unsure - 1)
        else:
            self.regression.add(frame[None], np.array([float(attempting)]))

    def detector(self, channels: Array) -> Detector | None:
        """Take in the scores of what `regression` has just learned. Return a detector on some channels (a mask)."""
        self._take_scores()
        if not (readout := self.regression.readout_within(channels)):
            return None
        self.share, self.gain = np.asarray(readout.mean[0]), np.asarray(self._gain_of(readout))
        size, *noises = self._measure()
        gain = float(self.gain) / size if size else 0.0
        scaled = replace(
            readout,
            coefficients=(gain * readout.coefficients).astype(np.float32),
            offsets=gain * readout.offsets,
            mean=readout.mean * bool(size),  # the share of the attempts is the mean effort, whatever the gain
        )
        return Detector(scaled.over(self._bins), *map(np.asarray, noises))

    def _gain_of(self, readout: Readout) -> float:
        """It is 0 until there have been frames both within an attempt and outside one."""
        moments = self.regression.estimator.moments_
        covariance = float(readout.coefficients.ravel() @ moments.xy.ravel())
        return float(moments.y_squares[0]) / covariance if covariance > 0 else 0.0

    def _take_scores(self) -> None:
        if (unseen := self.regression.unseen) and self.gain:
            scores = self.share + self.gain * (unseen.predictions[:, 0] - self.share)
            attempting, kept = unseen.targets[:, 0] > 0, self._ticks(_KEPT_SECONDS)
            self.rest_scores = np.append(self.rest_scores, scores[~attempting])[-kept:]
            self.attempt_scores = np.append(self.attempt_scores, scores[attempting])[-kept:]

    def _measure(self) -> tuple[float, float, float]:
        """Return by how much an attempt raises the score, and the effort's noises. All are 0 if that is unclear."""
        enough = self._ticks(_ENOUGH_SECONDS)
        rest, attempt = (each[-max(enough, len(each) // 2) :] for each in (self.rest_scores, self.attempt_scores))
        if min(len(rest), len(attempt)) < self._ticks(_LEAST_SECONDS):
            return _UNCLEAR
        zero = np.median(rest)
        if (size := float(np.median(attempt) - zero)) <= 0:
            return _UNCLEAR
        rest, attempt = (np.clip((each - zero) / size, *EFFORT_RANGE) for each in (rest, attempt))
        if rest.mean() > _MOST_AT_REST:
            return _UNCLEAR
        return size, sum_noise(rest, self._step), sum_noise(attempt - 1, self._step)

    def _ticks(self, seconds: float) -> int:
        return max(1, round(seconds / self._step))
