"""The model of a stream's clock, live and with hindsight, against sources whose truth is known."""

import numpy as np
import pytest

from bci_rt import read_recording
from bci_rt.errors import BadInput
from bci_rt.recordings.labels import read_columns
from bci_rt.recordings.stamps import read_timing, sample_times
from bci_rt.sources.clock import Clock
from bci_rt.sources.live_clock import LiveClock
from tests.recordings.test_xdf_streams import stream, write
from tests.sources.stamping import STYLES, stamped


def live(chunks, rate, clock=None):
    """Return the times, and the samples that are missing at each gap."""
    clock, times, missing = clock or LiveClock(rate), [], []
    for chunk in chunks:
        seconds, gaps = clock.follow(chunk)
        clock.refit()
        times.append(seconds)
        missing += gaps.missing.tolist()
    return np.concatenate(times), missing


def some_source(seed, **given):
    random = np.random.default_rng(seed)
    rate, packet = int(random.choice([250, 586, 1000, 2048])), random.choice([0.02, 0.05, 0.1])
    facts = {"jitter": packet * random.uniform(0.01, 0.05), "true_rate": rate * random.uniform(0.999, 1.001)}
    return rate, stamped(random, STYLES[seed % 3], rate, round(rate * packet), seconds=15, **facts | given)


@pytest.mark.parametrize("seed", range(12))
def test_jitter_is_no_loss_and_each_sample_gets_its_time(seed):
    rate, source = some_source(seed)
    timing = read_timing(source.stamps, "r", rate)
    assert (timing.breaks, live(source.chunks, rate)[1]) == ((), [])
    np.testing.assert_allclose(timing.times, source.taken, rtol=0, atol=2 / rate)


@pytest.mark.parametrize("seed", range(12))
def test_lost_packets_are_counted(seed):
    rate, source = some_source(seed, loss=[0.03, 0.05, 0.1, 0.2][seed % 4])
    gaps = Clock.fit(source.stamps, rate).gaps(source.stamps)
    assert gaps.samples.tolist() == (1 + np.flatnonzero(np.diff(source.taken) > 2 / rate)).tolist()
    assert gaps.missing.sum() == pytest.approx(source.lost, rel=0.03)
    assert sum(live(source.chunks, rate)[1]) == pytest.approx(source.lost, rel=0.1)


@pytest.mark.parametrize(("packet", "share"), [(1, 0.01), (1, 0.05), (12, 0.01), (12, 0.05), (30, 0.2)])
@pytest.mark.parametrize("origin", [0, 1.8e9])
def test_even_stamps_show_every_lost_sample(packet, share, origin):
    source = stamped(np.random.default_rng(0), "even", 586, packet, loss=share, seconds=12, origin=origin)
    assert sum(live(np.array_split(source.stamps, 400), 586)[1]) == source.lost
    assert Clock.fit(source.stamps, 586).gaps(source.stamps).missing.sum() == source.lost


@pytest.mark.parametrize("per_second", [1e3, 3e4, 1e9])
@pytest.mark.parametrize("seed", range(3))
def test_ticks_become_seconds_and_the_operator_is_told(seed, per_second):
    rate, source = some_source(seed, per_second=per_second, origin=50.0)
    clock = LiveClock(rate)
    times, missing = live(source.chunks, rate, clock)
    assert missing == []
    assert times[-1] - times[-1 - 10 * rate] == pytest.approx(10, abs=0.15)
    assert "not in seconds" in clock.findings[0]
    assert read_timing(source.stamps, "r", rate).rate == pytest.approx(rate, rel=0.002)


@pytest.mark.parametrize("ratio", [0.5, 200 / 256, 0.95, 1.25])
@pytest.mark.parametrize("style", STYLES)
def test_a_wrong_rate_is_named_and_is_no_loss(style, ratio):
    source = stamped(np.random.default_rng(0), style, 256, 5, 0.001, true_rate=256 * ratio, seconds=10)
    clock = LiveClock(256)
    assert live(source.chunks, 256, clock)[1] == []
    assert "declares 256 Hz" in clock.findings[-1]
    timing = read_timing(source.stamps, "r", 256)
    assert (timing.rate, timing.breaks) == (pytest.approx(256 * ratio, rel=0.001), ())


@pytest.mark.parametrize("jump", [-2e5, -5, 0.5, 2e5])
@pytest.mark.parametrize("seed", range(3))
def test_a_jump_is_one_gap_of_its_size(seed, jump):
    rate, source = some_source(seed)
    chunks = [chunk + jump * (number >= 100) for number, chunk in enumerate(source.chunks)]
    assert read_timing(np.concatenate(chunks), "r", rate).breaks == (100 * len(chunks[0]),)
    assert live(chunks, rate)[1] == [pytest.approx(jump * rate, rel=0.03)]


@pytest.mark.parametrize("style", STYLES[1:])
@pytest.mark.parametrize(("jitter", "least"), [(0.005, 0.7), (0.01, 0.25)])
def test_single_lost_packets_are_counted_live_under_heavy_jitter(style, jitter, least):
    source = stamped(np.random.default_rng(0), style, 1000, 20, jitter, loss=0.03, seconds=20)
    assert least * source.lost < sum(live(source.chunks, 1000)[1]) < 1.1 * source.lost


@pytest.mark.parametrize(("rate", "lost"), [(1200, 3), (4800, 100), (5000, 3), (5000, 100), (30_000, 1003)])
def test_a_gap_among_stamps_rounded_to_milliseconds_is_one_gap(rate, lost):
    index = np.delete(np.arange(40_000), np.s_[20_001 : 20_001 + lost])
    timing = read_timing(np.round(index / rate, 3), "r")
    assert (timing.rate, timing.breaks) == (rate, (20_001,))


@pytest.mark.parametrize(("origin", "per_second"), [(1e12, 1e6), (2e15, 1e9), (1e12, 3e4), (1.7e12, 1e3)])
def test_ticks_as_large_as_a_unix_time_are_told_by_the_declared_rate(origin, per_second):
    stamps, clock = origin + np.arange(4000) * per_second / 1000, LiveClock(1000)
    assert read_timing(stamps, "r", 1000).rate == 1000
    for chunk in np.split(stamps, 200):
        clock.follow(chunk)
        clock.refit()
    assert clock.findings == [f"Its timestamps are not in seconds: they count {per_second:g} to the second."]


def test_a_counter_that_wraps_often_has_one_break_at_each_wrap():
    timing = read_timing(np.arange(15_000) * 30.0 % 65536, "r", 1000)
    assert (timing.rate, len(timing.breaks)) == (1000, 6)


def test_packets_that_wait_for_a_radios_next_turn_are_no_loss():
    index = np.delete(np.arange(20_000), np.s_[5000:5100])
    stamps = np.ceil((index // 4 * 4 + 3) / 250 / 0.0075) * 0.0075 + index % 4 * 1e-5
    timing = read_timing(stamps, "r")
    assert (timing.rate, timing.breaks) == (250, (5000,))


def test_small_packets_that_queue_up_are_no_loss_and_no_wrong_rate():
    due = np.arange(1, 8000, 2) / 1000
    arrived = np.maximum.accumulate(due + np.abs(np.random.default_rng(0).normal(0, 0.008, len(due))))
    chunks = arrived[:, None] - [0.001, 0]
    timing = read_timing(chunks.ravel(), "r", 1000)
    assert (timing.rate, timing.breaks) == (pytest.approx(1000, rel=0.001), ())
    assert sum(live(chunks.reshape(-1, 20), 1000)[1]) < 0.005 * chunks.size


def test_with_hindsight_a_stall_is_no_loss():
    index = np.arange(20_000)
    arrived = (index // 10 * 10 + 9) / 1000
    stamps = np.where((arrived > 8) & (arrived < 8.4), 8.4, arrived) - (9 - index % 10) / 1000
    timing = read_timing(stamps, "r", 1000)
    assert timing.breaks == ()
    np.testing.assert_allclose(timing.times, index / 1000, atol=1e-3)


@pytest.mark.parametrize("seed", range(30))
def test_senseless_stamps_break_nothing(seed):
    random = np.random.default_rng(seed)
    steps = random.choice(random.choice([0, 0.01, 0.02, -0.01, 1e-9, 7, -1e9, 1e12], 1 + seed % 4), 400)
    stamps = steps.cumsum() + random.choice([0, 0.01, 100]) * random.normal(size=400)
    stamps[200] = random.choice([0, np.nan, np.inf, stamps[200]])
    assert len(live(np.array_split(stamps, 40), 100)[0]) == len(sample_times(stamps)) == 400


TIME = np.arange(6000) / 100
CUES = 3.0 * np.arange(20)


def labels_of(tmp_path, signal, cues):
    amplifier = stream(1, "amp", "EEG", 100, signal, np.zeros((6000, 2)))
    path = write(tmp_path / "r.xdf", amplifier, stream(2, "cues", "Markers", 0, cues, np.arange(20).astype(str)))
    recording = read_recording(path)
    return read_columns(recording, np.arange(150, 6000, 300), [], "cues").states.tolist(), " ".join(recording.notes)


@pytest.mark.parametrize(
    ("signal", "cues", "known", "told"),
    [
        (TIME + 2e5 * (TIME >= 21), CUES, 7, "200000 s ahead"),
        (TIME, CUES + 2e5 * (CUES >= 21), 7, ""),
        (TIME + 2e5 * (TIME >= 21), CUES + 2e5 * (CUES >= 21), 20, ""),
        (TIME - 15 * (TIME >= 21), CUES, 20, "-15.0 s"),
        (TIME, CUES - 15 * (CUES >= 24), 7, ""),
        (TIME - 15 * (TIME >= 24), CUES - 15 * (CUES >= 24), 7, "-15.0 s"),
        (TIME + 2e5 * (abs(TIME - 30) < 5), CUES, 20, "follow on"),
        (3e4 * TIME, 3e4 * CUES, 20, "not in seconds"),
    ],
    ids=[
        "signal ahead",
        "cues ahead",
        "both ahead",
        "signal back",
        "cues back",
        "both back",
        "there and back",
        "ticks",
    ],
)
def test_a_sample_of_an_xdf_file_has_its_own_cue_or_none(tmp_path, signal, cues, known, told):
    states, notes = labels_of(tmp_path, 1000 + signal, 1000 + cues)
    assert states == [str(number) if number < known else "" for number in range(20)]
    assert told in notes


def test_cues_in_seconds_beside_a_signal_in_ticks_are_refused(tmp_path):
    with pytest.raises(BadInput, match="another clock"):
        labels_of(tmp_path, 3e4 * TIME, 1000 + CUES)


def test_a_target_in_milliseconds_needs_a_signal_in_milliseconds(tmp_path):
    def target_beside(stamps):
        hand = stream(2, "hand", "MoCap", 100, 1000 * TIME, np.c_[TIME, -TIME], {"label": "x"}, {"label": "y"})
        path = write(tmp_path / "r.xdf", stream(1, "amp", "EEG", 100, stamps, np.zeros((6000, 2))), hand)
        return read_columns(read_recording(path), np.array([500]), ["hand"], None)

    columns = target_beside(1000 * TIME)
    assert (columns.names, columns.targets.tolist()) == (("hand/x", "hand/y"), [[5, -5]])
    with pytest.raises(BadInput, match="not in seconds"):
        target_beside(1000 + TIME)


def test_a_table_stamped_in_threes_has_its_rate_and_no_gap(tmp_path):
    rows = (f"{1_700_000_000_000 + 12 * (n // 3) + n % 3},1.5" for n in range(1500))
    (tmp_path / "r.csv").write_text("\n".join(["timestamp,C3", *rows]))
    recording = read_recording(tmp_path / "r.csv")
    assert (recording.rate, recording.breaks) == (250, ())


def test_openvibes_table_gives_its_rate_and_one_code_for_each_row(tmp_path):
    codes = {10: "769", 30: "768:770", 50: "769:786"}
    rows = (f"{n / 512:.10f},{n // 32},1.5,{codes.get(n, '')}" for n in range(64))
    (tmp_path / "r.csv").write_text("\n".join(["Time:512Hz,Epoch,C3,Event Id", *rows]))
    recording = read_recording(tmp_path / "r.csv")
    assert recording.rate == 512
    assert recording.columns["Event Id"](0, 64)[list(codes)].tolist() == ["769", "770", "769"]
