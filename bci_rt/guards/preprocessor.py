"""From a tick's samples to a frame that a model can be trusted with, or the reason why there is none."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from bci_rt.arrays import Array
from bci_rt.features.baseline import LEVEL, Baseline
from bci_rt.features.guard_rules import CURRENT_RULES, GuardRules
from bci_rt.features.morlet import FilterBank
from bci_rt.features.streams import Conditioners
from bci_rt.guards.bad_channels import BadChannelDetector
from bci_rt.guards.channel_status import ChannelStatus
from bci_rt.jit import kernel
from bci_rt.model.layout import Layout
from bci_rt.model.model import Model

_MOST_FAULTY, _MOST_FAULTY_UNTRAINED = 0.25, 0.5  # shares of a stream's channels
# The largest share of a readout's influence that may be missing before the decoder holds:
_MOST_INFLUENCE = 0.2  # in all channels that are left out, for a moment or by the operator
_MOST_INFLUENCE_FAILED = 0.04  # in channels that stay bad
_MOST_INFLUENCE_UNPROFILED = 0.02  # if the model has no profile to interpolate with
_SHIFTED = "the signal is unlike the calibration's (wait for the gains, check the amplifier, or calibrate anew)"
_EPOCHS_AFTER_SHIFT = 3  # the hold lasts this long, since gains that adapt to a hum can hide it for a moment
_ACCEPT_SHIFT_SECONDS = 30  # a shift that the gains have not corrected in this time is learned


@dataclass(slots=True)
class Reading:
    """One tick. If it has a `fault`, the other fields are empty and no epoch may include it."""

    fault: str | None = None
    frames: list[Array] = field(default_factory=list)  # for the decoder: the newest, or a whole epoch to replace
    hold: str | None = None
    unscaled: Array | None = None  # the newest frame before the band scale, once the filters have settled
    training_frame: tuple[Array, Array, Array] | None = None  # the frame, its levels and its channel stats


class Preprocessor:
    """Leaves a bad channel out for as long as it is bad, and interpolates it while enough others are live."""

    def __init__(self, layout: Layout, artefact_ratio: float, rules: GuardRules = CURRENT_RULES) -> None:
        bins, bands, channels = layout.shape
        self._layout, self._groups = layout, list(layout.groups.values())
        self._step = layout.step
        self._rules = rules
        self.conditioner = Conditioners(layout.features, layout.rate, layout.groups, artefact_ratio, rules)
        self._bank = FilterBank(layout.features, layout.rate, channels)
        self._detector = BadChannelDetector(bands, self._groups, rules)
        self.settling_ticks = self._bank.settling_ticks(self.conditioner.memory)
        self.channel_status = ChannelStatus(layout, self.settling_ticks)
        self.ticks_since_restart = self._shifted_ticks = self._hold_ticks = 0
        self._epoch: deque[tuple[Array, Array, Array]] = deque(maxlen=bins)  # frame, channel stats, live channels
        self._reason = ""
        self.residuals: Array | None = None  # of each band of each channel from the profile, if there is one
        self.in_use = False  # learning from inferred labels makes no guard more lenient

    def plan(self, model: Model, wanted: Array, excluded: Array) -> bool:
        """Compute the `wanted` entries of a frame for this model. Return whether the epoch can go on."""
        self._profiled, self._needed = model.profile is not None, wanted.any(axis=0)
        self.residuals = self._detector.residuals[:-1] if self._profiled else None
        baseline = model.profile.baseline if model.profile else Baseline.of_levels(model.levels)
        everything = self._layout.features.reference == "average" or not wanted.any()
        watched = (self._needed | everything) & ~excluded
        self._counted = watched & (baseline.known | ~baseline.known.any())
        self._most_faulty = _MOST_FAULTY if model.version else _MOST_FAULTY_UNTRAINED
        self._influence = np.array([np.zeros(len(excluded)), *(each.influence()[-1] for each in model.readouts)])
        self._none_excluded = not (self._needed & excluded).any()
        self.conditioner.expect(baseline, watched)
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
        self.ticks_since_restart = 0

    def take(self, samples: Array, learning: bool, scale: Array | None = None, judged: bool = True) -> Reading:
        """Frames are multiplied by `scale`. During a baseline, they are not `judged` by the profile."""
        conditioner, status = self.conditioner, self.channel_status
        signal, stats = conditioner.condition(samples, status.suspect)
        if conditioner.fault:
            return Reading(conditioner.fault)
        status.begin_tick()
        if conditioner.faults:
            faulty = status.watched & ~conditioner.good
            status.leave_out(faulty, conditioner.verdicts)
            if self._too_many(faulty & self._counted):
                status.readmit(faulty)
                return Reading(f"bad signal ({status.describe(faulty)})")
        unscaled = self._bank.frame(signal)
        frame = unscaled if scale is None else _scaled(unscaled, scale)
        self.ticks_since_restart += 1
        if self.ticks_since_restart <= self.settling_ticks:
            return Reading(frames=[frame])
        new_outlier = self._detect(frame, stats, judged)
        self._epoch.append((frame, stats, status.live))
        if new_outlier:  # detection takes some ticks, so the channel is taken out of the earlier frames too
            frames = [self._interpolated(old, old_stats, live & status.live) for old, old_stats, live in self._epoch]
            frames = [frames[0]] * (self._layout.features.bins - len(frames)) + frames
        else:
            frames = [self._interpolated(frame, stats, status.live)]
        training_frame = None
        recent_shift = 0 < self._shifted_ticks * self._step < _ACCEPT_SHIFT_SECONDS
        if learning and not recent_shift:
            # An outlier is learned as it is, since that channel may have just begun to respond to the task.
            levels = _levels(stats, status.clean) if self._rules.compiled else np.exp(stats[LEVEL]) * status.clean
            training_frame = (self._interpolated(frame, stats, status.clean), levels, stats)
        return Reading(None, frames, self._hold(learning and not self.in_use), unscaled, training_frame)

    def _too_many(self, faulty: Array) -> bool:
        return any(faulty[group].sum() > self._most_faulty * self._counted[group].sum() for group in self._groups)

    @property
    def _all_live(self) -> bool:
        return self.channel_status.all_well and self._none_excluded

    def _detect(self, frame: Array, channel_stats: Array, judged: bool) -> bool:
        """Compare a frame with the profile. Return whether a channel that was live has become an outlier."""
        detector, status = self._detector, self.channel_status
        if not judged:
            detector.restart()
            self._hold_ticks = 0
        elif self._profiled:
            detector.judge(frame, channel_stats, status.clean)
        self._shifted_ticks = self._shifted_ticks + 1 if detector.shifted else 0
        any_outlier = detector.outlier_count > 0
        if detector.shifted or any_outlier:
            self.conditioner.shorten_memory(None if detector.shifted else detector.outliers)
        new_outlier = any_outlier and bool((detector.outliers & status.live).any())
        status.end_tick(detector.outliers, any_outlier)
        return new_outlier

    def _interpolated(self, frame: Array, channel_stats: Array, live: Array) -> Array:
        if self._all_live or live[self._needed].all():
            return frame
        return self._detector.interpolated(frame, channel_stats, live) if self._profiled else frame * live

    def _hold(self, learning: bool) -> str | None:
        """Return the reason to hold, if any. A hold lasts until the frames that caused it have left the epoch."""
        if self._detector.shifted:
            self._reason = _SHIFTED
            self._hold_ticks = _EPOCHS_AFTER_SHIFT * self._layout.features.bins
        elif not self._all_live and self._too_much_is_missing(learning):
            missing = self.channel_status.describe(~self.channel_status.live & self._influence.any(axis=0))
            self._reason = f"the model needs channels that are left out ({missing})"
            self._hold_ticks = max(self._hold_ticks - 1, self._layout.features.bins)
        else:
            self._hold_ticks = max(0, self._hold_ticks - 1)
        if self._hold_ticks:
            return self._reason
        return "the gain has changed, and is being measured" if self.conditioner.settling else None

    def _too_much_is_missing(self, learning: bool) -> bool:
        out, included = ~self.channel_status.live, ~self.channel_status.excluded
        if self._profiled:
            failed = self.channel_status.failed & included
            if learning and not self._rules.outliers_fail_in_learning:
                failed &= ~self.channel_status.clean  # an outlier may be responding to a limb that is new to the model
            return self._influence_of(out) > _MOST_INFLUENCE or self._influence_of(failed) > _MOST_INFLUENCE_FAILED
        # Without a profile, a channel that fails cannot be interpolated, and its features read as zero.
        return self._influence_of(out) > _MOST_INFLUENCE_UNPROFILED or self._influence_of(out & included) > 0

    def _influence_of(self, channels: Array) -> float:
        return float((self._influence @ channels).max())


# With cold caches, a tick's first NumPy operation on an array costs several times as much as one more kernel.
@kernel
def _scaled(frame: Array, scale: Array) -> Array:
    return frame * scale


@kernel
def _levels(channel_stats: Array, clean: Array) -> Array:
    return np.exp(channel_stats[LEVEL]) * clean
