import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bci_rt import read_recording
from bci_rt.errors import BadInput
from bci_rt.recordings.labels import read_columns
from bci_rt.recordings.recording import Series, timing_of

VALUES = np.random.default_rng(0).normal(0, 500, (30, 2)).round(3)


@settings(max_examples=200)
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from([[], ["Session 3, Zürich"], ["Export", ""], ["Title{0}{0}{0}"], ["sep={0}"]]),
    header=st.sampled_from([["time", "Cz", "Pz (µV)", "cue"], [" TIME [s] ", " Cz ", '"Pz"', "cue "]]),
    blanks=st.lists(st.tuples(st.integers(1, 31), st.sampled_from(["", " ", "{0}{0}{0}"])), max_size=3),
    trailing=st.booleans(),
)
def test_a_table_as_people_save_it_reads_the_same(
    tmp_path_factory, encoding, marks, newline, title, header, blanks, trailing
):
    delimiter, decimal = marks
    rows = [
        [f"{n / 200:.3f}".replace(".", decimal), *(str(v).replace(".", decimal) for v in row), "go"]
        for n, row in enumerate(VALUES)
    ]
    lines = [delimiter.join(cells) + delimiter * trailing for cells in [header, *rows]]
    for at, blank in blanks:
        lines.insert(at, blank.format(delimiter))
    path = tmp_path_factory.mktemp("table") / "r.csv"
    path.write_bytes(newline.join([*(line.format(delimiter) for line in title), *lines]).encode(encoding))
    recording = read_recording(path)
    assert (recording.rate, recording.channels, recording.columns["cue"](0, 1).tolist()) == (200, ["Cz", "Pz"], ["go"])
    np.testing.assert_array_equal(recording.signal, VALUES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n3,4\n", "--rate"),
        ("t\ta\n0\t1,234\n1\t2,345\n", "--decimal"),
        ("t;a\n0,0;1,5\n0,1;1.234,5\n0,2;2,5\n0,3;2,5\n", "line 3"),
        ("t,a,b\n0,1,2\n1,1\n2,1,2\n3,1,2\n4,1,2\n", "line 3, has 2 cells"),
        ("t,a\n0,1\n1,oops\n2,1\n3,1\n4,1\n", "line 3, column a"),
        ("t,a\n0,1\n0,1\n0,1\n", "repeat"),
        ("t,time,a\n0,0,1\n1,1,1\n", "--time"),
        ("t,a,b\n0.0,#DIV/0!,1.5\n1,1,1\n2,1,1\n3,1,1\n", "line 2, column a"),
        ("t,a\n0,1\n,1\n2,1\n", "line 3, has no time"),
        ("t,a\n", "no rows of values"),
    ],
)
def test_what_is_unclear_is_named(tmp_path, text, message):
    (tmp_path / "r.csv").write_text(text)
    with pytest.raises(BadInput, match=message):
        read_recording(tmp_path / "r.csv")


def test_rounded_times_give_the_true_rate_and_gaps_and_a_row_of_units_is_used(tmp_path):
    rows = (f"{n},{n / 586:.3f},0.001," for n in [*range(3000), *range(3100, 6000)])
    (tmp_path / "r.csv").write_text("\n".join([",time,C3,C4", ",s,mV,mV", *rows]))
    recording = read_recording(tmp_path / "r.csv")
    assert (recording.rate, recording.breaks, recording.channels) == (586, (3000,), ["C3", "C4"])
    np.testing.assert_array_equal(recording.signal[0], [1, np.nan])


def test_events_last_for_their_duration(tmp_path):
    np.savez(tmp_path / "r.npz", signal=np.zeros((100, 2)), rate=10)
    (tmp_path / "e.tsv").write_text("onset\tduration\tcue\n1\t2\tleft\n3\t1\tright\n6\tn/a\trest\n")
    recording = read_recording(tmp_path / "r.npz", labels=tmp_path / "e.tsv")
    states = read_columns(recording, np.array([5, 10, 29, 30, 45, 60, 99]), [], "CUE").states
    assert states.tolist() == ["", "left", "left", "right", "", "rest", "rest"]


def test_a_target_is_interpolated_but_not_across_a_gap_or_beyond_its_ends():
    series = Series.of(np.array([0.1, 0.2, 0.3, 0.4, 2.0]), np.array([1, 2, 3, 4, 9]))
    found = series.at(np.array([0, 0.1, 0.25, 1, 2, 3]), interpolate=True)
    np.testing.assert_allclose(found[:, 0], [np.nan, 1, 2.5, np.nan, 9, np.nan])


def write(path, *lines, encoding="utf-8"):
    path.write_text("\n".join(lines) + "\n", encoding)
    return path


@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
def test_unix_time_in_any_unit_gives_the_rate_and_lines_up_with_labels(tmp_path, per_second):
    rows = (f"{(1_600_000_000 + n / 250) * per_second:.3f},{n}.5" for n in range(1000))
    labels = write(tmp_path / "l.csv", "timestamp,cue", "1600000001000,left", "1600000002000,right")
    recording = read_recording(write(tmp_path / "r.csv", "timestamps,C3", *rows), labels=labels)
    assert (recording.rate, recording.breaks) == (250, ())
    states = read_columns(recording, np.array([249, 251, 499, 501]), [], "cue").states
    assert states.tolist() == ["", "left", "left", "right"]


@pytest.mark.parametrize(("title", "length"), [("duration", 500), ("duration", 0.5), ("duration_ms", 500)])
def test_durations_beside_unix_milliseconds(tmp_path, title, length):
    rows = (f"{1_600_000_000_000 + 10 * n},1.5" for n in range(300))
    events = (f"{1_600_000_000_000 + 1000 * n},{length},go" for n in range(3))
    labels = write(tmp_path / "l.csv", f"time,{title},cue", *events)
    recording = read_recording(write(tmp_path / "r.csv", "time,C3", *rows), labels=labels)
    assert read_columns(recording, np.array([140, 160]), [], "cue").states.tolist() == ["go", ""]
    assert any("duration_ms" in note for note in recording.notes) == (title == "duration")


def arrivals(count, rate, packet, jitter):
    """Each sample is stamped when its packet arrives, which is after its last sample."""
    packets = np.arange(count) // packet
    delays = np.random.default_rng(0).exponential(jitter, packets[-1] + 1)
    return 50 + np.maximum.accumulate((packets * packet + packet - 1) / rate + delays[packets])


@pytest.mark.parametrize(("rate", "packet", "jitter"), [(250, 2, 0), (256, 12, 0.005), (250, 120, 0.01), (2000, 64, 0)])
def test_arrival_times_give_the_rate_the_true_times_and_only_the_true_gap(tmp_path, rate, packet, jitter):
    kept = np.delete(np.arange(100 * 192), np.s_[7680:9600])
    stamps = arrivals(100 * 192, rate, packet, jitter)[kept]
    assert timing_of(stamps, tmp_path) == (rate, (7680,))
    np.savez(tmp_path / "r.npz", signal=np.zeros((len(kept), 2)), time=1.6e12 + 1000 * stamps)
    np.testing.assert_allclose(read_recording(tmp_path / "r.npz").stamps - 1.6e9, 50 + kept / rate, atol=0.015, rtol=0)


@pytest.mark.parametrize(("packet", "jitter"), [(4, 0), (10, 0.004), (50, 0)])
def test_a_target_with_bunched_stamps_loses_no_tick(packet, jitter):
    series = Series.of(arrivals(3000, 100, packet, jitter), 50 + np.arange(3000) / 100)
    ticks = np.arange(50.1, 79.9, 0.1)
    np.testing.assert_allclose(series.at(ticks, interpolate=True)[:, 0], ticks, atol=0.005, rtol=0)


@pytest.mark.parametrize("mean_step", [0.01, 0.09, 2])
def test_rows_that_come_at_random_keep_their_times(mean_step):
    times = np.random.default_rng(0).exponential(mean_step, 3000).cumsum()
    np.testing.assert_array_equal(Series.of(times, times).times, times)


OPENBCI = ["%OpenBCI Raw EEG Data", "%Number of channels = 4", "%Sample Rate = 250.0 Hz"]
EXG = [f"EXG Channel {n}" for n in range(4)]
DESCRIBED = ["%First Column = SampleIndex", "%Last Column = Timestamp ", "%Other Columns = EEG data in microvolts"]


@pytest.mark.parametrize(
    ("header", "ending"),
    [
        ([", ".join(["Sample Index", *EXG, "Accel Channel 0", "Timestamp", "Timestamp (Formatted)"])], "{ms}, {clock}"),
        (DESCRIBED, "{clock}, {ms}"),
        (DESCRIBED, "{clock}"),
    ],
    ids=["version 5", "version 4", "version 3"],
)
def test_openbci_text(tmp_path, header, ending):
    times = [{"ms": 1_700_000_000_000 + n // 3 * 12, "clock": f"12:00:{n // 3 * 0.012:06.3f}"} for n in range(600)]
    rows = (f"{n % 256}, {n}.25, 2.50, 3.50, 4.50, 0.016, {ending.format(**times[n])}" for n in range(600))
    recording = read_recording(write(tmp_path / "r.txt", *OPENBCI, *header, *rows))
    assert (recording.rate, recording.length, recording.breaks) == (250, 600, ())
    assert [channel.label for channel in recording.details if channel.neural] == EXG
    assert recording.signal[7, :4].tolist() == [7.25, 2.5, 3.5, 4.5]


@pytest.mark.parametrize(
    "text", ["t,a 0,1 0,2 0,3", "t,a 0,1 ,2 2,3", "t,a 12:00:01,1 12:00:01,2 12:00:02,3", "t,time,a 0,0,1 1,1,2 2,2,3"]
)
def test_rate_settles_times_that_are_of_no_use(tmp_path, text):
    path = write(tmp_path / "r.csv", *text.split())
    with pytest.raises(BadInput, match="--rate"):
        read_recording(path)
    recording = read_recording(path, rate=100)
    assert (recording.rate, recording.stamps, recording.signal.tolist()) == (100, None, [[1], [2], [3]])
    assert "without gaps" in recording.notes[0]


def test_milliseconds_that_are_not_called_so_get_a_note(tmp_path):
    rows = [f"{4 * n},1.5" for n in range(9)]
    assert "time (ms)" in read_recording(write(tmp_path / "r.csv", "time,a", *rows)).notes[0]
    assert read_recording(write(tmp_path / "r.csv", "time (ms),a", *rows)).rate == 250


def test_labels_with_one_row_per_sample_need_no_times(tmp_path):
    np.savez(tmp_path / "r.npz", signal=np.zeros((60, 2)), time=7 + np.arange(60) / 10)
    rows = [f"{n}.5,{'rest' if n < 30 else 'move'}" for n in range(60)]
    recording = read_recording(tmp_path / "r.npz", labels=write(tmp_path / "l.csv", "x,cue", *rows))
    found = read_columns(recording, np.array([29, 30]), ["labels"], "cue")
    assert (found.targets.tolist(), found.states.tolist()) == ([[29.5], [30.5]], ["rest", "move"])
    bare = read_recording(tmp_path / "r.npz", labels=write(tmp_path / "l.csv", *map(str, range(60))))
    assert read_columns(bare, np.array([29]), ["label1"], None).targets.tolist() == [[29]]
    with pytest.raises(BadInput, match=r"59 rows.*60 samples"):
        read_recording(tmp_path / "r.npz", labels=write(tmp_path / "l.csv", "x,cue", *rows[1:]))


def test_words_among_numbers_are_states_and_never_a_target(tmp_path):
    np.savez(tmp_path / "r.npz", signal=np.zeros((50, 2)), rate=10)
    labels = write(tmp_path / "l.csv", "time,x,code", "0,1,start", "1,2,1", "2,3,1.0", "3,4,2", "4,5,2")
    recording = read_recording(tmp_path / "r.npz", labels=labels)
    assert read_columns(recording, np.array([5, 15, 25, 35]), ["x"], "code").states.tolist() == ["start", "1", "1", "2"]
    for name in ("labels", "code"):
        with pytest.raises(BadInput, match="'start'"):
            read_columns(recording, np.array([5]), [name], None)


def test_a_signals_own_markers_may_be_words_and_mark_rows_bad(tmp_path):
    rows = [f"{n / 100},1.5,{'BAD_cough' if 300 <= n < 350 else 0}" for n in range(400)]
    recording = read_recording(write(tmp_path / "r.csv", "time,C3,Marker", *rows))
    assert recording.channels == ["C3"]
    assert [mark[:2] for mark in recording.annotations] == [pytest.approx((3, 3.5), abs=1e-5)]


def test_names_in_a_guessed_code_page_get_a_note(tmp_path):
    lines = ["time,Ѓ,Лоб", "0,1.5,2", "0.01,1.5,2"]
    assert "save it as UTF-8" in read_recording(write(tmp_path / "r.csv", *lines, encoding="cp1251")).notes[0]
    recording = read_recording(write(tmp_path / "r.csv", *lines))
    assert (recording.channels, recording.notes) == (lines[0].split(",")[1:], ())
