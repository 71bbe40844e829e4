"""The reaching task: an avatar that follows commands, and the targets that it is shown."""

from collections.abc import Sequence
from typing import Any, get_args

import numpy as np

from bci_rt.arrays import Array
from bci_rt.effector.messages import Kind, Outcome
from bci_rt.model.values import Command, Label
from bci_rt.settings import IDLE, TaskSettings
from bci_rt.task.switch_trials import ATTEMPT_SECONDS, Attempt, Delivery
from bci_rt.task.trial import Trial, clip_to_workspace, radius, targets

_IDLE_SECONDS = (4.0, 10.0)
_KINDS: tuple[Kind, ...] = get_args(Kind)  # from the most help to the least


class _Rest:
    """It is a hit if every limb keeps within a target's radius of its place, and no switch flips."""

    def __init__(self, seconds: float, positions: dict[str, Array], step: float) -> None:
        self._seconds_left, self._places, self._step = seconds, dict(positions), step
        self.hit = True

    def advance(self, positions: dict[str, Array], flipped: bool) -> None:
        self._seconds_left -= self._step
        moved = (np.linalg.norm(positions[limb] - place) > radius(len(place)) for limb, place in self._places.items())
        if flipped or any(moved):
            self.hit = False

    @property
    def finished(self) -> bool:
        return self._seconds_left <= 0


class Avatar:
    """Every limb follows every command, and stays where the last trial left it.

    The trials of a switch are attempts. They are deliveries while `delivers` is set, if there is a limb to carry with.
    """

    def __init__(
        self,
        task: TaskSettings,
        step: float,
        seed: int,
        rests: bool = False,
        rest_seconds: float | None = None,
        states: Sequence[str] | None = None,
        most_in_a_row: int = 4,
        attempt_seconds: tuple[float, float] = ATTEMPT_SECONDS,
        delivers: bool = False,
    ) -> None:
        """With `rests`, each round of trials has a rest, even in a task with no idle state. `states` fix a round."""
        self._step = step
        self._random = np.random.default_rng([seed, 1])
        self._order = states[::-1] if states else None
        self._states = (IDLE, *task.limbs) if rests else task.states
        self._in_a_row = (max(1, most_in_a_row // 2), most_in_a_row + 1)
        self.positions = {limb: np.zeros(size) for limb, size in task.limbs.items() if size}
        self.switches = dict.fromkeys(task.switches, False)  # as they are shown
        self._previous: Command | None = None
        self._carriers = _carriers(task)
        self.trials: list[Trial] = []  # the finished reaches, but for those within a delivery
        self.outcomes: list[Outcome] = []  # of all finished trials and rests
        self._plan: list[str] = []  # the states of the coming trials, last first
        self._rest_seconds, self._attempt_seconds, self.delivers = rest_seconds, attempt_seconds, delivers
        self.begin_trial()

    @property
    def trial(self) -> Trial | None:
        """The reach that the user is asked for now, if any."""
        if isinstance(self.current, Delivery):
            return self.current.reach
        return self.current if isinstance(self.current, Trial) else None

    @property
    def state(self) -> str:
        """What the user is asked to do now."""
        if isinstance(self.current, Attempt | Delivery):
            return self.current.state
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
        self._planned = self._plan.pop()
        self.current = self._trial_of(self._planned)

    def move(self, command: Command, watched: bool = False) -> None:
        """Take one tick. The trial's time runs on during a hold, and its kind is that of its most helped tick."""
        kind: Kind = "assisted" if command.assistance else "unassisted" if command.adapting else "test"
        self._kind = min(self._kind, "watched" if watched else kind, key=_KINDS.index)
        if self._first_seq is None:
            self._first_seq = command.seq
        for limb, position in self.positions.items():
            self.positions[limb] = clip_to_workspace(position + command.delta[limb])
        flipped = self._follow_switches(command, watched)
        match self.current:
            case Trial() as trial:
                trial.advance(np.array(command.delta[trial.limb]))
            case Attempt() as attempt:
                attempt.advance(attempt.switch in flipped)
            case Delivery() as delivery:
                limb, switch = delivery.limb, delivery.switch
                delta = np.array(command.delta[limb])
                delivery.advance(delta, self.positions[limb], self.switches[switch], switch in flipped)
            case rest:
                rest.advance(self.positions, bool(flipped))
        if self.current.finished:
            self._finish(self._first_seq, command.seq)

    def _trial_of(self, state: str) -> Trial | Attempt | Delivery | _Rest:
        if state == IDLE:
            return _Rest(self._rest_seconds or self._random.uniform(*_IDLE_SECONDS), self.positions, self._step)
        if state in self.positions:
            return Trial(state, self.positions[state], self._target_from(self.positions[state]), self._step)
        if not (self.delivers and (limb := self._carriers.get(state))):
            return Attempt(state, self._random.uniform(*self._attempt_seconds), self._step)
        place = self._target_from(self.positions[limb])
        reach = Trial(limb, self.positions[limb], place, self._step)
        return Delivery(state, reach, self._target_from(place), self.switches[state])

    def _target_from(self, position: Array) -> Array:
        choices = targets(len(position))
        return self._random.choice(choices[np.linalg.norm(choices - position, axis=1) > 2.5 * radius(len(position))])

    def _follow_switches(self, command: Command, watched: bool) -> list[str]:
        """Return the switches that the user has flipped. While the user watches, they flip by themselves instead."""
        flipped, self._previous = command.flipped_since(self._previous), command
        if not watched:
            self.switches |= command.switches
            return flipped
        if isinstance(attempt := self.current, Attempt) and attempt.shows_flip:
            self.switches[attempt.switch] = not self.switches[attempt.switch]
            return [attempt.switch]
        return []

    def _finish(self, first_seq: int, last_seq: int) -> None:
        details: dict[str, Any] = {}
        match self.current:
            case Trial() as trial:
                trial.kind = self._kind
                self.trials.append(trial)
                details = {"start": trial.start.tolist(), "target": trial.target.tolist()}
            case Attempt():
                details = {"switch_trial": "attempt"}
            case Delivery():
                details = {"switch_trial": "delivery"}
        details |= {"first_seq": first_seq, "last_seq": last_seq}
        self.outcomes.append(Outcome(state=self._planned, kind=self._kind, hit=self.current.hit, **details))
        self.begin_trial()


def _carriers(task: TaskSettings) -> dict[str, str]:
    """Give each switch a limb to carry with: the first switch the first of the largest limbs, and so on."""
    largest = [limb for limb, size in task.limbs.items() if size == max(task.limbs.values()) > 0]
    return {switch: largest[index % len(largest)] for index, switch in enumerate(task.switches) if largest}
