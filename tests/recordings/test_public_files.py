"""Files that other software wrote, against the values that their sources state."""

import mne
import numpy as np
import pytest
import scipy.io

from bci_rt import read_recording
from bci_rt.errors import BadInput


@pytest.fixture
def formats(public_data):
    return public_data / "formats"


def test_xdf(formats):
    minimal, resets = (read_recording(formats / "xdf" / name) for name in ("minimal.xdf", "clock_resets.xdf"))
    assert (minimal.signal.shape, minimal.rate, minimal.signal[0].tolist()) == ((9, 3), 10, [192, 255, 238])
    assert (resets.signal.shape, resets.rate, len(resets.breaks)) == ((27_815, 8), 100, 1)
    assert len(resets.series["MyMarkerStream"]().times) == 175
    assert read_recording(formats / "xdf" / "empty_streams.xdf").length == 10


@pytest.mark.parametrize(("kind", "channels"), [("edf", 138), ("bdf", 72)])
def test_edf_and_bdf_equal_eeglabs_reading(formats, kind, channels):
    expected = scipy.io.loadmat(formats / "edf-bdf-mne" / f"test_{kind}_eeglab.mat")["data"].T
    signal = read_recording(formats / "edf-bdf-mne" / f"test.{kind}").signal
    np.testing.assert_allclose(signal[:, :channels], expected[:, :channels], atol=0.05)


@pytest.mark.parametrize("name", ["test_subsecond.edf", "test_utf8.edf", "test_generator.edf"])
def test_edf_plus_equals_mnes_reading(formats, name):
    recording, raw = (
        read_recording(formats / "edf-bdf-pyedflib" / name),
        mne.io.read_raw(formats / "edf-bdf-pyedflib" / name, verbose="error"),
    )
    np.testing.assert_allclose(recording.signal, 1e6 * raw.get_data().T, atol=1e-6)
    assert [mark.text for mark in recording.annotations] == list(raw.annotations.description)
    np.testing.assert_allclose([mark.start for mark in recording.annotations], raw.annotations.onset, atol=1e-5)


def test_mixed_rates(formats):
    path = formats / "edf-bdf-pyedflib" / "test_generator.bdf"
    assert (read_recording(path).rate, read_recording(path, signal="ramp 7Hz").rate) == (1000, 500)


def test_brainvision_equals_fif(formats):
    first, second = (read_recording(formats / "brainvision-fif" / name) for name in ("test.vhdr", "test_bin_raw.fif"))
    assert (first.signal.shape, first.rate) == ((7900, 32), 1000)
    np.testing.assert_allclose(first.signal, second.signal[:, :32], atol=0.01)


def test_bci2000_matlab_and_nwb(formats):
    recording = read_recording(formats / "bci2000" / "v11_float32_TestData.dat")
    assert (recording.signal.shape, recording.rate) == ((46_080, 16), 256)
    assert set(recording.columns["Running"](0, 46_080)) <= {0, 1}
    matlab = formats / "mat73" / "testfile1.mat"
    assert read_recording(matlab, signal="secondvar", rate=1, time_axis=0).signal.tolist() == [[1, 2, 3, 4]]
    assert read_recording(matlab, signal="data.arr_two_three", rate=1, time_axis=0).signal.tolist() == [
        [1, 2],
        [3, 4],
        [5, 6],
    ]
    signal = read_recording(formats / "nwb" / "example_ecephys.nwb").signal
    assert signal.shape == (3052, 2)
    np.testing.assert_allclose(signal[0], [191519.45, 622108.77])  # stored in volts
    for name in ("1.5.1_timeseries_no_unit.nwb", "2.1.0_nwbfile_with_extension.nwb"):
        with pytest.raises(BadInput, match="no electrical series"):
            read_recording(formats / "nwb" / name)


@pytest.mark.parametrize(
    ("name", "shape", "rate", "first"),
    [
        ("blackrock/Test_anonymized.ns3", (100, 5), 2000, -2.75),
        ("eeglab/test_raw_2021.set", (1281, 3), 128, -15.09065),
        ("fieldtrip/CNT_raw_v7.mat", (2001, 125), 400, 74.18823),
        ("fieldtrip/CNT_raw_v73.mat", (2001, 125), 400, 74.18823),
        ("nihon-kohden/MB0400FU.EEG", (5800, 25), 200, -193.164),
    ],
)
def test_stated_values(formats, name, shape, rate, first):
    recording = read_recording(formats / name)
    assert (recording.signal.shape, recording.rate, recording.signal[0, 0]) == (shape, rate, pytest.approx(first))


@pytest.mark.parametrize(
    "name",
    [
        "blackrock/Test_anonymized.ns3",
        "blackrock/test_NEURALCD_raw.ns3",
        "eeglab/test_raw_2021.set",
        "eeglab/test_raw_chanloc.set",
        "eeglab/test_raw_event_duration.set",
    ],
)
def test_a_file_equals_mnes_raw_of_it(formats, name):
    ours, theirs = read_recording(formats / name), read_recording(mne.io.read_raw(formats / name, verbose="error"))
    np.testing.assert_allclose(ours.signal, theirs.signal, atol=1e-6)
    assert [mark.text for mark in ours.annotations] == [mark.text for mark in theirs.annotations]
    times = ([mark[:2] for mark in each.annotations] for each in (ours, theirs))
    np.testing.assert_allclose(*times, atol=1e-5)


def test_nihon_kohden_equals_the_vendors_export(formats):
    ours, export = (read_recording(formats / "nihon-kohden" / f"MB0400FU.{suffix}") for suffix in ("EEG", "EDF"))
    np.testing.assert_allclose(ours.signal, export.signal, rtol=1e-6, atol=0.02)
    assert ours.channels == [label.split()[1].removesuffix("-Ref") for label in export.channels]
    assert [mark.start for mark in ours.annotations] == pytest.approx([mark.start for mark in export.annotations])


def test_v_amp(formats):
    recording = read_recording(formats / "brainvision-vamp")
    stored = np.fromfile(formats / "brainvision-vamp" / "test_VAmp.eeg", "<f4").reshape(4352, 7)
    assert (recording.rate, recording.notes) == (500, ())
    np.testing.assert_allclose(recording.signal, 0.0488281 * stored[:, :6], rtol=1e-6)


def test_pauses_and_trials_are_breaks(formats):
    expected = {
        "blackrock/test_BRSMPGRP_raw.ns3": (100,),
        "eeglab/test_epochs.set": (8, 16, 24),
        "fieldtrip/CNT_epoched_v7.mat": (8, 16),
        "fieldtrip/CNT_epoched_v73.mat": (8, 16),
        "fieldtrip/old_version.mat": (50, 100),
    }
    assert {name: read_recording(formats / name).breaks for name in expected} == expected
