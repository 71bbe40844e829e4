"""A simulated user in front of a `Loop`: calibrating, resting, and using the limb freely."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from bci_rt.decoding.switch_scores import SwitchScorer
from bci_rt.features.ticks import Ticker
from bci_rt.guards.band_scale import BASELINE_SECONDS
from bci_rt.model.values import Command, Label
from bci_rt.settings import IDLE, Settings
from bci_rt.simulation.brain import Brain
from bci_rt.task.avatar import Avatar
from bci_rt.task.switch_trials import ATTEMPT_SECONDS

if TYPE_CHECKING:
    from bci_rt.loop.loop import Loop

_FIELDS = [field.name for field in fields(Command)]
_REST_SECONDS = 3  # between the reaches of free use


@dataclass
class Stretch:
    """What happened in some time: each tick's command, what the user wanted then, and whether each trial hit."""

    commands: list[Command]
    wishes: list[Label]
    hits: list[bool]

    @property
    def hit_rate(self) -> float:
        return float(np.mean(self.hits)) if self.hits else 0.0

    def path(self, limb: str) -> float:
        return float(np.linalg.norm([command.delta[limb] for command in self.commands], axis=1).sum())

    def flips(self, switch: str, step: float) -> dict[str, Any]:
        """Return how well a switch answered the attempts."""
        scorer = SwitchScorer([switch], step)
        for command, wish in zip(self.commands, self.wishes, strict=True):
            scorer.add(command, wish)
        return scorer.scores()[switch]

    @property
    def starts(self) -> int:
        """How often a limb was engaged from rest."""
        moving = np.array([command.state != IDLE for command in self.commands], int)
        return int(np.count_nonzero(np.diff(moving) > 0))


class User:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.brain = settings, Brain(settings)
        self._ticker = Ticker(self.brain.rate, settings.features.step_ms)
        self._step = settings.features.step_ms / 1000
        self._ticks = 0
        self.attempt_seconds = ATTEMPT_SECONDS  # the shortest and the longest

    def calibrate(self, loop: "Loop", seconds: float) -> Stretch:
        """Do the reaching task, which tells the loop each target."""
        loop.ctl("phase", phase="assist")
        return self._run(loop, seconds, self._avatar(), teach=True)

    def use(self, loop: "Loop", seconds: float, states: Sequence[str] | None = None, in_a_row: int = 1) -> Stretch:
        """Reach for targets that the loop is not told, with a short rest after each. Or go round some `states`."""
        states = states or [state for limb in self.settings.task.limbs for state in (limb, IDLE)]
        return self._run(loop, seconds, self._avatar(rest_seconds=_REST_SECONDS, states=states, most_in_a_row=in_a_row))

    def deliver(self, loop: "Loop", seconds: float) -> Stretch:
        """Reach, grasp, carry and release objects that the loop is not told of, with a short rest after each."""
        states = [state for switch in self.settings.task.switches for state in (switch, IDLE)]
        avatar = self._avatar(rest_seconds=_REST_SECONDS, states=states, most_in_a_row=1, delivers=True)
        return self._run(loop, seconds, avatar)

    def rest(self, loop: "Loop", seconds: float) -> Stretch:
        return self.use(loop, seconds, [IDLE])

    def baseline(self, loop: "Loop") -> dict[str, Any]:
        """Rest for a baseline, and return how it ended."""
        loop.ctl("baseline")
        self.rest(loop, BASELINE_SECONDS + 2 * self._step)
        return loop.ctl("status")["baseline"]

    def _avatar(self, **options: Any) -> Avatar:
        seed = self.settings.simulation.seed + 1000 * self._ticks
        return Avatar(self.settings.task, self._step, seed, rests=True, attempt_seconds=self.attempt_seconds, **options)

    def _run(self, loop: "Loop", seconds: float, avatar: Avatar, teach: bool = False) -> Stretch:
        stretch = Stretch([], [], [])
        for _ in range(round(seconds / self._step)):
            wish, trial = avatar.label(), avatar.trial
            if teach:
                loop.send_feedback(wish.state, avatar.positions, {trial.limb: trial.target} if trial else {})
            else:  # an effector tells only where it is
                loop.send_feedback(IDLE, avatar.positions, learn=False)
            self.brain.observe(wish)
            self._ticks += 1
            count = self._ticker.end_of(self._ticks) - self._ticker.end_of(self._ticks - 1)
            for message in loop.push(self.brain.samples(count)):
                stretch.commands.append(Command(**{name: message[name] for name in _FIELDS}))
                stretch.wishes.append(wish)
                avatar.move(stretch.commands[-1])
        stretch.hits = [outcome.hit for outcome in avatar.outcomes if outcome.state != IDLE]
        return stretch
