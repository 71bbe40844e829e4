"""Samples -> frames -> decoder -> safety -> commands."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from bci_rt.arrays import Array
from bci_rt.decoding.decoder import Decoder
from bci_rt.decoding.free_use import FreeUse
from bci_rt.decoding.health import Health, HealthMonitor
from bci_rt.decoding.observation import Observation
from bci_rt.decoding.safety import Safety, Vectors
from bci_rt.decoding.switches import Switches
from bci_rt.features.guard_rules import CURRENT_RULES, GuardRules
from bci_rt.features.ticks import Ticker
from bci_rt.guards.bad_channels import widened
from bci_rt.guards.band_scale import BandScale
from bci_rt.guards.preprocessor import Preprocessor, Reading
from bci_rt.model.model import Model
from bci_rt.model.values import BASELINE, FILLING, PAUSED, Command, Label, Origin
from bci_rt.settings import IDLE, Settings

_NO_EFFORT = "this model cannot tell use from rest (load another, or choose another phase)"
_OTHER_DECIMATION = (
    "nothing can be learned beside a model with another decimation (turn learning off, or restart with --model)"
)


@dataclass(slots=True)
class Tick:
    command: Command
    observation: Observation | None = None
    inferred: Sequence[Observation] = ()  # in the phase "use": the frames of an earlier reach, with its labels

    @property
    def observations(self) -> Sequence[Observation]:
        """All that is to be learned."""
        return [self.observation] if self.observation else self.inferred


class Pipeline:
    """A deterministic machine: the same calls give the same commands, however the samples are chunked.

    Its driver keeps `label`, `positions`, `hold` and `origin` up to date, and arms and stops `safety`.
    """

    def __init__(self, model: Model, settings: Settings, seq: int = 0, rules: GuardRules = CURRENT_RULES) -> None:
        layout, channels = model.layout, len(model.layout.channels)
        self.layout, self.model, self.seq = layout, model, seq
        self.safety = Safety(settings.safety, model.limbs, layout.step)
        self.ticker = Ticker(layout.rate, layout.features.step_ms)
        self.preprocessor = Preprocessor(layout, settings.safety.artefact_ratio, rules)
        self.decoder = Decoder(model, rules.compiled)
        self.label: Label | None = None  # from fresh feedback
        self.positions: Vectors = {}  # of the limbs, from fresh feedback
        self.hold: str | None = None  # a reason, from outside, neither to move nor to learn
        self.origin: Origin = "live"
        self.held: str | None = None  # why the last tick could not move, armed or not
        self.adapting, self.in_use = True, False
        self.band_scale = BandScale(model)
        self.free_use = FreeUse(model, settings.task.false_starts_per_hour)
        self.switches = Switches(model, settings.task.false_starts_per_hour)
        self._health = HealthMonitor(layout.step, *layout.shape[1:])
        self._task, self._artefact_ratio = settings.task, settings.safety.artefact_ratio
        self._rules = rules
        self._excluded = np.zeros(channels, bool)
        self._started = False
        self._time = 0.0
        self._filling = FILLING + "start"  # the reason to hold until the epoch is full
        self._plan()

    def configure(self, model: Model, adapting: bool, excluded: Iterable[str] = (), in_use: bool = False) -> None:
        """Set the model, whether frames are wanted for learning, the channels to leave out, and the phase "use"."""
        if model.layout.features.factor != self.model.layout.features.factor:
            self._change_decimation(model)
        if in_use != self.in_use:
            self.free_use.release()
        self.model, self.adapting, self.in_use = model, adapting, in_use
        self.preprocessor.in_use = in_use
        self._excluded = np.isin(self.layout.channels, list(excluded))
        self._plan()

    def baseline(self, on: bool) -> None:
        """Begin a baseline, or undo the last one."""
        if on:
            self.band_scale.begin(self.preprocessor.channel_status.failed)
        else:
            self.band_scale.undo()
        self._health.restart()
        self.free_use.forget_control()
        self._plan()

    def health(self) -> Health:
        return self._health.health(self.free_use.control, self.model.rest is not None, self.band_scale.taken)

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

    def push(self, samples: Array, timestamps: Array | list[float]) -> list[Tick]:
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
        old = self.preprocessor.conditioner
        self.preprocessor = Preprocessor(model.layout, self._artefact_ratio, self._rules)
        self.preprocessor.conditioner.count_on_from(old)
        self.discard("a change of decimation")

    def _tick(self, samples: Array) -> Tick:
        measuring = self.band_scale.measuring
        outside_hold = self.hold or (BASELINE if measuring else None)
        if self.adapting and self._other_decimation:
            outside_hold = outside_hold or _OTHER_DECIMATION
        learning = self.adapting and outside_hold is None
        reading = self.preprocessor.take(samples, learning, self.band_scale.scale, judged=not measuring)
        if measuring:
            self._measure(reading)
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
            observation = Observation(self.seq, frame, levels, None if self.in_use else self.label, channel_stats)
        if reading.hold:  # the belief about the state must not rest on bad frames
            self.decoder.restart()
        hold = outside_hold or reading.hold or (self.decoder.overreach() if decoded else self._filling)
        if self.in_use and not self.model.tells_effort:
            hold = hold or _NO_EFFORT
        command = self._command(hold, decoded and not reading.hold)
        if decoded and not measuring:
            self._follow_signal(reading)
        if not self.in_use:
            return Tick(command, observation)
        inferred = self.free_use.infer(command, self.positions, observation, self.model)
        return Tick(command, inferred=inferred if self.adapting else ())

    def _measure(self, reading: Reading) -> None:
        moving = self.label is not None and (any(self.label.target) or self.label.state in self.switches.values)
        self.band_scale.measure(reading.unscaled, self.preprocessor.channel_status.clean, moving, self.model)
        if not self.band_scale.measuring:
            self.decoder.forget_drift()
            self._plan()

    def _follow_signal(self, reading: Reading) -> None:
        """Judge the signal's health, and keep the band scale up to date while the user rests."""
        if (residuals := self.preprocessor.residuals) is not None:
            unengaged = not (self.free_use.engaged or self.switches.attempting)
            self._health.follow(residuals, self.in_use and self.held is None and unengaged)
        if not (self.in_use or (self.band_scale.taken and not self.adapting)):
            return
        seems_to_rest = self.model.tells_effort and self.free_use.resting and not self.switches.attempting
        resting = self.label.state == IDLE if self.label else seems_to_rest
        if resting and self.held is None and self.safety.stopped is None:
            self.band_scale.follow(reading.frames[-1], self.preprocessor.channel_status.live, self.model)
        else:
            self.band_scale.interrupt()

    def _engaged_output(self, may_move: bool) -> Vectors:
        """Return zero for each limb but the engaged one."""
        if not may_move:
            self.free_use.release()
        moving = self.free_use.decode(self.decoder, self.model) if may_move else {}
        if self.switches.attempting:  # or the hand would slide off the object that it is about to grasp
            moving = {}
        if self.in_use:
            for limb in self.model.limbs.keys() - moving.keys():
                self.safety.halt(limb)
        return self.safety.still() | moving

    def _assistance(self) -> float:
        """Assistance follows the label, so it needs one that the learner would accept."""
        if not self.adapting or self.in_use or self.label is None or not self.model.expects(self.label):
            return 0.0
        return self._task.assistance_after(self.model.seconds)

    def _command(self, hold: str | None, decoded: bool) -> Command:
        state, probabilities, output = self.decoder.decode() if decoded else self.decoder.rest()
        self._follow_switches(hold, decoded)
        if self.in_use:
            output = self._engaged_output(decoded and hold is None and self.safety.stopped is None)
            state = self.free_use.engaged or self.model.states[0]
        elif self.band_scale.taken:  # only to tell the rests, in which the scale is kept up to date
            self._engaged_output(decoded and hold is None)
        assistance, self.held = self._assistance(), hold
        status, reason, delta = self.safety.apply(output, hold, self.label, assistance)
        if status != "active":
            assistance = 0.0
            if not math.isfinite(sum(map(sum, output.values())) + sum(probabilities.values())):
                self.decoder.restart()
                state, probabilities, output = self.decoder.rest()
        command = Command(self.seq, self._time, status, reason, self.model.version, state, probabilities, output, delta)
        command.assistance, command.adapting, command.origin = assistance, self.adapting, self.origin
        command.switches, command.released = dict(self.switches.values), self.switches.released
        self.seq += 1
        return command

    def _follow_switches(self, hold: str | None, decoded: bool) -> None:
        if self.safety.stopped is not None or hold in (PAUSED, BASELINE):
            self.switches.suspend()
        elif hold or not decoded:
            self.switches.hold()
        elif self.switches.values:
            self.switches.follow(self.decoder.switch_efforts(), self.preprocessor.channel_status.live, self.model)

    def _plan(self) -> None:
        """Work out what to compute. A frozen model needs only the entries that it has weights for."""
        model = self.model
        self._other_decimation = model.layout.features.factor != self.layout.features.factor
        wanted = model.used | self.adapting | self.band_scale.measuring
        if model.profile and self.layout.features.reference == "average":
            wanted = widened(wanted, self._rules.fewest_computed)
        if not self.preprocessor.plan(model, wanted, self._excluded):
            self.discard("a change of channels" if self._started else "start")
        self.decoder.use(model, wanted, ~self._excluded | (model.profile is not None))
