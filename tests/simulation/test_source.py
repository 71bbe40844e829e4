import numpy as np
import pytest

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


def test_two_implants_have_their_own_clocks_chunks_losses_and_common_modes(monkeypatch):
    now = [100.0]
    monkeypatch.setattr(source.time, "monotonic", lambda: now[0])
    monkeypatch.setattr(source.time, "sleep", lambda _: None)
    settings = load_settings(None, ['source.name=["a", "b"]', "simulation.channels=16", "simulation.packet_loss=0.05"])
    streams, chunks = [source.SimulatedStream(settings, name) for name in "ab"], ([], [])
    for _ in range(2000):
        now[0] += 0.002
        for stream, own in zip(streams, chunks, strict=True):
            own.append(stream.read(0))
    assert [channel.label for channel in streams[1].channels] == [f"ch{number}" for number in range(1, 9)]
    sizes = [np.median([len(stamps) for _, stamps in own if len(stamps)]) for own in chunks]
    assert sizes == [pytest.approx(12, abs=1), pytest.approx(18, abs=1)]
    samples, stamps = ([np.concatenate([chunk[part] for chunk in own]) for own in chunks] for part in (0, 1))
    periods = [np.median(np.diff(own)) for own in stamps]
    assert periods[0] / periods[1] == pytest.approx(1.0002, abs=1e-6)
    numbers = [np.rint((own - 100.002) / period) for own, period in zip(stamps, periods, strict=True)]
    _, *both = np.intersect1d(*numbers, return_indices=True)
    assert len(both[0]) < 0.98 * min(map(len, numbers))
    means = [np.diff(own[rows].mean(axis=1)) for own, rows in zip(samples, both, strict=True)]
    assert abs(np.corrcoef(means)[0, 1]) < 0.5  # both have hum
