"""Conditioning a signal that is made of several streams, each on its own."""

from collections.abc import Mapping

import numpy as np

from bci_rt.arrays import Array
from bci_rt.features.baseline import Baseline
from bci_rt.features.conditioning import Conditioner
from bci_rt.features.guard_rules import GuardRules
from bci_rt.settings import FeatureSettings


class Conditioners:
    """One `Conditioner` for each stream, so that each has its own reference, gains and lost samples.

    `groups` says where each stream's channels stand. All arrays, in and out, span the channels of all streams.
    """

    def __init__(
        self,
        features: FeatureSettings,
        rate: float,
        groups: Mapping[str, slice],
        artefact_ratio: float,
        rules: GuardRules,
    ) -> None:
        self._names = list(groups)
        self._parts: list[tuple[slice, Conditioner]] = []
        for group in groups.values():
            count = group.stop - group.start
            own = features if count > 1 else features.model_copy(update={"reference": "none"})  # or it would be zero
            self._parts.append((group, Conditioner(own, rate, count, artefact_ratio, rules)))
        self._all = [each for _, each in self._parts]
        self.memory = self._all[0].memory
        self.fault: str | None = None  # why the last tick cannot be used
        self.faults, self.settling = 0, False

    def expect(self, baseline: Baseline, watched: Array) -> None:
        for group, each in self._parts:
            each.inspector.watched[:] = watched[group]
            each.expect(baseline.part(group))

    def begin_run(self) -> None:
        for each in self._all:
            each.begin_run()

    def restart(self) -> None:
        for each in self._all:
            each.restart()

    def shorten_memory(self, channels: Array | None) -> None:
        """Let the next ticks count for more in the gains of some channels (a mask), or of all."""
        for group, each in self._parts:
            each.gains.shorten_memory(None if channels is None else channels[group])

    def count_on_from(self, earlier: "Conditioners") -> None:
        """Take over the count of lost samples."""
        for new, old in zip(self._all, earlier._all, strict=True):
            new.bridge.seen, new.bridge.lost = old.bridge.seen, old.bridge.lost

    def condition(self, samples: Array, suspect: Array) -> tuple[Array, Array]:
        """Return a tick's signal and its channel stats."""
        if len(self._all) == 1:
            (only,) = self._all
            signal, stats = only.condition(samples, suspect), only.channel_stats
        else:
            signal = _joined([each.condition(samples[:, at].copy(), suspect[at]) for at, each in self._parts])
            stats = self.channel_stats
        self.fault, self.faults, self.settling = None, 0, False
        for name, each in zip(self._names, self._all, strict=True):
            if each.bridge.fault and not self.fault:
                self.fault = f"{each.bridge.fault} in the stream {name}" if name else each.bridge.fault
            self.faults += each.faults
            self.settling |= each.settling
        return signal, stats

    @property
    def good(self) -> Array:
        return _joined([each.good for each in self._all])

    @property
    def verdicts(self) -> Array:
        return _joined([each.inspector.verdicts for each in self._all])

    @property
    def levels(self) -> Array:
        return _joined([each.inspector.levels for each in self._all])

    @property
    def channel_stats(self) -> Array:
        return _joined([each.channel_stats for each in self._all])

    @property
    def seen(self) -> int:
        """The samples so far, which are as many in each stream."""
        return self._all[0].bridge.seen

    @property
    def lost(self) -> dict[str, int]:
        """How many of them each stream has lost."""
        return {name: each.bridge.lost for name, each in zip(self._names, self._all, strict=True)}

    @property
    def lost_share(self) -> float:
        """That of the stream which has lost most."""
        return max(self.lost.values()) / max(1, self.seen)


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
