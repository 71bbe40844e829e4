"""From a tick's samples to a frame that a model can be trusted with, or the reason why there is none."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from bci_rt.arrays import Array
from bci_rt.features.baseline import LEVEL, Baseline
from bci_rt.features.conditioning import Conditioner
from bci_rt.features.morlet import FilterBank
from bci_rt.guards.bad_channels import Lookout
from bci_rt.guards.channel_status import Roster
from bci_rt.model.layout import Layout
from bci_rt.model.model import Model

_MOST_FAULTY, _MOST_FAULTY_UNTRAINED = 0.25, 0.5  # of the channels
# Shares of a readout's influence, for which the other channels may stand in:
_MOST_INFLUENCE = 0.2  # for a moment, for a channel that is sound between its faults, or by the operator's choice
_MOST_INFLUENCE_FAILED = 0.04  # for channels that stay bad
_MOST_INFLUENCE_UNPROFILED = 0.02
_STRANGE = "the signal is unlike the calibration's (wait for the gains, check the amplifier, or calibrate anew)"
_EPOCHS_AFTER_STRANGE = 3  # gains that chase a hum can make the signal pass for a moment
_NEW_NORMAL_SECONDS = 30  # after which a strange signal is learned: the gains have had their chance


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
        self.roster = Roster(layout, self.settling_ticks)
        self._since_restart = self._strange_for = self._hold_for = 0
        self._epoch: deque[tuple[Array, Array, Array]] = deque(maxlen=bins)  # frames, signatures, and what was live
        self._reason = ""

    def plan(self, model: Model, wanted: Array, excluded: Array) -> bool:
        """Compute the `wanted` entries of a frame for this model. Return whether frames still join up."""
        self._profiled, self._needed = model.profile is not None, wanted.any(axis=0)
        baseline = model.profile.baseline if model.profile else Baseline.of_levels(model.levels)
        everything = self._layout.features.reference == "average" or not wanted.any()
        watched = (self._needed | everything) & ~excluded
        self._counted = watched & (baseline.known | ~baseline.known.any())
        self._most_faulty = self._counted.sum() * (_MOST_FAULTY if model.version else _MOST_FAULTY_UNTRAINED)
        self._influence = np.array([np.zeros(len(excluded)), *(each.influence()[-1] for each in model.readouts)])
        self._none_excluded = not (self._needed & excluded).any()
        self.conditioner.inspector.watched = watched
        self.conditioner.expect(baseline)
        if model.profile:
            self._lookout.expect(model.profile, wanted)
        else:
            self._lookout.restart()
        # Without a profile an excluded channel is zero in a frame, so an epoch cannot span the change.
        joins = self._profiled or np.array_equal(excluded, self.roster.excluded)
        self.roster.watch(watched, excluded)
        return self._bank.select(wanted) and joins

    def restart(self) -> None:
        """Forget the signal so far. What is known about gains and channels stays."""
        self._bank.restart()
        self.conditioner.restart()
        self._epoch.clear()
        self._since_restart = 0

    def take(self, samples: Array, learning: bool) -> Reading:
        conditioner, roster = self.conditioner, self.roster
        signal = conditioner.condition(samples, roster.suspect)
        if fault := conditioner.bridge.fault:
            return Reading(fault)
        faulty = roster.watched & ~conditioner.sound if conditioner.faults else None
        roster.tick(faulty, conditioner.inspector.verdicts)
        if faulty is not None and np.count_nonzero(faulty & self._counted) > self._most_faulty:
            roster.pardon(faulty)
            return Reading(f"bad signal ({roster.describe(faulty)})")
        frame, signature = self._bank.frame(signal), conditioner.signature.copy()
        self._since_restart += 1
        if self._since_restart <= self.settling_ticks:
            return Reading(frames=[frame])
        newly_odd = self._judge(frame, signature)
        self._epoch.append((frame, signature, roster.live))
        if newly_odd:  # it takes some ticks to tell, and those must not move the limb any longer
            frames = [self._mended(earlier, its, live & roster.live) for earlier, its, live in self._epoch]
            frames = [frames[0]] * (self._layout.features.bins - len(frames)) + frames
        else:
            frames = [self._mended(frame, signature, roster.live)]
        lesson = None
        if learning and not 0 < self._strange_for * self._layout.step < _NEW_NORMAL_SECONDS:
            # An odd channel is learned as it is, since it may have just taken up the task.
            lesson = self._mended(frame, signature, roster.sound), np.exp(signature[LEVEL]) * roster.sound, signature
        return Reading(None, frames, self._hold(), lesson)

    @property
    def _whole(self) -> bool:
        return self.roster.calm and self._none_excluded

    def _judge(self, frame: Array, signature: Array) -> bool:
        """Hold a frame against the profile. Return whether a channel that was live has turned odd."""
        lookout, gains, roster = self._lookout, self.conditioner.gains, self.roster
        if self._profiled:
            lookout.judge(frame, signature, roster.sound)
        self._strange_for = self._strange_for + 1 if lookout.strange else 0
        if lookout.strange or lookout.odd_count:
            gains.doubt(None if lookout.strange else lookout.odd)
        newly_odd = bool(lookout.odd_count and (lookout.odd & roster.live).any())
        roster.judge(lookout.odd, bool(lookout.odd_count))
        return newly_odd

    def _mended(self, frame: Array, signature: Array, live: Array) -> Array:
        if self._whole or live[self._needed].all():
            return frame
        return self._lookout.mended(frame, signature, live) if self._profiled else frame * live

    def _hold(self) -> str | None:
        """A hold outlasts its cause, until the epoch has none of those frames left."""
        if self._lookout.strange:
            self._reason, self._hold_for = _STRANGE, _EPOCHS_AFTER_STRANGE * self._layout.features.bins
        elif not self._whole and self._too_much_is_missing():
            missing = self.roster.describe(~self.roster.live & self._influence.any(axis=0))
            self._reason = f"the model needs channels that are left out ({missing})"
            self._hold_for = max(self._hold_for - 1, self._layout.features.bins)
        else:
            self._hold_for = max(0, self._hold_for - 1)
        if self._hold_for:
            return self._reason
        return "the gain has changed, and is being measured" if self.conditioner.gains.settling else None

    def _too_much_is_missing(self) -> bool:
        out, unasked = ~self.roster.live, ~self.roster.excluded
        if self._profiled:
            failed = self.roster.failed & unasked
            return self._share(out) > _MOST_INFLUENCE or self._share(failed) > _MOST_INFLUENCE_FAILED
        # Nothing stands in for a channel that fails, and its features read as zero.
        return self._share(out) > _MOST_INFLUENCE_UNPROFILED or self._share(out & unasked) > 0

    def _share(self, channels: Array) -> float:
        return float((self._influence @ channels).max())
