"""Several live streams as one signal. Each sample's value is the time at which it was really taken."""

import numpy as np
import pytest

from bci_rt.sources.reception import Reception
from tests.sources.stamping import STYLES, stamped

RATE = 586


def arrivals(name, seed, size=12, style="even", delay=0.0, shift=0.0, silent=(0, 0), **facts):
    """Return (arrival, name, samples, stamps) for each chunk. `shift` is the error of the stream's clock."""
    source = stamped(np.random.default_rng(seed), style, RATE, size, **{"seconds": 20} | facts)
    return [
        (stamps[-1] + delay, name, taken[:, None], stamps + shift)
        for stamps, taken in zip(source.chunks, source.taken.reshape(-1, size), strict=True)
        if not silent[0] <= taken[0] - 1000 < silent[1]
    ]


def receive(*streams, offsets=None):
    """Return the reception, the signal, when each of its samples came out, and the samples that follow a break."""
    reception = Reception({chunks[0][1]: RATE for chunks in streams}, RATE, 0.1, 0.1)
    signal, released, breaks = [np.zeros((0, len(streams)))], [], []
    for now, name, samples, stamps in sorted((chunk for chunks in streams for chunk in chunks), key=lambda c: c[0]):
        for rows in reception.add(name, samples, stamps, now, (offsets or {}).get(name, 0.0)):
            breaks += [len(released)] * rows.after_break
            signal.append(rows.values)
            released += [now] * len(rows.values)
        reception.refit()
    return reception, np.vstack(signal), np.array(released), breaks


def apart(signal):
    """In samples, for each stream but the first."""
    return np.abs(signal[:, 1:] - signal[:, :1]) * RATE


@pytest.mark.parametrize("seed", range(9))
def test_streams_with_their_own_clocks_chunks_and_losses_stay_together(seed):
    random, streams = np.random.default_rng(seed), []
    for number, name in enumerate("abc"[: 2 + seed % 2]):
        own = {"true_rate": RATE * random.uniform(0.999, 1.001), "origin": 1000 + random.uniform(0, 0.5)}
        own |= {"size": int(random.integers(10, 24)), "style": STYLES[(seed + number) % 3]}
        streams.append(arrivals(name, 10 * seed + number, loss=0.01, jitter=0.0005, **own))
    reception, signal, _, breaks = receive(*streams)
    assert (breaks, reception.fault) == ([], None)
    assert len(signal) > 19.3 * RATE
    assert np.nanmax(apart(signal)[3 * RATE :]) <= 2  # a loss in the first 2 s passes for jitter
    assert np.isnan(signal).mean(axis=0).max() < 0.025


@pytest.mark.parametrize("speed", [0.998, 1.002])
def test_a_drift_costs_single_samples_and_no_wait(speed):
    left, right = arrivals("left", 0), arrivals("right", 1, size=7, true_rate=RATE * speed, delay=0.004)
    _, signal, released, _ = receive(left, right)
    assert apart(signal).max() < 1.001
    np.testing.assert_array_equal(signal[:, 0], np.concatenate([chunk[2][:, 0] for chunk in left])[: len(signal)])
    steps = np.rint(np.diff(signal[:, 1]) * RATE)
    assert set(steps) == {1, 0 if speed < 1 else 2}
    assert np.count_nonzero(steps != 1) == pytest.approx(0.002 * len(signal), abs=1.5)
    both_have_it = [
        np.array([c[0] for c in chunks])[np.searchsorted([c[2][-1, 0] for c in chunks], signal[:, 0] - 0.501 / RATE)]
        for chunks in (left, right)
    ]
    assert np.mean(released > np.maximum(*both_have_it)) < 0.001


def test_one_stream_comes_out_as_it_went_in():
    chunks = arrivals("", 0, style="bunched", jitter=0.002)
    reception, signal, released, _ = receive(chunks)
    np.testing.assert_array_equal(signal, np.vstack([chunk[2] for chunk in chunks]))
    np.testing.assert_array_equal(released, np.repeat([chunk[0] for chunk in chunks], 12))
    assert reception.silence(2000) == "the source sends no samples"


@pytest.mark.parametrize("seconds", [0.5, 9])
@pytest.mark.parametrize("quiet", ["left", "right"])
def test_a_silent_stream_is_named_and_the_signal_goes_on_after_a_break(quiet, seconds):
    streams = [arrivals(name, 0, silent=(5, 5 + seconds * (name == quiet))) for name in ("left", "right")]
    so_far, *_ = receive(*([chunk for chunk in chunks if chunk[0] < 1005.3] for chunks in streams))
    assert (so_far.silence(1005.3), so_far.awaited) == (f"the stream {quiet} sends no samples", quiet)
    assert so_far.silence(1006) == "the streams left, right send no samples"
    reception, signal, _, (after,) = receive(*streams)
    assert reception.last_break.endswith(f"(in the stream {quiet})")
    assert signal[after - 1 : after + 1, 0] == pytest.approx([1005, 1005 + seconds], abs=0.03)
    assert (apart(signal).max(), reception.fault) == (0, None)


def test_a_stream_that_stalls_loses_nothing_and_its_backlog_is_not_acted_on():
    left = arrivals("left", 0)
    right = [(1007.0 if 1005 < now < 1007 else now, *rest) for now, *rest in arrivals("right", 0)]
    so_far, *_ = receive(*([chunk for chunk in chunks if chunk[0] <= 1007] for chunks in (left, right)))
    assert so_far.fault == "catching up with late samples (in the stream right)"
    reception, signal, _, breaks = receive(left, right)
    assert (len(signal), breaks, apart(signal).max(), reception.fault) == (12 * len(left), [], 0, None)


@pytest.mark.parametrize("shift", [1.8e9, -500, 1, -0.4])
def test_stamps_on_another_clock_need_its_offset_or_are_refused(shift):
    streams = arrivals("left", 0, seconds=6), arrivals("right", 1, shift=shift, seconds=6)
    reception, *_ = receive(*streams)
    assert "cannot be aligned" in reception.fault == reception.silence(1006)
    reception, signal, *_ = receive(*streams, offsets={"right": -shift})
    assert (apart(signal).max(), reception.fault, reception.notices) == (0, None, [])


def test_a_stream_that_always_comes_later_is_waited_for_with_a_notice():
    reception, signal, *_ = receive(arrivals("left", 0, seconds=5), arrivals("right", 1, delay=0.12, seconds=5))
    assert (apart(signal).max(), reception.fault) == (0, None)
    assert "the stream right comes over 50 ms later" in reception.notices[0]
