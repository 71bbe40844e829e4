import numpy as np

from bci_rt.settings import load_settings
from bci_rt.simulation import source


def test_a_fast_stream_keeps_up_with_the_clock_and_stamps_every_sample(monkeypatch):
    now = [100.0]
    monkeypatch.setattr(source.time, "monotonic", lambda: now[0])
    monkeypatch.setattr(source.time, "sleep", lambda _: None)
    stream = source.SimulatedStream(load_settings(None, ["simulation.rate=30000", "simulation.channels=8"]))
    stream.read(0)
    now[0] += 0.25
    samples, stamps = stream.read(0)
    assert (stream.rate, samples.shape) == (30000, (7500, 8))
    np.testing.assert_allclose(stamps, 100 + np.arange(7500) / 30000, rtol=0, atol=1e-9)
