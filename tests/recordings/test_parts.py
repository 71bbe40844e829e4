"""A recording that lies in several files is read once and whole, whichever of them are named."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bci_rt import read_recording
from bci_rt.errors import BadInput
from bci_rt.recordings.readers import read_recordings
from tests import amplifier_writers as write

COUNTS = np.random.default_rng(0).integers(-2000, 2000, (40_000, 2))


def fif(path, **options):
    raw = mne.io.RawArray(1e-6 * COUNTS.T, mne.create_info(["G1", "G2"], 1000, "ecog"), verbose="error")
    return raw.save(path, verbose="error", **options)


@pytest.mark.parametrize("naming", ["bids", "neuromag"])
def test_a_split_fif(tmp_path, naming):
    parts = fif(tmp_path / "sub-1_ieeg.fif", split_size=2**20 + 130_000, split_naming=naming)
    assert len(parts) == 3
    for paths in ([tmp_path], parts, parts[::-1], parts[1:2], [tmp_path, parts[2]]):
        (recording,) = read_recordings(paths)
        assert_allclose(recording.signal, COUNTS, rtol=1e-6)
    parts[2].unlink()
    recording = read_recording(parts[0])
    assert recording.length < len(COUNTS) and f"after {parts[1].name} is missing" in recording.notes[1]


def test_a_split_fif_says_when_its_first_part_is_missing(tmp_path):
    parts = fif(tmp_path / "r_raw.fif", split_size=2**20 + 130_000)
    whole = read_recording(parts[-1])
    assert whole.length == len(COUNTS) and "missing" not in " ".join(whole.notes)
    parts[0].unlink()
    rest = read_recording(parts[-1])
    assert_allclose(rest.signal, COUNTS[-rest.length :], rtol=1e-6)
    assert rest.length < len(COUNTS) and f"before {parts[1].name} is missing" in rest.notes[-1]


def test_runs_that_are_only_named_like_parts_stay_apart(tmp_path):
    paths = [fif(tmp_path / name)[0] for name in ("run.fif", "run-1.fif", "run-2.fif")]
    assert [recording.path for recording in read_recordings([*paths, paths[0]])] == [*paths, paths[0]]


def test_the_files_of_an_amplifier(tmp_path):
    for name in ("blackrock", "intan"):
        (tmp_path / name).mkdir()
    counts, ramp = COUNTS[:256], np.arange(256)
    write.nsx(tmp_path / "blackrock" / "r.ns2", [("G1", 8191, "uV"), ("G2", 8191, "uV")], 30, [(0, counts)])
    write.nev(tmp_path / "blackrock" / "r.nev", [(30, (1, 7))])
    write.intan(tmp_path / "intan", ".rhd", "channels", ramp, counts, ramp, ramp & 5)
    write.tdt(tmp_path / "tdt", {"Wav1": (1000, counts.astype("i2"))}, in_sev=["Wav1"])
    paths = [path for path in sorted(tmp_path.rglob("*")) if path.suffix != ".Tdx"]
    recordings = read_recordings(paths)
    assert [recording.format for recording in recordings] == ["Blackrock or Ripple", "Intan", "TDT"]
    assert "Not read again" in recordings[0].notes[-1]
    with pytest.raises(BadInput, match="3 recordings and 1 --labels"):
        read_recordings(paths, [tmp_path / "l.csv"])
