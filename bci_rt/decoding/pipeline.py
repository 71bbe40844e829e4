"""Samples -> frames -> decoder -> safety -> commands. The daemon, replay and the demo all drive this."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bci_rt.arrays import Array
from bci_rt.decoding.decoder import Decoder
from bci_rt.decoding.safety import Safety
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
    frame: Array  # (bands, channels): where a channel is not live, what the others suggest, or else zero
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

    def __init__(self, model: Model, settings: Settings, seq: int = 0) -> None:
        layout, channels = model.layout, len(model.layout.channels)
        self.layout, self.model, self.seq = layout, model, seq
        self.safety = Safety(settings.safety, model.limbs, layout.step)
        self.ticker = Ticker(layout.rate, layout.features.step_ms)
        self.preprocessor, self.decoder = Preprocessor(layout, settings.safety.artefact_ratio), Decoder(model)
        self.label: Label | None = None  # from fresh feedback
        self.hold: str | None = None  # a reason, from outside, neither to move nor to learn
        self.origin: Origin = "live"
        self.held: str | None = None  # why the last tick could not move, armed or not
        self.adapting = True
        self._task, self._artefact_ratio = settings.task, settings.safety.artefact_ratio
        self._excluded = np.zeros(channels, bool)
        self._started = False
        self._time = 0.0
        self._clean = 0  # ticks since the last fault or break
        self._cause = "start"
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
        self._clean, self._cause = 0, cause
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
        """A model always gets the features that it was calibrated on. The count of lost samples goes on."""
        old, self.preprocessor = self.preprocessor.conditioner.bridge, Preprocessor(model.layout, self._artefact_ratio)
        new = self.preprocessor.conditioner.bridge
        new.seen, new.lost = old.seen, old.lost
        self.discard("a change of decimation")

    def _tick(self, samples: Array) -> Tick:
        outer = self.hold
        if self.adapting and self.model.layout.features.factor != self.layout.features.factor:
            outer = outer or _OTHER_DECIMATION
        reading = self.preprocessor.take(samples, learning=self.adapting and outer is None)
        if reading.fault:
            self.discard(reading.fault)
            return Tick(self._command(outer or reading.fault, decoded=False))
        for frame in reading.frames:
            self.decoder.add(frame)
        self._started = True
        self._clean += 1
        decoded = self._clean >= self.preprocessor.settling_ticks + self.layout.features.bins
        observation = None
        if reading.training_frame:
            frame, levels, channel_stats = reading.training_frame
            observation = Observation(self.seq, frame, levels, self.label, channel_stats)
        if reading.hold:  # what such frames say about the state must not outlast them
            self.decoder.restart()
        hold = outer or reading.hold or (self.decoder.overreach() if decoded else self._filling())
        return Tick(self._command(hold, decoded and not reading.hold), observation)

    def _filling(self) -> str:
        return FILLING + self._cause

    def _assistance(self) -> float:
        """Assistance follows the label, so it needs one that the learner would accept."""
        if not self.adapting or self.label is None or not self.model.expects(self.label):
            return 0.0
        return self._task.assistance * max(0.0, 1 - self.model.seconds / self._task.assistance_seconds)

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
