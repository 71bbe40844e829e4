"""The closed loop with a simulated user: calibrate, freeze, score."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bci_rt.arrays import Array
from bci_rt.decoding.model import Model
from bci_rt.decoding.pipeline import Pipeline
from bci_rt.decoding.scores import Scorer
from bci_rt.decoding.values import Command, Label
from bci_rt.settings import Settings
from bci_rt.simulation.brain import Brain
from bci_rt.sources.channels import Channel, ChannelMap, choose_layout
from bci_rt.task.avatar import Avatar
from bci_rt.task.scores import reaching_scores

_GLITCH = 9999


class Rehearsal:
    """The avatar, and the scores of what it is sent."""

    def __init__(self, settings: Settings) -> None:
        self._seed, self._step = settings.simulation.seed, settings.features.step_ms / 1000
        self.avatar = Avatar(settings.task, self._step, self._seed, settings.simulation.rest_seconds)
        self._glitch_chance = settings.simulation.glitches_per_minute * self._step / 60
        self._tracker = np.random.default_rng([self._seed, 4])
        self._scorer = Scorer(settings.task.limbs, settings.task.gated, self._step)
        self._ticks = 0
        self.adapting, self.assistance = True, 0.0  # as the last command gave them
        self.model: dict[str, Any] = {}  # the summary of the model in use

    @property
    def seconds(self) -> float:
        return self._ticks * self._step

    def feedback(self) -> dict[str, Any]:
        """Return what the task's tracker reports, which now and then is wild."""
        feedback = self.avatar.feedback()
        if self._tracker.random() < self._glitch_chance:
            feedback["position"] = {limb: np.full_like(place, _GLITCH) for limb, place in feedback["position"].items()}
        return feedback

    def reported_label(self) -> Label:
        feedback = self.feedback()
        state, targets = feedback["state"], feedback["target"]
        return Label(state, tuple((targets[state] - feedback["position"][state]).tolist()) if targets else ())

    def obey(self, command: Command, gate_scores: Array | None = None) -> None:
        if command.status == "active" and not command.adapting and not command.assistance:
            self._scorer.add(command, self.avatar.label(), gate_scores)
        self.avatar.obey(command)
        self._ticks += 1
        self.command, self.adapting, self.assistance = command, command.adapting, command.assistance

    def scores(self) -> dict[str, Any]:
        reaching = reaching_scores(self.avatar.trials, self._seed)
        return {"data": "simulated", **self.model, **reaching, **self._scorer.scores()}


class Lockstep:
    """The loop with no clock and no processes. Each model is in use from the tick after its block."""

    def __init__(self, settings: Settings) -> None:
        from bci_rt.decoding.tutor import Tutor  # scikit-learn, which the real-time rig can spare

        self.rehearsal, self.brain = Rehearsal(settings), Brain(settings)
        channels = [Channel(label) for label in self.brain.channels]
        layout = choose_layout(channels, self.brain.rate, settings)
        model = Model.untrained(layout, settings.task.limbs, settings.task.gated)
        self._map = ChannelMap(channels, self.brain.rate, model, settings.source, ())
        self.pipeline, self.tutor = Pipeline(model, settings), Tutor(model, settings)
        self.pipeline.origin = "simulated"
        self.pipeline.safety.arm()

    def run(self, seconds: float, adapting: bool, watch: Callable[[Rehearsal], None] = lambda _: None) -> None:
        pipeline, rehearsal = self.pipeline, self.rehearsal
        pipeline.configure(pipeline.model, adapting)
        for _ in range(round(seconds / pipeline.layout.step)):
            pipeline.label = rehearsal.reported_label()
            self.brain.observe(rehearsal.avatar.label())
            samples = self._map(self.brain.samples(pipeline.ticker.missing))
            (tick,) = pipeline.push(samples, np.full(len(samples), rehearsal.seconds))
            rehearsal.obey(tick.command, pipeline.decoder.gate_scores)
            self.tutor.add(tick.observation)
            if adapting and self.tutor.learner.ready:
                pipeline.configure(self.tutor.update(pipeline.model), adapting)
                rehearsal.model = pipeline.model.summary()
            watch(rehearsal)
