"""The reaching task: an avatar that follows commands, and the targets that it is shown."""

from collections.abc import Sequence
from typing import Any, get_args

import numpy as np

from bci_rt.effector.messages import Kind, Outcome
from bci_rt.errors import BadInput
from bci_rt.model.values import Command, Label
from bci_rt.settings import IDLE, TaskSettings
from bci_rt.task.trial import Trial, clip_to_workspace, radius, targets

_IDLE_SECONDS = (4.0, 10.0)
_KINDS: tuple[Kind, ...] = get_args(Kind)  # from the most help to the least


class Avatar:
    """Every limb follows every command, and stays where the last trial left it."""

    def __init__(
        self,
        task: TaskSettings,
        step: float,
        seed: int,
        rests: bool = False,
        rest_seconds: float | None = None,
        states: Sequence[str] | None = None,
        most_in_a_row: int = 4,
    ) -> None:
        """With `rests`, each round of trials has a rest, even in a task with no idle state. `states` fix a round."""
        if not all(task.limbs.values()):
            raise BadInput("The avatar cannot reach with a limb of no dimensions. Correct task.limbs.")
        self._step = step
        self._random = np.random.default_rng([seed, 1])
        self._order = states[::-1] if states else None
        self._states = (IDLE, *task.limbs) if rests else task.states
        self._in_a_row = (max(1, most_in_a_row // 2), most_in_a_row + 1)
        self.positions = {limb: np.zeros(size) for limb, size in task.limbs.items()}
        self.trials: list[Trial] = []  # finished
        self.outcomes: list[Outcome] = []  # of the finished trials and rests
        self.trial: Trial | None = None
        self._plan: list[str] = []  # the states of the coming trials, last first
        self._rest_seconds = rest_seconds
        self.begin_trial()

    @property
    def state(self) -> str:
        return self.trial.limb if self.trial else IDLE

    def label(self) -> Label:
        direction = (self.trial.target - self.trial.position).tolist() if self.trial else ()
        return Label(self.state, tuple(direction))

    def begin_trial(self) -> None:
        """Begin the next trial or rest. One that is not finished is not counted."""
        self._kind: Kind = "test"
        self._first_seq: int | None = None
        random = self._random
        if not self._plan:  # every state once, in a new order
            for state in self._order or random.permutation(self._states).tolist():
                self._plan += [state] * (1 if state == IDLE else int(random.integers(*self._in_a_row)))
        state = self._plan.pop()
        if state == IDLE:
            self.trial = None
            self._rest_left = self._rest_seconds or random.uniform(*_IDLE_SECONDS)
            self._rest_positions = dict(self.positions)
            self._kept_still = True
            return
        position = self.positions[state]
        choices = targets(len(position))
        distant = choices[np.linalg.norm(choices - position, axis=1) > 2.5 * radius(len(position))]
        self.trial = Trial(state, position, random.choice(distant), self._step)

    def move(self, command: Command, watched: bool = False) -> None:
        """Take one tick. The trial's time runs on during a hold, and its kind is that of its most helped tick."""
        kind: Kind = "assisted" if command.assistance else "unassisted" if command.adapting else "test"
        self._kind = min(self._kind, "watched" if watched else kind, key=_KINDS.index)
        if self._first_seq is None:
            self._first_seq = command.seq
        for limb, position in self.positions.items():
            self.positions[limb] = clip_to_workspace(position + command.delta[limb])
        if trial := self.trial:
            trial.advance(np.array(command.delta[trial.limb]))
            if not trial.finished:
                return
            trial.kind = self._kind
            self.trials.append(trial)
            result: dict[str, Any] = {"hit": trial.hit, "start": trial.start.tolist(), "target": trial.target.tolist()}
        else:
            self._rest_left -= self._step
            for limb, start in self._rest_positions.items():
                if np.linalg.norm(self.positions[limb] - start) > radius(len(start)):
                    self._kept_still = False
            if self._rest_left > 0:
                return
            result = {"hit": self._kept_still}
        outcome = Outcome(state=self.state, kind=self._kind, first_seq=self._first_seq, last_seq=command.seq, **result)
        self.outcomes.append(outcome)
        self.begin_trial()
