"""FIF files, and a `Raw` that is handed over as it is."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bci_rt import read_recording
from bci_rt.errors import BadInput

MICROVOLTS = np.random.default_rng(0).normal(0, 20, (1000, 2))


def raw_of(microvolts=MICROVOLTS):
    return mne.io.RawArray(1e-6 * microvolts.T, mne.create_info(["G1", "G2"], 100, "ecog"), verbose="error")


def test_fif_keeps_codes_whole_and_passes_units_on(tmp_path):
    codes = np.resize([0, 3, 255, 1_000_001], 100)
    info = mne.create_info(["G1", "STI101", "skin"], 100, ["ecog", "stim", "temperature"])
    info["chs"][1]["cal"] = 0.3
    raw = mne.io.RawArray([1e-6 * codes, codes, np.full(100, 36.6)], info, verbose="error")
    raw.save(tmp_path / "r_raw.fif", verbose="error")
    recording = read_recording(tmp_path)
    assert [channel.unit for channel in recording.details] == ["µV", "", "°C"]
    assert_array_equal(recording.signal[:, 1], codes)
    assert_allclose(recording.signal[:, 2], 36.6)


@pytest.mark.parametrize(
    ("label", "flags"), [("Status", [1 << 16, 0]), ("STI 014", [1 << 20, 17 << 16]), ("STI 014", [-(1 << 23)] * 2)]
)
def test_flags_in_a_stim_channel_are_no_part_of_its_codes(tmp_path, label, flags):
    codes = np.resize([0, 0, 3, 255], 100)
    info = mne.create_info(["G1", label], 100, ["ecog", "stim"])
    raw = mne.io.RawArray([1e-6 * codes, codes + np.repeat(flags, 50)], info, verbose="error")
    raw.save(tmp_path / "r_raw.fif", verbose="error")
    recording = read_recording(tmp_path)
    assert_array_equal(recording.signal[:, 1], codes)
    assert "low 16 bits" in recording.notes[0]


def test_a_raw_keeps_its_bad_channels_and_its_annotations_after_a_crop():
    raw = raw_of().set_annotations(mne.Annotations([3, 6], [1, 2], ["move", "BAD_cough"])).crop(2)
    raw.info["bads"] = ["G2"]
    recording = read_recording(raw)
    raw.drop_channels("G1")
    assert_allclose(recording.signal, MICROVOLTS[200:])
    assert (recording.rate, [channel.bad for channel in recording.details]) == (100, [False, True])
    assert recording.annotations == ((1, 2, "move"), (4, 6, "BAD_cough"))


def test_a_raw_takes_labels_and_a_rate(tmp_path):
    (tmp_path / "l.csv").write_text("onset,cue\n0,rest\n2,move\n")
    recording = read_recording(raw_of(), tmp_path / "l.csv", rate=200)
    assert (recording.rate, recording.series["cue"]().times.tolist()) == (200, [0, 2])
    with pytest.raises(BadInput, match="a path or an MNE Raw"):
        read_recording(MICROVOLTS)
