import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bci_rt import read_recording
from bci_rt.errors import BadInput
from bci_rt.sources.labels import read_columns
from bci_rt.sources.recording import Series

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
