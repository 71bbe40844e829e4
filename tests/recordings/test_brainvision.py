"""BrainVision's markers and units."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bci_rt import read_recording
from bci_rt.errors import BadInput
from bci_rt.recordings.labelling import Labelling
from bci_rt.recordings.labels import bad_stretches, read_columns

COUNTS = np.arange(-1500, 1500).reshape(1000, 3)
GRID = ("G1,,0.5,µV", "G2,,0.5,µV", "G3,,0.5,µV")


def write(folder, markers=(), channels=GRID, more="", encoding="utf-8", data="r.eeg"):
    """At 100 Hz, from the Core Data Format's specification."""
    common = f"[Common Infos]\nCodepage={'UTF-8' if encoding == 'utf-8' else 'ANSI'}\nDataFile={data}\n"
    header = f"Brain Vision Data Exchange Header File Version 1.0\n{common}MarkerFile=r.vmrk\nDataFormat=BINARY\n"
    header += "DataOrientation=MULTIPLEXED\nNumberOfChannels=3\nSamplingInterval=10000\n"
    header += "[Binary Infos]\nBinaryFormat=INT_16\n[Channel Infos]\n"
    header += "".join(f"Ch{n}={channel}\n" for n, channel in enumerate(channels, 1))
    (folder / "r.vhdr").write_text(header + more, encoding)
    marks = "".join(f"Mk{n}={mark},0\n" for n, mark in enumerate(["New Segment,,1,1", *markers], 1))
    title = "Brain Vision Data Exchange Marker File, Version 1.0"
    (folder / "r.vmrk").write_text(f"{title}\n{common}[Marker Infos]\n{marks}", encoding)
    COUNTS.astype("<i2").tofile(folder / data)
    return folder / "r.vhdr"


def states(recording, name, samples, idle=None):
    columns = read_columns(recording, np.array(samples), [], name)
    return [label and label.state for label in Labelling([columns], {"hand": 3}, idle).labels(columns)]


def test_markers_mean_what_their_types_say(tmp_path):
    markers = ["Stimulus,S  1,101,1", "SyncStatus,Sync On,151,1", "Stimulus,S  2,301,1", "Response,R128,351,1"]
    markers += ["Bad Interval,Userdefined,401,50", "New Segment,,601,1", "DC Correction,,801,1"]
    recording = read_recording(write(tmp_path, markers))
    assert recording.breaks == (600, 800)
    samples, times = [200, 320, 380], np.array([3.9, 4.2, 4.6])
    assert states(recording, "annotations", samples, "Stimulus/S  1") == ["idle", "Stimulus/S  2", "Response/R128"]
    assert states(recording, "Stimulus", samples, "1") == ["idle", "2", "2"]
    assert bad_stretches(recording, times, times).tolist() == [False, True, False]


def test_annotations_survive_an_export_by_mne(tmp_path):
    raw = mne.io.RawArray(1e-6 * COUNTS.T, mne.create_info(3, 100, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations([0, 3, 6], [3, 3, 1], ["rest", "move", "BAD_chewing"]))
    mne.concatenate_raws([raw, raw.copy()], verbose="error").export(tmp_path / "r.vhdr", verbose="error")
    recording = read_recording(tmp_path)
    assert recording.breaks == (1000,)
    assert states(recording, "annotations", [100, 400])[0] == "idle"
    assert states(recording, "Comment", [100, 400]) == ["idle", "move"]
    assert bad_stretches(recording, np.array([5, 6.5]), np.array([5, 6.5])).tolist() == [False, True]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_units_and_text_in_either_code_page(tmp_path, encoding):
    channels = ("G1,,0.5,mV", "skin,,2,µS", "grip,,0.25,N")
    recording = read_recording(write(tmp_path, ["Comment,Füße,101,1"], channels, encoding=encoding))
    assert [(each.unit, each.neural) for each in recording.details] == [("µV", True), ("µS", False), ("N", False)]
    assert_allclose(recording.signal, COUNTS * [500, 2, 0.25])
    assert recording.annotations == ((1, 1, "Comment/Füße"),)


def test_electrodes_without_positions_are_brain_signal(tmp_path):
    positions = "[Coordinates]\nCh1=0,0,0\nCh2=0,0,0\nCh3=0,0,0\n"
    recording = read_recording(write(tmp_path, channels=("G1,,1,mV", "G2,,1,μV", "G3,,1"), more=positions))
    assert all(channel.neural for channel in recording.details)
    assert_allclose(recording.signal, COUNTS * [1000, 1, 1])


@pytest.mark.parametrize("data", ["r.eeg", "r.dat"])
def test_each_of_its_files_stands_for_the_recording(tmp_path, data):
    header = write(tmp_path, data=data)
    assert {read_recording(path).path for path in (tmp_path, *tmp_path.iterdir())} == {header}
    header.rename(tmp_path / "other.vhdr")
    with pytest.raises(BadInput, match=r"the \.vhdr file"):
        read_recording(tmp_path / data)
    assert read_recording(tmp_path / "other.vhdr").length == len(COUNTS)


def test_a_v_amp_stores_one_channel_more_than_it_lists(tmp_path):
    header = write(tmp_path, ["Stimulus,S  1,101,1"])
    (tmp_path / "r.ahdr").write_bytes(header.read_bytes().replace(b"r.vmrk", b"r.amrk"))
    header.unlink()
    (tmp_path / "r.vmrk").rename(tmp_path / "r.amrk")
    COUNTS[:, [0, 1, 2, 0]].astype("<i2").tofile(tmp_path / "r.eeg")
    for path in (tmp_path, *tmp_path.iterdir()):
        recording = read_recording(path)
        assert_allclose(recording.signal, COUNTS / 2)
        assert (recording.annotations, recording.notes) == (((1, 1, "Stimulus/S  1"),), ())
