"""The closed loop with a simulated user: calibrate, freeze, score."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bci_rt.effector.client import plain_vectors
from bci_rt.effector.messages import Feedback
from bci_rt.loop.start import Start
from bci_rt.model.provenance import Provenance
from bci_rt.model.values import Label
from bci_rt.settings import Settings
from bci_rt.simulation.brain import Brain
from bci_rt.sources.channels import Channel, untrained_for
from bci_rt.sources.streams import SignalMap, streams_by_label
from bci_rt.task.reaching import Task

_GLITCH = 9999


class Rehearsal(Task):
    """The reaching task, with a tracker that now and then is wild."""

    def __init__(self, settings: Settings, rests: bool = False) -> None:
        simulation = settings.simulation
        super().__init__(settings, simulation.seed, rests or bool(simulation.rest_seconds), simulation.rest_seconds)
        self._glitch_chance = simulation.glitches_per_minute * settings.features.step_ms / 60_000
        self._tracker = np.random.default_rng([simulation.seed, 4])

    def feedback(self) -> dict[str, Any]:
        feedback = super().feedback()
        if self._glitches():
            feedback["position"] = {limb: np.full(size, _GLITCH) for limb, size in self.limbs.items()}
        return feedback

    def reported_label(self) -> Label:
        """Return the label that a daemon would make of the feedback."""
        feedback = self.feedback()
        vectors = {key: plain_vectors(feedback[key]) for key in ("position", "target")}
        return Feedback(state=feedback["state"], **vectors).label(self.limbs)

    def scores(self) -> dict[str, Any]:
        return {"data": "simulated", **super().scores()}

    def _glitches(self) -> bool:
        return self._tracker.random() < self._glitch_chance


class SimulatedLoop:
    """The simulated user on the core, with no clock and no processes."""

    def __init__(self, settings: Settings) -> None:
        from bci_rt.loop.core import Core  # scikit-learn, which the real-time rig can spare

        self.rehearsal, self.brain = Rehearsal(settings), Brain(settings)
        channels = streams_by_label([Channel(label) for label in self.brain.channels], settings.source, None)
        model = untrained_for(channels, self.brain.rate, settings)
        self._map = SignalMap(channels, self.brain.rate, model, settings.source, ())
        self.core = Core(Start.of(settings, arm=True), model, "simulated", Provenance(origin="simulated"))

    def run(self, seconds: float, adapting: bool, watch: Callable[[Task], None] = lambda _: None) -> None:
        core, rehearsal, pipeline = self.core, self.rehearsal, self.core.decoding.pipeline
        core.operator.order(adapting=adapting)
        for _ in range(round(seconds / pipeline.layout.step)):
            core.decoding.prepare(rehearsal.reported_label())
            self.brain.observe(rehearsal.avatar.label())
            samples = self._map(self.brain.samples(pipeline.ticker.missing))
            (tick,) = core.decoding.push(samples, np.full(len(samples), rehearsal.seconds))
            rehearsal.obey(tick.command, pipeline.decoder.gate_scores)
            if core.learn(tick.observations):
                rehearsal.model = core.model.summary()
            watch(rehearsal)
