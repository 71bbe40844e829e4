"""From a tick's samples to a frame that a model can be trusted with, or the reason why there is none."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from bci_rt.arrays import Array
from bci_rt.features.baseline import LEVEL, Baseline
from bci_rt.features.conditioning import Conditioner
from bci_rt.features.morlet import FilterBank
from bci_rt.guards.bad_channels import BadChannelDetector
from bci_rt.guards.channel_status import ChannelStatus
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
    training_frame: tuple[Array, Array, Array] | None = None  # the frame, levels and signature of an `Observation`


class Preprocessor:
    """Leaves a bad channel out for as long as it is bad, and lets the others stand in while they can."""

    def __init__(self, layout: Layout, artefact_ratio: float) -> None:
        bins, bands, channels = layout.shape
        self._layout = layout
        self.conditioner = Conditioner(layout.features, layout.rate, channels, artefact_ratio)
        self._bank, self._detector = (
            FilterBank(layout.features, layout.rate, channels),
            BadChannelDetector(bands, channels),
        )
        self.settling_ticks = self._bank.settling_ticks(self.conditioner.memory)
        self.channel_status = ChannelStatus(layout, self.settling_ticks)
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
            self._detector.expect(model.profile, wanted)
        else:
            self._detector.restart()
        # Without a profile an excluded channel is zero in a frame, so an epoch cannot span the change.
        joins = self._profiled or np.array_equal(excluded, self.channel_status.excluded)
        self.channel_status.watch(watched, excluded)
        return self._bank.select(wanted) and joins

    def restart(self) -> None:
        """Forget the signal so far. What is known about gains and channels stays."""
        self._bank.restart()
        self.conditioner.restart()
        self._epoch.clear()
        self._since_restart = 0

    def take(self, samples: Array, learning: bool) -> Reading:
        conditioner, channel_status = self.conditioner, self.channel_status
        signal = conditioner.condition(samples, channel_status.suspect)
        if fault := conditioner.bridge.fault:
            return Reading(fault)
        faulty = channel_status.watched & ~conditioner.sound if conditioner.faults else None
        channel_status.tick(faulty, conditioner.inspector.verdicts)
        if faulty is not None and np.count_nonzero(faulty & self._counted) > self._most_faulty:
            channel_status.pardon(faulty)
            return Reading(f"bad signal ({channel_status.describe(faulty)})")
        frame, channel_stats = self._bank.frame(signal), conditioner.channel_stats.copy()
        self._since_restart += 1
        if self._since_restart <= self.settling_ticks:
            return Reading(frames=[frame])
        newly_odd = self._judge(frame, channel_stats)
        self._epoch.append((frame, channel_stats, channel_status.live))
        if newly_odd:  # it takes some ticks to tell, and those must not move the limb any longer
            frames = [
                self._interpolated(earlier, its, live & channel_status.live) for earlier, its, live in self._epoch
            ]
            frames = [frames[0]] * (self._layout.features.bins - len(frames)) + frames
        else:
            frames = [self._interpolated(frame, channel_stats, channel_status.live)]
        training_frame = None
        if learning and not 0 < self._strange_for * self._layout.step < _NEW_NORMAL_SECONDS:
            # An odd channel is learned as it is, since it may have just taken up the task.
            training_frame = (
                self._interpolated(frame, channel_stats, channel_status.sound),
                np.exp(channel_stats[LEVEL]) * channel_status.sound,
                channel_stats,
            )
        return Reading(None, frames, self._hold(), training_frame)

    @property
    def _whole(self) -> bool:
        return self.channel_status.calm and self._none_excluded

    def _judge(self, frame: Array, channel_stats: Array) -> bool:
        """Hold a frame against the profile. Return whether a channel that was live has turned odd."""
        detector, gains, channel_status = self._detector, self.conditioner.gains, self.channel_status
        if self._profiled:
            detector.judge(frame, channel_stats, channel_status.sound)
        self._strange_for = self._strange_for + 1 if detector.strange else 0
        if detector.strange or detector.odd_count:
            gains.doubt(None if detector.strange else detector.odd)
        newly_odd = bool(detector.odd_count and (detector.odd & channel_status.live).any())
        channel_status.judge(detector.odd, bool(detector.odd_count))
        return newly_odd

    def _interpolated(self, frame: Array, channel_stats: Array, live: Array) -> Array:
        if self._whole or live[self._needed].all():
            return frame
        return self._detector.interpolated(frame, channel_stats, live) if self._profiled else frame * live

    def _hold(self) -> str | None:
        """A hold outlasts its cause, until the epoch has none of those frames left."""
        if self._detector.strange:
            self._reason, self._hold_for = _STRANGE, _EPOCHS_AFTER_STRANGE * self._layout.features.bins
        elif not self._whole and self._too_much_is_missing():
            missing = self.channel_status.describe(~self.channel_status.live & self._influence.any(axis=0))
            self._reason = f"the model needs channels that are left out ({missing})"
            self._hold_for = max(self._hold_for - 1, self._layout.features.bins)
        else:
            self._hold_for = max(0, self._hold_for - 1)
        if self._hold_for:
            return self._reason
        return "the gain has changed, and is being measured" if self.conditioner.gains.settling else None

    def _too_much_is_missing(self) -> bool:
        out, unasked = ~self.channel_status.live, ~self.channel_status.excluded
        if self._profiled:
            failed = self.channel_status.failed & unasked
            return self._share(out) > _MOST_INFLUENCE or self._share(failed) > _MOST_INFLUENCE_FAILED
        # Nothing stands in for a channel that fails, and its features read as zero.
        return self._share(out) > _MOST_INFLUENCE_UNPROFILED or self._share(out & unasked) > 0

    def _share(self, channels: Array) -> float:
        return float((self._influence @ channels).max())
