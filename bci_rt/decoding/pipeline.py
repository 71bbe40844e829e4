"""Samples -> frames -> decoder -> safety -> commands."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bci_rt.arrays import Array
from bci_rt.decoding.decoder import Decoder
from bci_rt.decoding.safety import Safety
from bci_rt.features.guard_rules import CURRENT_RULES, GuardRules
from bci_rt.features.ticks import Ticker
from bci_rt.guards.preprocessor import Preprocessor
from bci_rt.model.model import Model
from bci_rt.model.values import FILLING, Command, Label, Origin
from bci_rt.settings import Settings

_OTHER_DECIMATION = (
    "nothing can be learned beside a model with another decimation (turn learning off, or restart with --model)"
)


@dataclass(slots=True)
class Observation:
    """A clean frame, for the learner. Frames belong to one epoch only if their `seq` are consecutive."""

    seq: int
    frame: Array  # (bands, channels): a channel that is not live is interpolated, or zero if there is no profile
    levels: Array  # (channels,), zero where a channel is not live
    label: Label | None
    channel_stats: Array | None = None  # (3, channels), of the raw signal


@dataclass(slots=True)
class Tick:
    command: Command
    observation: Observation | None = None


class Pipeline:
    """A deterministic machine: the same calls give the same commands, however the samples are chunked.

    Its driver keeps `label`, `hold` and `origin` up to date, and arms and stops `safety`.
    """

    def __init__(self, model: Model, settings: Settings, seq: int = 0, rules: GuardRules = CURRENT_RULES) -> None:
        layout, channels = model.layout, len(model.layout.channels)
        self.layout, self.model, self.seq = layout, model, seq
        self.safety = Safety(settings.safety, model.limbs, layout.step)
        self.ticker = Ticker(layout.rate, layout.features.step_ms)
        self.preprocessor = Preprocessor(layout, settings.safety.artefact_ratio, rules)
        self.decoder = Decoder(model)
        self.label: Label | None = None  # from fresh feedback
        self.hold: str | None = None  # a reason, from outside, neither to move nor to learn
        self.origin: Origin = "live"
        self.held: str | None = None  # why the last tick could not move, armed or not
        self.adapting = True
        self._task, self._artefact_ratio = settings.task, settings.safety.artefact_ratio
        self._rules = rules
        self._excluded = np.zeros(channels, bool)
        self._started = False
        self._time = 0.0
        self._filling = FILLING + "start"  # the reason to hold until the epoch is full
        self._plan()

    def configure(self, model: Model, adapting: bool, excluded: Iterable[str] = ()) -> None:
        """Set the model, whether frames are wanted for learning, and the channels to leave out."""
        if model.layout.features.factor != self.model.layout.features.factor:
            self._change_decimation(model)
        self.model, self.adapting = model, adapting
        self._excluded = np.isin(self.layout.channels, list(excluded))
        self._plan()

    def restart(self, cause: str) -> None:
        """Begin a new run: the next sample does not follow on from the last."""
        self.ticker.restart()
        self.preprocessor.conditioner.begin_run()
        self.discard(cause)

    def discard(self, cause: str) -> None:
        """Forget the signal so far, so that no later epoch holds any of it."""
        self._filling = FILLING + cause
        self.preprocessor.restart()
        self.decoder.restart()

    def push(self, samples: Array, timestamps: Array) -> list[Tick]:
        """Take samples (n, channels) in µV, and return the ticks that they finish."""
        ticks = []
        for last, whole in self.ticker.cut(np.ascontiguousarray(samples, np.float32)):
            self._time = float(timestamps[last])
            ticks.append(self._tick(whole))
        return ticks

    def wait(self, reason: str) -> Command:
        """Return the command for a tick that had no samples."""
        return self._command(reason, decoded=False)

    def _change_decimation(self, model: Model) -> None:
        """Switch to the decimation that a model was calibrated with, and keep the count of lost samples."""
        old = self.preprocessor.conditioner.bridge
        self.preprocessor = Preprocessor(model.layout, self._artefact_ratio, self._rules)
        new = self.preprocessor.conditioner.bridge
        new.seen, new.lost = old.seen, old.lost
        self.discard("a change of decimation")

    def _tick(self, samples: Array) -> Tick:
        outside_hold = self.hold
        if self.adapting and self.model.layout.features.factor != self.layout.features.factor:
            outside_hold = outside_hold or _OTHER_DECIMATION
        reading = self.preprocessor.take(samples, learning=self.adapting and outside_hold is None)
        if reading.fault:
            self.discard(reading.fault)
            return Tick(self._command(outside_hold or reading.fault, decoded=False))
        for frame in reading.frames:
            self.decoder.add(frame)
        self._started = True
        decoded = self.preprocessor.ticks_since_restart >= self.preprocessor.settling_ticks + self.layout.features.bins
        observation = None
        if reading.training_frame:
            frame, levels, channel_stats = reading.training_frame
            observation = Observation(self.seq, frame, levels, self.label, channel_stats)
        if reading.hold:  # the belief about the state must not rest on bad frames
            self.decoder.restart()
        hold = outside_hold or reading.hold or (self.decoder.overreach() if decoded else self._filling)
        return Tick(self._command(hold, decoded and not reading.hold), observation)

    def _assistance(self) -> float:
        """Assistance follows the label, so it needs one that the learner would accept."""
        if not self.adapting or self.label is None or not self.model.expects(self.label):
            return 0.0
        return self._task.assistance_after(self.model.seconds)

    def _command(self, hold: str | None, decoded: bool) -> Command:
        state, probabilities, output = self.decoder.decode() if decoded else self.decoder.rest()
        assistance, self.held = self._assistance(), hold
        status, reason, delta = self.safety.apply(output, hold, self.label, assistance)
        if status != "active":
            assistance = 0.0
            if not math.isfinite(sum(map(sum, output.values())) + sum(probabilities.values())):
                self.decoder.restart()
                state, probabilities, output = self.decoder.rest()
        command = Command(self.seq, self._time, status, reason, self.model.version, state, probabilities, output, delta)
        command.assistance, command.adapting, command.origin = assistance, self.adapting, self.origin
        self.seq += 1
        return command

    def _plan(self) -> None:
        """Work out what to compute. A frozen model needs only the entries that it has weights for."""
        model = self.model
        wanted = model.used | self.adapting
        if not self.preprocessor.plan(model, wanted, self._excluded):
            self.discard("a change of channels" if self._started else "start")
        self.decoder.use(model, wanted, ~self._excluded | (model.profile is not None))
