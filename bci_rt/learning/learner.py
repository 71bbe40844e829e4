"""From labelled frames to models (REW-MSLM): an expert per limb, and a gate over the states."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from threadpoolctl import ThreadpoolController

from bci_rt.arrays import Array, Stored, require_memory
from bci_rt.decoding.observation import Observation
from bci_rt.learning.hmm_learner import EmissionLearner, HmmLearner, LengthEmissionLearner, TemperatureLearner
from bci_rt.learning.in_use import InUseLearner
from bci_rt.learning.label_filter import LabelOutlierFilter
from bci_rt.learning.profiler import Profiler
from bci_rt.learning.regression import Regression
from bci_rt.learning.rest_learner import RestLearner
from bci_rt.learning.switch_learner import SwitchLearner
from bci_rt.model.model import Model
from bci_rt.model.profile import Profile
from bci_rt.model.provenance import Provenance
from bci_rt.model.values import Label
from bci_rt.pls.penalised import PREWNPLS
from bci_rt.settings import IDLE, ModelSettings

_GATE_MS = 700  # the HMM adds up the evidence, so older bins would bring only delay and drift
_LARGEST_SCALE_OF_SEVERAL = 0.55  # each of several experts has less data, so it averages longer and lags more
_THREADS = ThreadpoolController()  # after scipy's BLAS is loaded


class FrameTotals(Stored):
    """Counts and running means of the labelled frames."""

    KEYS = ("epochs", "waiting", "live", "seen", "frame", "log_level")

    def __init__(self, bands: int, channels: int) -> None:
        self.epochs = np.zeros((), int)
        self.waiting = np.zeros((), int)  # epochs beyond the blocks that have been learned
        self.live = np.ones(channels, bool)  # in the newest frame
        self.seen = np.zeros(channels)  # frames in which each channel was live
        self.frame = np.zeros((bands, channels))  # their mean
        self.log_level = np.zeros(channels)  # their mean

    def add(self, observation: Observation) -> None:
        self.epochs += 1
        self.waiting += 1
        self.live = observation.levels > 0
        self.seen += self.live
        share = self.live / np.maximum(self.seen, 1)
        self.frame += share * (observation.frame - self.frame)
        self.log_level += share * (np.log(np.where(self.live, observation.levels, 1)) - self.log_level)


class Learner:
    """Collects epochs and, on request, turns them into the next model. Deterministic, like the pipeline."""

    def __init__(
        self, model: Model, settings: ModelSettings, guarded: bool = True, first_methods: bool = False
    ) -> None:
        """Start a calibration for the layout, task and safety of `model`, with versions that follow on from it.

        Only sessions in version 1 of their format were not `guarded`: they learned every label, and no profile.
        A calibration that began before version 4 keeps the `first_methods`: the first prior, and no length scores.
        """
        layout, states = model.layout, len(model.states)
        self.model, self.settings, self._first_methods = model, settings, first_methods
        self.fallback_model: Model | None = None  # the model that stayed in use, if the newest was refused
        self.block = settings.block(layout.step)
        self.experts = {
            limb: Regression(settings, self.block, label_filter=LabelOutlierFilter(layout.step) if guarded else None)
            for limb, size in model.limbs.items()
            if size
        }
        self._profiler = Profiler(len(layout.bands), list(layout.groups.values())) if guarded else None
        self.gate = Regression(settings, self.block, moves=False) if model.gated else None
        self._switches: dict[str, SwitchLearner] = {}
        for regression in self._regressions().values():
            if first_methods and isinstance(regression.estimator, PREWNPLS):
                regression.estimator.use_first_prior()
        self._hmm: HmmLearner = TemperatureLearner(states)
        self._gate_bins = layout.features.bins
        if settings.has_prior:
            self._gate_bins = min(self._gate_bins, math.ceil(_GATE_MS / layout.features.step_ms))
            self._hmm = EmissionLearner(states, self._gate_bins)
        if settings.has_prior and len(self.experts) > 1 and not first_methods:
            self._hmm = LengthEmissionLearner(states, self._gate_bins, list(self.experts.values()))
            for expert in self.experts.values():
                expert.largest_scale = _LARGEST_SCALE_OF_SEVERAL
        needed = sum(expert.estimator.memory_needed(layout.shape) for expert in self.experts.values())
        require_memory(
            needed + (self.gate.estimator.memory_needed((self._gate_bins, *layout.shape[1:])) if self.gate else 0),
            "Learning from {} bins x {} bands x {} channels".format(*layout.shape),
            "Use fewer channels (source.channels), bands (features.bands_hz) or bins (features.bins).",
        )
        self._totals = FrameTotals(*layout.shape[1:])
        self._rest: RestLearner | None = None
        self.in_use: InUseLearner | None = None  # from the first inferred label on
        self.band_scale: Array | None = None  # the baseline in force, for a checkpoint to keep
        self._window: deque[Array] = deque(maxlen=layout.features.bins)
        self._next_seq = -1
        self._previous_state: int | None = None

    @classmethod
    def from_state(cls, model: Model, settings: ModelSettings, guarded: bool, state: Mapping[str, Array]) -> Self:
        """Carry on from `get_state` of the learner that made this model."""
        learner = cls(model, settings, guarded, first_methods="run/revision" not in state)
        learner._restore(state)
        return learner

    @property
    def waiting(self) -> int:
        """How many labelled epochs have come in beyond the blocks that have been learned."""
        return int(self._totals.waiting)

    @property
    def ready(self) -> bool:
        return self.waiting >= self.block or (self.in_use is not None and self.in_use.ready)

    @property
    def unlearned(self) -> bool:
        """Whether `update(flush=True)` has anything to learn."""
        return any(regression.epochs for regression in self._regressions().values())

    @property
    def labels_dropped(self) -> int:
        return sum(int(expert.label_filter.dropped) for expert in self.experts.values() if expert.label_filter)

    def learn_rest(self) -> None:
        """Learn what rest looks like too, and the switches. Older sessions did not, and are rerun without it."""
        layout = self.model.layout
        self._rest = self._rest or RestLearner(layout, self.model.limbs)
        self._switches = self._switches or {
            name: SwitchLearner(self.settings, self.block, layout.step, layout.features.bins)
            for name in self.model.switches
        }

    def return_to_supervised(self) -> None:
        """Forget all that was learned from inferred labels."""
        if self.in_use:
            self.model, self.in_use, self.fallback_model = self.in_use.supervised, None, None

    def add(self, observation: Observation) -> None:
        label = observation.label
        if observation.seq != self._next_seq:
            self._window.clear()
            self._previous_state = None
        self._next_seq = observation.seq + 1
        # A channel that is neither live nor interpolated gets its mean, so that its moments stay valid.
        given = (observation.levels > 0) | (observation.frame > 0)
        self._window.append(np.where(given, observation.frame, self._totals.frame.astype(np.float32)))
        if label is None or len(self._window) < self.model.layout.features.bins:
            self._previous_state = None
            return
        epoch = np.array(self._window)
        if label.inferred:
            self._add_inferred(epoch, label)
            return
        self._totals.add(observation)
        if self._rest:
            resting = label.state == IDLE or (not self.gate and not any(label.target))
            self._rest.add(observation.frame, observation.levels > 0, resting)
        for name, switch in self._switches.items():
            switch.add(epoch[-1], label.state == name)
        if self.in_use:
            self.in_use.add(epoch, label)
        if self._profiler and observation.channel_stats is not None:
            self._profiler.add(observation.frame, observation.channel_stats, observation.levels > 0)
            self._profiler.rested |= not any(label.target)
        if self.gate:
            state = self.model.states.index(label.state)
            self.gate.add(epoch[-self._gate_bins :], np.eye(len(self.model.states))[state])
            self._hmm.observe(epoch)
            if self._previous_state is not None:
                self._hmm.transitions[self._previous_state, state] += 1
            self._previous_state = state
        for limb, expert in self.experts.items():
            if label.state == limb:
                expert.add(epoch, np.array(label.target))
            elif not self.gate:  # with no gate to stop the limb, the expert itself learns to rest
                expert.add(epoch, np.zeros(self.model.limbs[limb]))

    def _add_inferred(self, epoch: Array, label: Label) -> None:
        self._previous_state = None
        if self.model.rest and label.state in self.model.experts:  # it never begins a calibration
            self.in_use = self.in_use or InUseLearner(self.model, self.experts, self.block)
            self.in_use.add(epoch, label)

    def update(self, flush: bool = False, version: int | None = None, provenance: Provenance | None = None) -> Model:
        """Learn every whole block that waits in one go, and with `flush` the rest too. Return the new model."""
        old, in_use = self.model, self.in_use
        own: dict[str, Any] = {"version": old.version + 1 if version is None else version, "safety": old.safety}
        own["provenance"] = provenance or old.provenance
        with _THREADS.limit(limits=1):  # leaves a core for decoding, and makes results repeatable
            if not in_use:
                self.model = replace(self._supervised(flush), **own)
                return self.model
            if flush or self.waiting >= self.block:
                in_use.supervised = replace(self._supervised(flush), **own)
            self.model = replace(in_use.model(~self._totals.live, self._allowed_channels(), flush), **own)
        return self.model

    def _supervised(self, flush: bool) -> Model:
        totals, old = self._totals, self.model
        blocks, remainder = divmod(self.waiting, self.block)
        totals.waiting = np.asarray(0 if flush else remainder)
        forgetting = self.settings.forgetting**blocks
        for regression in self._regressions().values():
            regression.learn(~totals.live, flush)
        allowed = self._allowed_channels()
        experts = {limb: expert.readout_within(allowed) for limb, expert in self.experts.items()}
        detectors = {name: switch.detector(allowed) for name, switch in self._switches.items()}
        gate = None
        if self.gate and (readout := self.gate.readout_within(allowed)):
            gate = self._hmm.gate(self.gate, readout.over(old.layout.features.bins))
        self._hmm.transitions *= forgetting
        return Model(
            old.layout,
            old.limbs,
            old.gated,
            levels=np.where(totals.seen > 0, np.exp(totals.log_level), 0),
            seconds=int(totals.epochs) * old.layout.step,
            experts={limb: readout for limb, readout in experts.items() if readout},
            detectors={name: detector for name, detector in detectors.items() if detector},
            gate=gate,
            profile=self._profile(),
            rest=self._rest.rest(self.gate, gate.readout if gate else None, forgetting) if self._rest else None,
        )

    def _profile(self) -> Profile | None:
        filters = {limb: expert.label_filter for limb, expert in self.experts.items() if expert.label_filter}
        reach = np.array([filters[limb].reach if limb in filters else 0.0 for limb in self.model.limbs])
        return self._profiler.profile(reach, self.settings.forgetting) if self._profiler else None

    def _allowed_channels(self) -> Array:
        """Return the most influential channels, since all regressions together must keep to `max_channels`."""
        influence = np.zeros(len(self.model.layout.channels))
        for regression in self._regressions().values():
            influence += regression.readout.influence()[-1] if regression.readout else 0
        return np.isin(np.arange(len(influence)), np.argsort(-influence, kind="stable")[: self.settings.max_channels])

    def _regressions(self) -> dict[str, Regression]:
        experts = {f"expert{index}": expert for index, expert in enumerate(self.experts.values())}
        switches = {f"switch{index}": each.regression for index, each in enumerate(self._switches.values())}
        return experts | switches | ({"gate": self.gate} if self.gate else {})

    def get_state(self) -> dict[str, Array]:
        """Return all that has been learned or waits to be, as plain arrays (not copies)."""
        parts = {name: regression.get_state() for name, regression in self._regressions().items()}
        for index, switch in enumerate(self._switches.values()):
            parts[f"switch{index}"] |= switch.arrays("switch.")
        parts["totals"] = self._totals.arrays() | self._hmm.arrays()
        parts["profile"] = self._profiler.get_state() if self._profiler else {}
        parts["rest"] = self._rest.arrays() if self._rest else {}
        parts["baseline"] = {} if self.band_scale is None else {"band_scale": self.band_scale}
        parts |= self.in_use.get_state() if self.in_use else {}
        previous = -1 if self._previous_state is None else self._previous_state
        parts["run"] = {"window": np.array(self._window), "place": np.array([self._next_seq, previous])}
        if not self._first_methods:
            parts["run"]["revision"] = np.asarray(2)
        return {f"{part}/{name}": array for part, arrays in parts.items() for name, array in arrays.items()}

    def _restore(self, state: Mapping[str, Array]) -> None:
        def part(prefix: str) -> dict[str, Array]:
            return {key.split("/")[1]: array for key, array in state.items() if key.startswith(f"{prefix}/")}

        supervised = self.model
        if in_use := part("in_use"):
            supervised = Model.from_bytes(in_use["supervised"].tobytes())
            self.in_use = InUseLearner(supervised, self.experts, self.block)
            self.in_use.set_state(part, self.model)
        for index, (limb, expert) in enumerate(self.experts.items()):
            expert.set_state(part(f"expert{index}"), supervised.experts.get(limb))
        if part("rest"):
            self.learn_rest()
            assert self._rest is not None
            self._rest.restore(state, "rest/")
        for index, (name, switch) in enumerate(self._switches.items()):
            if own := part(f"switch{index}"):
                detector = supervised.detectors.get(name)
                switch.regression.set_state(own, detector.readout if detector else None)
                switch.restore(own, "switch.")
        self.band_scale = state.get("baseline/band_scale")
        if self.gate:
            self.gate.set_state(part("gate"), self.model.gate.readout if self.model.gate else None)
        self._totals.restore(state, "totals/")
        self._hmm.restore(state, "totals/")
        if self._profiler and part("profile"):
            self._profiler.set_state(part("profile"))
        elif self._profiler:  # from version 1, in which only a gate shows that rest was taught
            self._profiler.rested = bool(self.model.gate and self.model.gate.prior[0])
        self._window.extend(state["run/window"])
        self._next_seq, previous = state["run/place"].tolist()
        self._previous_state = None if previous < 0 else previous
