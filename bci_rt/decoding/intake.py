"""From a tick's samples to a frame that a model can be trusted with, or the reason why there is none."""

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from bci_rt.arrays import Array
from bci_rt.decoding.layout import Layout
from bci_rt.decoding.lookout import Lookout
from bci_rt.decoding.model import Model
from bci_rt.decoding.profile import looks
from bci_rt.errors import listing
from bci_rt.features.baseline import LEVEL, Baseline
from bci_rt.features.conditioning import Conditioner
from bci_rt.features.morlet import FilterBank
from bci_rt.features.quality import GOOD, VERDICTS

_MOST_FAULTY, _MOST_FAULTY_UNTRAINED = 0.25, 0.5  # of the channels
# Shares of a readout's influence, for which the other channels may stand in:
_MOST_INFLUENCE = 0.2  # for a moment, for a channel that is sound between its faults, or by the operator's choice
_MOST_INFLUENCE_FAILED = 0.04  # for channels that stay bad
_MOST_INFLUENCE_UNPROFILED = 0.02
_FAILING, _RECOVERED, _BADNESS_SECONDS = 0.6, 0.15, 0.6  # shares of the ticks lately in which a channel was bad
_PROBATION_SECONDS = 3  # a channel that fails twice within this time stays out for as long
_NEW_NORMAL_SECONDS = 30  # after which a strange signal is learned: the gains have had their chance
_ODD, _EXCLUDED = "unlike its calibration", "excluded"


@dataclass(slots=True)
class Reading:
    """One tick. With a `fault` there is nothing else, and no epoch may span it."""

    fault: str | None = None
    frames: list[Array] = field(default_factory=list)  # for the decoder: the newest, or a whole epoch mended anew
    hold: str | None = None
    lesson: tuple[Array, Array, Array] | None = None  # the frame, levels and signature of an `Observation`


class Intake:
    """Leaves a bad channel out for as long as it is bad, and lets the others stand in while they can."""

    def __init__(self, layout: Layout, artefact_ratio: float) -> None:
        bins, bands, channels = layout.shape
        self._layout = layout
        self.conditioner = Conditioner(layout.features, layout.rate, channels, artefact_ratio)
        self._bank, self._lookout = FilterBank(layout.features, layout.rate, channels), Lookout(bands, channels)
        self.settling_ticks = self._bank.settling_ticks(self.conditioner.memory)
        self._probation = round(_PROBATION_SECONDS / layout.step)
        self._ticks = self._since_restart = self._strange_for = self._held_until = 0
        self._failed_at, self._back_at = np.full(channels, -math.inf), np.zeros(channels)
        self._badness, self._failed = np.zeros(channels), np.zeros(channels, bool)
        self._verdicts = np.zeros(channels, np.int8)  # the last of each channel that was not good
        self._epoch: deque[tuple[Array, Array, Array]] = deque(maxlen=bins)  # frames, their looks, and what was live
        self._excluded, self._missing = np.zeros(channels, bool), ""

    def plan(self, model: Model, wanted: Array, excluded: Array) -> bool:
        """Compute the `wanted` entries of a frame for this model. Return whether frames still join up."""
        self._profile = model.profile
        baseline = model.profile.baseline if model.profile else Baseline.of_levels(model.levels)
        everything = self._layout.features.reference == "average" or not wanted.any()
        self._watched = (wanted.any(axis=0) | everything) & ~excluded
        self._counted = self._watched & (baseline.known | ~baseline.known.any())
        self._most_faulty = self._counted.sum() * (_MOST_FAULTY if model.version else _MOST_FAULTY_UNTRAINED)
        self._influence = np.array([np.zeros(len(excluded)), *(each.influence()[-1] for each in model.readouts)])
        self.conditioner.inspector.watched = self._watched
        self.conditioner.expect(baseline)
        if model.profile:
            self._lookout.expect(model.profile, wanted)
        else:
            self._lookout.restart()
        # Without a profile an excluded channel is zero in a frame, so an epoch cannot span the change.
        joins = model.profile is not None or np.array_equal(excluded, self._excluded)
        self._excluded = excluded
        return self._bank.select(wanted) and joins

    def restart(self) -> None:
        """Forget the signal so far. What is known about gains and channels stays."""
        self._bank.restart()
        self.conditioner.restart()
        self._epoch.clear()
        self._since_restart = 0

    def take(self, samples: Array) -> Reading:
        conditioner, lookout = self.conditioner, self._lookout
        signal, sound = conditioner.condition(samples, lookout.odd | self._failed)
        self._ticks += 1
        self._since_restart += 1
        if conditioner.bridge.fault:
            return Reading(conditioner.bridge.fault)
        if (faulty := self._watched & ~sound).any():
            self._suspend(faulty)
            if np.count_nonzero(faulty & self._counted) > self._most_faulty:
                self._back_at[faulty] = 0  # the filters start afresh
                return Reading(f"bad signal ({self._describe(faulty)})")
        sound = self._watched & (self._back_at <= self._ticks)
        frame = self._bank.frame(signal)
        if self._since_restart <= self.settling_ticks:
            return Reading(frames=[frame])
        was_odd, seen = lookout.odd, looks(frame, conditioner.signature)
        if self._profile:
            self._judge(seen, sound)
        self._badness += ((faulty | lookout.odd) - self._badness) * min(1, self._layout.step / _BADNESS_SECONDS)
        self._failed = self._badness > np.where(self._failed, _RECOVERED, _FAILING)
        live = sound & ~lookout.odd & ~self._failed
        self._epoch.append((frame, seen, live))
        if (lookout.odd & ~was_odd).any():  # it takes some ticks to tell, and those must not move the limb any longer
            frames = [self._mended(earlier, then, was_live & live) for earlier, then, was_live in self._epoch]
            frames = [frames[0]] * (self._layout.features.bins - len(frames)) + frames
        else:
            frames = [self._mended(frame, seen, live)]
        lesson = None
        if not 0 < self._strange_for * self._layout.step < _NEW_NORMAL_SECONDS:
            signature = conditioner.signature.copy()
            lesson = self._mended(frame, seen, sound), np.exp(signature[LEVEL]) * sound, signature
        return Reading(None, frames, self._hold(live), lesson)

    def left_out(self) -> dict[str, str]:
        """Return what is wrong with each channel that is not in use, but for those that the operator excluded."""
        out = self._watched & (
            (self._back_at > self._ticks) | (self._failed_at == self._ticks) | self._lookout.odd | self._failed
        )
        return {self._layout.channels[index]: self._verdict(index) for index in np.flatnonzero(out).tolist()}

    def _suspend(self, faulty: Array) -> None:
        """Keep channels out until the filters have forgotten their fault, or longer if it is a habit."""
        since = self._ticks - self._failed_at
        habit = (since > self.settling_ticks) & (since <= self._probation)
        back_at = self._ticks + 1 + np.where(habit, self._probation, self.settling_ticks)
        self._back_at[faulty] = np.maximum(self._back_at, back_at)[faulty]
        self._failed_at[faulty] = self._ticks
        verdicts = self.conditioner.inspector.verdicts
        self._verdicts = np.where(verdicts == GOOD, self._verdicts, verdicts)

    def _judge(self, seen: Array, sound: Array) -> None:
        lookout, gains = self._lookout, self.conditioner.gains
        lookout.judge(seen, sound)
        self._strange_for = self._strange_for + 1 if lookout.strange else 0
        if lookout.strange:
            gains.doubt()
        elif lookout.odd.any():
            gains.doubt(lookout.odd)

    def _mended(self, frame: Array, seen: Array, live: Array) -> Array:
        if live.all():
            return frame
        return self._lookout.mended(frame, seen, live) if self._profile else frame * live

    def _hold(self, live: Array) -> str | None:
        if self._lookout.strange:
            return "the signal is unlike the calibration's (wait for the gains, check the amplifier, or calibrate anew)"
        if self.conditioner.gains.settling:
            return "the gain has changed, and is being measured"
        if live.all():
            too_much = False
        elif self._profile:
            too_much = self._share(~live) > _MOST_INFLUENCE or self._share(self._failed) > _MOST_INFLUENCE_FAILED
        else:  # nothing stands in for a channel that fails: its features read as zero
            too_much = self._share(~live) > _MOST_INFLUENCE_UNPROFILED or self._share(~live & ~self._excluded) > 0
        if too_much:
            self._missing = self._describe(~live & self._influence.any(axis=0))
            self._held_until = self._ticks + self._layout.features.bins
        if self._ticks < self._held_until:
            return f"the model needs channels that are left out ({self._missing})"
        return None

    def _share(self, channels: Array) -> float:
        return float((self._influence @ channels).max())

    def _verdict(self, index: int) -> str:
        if self._excluded[index]:
            return _EXCLUDED
        lately = self._ticks - self._failed_at[index] <= self._probation
        return VERDICTS[self._verdicts[index]] if lately else _ODD

    def _describe(self, channels: Array) -> str:
        by_verdict: dict[str, list[str]] = {}
        for index in np.flatnonzero(channels).tolist():
            by_verdict.setdefault(self._verdict(index), []).append(self._layout.channels[index])
        return "; ".join(f"{verdict}: {listing(names, 4)}" for verdict, names in by_verdict.items())
