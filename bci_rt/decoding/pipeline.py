"""Samples -> frames -> decoder -> safety -> commands. The daemon, replay and the demo all drive this."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bci_rt.arrays import Array
from bci_rt.decoding.decoder import Decoder
from bci_rt.decoding.model import Model
from bci_rt.decoding.safety import Safety
from bci_rt.decoding.values import Command, Label
from bci_rt.errors import listing
from bci_rt.features.morlet import FilterBank
from bci_rt.features.quality import FLAT, GOOD, INVALID, VERDICTS, Inspector
from bci_rt.features.ticks import Ticker
from bci_rt.settings import Settings


@dataclass(slots=True)
class Observation:
    """A clean frame, for the learner. Frames belong to one epoch only if their `seq` are consecutive."""

    seq: int
    frame: Array  # (bands, channels), zero where a channel is not live
    levels: Array  # (channels,), zero where a channel is not live
    label: Label | None


@dataclass(slots=True)
class Tick:
    command: Command
    observation: Observation | None = None


class Pipeline:
    """A deterministic machine: the same calls give the same commands, however the samples are chunked.

    Its driver keeps `label` and `hold` up to date, and arms and stops `safety`.
    """

    def __init__(self, model: Model, settings: Settings, seq: int = 0) -> None:
        layout, channels = model.layout, len(model.layout.channels)
        self.layout, self.model, self.seq = layout, model, seq
        self.safety = Safety(settings.safety, model.limbs, layout.step)
        self.ticker = Ticker(layout.rate, layout.features.step_ms)
        self.inspector = Inspector(layout.rate, channels, settings.safety.artefact_ratio)
        self.decoder = Decoder(model)
        self.label: Label | None = None  # from fresh feedback
        self.hold: str | None = None  # a reason, from outside, neither to move nor to learn
        self.adapting = True
        self._task = settings.task
        self._bank = FilterBank(layout.features, layout.rate, channels)
        self._excluded = np.zeros(channels, bool)
        self._unborn = np.zeros(channels, bool)  # dead since the first tick
        self._fresh = True
        self._time = 0.0
        self._clean = 0  # ticks since the last fault or break
        self._cause = "start"
        self._plan()

    @property
    def live(self) -> Array:
        """Which channels are neither excluded nor left out as dead."""
        return self._bank.live

    def configure(self, model: Model, adapting: bool, excluded: Iterable[str] = ()) -> None:
        """Set the model, whether frames are wanted for learning, and the channels to leave out."""
        self.model, self.adapting = model, adapting
        self._excluded = np.isin(self.layout.channels, list(excluded))
        self._plan()

    def restart(self, cause: str) -> None:
        """Begin a new run: the next sample does not follow on from the last."""
        self.ticker.restart()
        self.discard(cause)

    def discard(self, cause: str) -> None:
        """Forget the signal so far, so that no later epoch holds any of it."""
        self._clean, self._cause = 0, cause
        self._bank.restart()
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

    def _tick(self, samples: Array) -> Tick:
        faults = self.inspector.inspect(samples)
        if (faults or self._leaving_out) and (fault := self._fault()):
            self.discard(fault)
            return Tick(self._command(fault, decoded=False))
        self._fresh = False
        frame = self._bank.frame(samples)
        self.decoder.add(frame)
        self._clean += 1
        frames = self._clean - self._bank.settling_ticks
        decoded = frames >= self.layout.features.bins
        observation = None
        if self.adapting and frames > 0 and self.hold is None:
            observation = Observation(self.seq, frame, self.inspector.levels * self.live, self.label)
        hold = self.hold or self._blind or (None if decoded else f"filling the window after: {self._cause}")
        return Tick(self._command(hold, decoded), observation)

    def _command(self, hold: str | None, decoded: bool) -> Command:
        state, probabilities, output = self.decoder.decode() if decoded else self.decoder.rest()
        assistance = self._assistance if self.label is not None else 0.0
        status, reason, delta = self.safety.apply(output, hold, self.label, assistance)
        if status != "active":
            assistance = 0.0
            if not math.isfinite(sum(map(sum, output.values())) + sum(probabilities.values())):
                self.decoder.restart()
                state, probabilities, output = self.decoder.rest()
        self.seq += 1
        return Command(
            self.seq - 1, self._time, status, reason, self.model.version,
            state, probabilities, output, delta, assistance, self.adapting,
        )  # fmt: skip

    def _fault(self) -> str | None:
        """Name what is wrong with this tick, if it touches a live channel.

        A minority of channels that has been dead from the first tick is left out for as long as it stays
        so, unless the model needs it.
        """
        verdicts = self.inspector.verdicts
        dead = (verdicts == FLAT) | (verdicts == INVALID)
        unborn = dead if self._fresh and dead.mean() <= 0.5 else dead & self._unborn
        if not np.array_equal(unborn, self._unborn):
            self._unborn = unborn
            self._plan()
        faulty = np.where(self.live, verdicts, GOOD)
        names = np.array(self.layout.channels)
        found = [f"{VERDICTS[v]}: {listing(names[faulty == v], 4)}" for v in np.unique(faulty) if v != GOOD]
        return "bad signal (" + "; ".join(found) + ")" if found else None

    def _plan(self) -> None:
        """Work out what to watch and compute. A frozen model needs only the entries that it has weights for."""
        model, bank = self.model, self._bank
        live = ~(self._excluded | (self._unborn & ~model.used.any(axis=0)))
        wanted = (model.used | self.adapting) & live
        everything = self.layout.features.reference == "average" or not wanted.any()
        weighted = (readout.coefficients.any(axis=(0, 1, 2)) for readout in model.readouts)
        blind = any(np.any(used) and not np.any(used & live) for used in weighted)
        self._blind = "every channel that the model uses is excluded" if blind else None
        if not bank.select(live, wanted):
            self.discard("start" if self._fresh else "a change of channels")
        self.inspector.watched = (wanted.any(axis=0) | everything | self._unborn) & ~self._excluded
        self.inspector.expect(model.levels)
        self.decoder.use(model, wanted, live)
        self._leaving_out = bool(self._unborn.any())
        fading = max(0.0, 1 - model.seconds / self._task.assistance_seconds)
        self._assistance = self._task.assistance * fading if self.adapting else 0.0
