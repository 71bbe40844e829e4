"""The closed loop with a simulated user: calibrate, freeze, score."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bci_rt.decoding.pipeline import Pipeline
from bci_rt.model.model import Model
from bci_rt.model.values import Label
from bci_rt.settings import Settings
from bci_rt.simulation.brain import Brain
from bci_rt.sources.channels import Channel, ChannelMap, choose_layout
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
        trial = self.avatar.trial
        return (
            Label(trial.limb, tuple((trial.target - _GLITCH).tolist()))
            if self._glitches() and trial
            else self.avatar.label()
        )

    def scores(self) -> dict[str, Any]:
        return {"data": "simulated", **super().scores()}

    def _glitches(self) -> bool:
        return self._tracker.random() < self._glitch_chance


class SimulatedLoop:
    """The loop with no clock and no processes. Each model is in use from the tick after its block."""

    def __init__(self, settings: Settings) -> None:
        from bci_rt.learning.trainer import Trainer  # scikit-learn, which the real-time rig can spare

        self.rehearsal, self.brain = Rehearsal(settings), Brain(settings)
        channels = [Channel(label) for label in self.brain.channels]
        layout = choose_layout(channels, self.brain.rate, settings)
        model = Model.untrained(layout, settings.task.limbs, settings.task.gated)
        self._map = ChannelMap(channels, self.brain.rate, model, settings.source, ())
        self.pipeline, self.trainer = Pipeline(model, settings), Trainer.beginning(model, settings)
        self.pipeline.origin = "simulated"
        self.pipeline.safety.arm()

    def run(self, seconds: float, adapting: bool, watch: Callable[[Task], None] = lambda _: None) -> None:
        pipeline, rehearsal = self.pipeline, self.rehearsal
        pipeline.configure(pipeline.model, adapting)
        for _ in range(round(seconds / pipeline.layout.step)):
            pipeline.label = rehearsal.reported_label()
            self.brain.observe(rehearsal.avatar.label())
            samples = self._map(self.brain.samples(pipeline.ticker.missing))
            (tick,) = pipeline.push(samples, np.full(len(samples), rehearsal.seconds))
            rehearsal.obey(tick.command, pipeline.decoder.gate_scores)
            self.trainer.add(tick.observation)
            if adapting and self.trainer.learner.ready:
                pipeline.configure(self.trainer.update(pipeline.model), adapting)
                rehearsal.model = pipeline.model.summary()
            watch(rehearsal)
