"""From labelled frames to models (REW-MSLM): an expert per limb, and a gate over the states."""

from collections import deque
from collections.abc import Mapping

import numpy as np
from threadpoolctl import ThreadpoolController

from bci_rt.arrays import Array, require_memory
from bci_rt.decoding.decoder import forward
from bci_rt.decoding.model import Gate, Model, Readout
from bci_rt.decoding.pipeline import Observation
from bci_rt.decoding.student import Student
from bci_rt.settings import ModelSettings

_TEMPERATURES = np.geomspace(2, 0.02, 15)
_TEMPERATURE_MEMORY = 0.98  # per update; a block holds few switches, so this looks further back than the factors do
_TRANSITION_FLOOR = 0.1  # added to every count, so that no switch is impossible
_THREADS = ThreadpoolController()  # after scipy's BLAS is loaded


class Learner:
    """Collects epochs and, on request, turns them into the next model. Deterministic, like the pipeline."""

    def __init__(self, model: Model, settings: ModelSettings) -> None:
        """Start a calibration for the layout and task of `model`, with versions that follow on from it."""
        layout, states = model.layout, len(model.states)
        self.model, self.settings = model, settings
        self.block = max(1, round(settings.block_seconds / layout.step))
        self.experts = {limb: Student(settings, self.block) for limb, size in model.limbs.items() if size}
        self.gate = Student(settings, self.block) if model.gated else None
        students = list(self._students().values())
        require_memory(
            sum(student.estimator.memory_needed(layout.shape) for student in students),
            "Learning from {} bins x {} bands x {} channels".format(*layout.shape),
            "Use fewer channels (source.channels), bands (features.bands_hz) or bins (features.bins).",
        )
        self._window: deque[Array] = deque(maxlen=layout.features.bins)
        self._next_seq = -1
        self._previous_state: int | None = None
        # Apart from the students, these arrays are all that a checkpoint needs.
        self._totals = {
            "epochs": np.zeros((), int),
            "waiting": np.zeros((), int),
            "live": np.ones(layout.shape[-1], bool),
            "seen": np.zeros(layout.shape[-1]),  # labelled frames in which each channel was live
            "frame": np.zeros(layout.shape[1:]),  # their mean
            "log_level": np.zeros(layout.shape[-1]),
            "transitions": np.zeros((states, states)),
            "beliefs": np.full((len(_TEMPERATURES), states), 1 / states),
            "losses": np.zeros(len(_TEMPERATURES)),
        }

    @property
    def waiting(self) -> int:
        """How many labelled epochs have come in beyond the blocks that have been learned."""
        return int(self._totals["waiting"])

    @property
    def ready(self) -> bool:
        return self.waiting >= self.block

    @property
    def unlearned(self) -> bool:
        """Whether `update(flush=True)` has anything to learn."""
        return any(student.epochs for student in self._students().values())

    def add(self, observation: Observation) -> None:
        totals, label, live = self._totals, observation.label, observation.levels > 0
        if observation.seq != self._next_seq:
            self._window.clear()
            self._previous_state = None
        self._next_seq = observation.seq + 1
        # A channel that is left out rests at its mean, so its moments are still sound if it comes back.
        self._window.append(np.where(live, observation.frame, totals["frame"].astype(np.float32)))
        if label is None or len(self._window) < self.model.layout.features.bins:
            self._previous_state = None
            return
        totals["epochs"] += 1
        totals["waiting"] += 1
        totals["live"] = live
        totals["seen"] += live
        share = live / np.maximum(totals["seen"], 1)
        totals["frame"] += share * (observation.frame - totals["frame"])
        totals["log_level"] += share * (np.log(np.where(live, observation.levels, 1)) - totals["log_level"])
        epoch = np.array(self._window)
        if self.gate:
            state = self.model.states.index(label.state)
            self.gate.add(epoch, np.eye(len(self.model.states))[state])
            if self._previous_state is not None:
                totals["transitions"][self._previous_state, state] += 1
            self._previous_state = state
        for limb, expert in self.experts.items():
            if label.state == limb:
                expert.add(epoch, np.array(label.target))
            elif not self.gate:  # with no gate to stop the limb, the expert itself learns to rest
                expert.add(epoch, np.zeros(self.model.limbs[limb]))

    def update(self, flush: bool = False, version: int | None = None) -> Model:
        """Learn every whole block that waits in one go, and with `flush` the rest too. Return the new model."""
        totals, old = self._totals, self.model
        blocks, rest = divmod(self.waiting, self.block)
        totals["waiting"] = np.asarray(0 if flush else rest)
        with _THREADS.limit(limits=1):  # leaves a core for decoding, and makes results repeatable
            for student in self._students().values():
                student.learn(~totals["live"], flush)
            allowed = self._allowed_channels()
            experts = {limb: expert.readout_within(allowed) for limb, expert in self.experts.items()}
            gate = self.gate.readout_within(allowed) if self.gate else None
        self.model = Model(
            old.layout,
            old.limbs,
            old.gated,
            levels=np.where(totals["seen"] > 0, np.exp(totals["log_level"]), 0),
            version=old.version + 1 if version is None else version,
            seconds=int(totals["epochs"]) * old.layout.step,
            experts={limb: readout for limb, readout in experts.items() if readout},
            gate=self._gate(gate),
        )
        totals["transitions"] *= self.settings.forgetting**blocks
        return self.model

    def _allowed_channels(self) -> Array:
        """Each student keeps to `max_channels`, but so must all together. The most influential stay."""
        influence = np.zeros(len(self.model.layout.channels))
        for student in self._students().values():
            influence += student.readout.influence()[-1] if student.readout else 0
        return np.isin(np.arange(len(influence)), np.argsort(-influence, kind="stable")[: self.settings.max_channels])

    def _gate(self, readout: Readout | None) -> Gate | None:
        if not self.gate or not readout:
            return None
        totals = self._totals
        counts = totals["transitions"] + _TRANSITION_FLOOR
        transitions, prior = counts / counts.sum(axis=1, keepdims=True), np.maximum(readout.mean, 0)
        if self.gate.unseen:
            # The temperature is validated like the factors, by the squared error of the HMM on unseen epochs.
            # Overlapping epochs are not independent evidence, and only the whole filter shows by how much.
            candidates = Gate(readout, prior, transitions, _TEMPERATURES[:, None])
            totals["losses"] *= _TEMPERATURE_MEMORY
            for scores, truth in zip(*self.gate.unseen, strict=True):
                totals["beliefs"] = forward(candidates, totals["beliefs"], scores)
                totals["losses"] += ((totals["beliefs"] - truth) ** 2).sum(axis=1)
        return Gate(readout, prior, transitions, np.asarray(_TEMPERATURES[totals["losses"].argmin()]))

    def _students(self) -> dict[str, Student]:
        experts = {f"expert{index}": expert for index, expert in enumerate(self.experts.values())}
        return experts | ({"gate": self.gate} if self.gate else {})

    def get_state(self) -> dict[str, Array]:
        """Return all that has been learned or waits to be, as plain arrays (not copies)."""
        parts = {name: student.get_state() for name, student in self._students().items()}
        parts["totals"] = self._totals
        parts["run"] = {
            "window": np.array(self._window),
            "place": np.array([self._next_seq, -1 if self._previous_state is None else self._previous_state]),
        }
        return {f"{part}/{name}": array for part, arrays in parts.items() for name, array in arrays.items()}

    def set_state(self, state: Mapping[str, Array]) -> None:
        """Carry on from `get_state` of a learner whose model this one was made with."""

        def part(prefix: str) -> dict[str, Array]:
            return {key.split("/")[1]: array for key, array in state.items() if key.startswith(f"{prefix}/")}

        readouts = [self.model.experts.get(limb) for limb in self.experts]
        readouts += [self.model.gate.readout if self.model.gate else None] * bool(self.gate)
        for (name, student), readout in zip(self._students().items(), readouts, strict=True):
            student.set_state(part(name), readout)
        self._totals = {name: state[f"totals/{name}"] for name in self._totals}
        self._window.extend(state["run/window"])
        self._next_seq, previous = state["run/place"].tolist()
        self._previous_state = None if previous < 0 else previous
