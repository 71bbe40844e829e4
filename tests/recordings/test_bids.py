from types import SimpleNamespace

import edfio
import numpy as np
import pytest

from bci_rt import read_recording
from bci_rt.errors import BadInput
from bci_rt.recordings.labels import bad_stretches, read_columns
from bci_rt.recordings.positions import electrode_positions

RATE = 100


def tsv(path, *rows, encoding="utf-8"):
    path.write_text("".join(row.replace(" ", "\t") + "\n" for row in rows), encoding)
    return path


@pytest.fixture
def edf(tmp_path):
    (tmp_path / "dataset_description.json").write_text("{}")
    path = tmp_path / "sub-1" / "ieeg" / "sub-1_task-a_run-1_ieeg.edf"
    path.parent.mkdir(parents=True)
    edfio.Edf([edfio.EdfSignal(np.arange(30.0 * RATE), RATE, label=name) for name in ("1", "NA", "v'3")]).write(path)
    return path


def beside(path, suffix):
    return path.with_name(f"sub-1_task-a_run-1_{suffix}.tsv")


def states_at(recording, name, *seconds):
    return read_columns(recording, (np.array(seconds) * RATE).astype(int), [], name).states.tolist()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "extras",
    [
        ("n/a", "n/a", "n/a"),
        ("n/a", "0.5", "0.5"),
        ("[60,120]", "1,5", "60"),
        ('"a b"', '"5', 'x"'),
        ('"a\nb"', "", ""),
    ],
)
def test_channels_are_plain_tsv(edf, extras, encoding):
    rows = ["1 ECOG {} bad", "NA n/a {} n/a", '"v\'3" EMG {} good trailing']
    tsv(beside(edf, "channels"), "name type notch status", *map(str.format, rows, extras), encoding=encoding)
    recording = read_recording(edf)
    assert [(c.kind, c.bad) for c in recording.details] == [("ecog", True), ("", False), ("emg", False)]
    assert recording.notes == ()


@pytest.mark.parametrize(
    "content", [b"", b"\x00\x81\xff\x01" * 9, b"../../.git/annex/objects/x", b"a\tb\n1\t2\n", None]
)
def test_sidecars_that_cannot_be_read_give_notes(edf, content):
    for suffix in ("channels", "events"):
        if content is None:
            beside(edf, suffix).symlink_to("not fetched")
        else:
            beside(edf, suffix).write_bytes(content)
    recording = read_recording(edf)
    assert ["events.tsv" in note for note in recording.notes] == [True, False]
    with pytest.raises(BadInput, match=r"events\.tsv"):
        states_at(recording, "trial_type", 1)


def test_the_nearest_sidecar_that_applies_is_taken(edf, tmp_path):
    header = "onset duration trial_type"
    tsv(tmp_path / "task-a_events.tsv", header, "0 9 root")
    tsv(edf.with_name("sub-1_task-a_run-2_events.tsv"), header, "0 9 other")
    tsv(edf.with_name("sub-1_task-a_run-1_physioevents.tsv"), header, "0 9 physio")
    assert states_at(read_recording(edf), "trial_type", 1) == ["root"]
    tsv(edf.with_name("sub-1_task-a_events.tsv"), header, "0 9 near")
    assert states_at(read_recording(edf), "trial_type", 1) == ["near"]
    tsv(beside(edf, "events"), header)
    assert read_recording(edf).series == {}


@pytest.mark.parametrize("as_labels", [False, True])
def test_events_with_anything_that_the_specification_allows(edf, tmp_path, as_labels):
    path = tsv(
        tmp_path / "my_events.tsv" if as_labels else beside(edf, "events"),
        "onset duration trial_type value timestamp stim_file rating",
        "n/a n/a lost 7 n/a n/a n/a",
        "-1 11 rest 16777217 12:00 img/bad.png bad",
        "10 10 move 16777218.0 101 n/a good",
        "10.5 0 n/a button 102 n/a n/a",
        "14 2 BAD_cough 99 103 n/a n/a",
        "22 n/a badminton 3 104 n/a n/a",
    )
    recording = read_recording(edf, labels=path if as_labels else None)
    assert states_at(recording, "trial_type", 0, 11, 17, 21, 29) == ["rest", "move", "move", "", "badminton"]
    assert states_at(recording, "value", 0, 11, 15, 29) == ["16777217", "16777218", "16777218", "3"]
    seconds = np.arange(30) + 0.5
    assert seconds[bad_stretches(recording, seconds, seconds)].tolist() == [14.5, 15.5]
    assert any("no time for 1 of its rows" in note for note in recording.notes)


@pytest.mark.parametrize("start", [5, 1.7e9])
def test_onsets_count_from_the_first_sample(tmp_path, start):
    events = tsv(tmp_path / "sub-1_events.tsv", "onset duration trial_type", "0 10 rest", "10 10 move")
    for name, labels in (("sub-1_ieeg.npz", None), ("plain.npz", events)):
        np.savez(tmp_path / name, signal=np.zeros((2000, 2)), time=start + np.arange(2000) / RATE)
        states = read_columns(read_recording(tmp_path / name, labels), np.arange(2000), [], "trial_type").states
        assert states.tolist() == ["rest"] * 1000 + ["move"] * 1000


def test_electrodes_without_a_position_are_drawn_apart(tmp_path):
    rows = ["name x y z size", "1 n/a n/a n/a n/a", "2 0 10 n/a 4", "3 5.5 20 n/a n/a", "4 n/a n/a n/a n/a"]
    found = electrode_positions(SimpleNamespace(channels=("3", "2", "1")), tsv(tmp_path / "electrodes.tsv", *rows))
    assert found.places.tolist() == [[5.5, 20], [0, 10], [0, 8]]
    assert found.caption.endswith("has none: 1")
