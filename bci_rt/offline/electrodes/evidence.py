"""What a calibration on all electrodes of some recordings shows about each of them."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from bci_rt.arrays import Array
from bci_rt.decoding.scores import pearson
from bci_rt.errors import BadInput
from bci_rt.model.layout import Layout
from bci_rt.model.model import Model
from bci_rt.model.values import Command, Label
from bci_rt.offline.electrodes.subsets import file_names
from bci_rt.offline.replay import Progress, offline_core, play, require_updates
from bci_rt.recordings.playlist import Playlist
from bci_rt.settings import Settings


@dataclass(frozen=True)
class Evidence:
    model: Model
    skill: dict[str, float]  # by readout: the correlation of its output with labels that it had not yet learned
    covariance: Array  # (channels, channels): of the referenced signal, in the bands that the model relies on
    healthy: Array  # (channels,): the share of the ticks in which the guards kept each one in use

    @property
    def best_skill(self) -> float:
        return max(self.skill.values(), default=0.0)


def gather_evidence(
    playlist: Playlist, settings: Settings, ticks: int, progress: Progress, skip_frozen: bool = False
) -> Evidence:
    """Calibrate on the first `ticks` of a playlist. With `skip_frozen`, only on those that a session learned from."""
    core, layout = offline_core(playlist, settings), playlist.model.layout
    covariance, predictions = BandCovariance(layout), _Predictions(playlist.model)
    live_ticks, judged_ticks = np.zeros(len(layout.channels)), 0
    for number, recorded in enumerate(islice(playlist, ticks)):
        progress("ranking the electrodes", number, ticks)
        tick = play(core, recorded, adapting=not (skip_frozen and recorded.frozen))
        if tick.observation:
            live = core.decoding.pipeline.preprocessor.channel_status.live
            covariance.add(recorded.samples, live)
            live_ticks += live
            judged_ticks += 1
            if core.model.version and recorded.label and tick.command.status == "active":
                predictions.add(tick.command, core.decoding.pipeline.decoder.switch_efforts(), recorded.label)
        core.learn(tick.observations, flush=number + 1 == ticks)
    require_updates(core.learner_status)
    if not core.model.readouts:
        raise BadInput(
            f"No electrodes can be chosen on {file_names(playlist)}, since none of "
            f"its {ticks} ticks to learn from has both a label and clean signal. Check the target, or leave it out."
        )
    by_band = np.sum([readout.influence()[1] for readout in core.model.readouts], axis=0)
    return Evidence(core.model, predictions.skill(), covariance.weighted(by_band), live_ticks / judged_ticks)


class BandCovariance:
    """The covariance of the channels in each band, each under the average of the live channels of its stream."""

    def __init__(self, layout: Layout) -> None:
        self._cycles_per_sample = np.array(layout.bands) / layout.rate
        self._streams = list(layout.groups.values())
        self._sums = np.zeros((len(layout.bands), len(layout.channels), len(layout.channels)))

    def add(self, samples: Array, live: Array) -> None:
        """Take one tick's samples, unless some are lost."""
        changes = np.diff(np.where(live, samples, 0).astype(float), axis=0)  # keeps low bands from leaking upwards
        if not np.isfinite(changes).all():
            return
        phases = 2 * np.pi * np.outer(self._cycles_per_sample, np.arange(len(changes)))
        waves = np.stack([np.cos(phases), np.sin(phases)], axis=1) * np.hanning(len(changes) + 2)[1:-1]
        parts = waves @ changes  # (bands, cosine and sine, channels)
        for own in self._streams:
            parts[..., own] -= parts[..., own].sum(axis=-1, keepdims=True) / max(1, live[own].sum())
        parts *= live
        self._sums += parts.mT @ parts

    def weighted(self, by_band: Array) -> Array:
        """Return the sum over the bands, in which each has the given power."""
        power = np.trace(self._sums, axis1=1, axis2=2)
        return np.tensordot(by_band / np.where(power > 0, power, 1), self._sums, 1)


class _Predictions:
    """What each readout gave for a label before it had learned it."""

    def __init__(self, model: Model) -> None:
        self._states = model.states
        self._pairs: dict[str, list[Any]] = defaultdict(list)

    def add(self, command: Command, switch_efforts: dict[str, float], label: Label) -> None:
        if label.target:
            self._pairs[label.state].append((command.output[label.state], label.target))
        for switch, effort in switch_efforts.items():
            self._pairs[switch].append(([effort], [switch == label.state]))
        if len(self._states) > 1:
            believed = [command.probabilities[state] for state in self._states]
            self._pairs["state gate"].append((believed, [state == label.state for state in self._states]))

    def skill(self) -> dict[str, float]:
        """Only the later half counts, in which the model is close to the final one."""
        skill = {}
        for name, pairs in self._pairs.items():
            predicted, true = np.array(pairs[len(pairs) // 2 :], float).swapaxes(0, 1)
            skill[name] = float(np.mean([r for r in pearson(predicted, true) if r is not None] or [0]))
        return skill
