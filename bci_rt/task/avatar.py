"""The reaching task: an avatar that follows commands, and the targets that it is shown."""

import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bci_rt.arrays import Array
from bci_rt.decoding.values import Command, Label
from bci_rt.errors import BadInput
from bci_rt.settings import IDLE, TaskSettings

TIMEOUT_SECONDS, DWELL_SECONDS = 10.0, 0.5
_IDLE_SECONDS = (4.0, 10.0)
_TRIALS_PER_STATE = (2, 5)  # at least, and fewer than
_WORKSPACE = 1.5  # of the reach: joints go no further


def reach(dimensions: int) -> float:
    """How far targets lie from a limb's centre along each axis: radians for a rotation, else metres."""
    return 0.6 if dimensions == 1 else 0.15


def radius(dimensions: int) -> float:
    """How near a target counts as on it."""
    return reach(dimensions) / (12 if dimensions == 1 else 3)


def targets(dimensions: int) -> Array:
    """Four angles for a rotation. Otherwise a cube's corners, its centre, and the middle of two faces."""
    if dimensions == 1:
        return reach(1) * np.array([[-1.0], [-0.5], [0.5], [1.0]])
    corners = np.array(list(itertools.product((-1.0, 1.0), repeat=min(dimensions, 3))))
    corners = corners[:, np.arange(dimensions) % 3]
    return reach(dimensions) * np.vstack([corners, np.outer([0, -1, 1], np.eye(dimensions)[0])])


@dataclass
class Trial:
    """One limb's attempt at one target."""

    limb: str
    start: Array
    target: Array
    step: float
    fair: bool = True  # the model was frozen and nothing assisted, all the way through
    moves: list[Array] = field(default_factory=list)
    path: float = 0.0
    dwelt: int = 0

    def __post_init__(self) -> None:
        self.position = self.start

    def advance(self, delta: Array) -> None:
        moved = confined(self.position + delta)
        self.path += float(np.linalg.norm(moved - self.position))
        self.position = moved
        self.moves.append(delta)
        self.dwelt = self.dwelt + 1 if np.linalg.norm(self.target - moved) <= radius(len(moved)) else 0

    @property
    def seconds(self) -> float:
        return len(self.moves) * self.step

    @property
    def hit(self) -> bool:
        return self.dwelt >= max(1, round(DWELL_SECONDS / self.step))

    @property
    def over(self) -> bool:
        return self.hit or self.seconds >= TIMEOUT_SECONDS


def confined(position: Array) -> Array:
    limit = _WORKSPACE * reach(len(position))
    return position.clip(-limit, limit)


class Avatar:
    """Every limb obeys every command, and stays where the last trial left it."""

    def __init__(self, task: TaskSettings, step: float, seed: int, rest_seconds: float | None = None) -> None:
        """With `rest_seconds`, each round of trials has a rest of that length, even in a task with no idle state."""
        if not all(task.limbs.values()):
            raise BadInput("The avatar cannot reach with a limb of no dimensions. Correct task.limbs.")
        self._task, self._step, self._random = task, step, np.random.default_rng([seed, 1])
        self.positions = {limb: np.zeros(size) for limb, size in task.limbs.items()}
        self.trials: list[Trial] = []  # finished
        self.trial: Trial | None = None
        self._plan: list[str] = []
        self._rest, self._rest_seconds = 0.0, rest_seconds
        self._next()

    @property
    def state(self) -> str:
        return self.trial.limb if self.trial else IDLE

    def label(self) -> Label:
        wish = (self.trial.target - self.trial.position).tolist() if self.trial else ()
        return Label(self.state, tuple(wish))

    def feedback(self) -> dict[str, Any]:
        """Return the arguments of `Effector.send_feedback`."""
        target = {self.trial.limb: self.trial.target} if self.trial else {}
        return {"state": self.state, "position": self.positions, "target": target, "success_rate": self.recent()}

    def recent(self) -> float | None:
        """The share of the last ten trials that were hits, assisted or not."""
        return float(np.mean([trial.hit for trial in self.trials[-10:]])) if self.trials else None

    def obey(self, command: Command) -> None:
        if command.status == "stopped":  # the task pauses; a hold counts against the decoder
            return
        for limb, position in self.positions.items():
            self.positions[limb] = confined(position + command.delta[limb])
        if self.trial is None:
            self._rest -= self._step
            if self._rest <= 0:
                self._next()
            return
        self.trial.advance(np.array(command.delta[self.trial.limb]))
        self.trial.fair &= not command.adapting and not command.assistance
        if self.trial.over:
            self.trials.append(self.trial)
            self._next()

    def _next(self) -> None:
        random = self._random
        if not self._plan:  # every state once, in a new order
            states = (IDLE, *self._task.limbs) if self._rest_seconds else self._task.states
            for state in random.permutation(states).tolist():
                self._plan += [state] * (1 if state == IDLE else int(random.integers(*_TRIALS_PER_STATE)))
        state = self._plan.pop()
        if state == IDLE:
            self.trial, self._rest = None, self._rest_seconds or random.uniform(*_IDLE_SECONDS)
            return
        position, choices = self.positions[state], targets(self._task.limbs[state])
        distant = choices[np.linalg.norm(choices - position, axis=1) > 2.5 * radius(len(position))]
        self.trial = Trial(state, position, random.choice(distant), self._step)
