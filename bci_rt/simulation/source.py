"""The simulated brain as a live source, in real time."""

import math
import time

import numpy as np

from bci_rt.arrays import Array
from bci_rt.model.layout import own_label
from bci_rt.model.values import Label, Origin
from bci_rt.settings import Settings
from bci_rt.sources.channels import Channel

_CHUNK_SECONDS = 0.02
_LONGER_CHUNKS, _FASTER_CLOCK = 0.5, 0.0002  # by these shares, each implant differs from the one before
_FASTEST_BRAIN = 2048  # Hz. A faster one is too much work for real time, so its samples are repeated instead


class SimulatedStream:
    """A simulated amplifier. Its user attempts the movement that the feedback shows.

    One of several streams is one implant. Each runs a copy of the same brain by its own clock, and sends its share.
    """

    origin: Origin = "simulated"

    def __init__(self, settings: Settings, one_of_several: str = "") -> None:
        from bci_rt.simulation.brain import Brain  # imports scipy.signal, which is slow to load

        simulation = settings.simulation
        self._repeats = 1 if simulation.background else math.ceil(simulation.rate / _FASTEST_BRAIN)
        slower = simulation.model_copy(update={"rate": simulation.rate / self._repeats})
        self._brain = Brain(settings.model_copy(update={"simulation": slower}), live=True)
        self.rate = self._brain.rate if simulation.background else simulation.rate
        self.name, self._columns = one_of_several or "simulated", self._brain.implants[one_of_several]
        labels = self._brain.channels[self._columns]
        self.channels = [Channel(own_label(label, one_of_several), "ecog", "microvolts") for label in labels]
        place = list(self._brain.implants).index(one_of_several)
        self._speed, self._chunk_seconds = 1 + place * _FASTER_CLOCK, _CHUNK_SECONDS * (1 + place * _LONGER_CHUNKS)
        self._start: float | None = None
        self._sent = 0  # of the brain's samples

    def read(self, timeout: float) -> tuple[Array, Array]:
        self._start = self._start or time.monotonic()
        rate = self._brain.rate * self._speed
        wait = self._start + self._sent / rate + self._chunk_seconds - time.monotonic()
        time.sleep(max(0.0, min(wait, timeout)))
        count = 0 if wait > timeout else min(int((time.monotonic() - self._start) * rate) - self._sent, 1000)
        samples = self._brain.samples(count)[:, self._columns].repeat(self._repeats, axis=0)
        index = self._sent * self._repeats + np.arange(len(samples))
        self._sent += count
        arrived = ~np.isnan(samples).all(axis=1)  # a packet that is lost leaves a gap
        return samples[arrived], self._start + index[arrived] / (self.rate * self._speed)

    def clock_offset(self) -> float:
        return 0.0

    def doubt(self) -> None:
        """No other stream can be mistaken for this one."""

    def observe(self, label: Label | None) -> None:
        self._brain.observe(label)

    def close(self) -> None:
        """There is nothing to release."""
