"""The pipeline of sessions in version 1 of their format. It serves only to reproduce them, to the last bit."""

import numpy as np

from bci_rt.arrays import Array
from bci_rt.decoding.observation import Observation
from bci_rt.decoding.pipeline import Pipeline, Tick
from bci_rt.errors import listing
from bci_rt.features.guard_rules import FORMAT_3_RULES
from bci_rt.features.morlet import FilterBank
from bci_rt.features.notch import Notch
from bci_rt.features.quality import FLAT, GOOD, INVALID, VERDICTS, Inspector
from bci_rt.model.model import Model
from bci_rt.settings import Settings


class FirstPipeline(Pipeline):
    """Corrects nothing, and holds on any bad channel. Up to half of the channels may be dead from the first tick."""

    def __init__(self, model: Model, settings: Settings, seq: int = 0) -> None:
        layout, channels = model.layout, len(model.layout.channels)
        self._inspector = Inspector(layout.rate, channels, settings.safety.artefact_ratio, FORMAT_3_RULES)
        self._bank = FilterBank(layout.features, layout.rate, channels)
        self._notch = Notch(layout.features.notch_hz, layout.rate) if layout.features.notch_hz else None
        self._average = layout.features.reference == "average"
        self._live, self._dead_from_start = np.ones(channels, bool), np.zeros(channels, bool)
        self._clean_ticks = 0
        super().__init__(model, settings, seq)

    def discard(self, cause: str) -> None:
        super().discard(cause)
        self._clean_ticks = 0
        self._bank.restart()
        if self._notch:
            self._notch.restart()

    def _tick(self, samples: Array) -> Tick:
        faults = self._inspector.inspect(samples)
        if (faults or self._dead_from_start.any()) and (fault := self._fault()):
            self.discard(fault)
            return Tick(self._command(fault, decoded=False))
        self._started = True
        signal = (self._notch.apply(samples).astype(np.float32) if self._notch else samples).astype(float)
        with np.errstate(invalid="ignore"):  # in channels that nothing reads
            signal -= signal[:, self._live].mean(axis=1, keepdims=True) if self._average else 0.0
        frame = self._bank.frame(signal)
        self.decoder.add(frame)
        self._clean_ticks += 1
        frames = self._clean_ticks - self._bank.settling_ticks(self._notch.memory if self._notch else 0)
        decoded = frames >= self.layout.features.bins
        observation = None
        if self.adapting and frames > 0 and self.hold is None:
            observation = Observation(self.seq, frame, self._inspector.levels * self._live, self.label)
        hold = self.hold or self._blind or (None if decoded else self._filling)
        return Tick(self._command(hold, decoded), observation)

    def _fault(self) -> str | None:
        verdicts = self._inspector.verdicts
        dead = (verdicts == FLAT) | (verdicts == INVALID)
        dead_from_start = dead if not self._started and dead.mean() <= 0.5 else dead & self._dead_from_start
        if not np.array_equal(dead_from_start, self._dead_from_start):
            self._dead_from_start = dead_from_start
            self._plan()
        faulty, names = np.where(self._live, verdicts, GOOD), np.array(self.layout.channels)
        found = [f"{VERDICTS[v]}: {listing(names[faulty == v], 4)}" for v in np.unique(faulty) if v != GOOD]
        return "bad signal (" + "; ".join(found) + ")" if found else None

    def _plan(self) -> None:
        model = self.model
        live = ~(self._excluded | (self._dead_from_start & ~model.used.any(axis=0)))
        wanted = (model.used | self.adapting) & live
        weighted = (readout.coefficients.any(axis=(0, 1, 2)) for readout in model.readouts)
        blind = any(np.any(used) and not np.any(used & live) for used in weighted)
        self._blind = "every channel that the model uses is excluded" if blind else None
        if not self._bank.select(wanted) or (self._average and not np.array_equal(live, self._live)):
            self.discard("a change of channels" if self._started else "start")
        self._live = live
        everything = self._average or not wanted.any()
        self._inspector.watched[:] = (wanted.any(axis=0) | everything | self._dead_from_start) & ~self._excluded
        self._inspector.expect(model.levels)
        self.decoder.use(model, wanted, live)
