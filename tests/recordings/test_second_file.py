"""Labels from a second file, and events that mean the same in every format."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import edfio
import mne
import numpy as np
import pynwb
import pytest
import scipy.io

from bci_rt import read_recording
from bci_rt.errors import BadInput
from bci_rt.recordings.labels import bad_stretches, read_columns
from bci_rt.recordings.playlist import Playlist, Wanted
from bci_rt.settings import load_settings

RATE, TIMES = 200, np.arange(6000) / 200
SIGNAL = np.random.default_rng(0).normal(size=(6000, 3))
AT = np.array([2, 7, 12, 22]) * RATE


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def npz(**more):
    np.savez("r.npz", **({"signal": SIGNAL, "rate": RATE, "channels": ["G1", "G2", "hand"]} | more))
    return "r.npz"


def table(*lines, name="l.csv"):
    Path(name).write_text("\n".join(lines) + "\n")
    return name


def edf(name, marks, signals=1, start=datetime(1985, 1, 1)):
    channels = [edfio.EdfSignal(SIGNAL[:, n], RATE, label=f"G{n}") for n in range(signals)]
    header = {"recording": edfio.Recording(startdate=start.date()), "starttime": start.time()}
    edfio.Edf(channels, annotations=[edfio.EdfAnnotation(*mark) for mark in marks], **header).write(name)
    return name


def states(recording, name):
    return read_columns(recording, AT, [], name).states.tolist()


def test_the_second_file_beats_a_channel_of_the_same_name_which_is_then_no_input():
    recording = read_recording(npz(), table("time,hand", *(f"{t},{t}" for t in TIMES[::4])))
    assert read_columns(recording, AT, ["hand"], None).targets[:, 0] == pytest.approx([2, 7, 12, 22])
    assert Playlist([recording], load_settings(), Wanted(["labels"])).model.layout.channels == ("G1", "G2")


@pytest.mark.parametrize("kind", ["edf", "fif", "nwb"])
def test_a_file_of_events_alone_labels_a_recording(kind):
    cues, name = [(0, 10, "rest"), (10, 10, "move")], "annotations"
    if kind == "edf":
        path = edf("l.edf", cues, signals=0)
    elif kind == "fif":
        mne.Annotations(*zip(*cues, strict=True)).save(path := "l-annot.fif")
    else:
        file, name = pynwb.NWBFile("t", "t", datetime(2020, 1, 1, tzinfo=UTC)), "trials/cue"
        file.add_trial_column("cue", "")
        for start, length, cue in cues:
            file.add_trial(float(start), float(start + length), cue=cue)
        with pynwb.NWBHDF5IO(path := "l.nwb", "w") as out:
            out.write(file)
    assert states(read_recording(edf("r.edf", [(5, 4, "nurse")]), path), name) == ["rest", "rest", "move", ""]


@pytest.mark.parametrize("signals", [0, 1])
@pytest.mark.parametrize(("delay", "placed"), [(5, 5), (-3.5, -3.5), (0.25, 0.25), (86_400, 0), (-86_400, 0)])
def test_a_second_edf_is_placed_by_the_time_in_its_header(delay, placed, signals):
    start = datetime(2024, 12, 31, 23, 59, 58, 500_000)
    second = edf("l.edf", [(4, 6, "move")], signals, start + timedelta(seconds=delay))
    recording = read_recording(edf("r.edf", [], start=start), second)
    assert recording.annotations[0][:2] == pytest.approx((4 + placed, 10 + placed))
    assert ("do not overlap" in recording.notes[0]) == (placed != delay)
    if signals:
        assert recording.series["G0"]().times[0] == pytest.approx(placed)


def test_the_columns_of_a_second_file_keep_their_labels():
    np.savez("l.npz", y=TIMES, x=TIMES)
    np.savez("m.npz", hand=SIGNAL[::2], rate=RATE / 2, channels=["z", "y", "x"])
    for path, labels in [("l.npz", ("y", "x")), ("m.npz", ("z", "y", "x")), (edf("l.edf", [], 2), ("G0", "G1"))]:
        assert read_recording(npz(), path).series["labels"]().labels == labels


def test_an_anonymous_edf_begins_with_the_first_sample():
    recording = read_recording(edf("r.edf", [], start=datetime(1985, 1, 1, 0, 0, 9)), edf("l.edf", [(4, 20, "move")]))
    assert (recording.annotations[0].start, "first sample" in recording.notes[0]) == (4, True)


@pytest.mark.parametrize("second", [False, True])
@pytest.mark.parametrize("records", [False, True])
@pytest.mark.parametrize("word", ["BAD_cough", "BAD"])
def test_a_bad_event_in_a_matlab_struct_marks_the_signal(word, records, second):
    rows = [(0.0, 15.0, "rest", "bad dog"), (6.0, 2.0, word, "x"), (15.0, 15.0, "badminton", "x")]
    table = np.array(rows, [(field, object) for field in ("onset", "duration", "type", "stimulus")])
    events = {"events": table if records else {field: table[field] for field in table.dtype.names}}
    scipy.io.savemat("r.mat", {"ecog": SIGNAL, "fs": RATE} | ({} if second else events))
    scipy.io.savemat("l.mat", events)
    recording = read_recording("r.mat", "l.mat" if second else None)
    assert bad_stretches(recording, AT / RATE, AT / RATE).tolist() == [False, True, False, False]
    assert states(recording, "events.type") == ["rest", "", "rest", "badminton"]


@pytest.mark.parametrize("header", ["onset,offset,label", "start,end,label", "start_time,stop_time,label"])
def test_events_end_where_their_table_says(header):
    assert states(read_recording(npz(), table(header, "0,5,none", "10,15,move")), "label") == ["none", "", "move", ""]


@pytest.mark.parametrize(("column", "good", "bad"), [("bad", 0, 1), ("is_bad", False, True), ("good", "yes", "no")])
def test_a_column_can_flag_rows_as_bad_and_a_stimulus_word_cannot(column, good, bad):
    rows = (
        f"onset,duration,trial_type,word,{column}",
        f"0,9,rest,BADGE,{good}",
        f"10,9,go,x,{bad}",
        f"20,9,go,bad dog,{good}",
    )
    recording = read_recording(npz(), table(*rows))
    assert bad_stretches(recording, AT / RATE, AT / RATE).tolist() == [False, False, True, False]


def test_a_join_is_a_break_and_no_state_in_annotations_and_in_tables():
    annotated = read_recording(edf("r.edf", [(0, None, "rest"), (10, None, "move"), (11, None, "EDGE boundary")]))
    listed = read_recording(npz(), table("onset,trial_type", "0,rest", "10,move", "11,boundary"))
    assert states(annotated, "annotations") == states(listed, "trial_type") == ["rest", "rest", "move", "move"]
    assert annotated.breaks == listed.breaks == (11 * RATE,)


def test_the_remedies_for_times_work():
    np.savez("ms.npz", signal=SIGNAL, time=1000 * TIMES, move=TIMES)
    with pytest.raises(BadInput, match="Give --rate"):
        Playlist([read_recording("ms.npz")], load_settings(), Wanted(["move"]))
    cues = table("when,cue", "0,rest", "10,move")
    with pytest.raises(BadInput, match="name it with --time"):
        read_recording("ms.npz", cues, rate=RATE)
    assert states(read_recording("ms.npz", cues, rate=RATE, time="when"), "cue") == ["rest", "rest", "move", "move"]


def test_labels_in_unix_time_fit_a_file_that_has_a_rate_too():
    recording = read_recording(
        npz(time=1.7e12 + 1000 * TIMES), table("timestamp,cue", "1700000000000,a", "1700000010000,b")
    )
    assert states(recording, "cue") == ["a", "a", "b", "b"]


def test_time_may_name_a_column_that_only_the_labels_have(tmp_path):
    (tmp_path / "r.csv").write_text("time,a\n" + "".join(f"{n / 10},{n % 3}.5\n" for n in range(30)))
    (tmp_path / "l.csv").write_text("when,cue\n0,rest\n1,move\n")
    cues = read_recording(tmp_path / "r.csv", tmp_path / "l.csv", time="when").series["cue"]()
    assert (cues.times.tolist(), cues.values[:, 0].tolist()) == ([0, 1], ["rest", "move"])
    with pytest.raises(BadInput, match="has no column when"):
        read_recording(tmp_path / "r.csv", time="when")
