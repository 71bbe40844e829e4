import numpy as np
import pytest
from structlog.testing import capture_logs

from bci_rt.sources.timing import Flow

RATE = 586


def faults(arrivals):
    flow = Flow(RATE)
    return [flow.fault(count, stamp, now) for count, stamp, now in arrivals]


def steady(start, stop, rate=RATE, origin=0.0):
    return [(12, origin + now, now) for now in np.arange(start, stop, 12 / rate)]


@pytest.mark.parametrize("error", [-0.001, 0.001])
@pytest.mark.parametrize("true_stamps", [True, False])
def test_a_rate_that_is_slightly_off_is_no_fault_in_an_hour(error, true_stamps):
    index = np.arange(3600 * RATE)
    arrived = index / (RATE * (1 + error))
    stamps = arrived if true_stamps else index / RATE
    assert not any(faults((20, stamp, now) for stamp, now in zip(stamps[::20], arrived[::20], strict=True)))


def test_a_clock_in_unix_time_is_no_fault():
    assert not any(faults(steady(0, 10, origin=1.8e9)))


@pytest.mark.parametrize("true_rate", [293, 500, 1172])
def test_a_wrong_rate_is_named_before_the_first_epoch_is_whole(true_rate):
    found = faults(steady(0, 5, true_rate))
    assert set(found[round(1.3 * true_rate / 12) :]) == {f"the source declares 586 Hz but delivers {true_rate} Hz"}


@pytest.mark.parametrize(("received", "wrong"), [(0.85, False), (0.5, True)])
def test_lost_samples_are_no_wrong_rate_unless_half_are_missing(received, wrong):
    flow, filled = Flow(RATE), round(12 / received) - 12
    found = [flow.fault(*arrival, filled) for arrival in steady(0, 5, received * RATE)]
    assert found[-1] == ("the source declares 586 Hz but delivers 293 Hz" if wrong else None)


def test_a_backlog_is_not_acted_on_and_the_flow_then_clears():
    backlog = [(12, stamp, 5.0) for _, stamp, _ in steady(3, 5)]
    found = faults([*steady(0, 3), *backlog, *steady(5, 8)])
    during = found[len(steady(0, 3)) :][: len(backlog)]
    assert set(during) == {"catching up with late samples"}
    assert not any(found[-130:])


@pytest.mark.parametrize("piece", [1, 12, 100, 150, 250, 400])
@pytest.mark.parametrize("stall", [0.3, 0.45, 0.6, 0.7, 2])
def test_no_old_sample_is_acted_on_in_whatever_pieces_a_backlog_comes(stall, piece):
    flow = Flow(RATE)
    for arrival in steady(0, 3):
        assert not flow.fault(*arrival)
    backlog = 3 + np.arange(round(stall * RATE)) / RATE
    for stamps in np.split(backlog, range(piece, len(backlog), piece)):
        assert flow.fault(len(stamps), stamps[-1], 3 + stall) or 3 + stall - stamps[0] <= 0.35


def test_a_source_that_sends_two_ticks_at_a_time_is_no_fault():
    jitter = np.random.default_rng(0).uniform(0, 0.04, 300)
    assert not any(faults((117, n * 117 / RATE, n * 117 / RATE + late) for n, late in enumerate(jitter)))


def test_a_backlog_that_is_stamped_as_new_is_caught_by_its_size():
    found = faults([*steady(0, 3), *[(12, 5.0, 5.0)] * 100])
    assert all(found[-75:])


def test_a_pause_of_the_sources_clock_does_not_hold_for_ever_but_shows_in_the_age():
    flow = Flow(RATE)
    assert not any([flow.fault(*arrival) for arrival in [*steady(0, 3), *steady(5, 9, origin=-2)]][-100:])
    assert flow.age == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("seconds", "holds"), [(0.48, True), (0.2, False), (0.05, False), (0.02, False)])
def test_a_source_that_sends_long_chunks_is_named(seconds, holds):
    flow = Flow(250)
    with capture_logs() as logs:
        faults = [flow.fault(round(250 * seconds), n * seconds, 7 + n * seconds) for n in range(1, 30)]
    assert all(("chunks of 480 ms" in str(fault)) == holds for fault in faults[5:])
    assert len(logs) == (seconds > 0.15)
