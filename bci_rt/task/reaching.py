"""The reaching task, tick by tick: its phases, what it tells the daemon, and its scores. It has no clock."""

from collections import Counter
from dataclasses import replace
from typing import Any

from bci_rt.arrays import Array
from bci_rt.decoding.safety import Safety
from bci_rt.decoding.scores import Scorer
from bci_rt.effector.messages import Outcome, Reaching
from bci_rt.effector.status import Status
from bci_rt.model.values import PAUSED, Command, Phase
from bci_rt.settings import Settings
from bci_rt.task.avatar import Avatar
from bci_rt.task.scores import reaching_scores
from bci_rt.task.trial import radius, reach

_ASSISTANCE = 0.5  # that the avatar gets at first, if no settings give any
_WATCHED_SPEED = 0.8  # reaches a second: slow enough to follow in the mind
_RECENT = 10  # trials
_SUMMARY = {"model", "seconds_learned", "factors", "strength", "sparsity", "cosine"}


class Task:
    """In the first phase the avatar moves by itself. That help is the avatar's alone: no command carries it."""

    def __init__(self, settings: Settings, seed: int, rests: bool = True, rest_seconds: float | None = None) -> None:
        self._own, self._seed, self._step = settings.task, seed, settings.features.step_ms / 1000
        self.limbs = settings.task.limbs
        self.avatar = Avatar(settings.task, self._step, seed, rests, rest_seconds)
        self._scorer = Scorer(self.limbs, settings.task.gated, self._step)
        self._ticks = self._reported_from = 0
        self._safety = settings.safety
        self._phase: Phase = "assist"  # for as long as learning is on
        self._help = 0.0  # beyond the daemon's assistance
        self.command: Command | None = None  # the last, as the avatar took it
        self.model: dict[str, Any] = {}  # the summary of the model in use

    @property
    def seconds(self) -> float:
        return self._ticks * self._step

    @property
    def phase(self) -> Phase:
        return "test" if self.command and not self.command.adapting else self._phase

    @property
    def assistance(self) -> float:
        return self.command.assistance if self.command else 0.0

    @property
    def running(self) -> bool:
        """Trials begin with the first command that can move, and wait while the daemon is stopped or paused."""
        if self.command is None or self.command.status == "stopped" or self.command.reason == PAUSED:
            return False
        return self._ticks > 0 or self.command.status == "active"

    def hear(self, status: Status) -> None:
        """Follow the operator's choice of phase. Left alone, it goes from watching to assistance, and stays."""
        own = self._own
        task = status.task.model_copy(update={key: getattr(own, key) for key in own.model_fields_set})
        self._phase = status.phase or ("watch" if status.seconds_learned < task.watch_seconds else "assist")
        first = own.assistance if "assistance" in own.model_fields_set else _ASSISTANCE
        fading = first * max(0.0, 1 - status.seconds_learned / task.assistance_seconds)
        self._help = 1.0 if self._phase == "watch" else 0.0 if status.task.assistance else fading
        self._safety = status.safety
        if status.model:
            self.model = status.model_dump(include=_SUMMARY)

    def obey(self, command: Command, gate_scores: Array | None = None) -> None:
        if self.command and command.seq < self.command.seq:  # another daemon, whose recording has none of this
            self._reported_from = len(self.avatar.outcomes)
            self.avatar.begin_trial()
        self.command = command = self._helped(command)
        if self.running:
            if command.status == "active" and not command.adapting:
                self._scorer.add(command, self.avatar.label(), gate_scores)
            self.avatar.obey(command, watched=self.phase == "watch")
        self._ticks += self.running or self._ticks > 0

    def feedback(self) -> dict[str, Any]:
        """Return the arguments of `Effector.send_feedback`."""
        avatar, trial = self.avatar, self.avatar.trial
        reaching = Reaching(
            phase=self.phase,
            assistance=self.assistance,
            reach={limb: reach(size) for limb, size in self.limbs.items()},
            radius=radius(len(trial.target)) if trial else None,
            dwelt=trial.dwelt_share if trial else 0.0,
            last=avatar.outcomes[-1] if len(avatar.outcomes) > self._reported_from else None,
            assisted=self.recent("assisted"),
            unassisted=self.recent("unassisted", "test"),
        )
        return {
            "state": avatar.state,
            "position": avatar.positions,
            "target": {trial.limb: trial.target} if trial else {},
            "learn": self.running,
            "reaching": reaching.model_dump(exclude_none=True),
        }

    def recent(self, *kinds: str) -> float | None:
        """Return the share of hits among the last trials of some kinds."""
        hits = [trial.hit for trial in self.avatar.trials if trial.kind in kinds][-_RECENT:]
        return sum(hits) / len(hits) if hits else None

    def scores(self) -> dict[str, Any]:
        """All but `by_kind` are of the test."""
        reaching = reaching_scores(self.avatar.trials, self._seed)
        return {**self.model, **reaching, **self._scorer.scores(), "by_kind": _by_kind(self.avatar.outcomes)}

    def _helped(self, command: Command) -> Command:
        may_move = command.status == "active" or (self._phase == "watch" and self._ticks)  # no decoder is needed
        if not (self._help and command.adapting and may_move):
            return command
        speeds = {limb: self._safety.speed_limit(limb) for limb in self.limbs}
        if self._phase == "watch":
            speeds = {limb: min(speed, _WATCHED_SPEED * reach(self.limbs[limb])) for limb, speed in speeds.items()}
        guide = Safety(self._safety.model_copy(update={"max_speed": speeds, "smoothing_ms": 0}), self.limbs, self._step)
        guide.arm()
        _, _, delta = guide.apply(command.output, None, self.avatar.label(), self._help)
        return replace(command, delta=delta, assistance=self._help)


def _by_kind(outcomes: list[Outcome]) -> dict[str, dict[str, int]]:
    trials = Counter(outcome.counts_as for outcome in outcomes)
    hits = Counter(outcome.counts_as for outcome in outcomes if outcome.hit)
    return {kind: {"hits": hits[kind], "trials": count} for kind, count in trials.items()}
