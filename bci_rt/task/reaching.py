"""The reaching task, tick by tick: its phases, what it tells the daemon, and its scores. It has no clock."""

from dataclasses import replace
from typing import Any

from bci_rt.arrays import Array
from bci_rt.decoding.safety import Safety
from bci_rt.decoding.scores import Scorer
from bci_rt.decoding.switch_scores import SwitchScorer
from bci_rt.effector.messages import Reaching
from bci_rt.effector.status import Status
from bci_rt.effector.tally import tally
from bci_rt.model.values import BASELINE, Command, Phase
from bci_rt.settings import Settings
from bci_rt.task.avatar import Avatar
from bci_rt.task.scores import reaching_scores
from bci_rt.task.switch_trials import Delivery
from bci_rt.task.trial import radius, reach

_DEFAULT_ASSISTANCE = 0.5  # at the start of a calibration, if the settings give none
_WATCHED_SPEED = 0.8  # times a limb's reach, per second: slow enough for the user to imagine the movement
RECENT_TRIALS = 10
_SUMMARY = {"model", "seconds_learned", "factors", "strength", "sparsity", "cosine"}


class Task:
    """In the phase "watch" the avatar moves by itself. Only the avatar gets this help: no effector does."""

    def __init__(self, settings: Settings, seed: int, rests: bool = True, rest_seconds: float | None = None) -> None:
        self._own_settings = settings.task.model_dump(exclude_unset=True)  # these overrule the daemon's
        self._seed = seed
        self._step = settings.features.step_ms / 1000
        self.limbs = settings.task.limbs
        self.avatar = Avatar(settings.task, self._step, seed, rests, rest_seconds)
        self._scorer = Scorer(self.limbs, settings.task.gated, self._step)
        self._switch_scorer = SwitchScorer(settings.task.switches, self._step)
        self._ticks = 0  # since the trials began
        self._old_outcomes = 0  # how many are from before the daemon was restarted
        self._safety = settings.safety
        self._phase: Phase = "assist"  # but "test" takes the place of the calibration's phases while learning is off
        self._waiting = False  # for the end of a pause or a baseline
        self._own_assistance = 0.0  # which the task gives if the daemon gives none
        self.command: Command | None = None  # the last one, with that assistance
        self.model: dict[str, Any] = {}  # the summary of the model in use

    @property
    def seconds(self) -> float:
        return self._ticks * self._step

    @property
    def phase(self) -> Phase:
        frozen = self.command and not self.command.adapting
        return "test" if frozen and self._phase != "use" else self._phase

    @property
    def assistance(self) -> float:
        return self.command.assistance if self.command else 0.0

    @property
    def running(self) -> bool:
        """Trials begin with the first command that can move, and wait during a stop, a pause or a baseline."""
        if self.command is None or self.command.status == "stopped" or self.command.reason == BASELINE:
            return False
        return self.command.status == "active" or (self._ticks > 0 and not self._waiting)

    def hear(self, status: Status) -> None:
        """Follow the daemon's status. If the operator has chosen no phase, it is "watch" and then "assist"."""
        task = status.task.model_copy(update={"assistance": _DEFAULT_ASSISTANCE} | self._own_settings)
        self._phase = status.phase or ("watch" if status.seconds_learned < task.watch_seconds else "assist")
        if self._phase == "watch":
            self._own_assistance = 1.0
        elif self._phase == "use" or status.task.assistance:
            self._own_assistance = 0.0
        else:
            self._own_assistance = task.assistance_after(status.seconds_learned)
        self._safety = status.safety
        self._waiting = status.paused or status.baseline.seconds_left > 0
        if status.model:
            self.model = status.model_dump(include=_SUMMARY)

    def obey(self, command: Command, gate_scores: Array | None = None) -> None:
        """Move the avatar by one command, and score it."""
        if self.command and command.seq < self.command.seq:  # the daemon was restarted, with a new recording
            self._old_outcomes = len(self.avatar.outcomes)
            self.avatar.begin_trial()
        self.command = command = self._assisted(command)
        if self.running:
            if command.status == "active" and not command.adapting:
                self._scorer.add(command, self.avatar.label(), gate_scores)
            self._switch_scorer.add(command, None if command.adapting else self.avatar.label())
            self.avatar.delivers = self.phase in ("test", "use")
            self.avatar.move(command, watched=self.phase == "watch")
        if self.running or self._ticks > 0:
            self._ticks += 1

    def feedback(self) -> dict[str, Any]:
        """Return the arguments of `Effector.send_feedback`."""
        avatar, trial = self.avatar, self.avatar.trial
        reaching = Reaching(
            phase=self.phase,
            assistance=self.assistance,
            reach={limb: reach(size) for limb, size in self.limbs.items() if size},
            radius=radius(len(trial.target)) if trial else None,
            dwelt=trial.dwell_share if trial else 0.0,
            last=avatar.outcomes[-1] if len(avatar.outcomes) > self._old_outcomes else None,
            assisted=self.recent("assisted"),
            unassisted=self.recent("unassisted", "test"),
            switches=avatar.switches or None,
            item=avatar.current.item if isinstance(avatar.current, Delivery) else None,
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
        hits = [trial.hit for trial in self.avatar.trials if trial.kind in kinds][-RECENT_TRIALS:]
        return sum(hits) / len(hits) if hits else None

    def scores(self) -> dict[str, Any]:
        """All scores but `by_kind` are from the test trials only."""
        reaching = reaching_scores(self.avatar.trials, self._seed)
        decoding = self._scorer.scores() | {"switches": self._switch_scorer.scores()}
        return {**self.model, **reaching, **decoding, "by_kind": tally(self.avatar.outcomes)}

    def _assisted(self, command: Command) -> Command:
        watching = self._phase == "watch" and self._ticks > 0  # needs no decoder, so it goes on during a hold
        may_move = command.status == "active" or watching
        if not (self._own_assistance and command.adapting and may_move):
            return command
        speeds = {limb: self._safety.speed_limit(limb) for limb in self.limbs}
        if self._phase == "watch":
            speeds = {limb: min(speed, _WATCHED_SPEED * reach(self.limbs[limb])) for limb, speed in speeds.items()}
        guide = Safety(self._safety.model_copy(update={"max_speed": speeds, "smoothing_ms": 0}), self.limbs, self._step)
        guide.arm()
        _, _, delta = guide.apply(command.output, None, self.avatar.label(), self._own_assistance)
        return replace(command, delta=delta, assistance=self._own_assistance)
