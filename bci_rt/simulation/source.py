"""The simulated brain as a live source, in real time."""

import time

import numpy as np

from bci_rt.arrays import Array
from bci_rt.decoding.values import Label, Origin
from bci_rt.settings import Settings
from bci_rt.sources.channels import Channel

_CHUNK_SECONDS, _LONGEST_CHUNK_SECONDS = 0.02, 0.5


class SimulatedStream:
    """An amplifier on a user who attempts whatever the feedback shows."""

    origin: Origin = "simulated"

    def __init__(self, settings: Settings) -> None:
        from bci_rt.simulation.brain import Brain  # scipy.signal, which only the process that reads should wait for

        self._brain = Brain(settings)
        self.name, self.rate = "simulated", self._brain.rate
        self.channels = [Channel(label, "ecog", "microvolts") for label in self._brain.channels]
        self._start: float | None = None
        self._sent = 0

    def read(self, timeout: float) -> tuple[Array, Array]:
        self._start = self._start or time.monotonic()
        wait = self._start + self._sent / self.rate + _CHUNK_SECONDS - time.monotonic()
        time.sleep(max(0.0, min(wait, timeout)))
        most = max(1000, round(_LONGEST_CHUNK_SECONDS * self.rate))
        count = 0 if wait > timeout else min(int((time.monotonic() - self._start) * self.rate) - self._sent, most)
        self._sent += count
        samples, index = self._brain.samples(count), np.arange(self._sent - count, self._sent)
        arrived = ~np.isnan(samples).all(axis=1)  # a packet that is lost leaves a gap
        return samples[arrived], self._start + index[arrived] / self.rate

    def doubt(self) -> None:
        """There is no other that it could be."""

    def observe(self, label: Label | None) -> None:
        self._brain.observe(label)

    def close(self) -> None:
        """There is nothing to release."""
