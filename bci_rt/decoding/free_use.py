"""The phase "use": a limb is engaged or exactly still, and its reaches are judged and labelled."""

from bci_rt.decoding.damping import Damping
from bci_rt.decoding.decoder import Decoder
from bci_rt.decoding.engagement import Engagement
from bci_rt.decoding.inference import Inference, Step
from bci_rt.decoding.observation import Observation
from bci_rt.decoding.safety import Vectors
from bci_rt.model.model import Model
from bci_rt.model.values import Command

_RESTING_EFFORT = 0.7  # above it, a tick is not taken for rest, even if no limb is engaged


class FreeUse:
    def __init__(self, model: Model, false_starts_per_hour: float) -> None:
        step = model.layout.step
        self._engagement = Engagement(list(model.limbs), step, false_starts_per_hour)
        self._damping = Damping(step)
        self._inference = Inference(step, model.layout.features.bins)
        self._moving = False  # in the last command that `infer` saw

    @property
    def engaged(self) -> str | None:
        return self._engagement.limb

    @property
    def resting(self) -> bool:
        return not self.engaged and self._engagement.effort < _RESTING_EFFORT

    @property
    def control(self) -> float | None:
        return self._inference.control

    def forget_control(self) -> None:
        """After a baseline, earlier reaches say nothing about the present control."""
        self._inference.forget_control()

    def release(self) -> None:
        """After a hold or a stop, the user has to engage a limb again."""
        self._engagement.restart()
        self._damping.restart()

    def decode(self, decoder: Decoder, model: Model) -> Vectors:
        """Follow the efforts for one tick. Return the output of the engaged limb alone, if there is one."""
        if model.rest is None or model.gate is None:
            return {}
        before = self.engaged
        self._engagement.follow(model.rest, decoder.gate_scores)
        limb, outputs = self.engaged, decoder.expert_outputs
        if limb != before:  # one limb can take over from another with no rest between
            self._damping.restart()
        if limb is None or limb not in outputs:
            return {}
        share = self._engagement.share(model.rest) * self._damping.share(outputs[limb], model.reach(limb))
        return {limb: [share * number for number in outputs[limb]]}

    def infer(
        self, command: Command, positions: Vectors, observation: Observation | None, model: Model
    ) -> list[Observation]:
        """Follow the movement for one tick. Return the frames of an earlier reach, once it can be learned."""
        was_moving, self._moving = self._moving, self.engaged is not None
        self._inference.observe(observation)
        if command.status != "active":
            self._inference.interrupt()
        elif (limb := self.engaged) and command.delta[limb]:
            step = Step(limb, command.delta[limb], positions.get(limb), self._engagement.effort, observation)
            self._inference.move(step, model)
        elif was_moving:
            return self._inference.rest(self._engagement.fading, model)
        return []
