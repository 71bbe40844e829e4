"""The reaching task: an avatar that follows commands, and the targets that it is shown."""

from typing import Any, get_args

import numpy as np

from bci_rt.effector.messages import Kind, Outcome
from bci_rt.errors import BadInput
from bci_rt.model.values import Command, Label
from bci_rt.settings import IDLE, TaskSettings
from bci_rt.task.trial import Trial, confined, radius, targets

_IDLE_SECONDS = (4.0, 10.0)
_TRIALS_PER_STATE = (2, 5)  # at least, and fewer than
_KINDS: tuple[Kind, ...] = get_args(Kind)  # from the most help to the least


class Avatar:
    """Every limb obeys every command, and stays where the last trial left it."""

    def __init__(
        self, task: TaskSettings, step: float, seed: int, rests: bool = False, rest_seconds: float | None = None
    ) -> None:
        """With `rests`, each round of trials has one, even in a task with no idle state."""
        if not all(task.limbs.values()):
            raise BadInput("The avatar cannot reach with a limb of no dimensions. Correct task.limbs.")
        self._task, self._step, self._random = task, step, np.random.default_rng([seed, 1])
        self._states = (IDLE, *task.limbs) if rests else task.states
        self.positions = {limb: np.zeros(size) for limb, size in task.limbs.items()}
        self.trials: list[Trial] = []  # finished
        self.outcomes: list[Outcome] = []  # of those, and of the rests
        self.trial: Trial | None = None
        self._plan: list[str] = []
        self._rest, self._rest_seconds = 0.0, rest_seconds
        self.begin_trial()

    @property
    def state(self) -> str:
        return self.trial.limb if self.trial else IDLE

    def label(self) -> Label:
        wish = (self.trial.target - self.trial.position).tolist() if self.trial else ()
        return Label(self.state, tuple(wish))

    def begin_trial(self) -> None:
        """Go on to the next. One that is under way does not count."""
        self._kind: Kind = "test"
        self._first_seq: int | None = None
        self._starts, self._still = dict(self.positions), True
        random = self._random
        if not self._plan:  # every state once, in a new order
            for state in random.permutation(self._states).tolist():
                self._plan += [state] * (1 if state == IDLE else int(random.integers(*_TRIALS_PER_STATE)))
        state = self._plan.pop()
        if state == IDLE:
            self.trial, self._rest = None, self._rest_seconds or random.uniform(*_IDLE_SECONDS)
            return
        position, choices = self.positions[state], targets(self._task.limbs[state])
        distant = choices[np.linalg.norm(choices - position, axis=1) > 2.5 * radius(len(position))]
        self.trial = Trial(state, position, random.choice(distant), self._step)

    def obey(self, command: Command, watched: bool = False) -> None:
        """Take one tick. A hold counts against the decoder."""
        kind: Kind = "assisted" if command.assistance else "unassisted" if command.adapting else "test"
        self._kind = min(self._kind, "watched" if watched else kind, key=_KINDS.index)
        if self._first_seq is None:
            self._first_seq = command.seq
        for limb, position in self.positions.items():
            self.positions[limb] = confined(position + command.delta[limb])
        if trial := self.trial:
            trial.advance(np.array(command.delta[trial.limb]))
            if trial.over:
                trial.kind = self._kind
                self.trials.append(trial)
                self._finish(command, trial.hit, start=trial.start.tolist(), target=trial.target.tolist())
        else:
            self._rest -= self._step
            for limb, start in self._starts.items():
                self._still &= bool(np.linalg.norm(self.positions[limb] - start) <= radius(len(start)))
            if self._rest <= 0:
                self._finish(command, self._still)

    def _finish(self, command: Command, hit: bool, **places: Any) -> None:
        ticks: dict[str, Any] = {"first_seq": self._first_seq, "last_seq": command.seq}
        self.outcomes.append(Outcome(state=self.state, kind=self._kind, hit=hit, **(ticks | places)))
        self.begin_trial()
