"""Every format gives the same signal and commands, and a damaged file gives a clear answer."""

import csv
import re
import subprocess
import sys
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bci_rt import read_recording
from bci_rt.errors import BadInput
from tests import writers
from tests.signals import LABELS, QUICK, RATE, calibrated, tuned

SET = [f"--set={assignment}" for assignment in QUICK]
SAMPLES, TARGET = tuned(14)


def options(arguments):
    return dict(str(a)[2:].split("=") for a in arguments if str(a).startswith(("--signal", "--names")))


def commands(cli, arguments, out):
    cli("replay", *arguments, "--out", out, *SET, "--set=model.strength=0")
    with out.open() as file:
        return np.array([[float(row[f"output_hand_{n}"]) for n in (1, 2, 3)] for row in csv.DictReader(file)])


@pytest.mark.parametrize("write", [*writers.FILES, writers.neurotycho], ids=lambda write: write.__name__)
def test_each_format_gives_the_same_signal_and_commands(write, tmp_path, cli):
    np.savez(tmp_path / "plain.npz", signal=SAMPLES, rate=RATE, move=TARGET)
    (tmp_path / "in").mkdir()
    arguments = write(tmp_path / "in", SAMPLES, TARGET)
    recording = read_recording(arguments[0], **options(arguments))
    assert recording.rate == RATE
    assert recording.channels[:8] == list(LABELS) or write is writers.neurotycho
    np.testing.assert_allclose(recording.signal[:, :8], SAMPLES, atol=0.005)
    expected = commands(cli, [tmp_path / "plain.npz", "--target=move"], tmp_path / "a.csv")
    assert expected[-1].any()
    np.testing.assert_allclose(commands(cli, arguments, tmp_path / "b.csv"), expected, atol=2e-3)


@pytest.mark.parametrize("write", writers.FILES, ids=lambda write: write.__name__)
def test_a_truncated_file_gives_its_whole_samples_and_says_so_or_is_refused(write, tmp_path):
    arguments = write(tmp_path, SAMPLES[:2000], TARGET[:2000])
    data = arguments[0].with_suffix(".eeg") if write is writers.brainvision else arguments[0]
    content = data.read_bytes()
    for size in (0, 3, 301, len(content) // 2 + 11, len(content) - 33):
        data.write_bytes(content[:size])
        try:
            recording = read_recording(arguments[0], **options(arguments))
            signal = recording.signal
        except BadInput:
            continue
        assert any("cut short" in note for note in recording.notes)
        np.testing.assert_allclose(signal[:, :8], SAMPLES[: len(signal)], atol=0.005)


def test_absurd_headers_are_answered_under_a_memory_cap(tmp_path):
    def spoilt(write, *changes):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        folder.mkdir()
        path = write(folder, SAMPLES[:800], TARGET[:800])[0]
        content = path.read_bytes()
        for old, new in changes:
            assert old in content
            content = content.replace(old, new, 1)
        path.write_bytes(content)
        return path

    huge = tmp_path / "huge.npz"
    with zipfile.ZipFile(huge, "w") as archive, archive.open("signal.npy", "w") as entry:
        np.lib.format.write_array_header_1_0(entry, {"descr": "<f8", "fortran_order": False, "shape": (10**12, 64)})
    with h5py.File(tmp_path / "huge.mat", "w") as file:
        file.create_dataset("signal", (64, 10**12), "f8", chunks=(1, 1000))
    paths = [
        huge,
        tmp_path / "huge.mat",
        spoilt(writers.edf, (b"400     ", b"99999999")),
        spoilt(writers.edf, (b"12  E1", b"9999E1")),
        spoilt(writers.brainvision, (b"NumberOfChannels=11", b"NumberOfChannels=2000000000")),
        spoilt(writers.bci2000, (b"SourceCh= 11", b"SourceCh= 2000000000")),
        spoilt(
            writers.xdf,
            (
                b"<channel_count>8</channel_count><nominal_srate>400",
                b"<channel_count>2000000000</channel_count><nominal_",
            ),
        ),
        spoilt(writers.mat5, (np.array([8, 800], "<i4").tobytes(), np.array([2**30, 2**30], "<i4").tobytes())),
    ]
    script = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
from bci_rt import read_recording
for path in sys.argv[1:]:
    try:
        print("read", read_recording(path).signal.shape)
    except ValueError as error:
        print(type(error).__name__, error)
"""
    lines = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True).stdout.splitlines()
    assert [line.split()[0] for line in lines] == ["BadInput"] * len(paths), lines
    assert not any("MemoryError" in line or "allocate" in line for line in lines), lines


@pytest.mark.parametrize(
    "write", [writers.npz, writers.mat73, writers.edf, writers.brainvision, writers.fif, writers.bci2000]
)
def test_reading_a_piece_does_not_load_the_file(write, tmp_path):
    samples, target = np.tile(SAMPLES, (40, 1)), np.tile(TARGET, (40, 1))
    arguments = write(tmp_path, samples, target)
    read_recording(arguments[0], **options(arguments))  # imports
    tracemalloc.start()
    piece = read_recording(arguments[0], **options(arguments)).read(100_000, 101_000)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    np.testing.assert_allclose(piece[:, :8], samples[100_000:101_000], atol=0.005)
    assert peak < samples.nbytes * 0.7


@given(st.data(), st.sampled_from([None, "int16", "int32", "float32"]), st.lists(st.integers(1, 32), max_size=4))
def test_bci2000_round_trip(tmp_path_factory, data, kind, widths):
    path, values = tmp_path_factory.mktemp("dat") / "r.dat", np.arange(-6, 6).reshape(4, 3) * 1000
    states = [
        (f"S{n}", bits, data.draw(st.lists(st.integers(0, 2**bits - 1), min_size=4, max_size=4)))
        for n, bits in enumerate(widths)
    ]
    path.write_bytes(writers.bci2000_bytes(values, kind, states, "0.5muV", 100, ["C%203", "%"]))
    recording = read_recording(path)
    assert recording.channels == ["C 3", "ch2", "ch3"]
    np.testing.assert_array_equal(recording.signal, (values - 100) / 2)
    assert {name: read(1, 4).tolist() for name, read in recording.columns.items()} == {n: v[1:] for n, _, v in states}


@pytest.mark.parametrize("write", [writers.bci2000, writers.xdf, writers.csv, writers.edf, writers.npz])
def test_any_damage_is_read_or_refused(write, tmp_path):
    path = write(tmp_path, SAMPLES[:400], TARGET[:400])[0]
    content, outcomes = path.read_bytes(), set()

    @given(st.integers(0, 600) | st.integers(0, len(content)), st.binary(min_size=1, max_size=6))
    def check(at, junk):
        path.write_bytes(content[:at] + junk + content[at + len(junk) :])
        try:
            recording = read_recording(path)
            assert recording.signal.shape == (recording.length, len(recording.channels))
            assert recording.signal.size <= 10 * len(content)
        except BadInput as error:
            outcomes.add(str(error))

    check()
    assert outcomes
    assert not any("\n" in message for message in outcomes)


def test_xdf_gaps_resets_and_doubled_names(tmp_path):
    times = np.r_[0:800, 1200:2000, 100:500] / RATE
    streams = [("amp", "EEG", RATE, LABELS, times, SAMPLES[:2000] * sign, 0) for sign in (1, -1)]
    (tmp_path / "r.xdf").write_bytes(writers.xdf_bytes(*streams))
    with pytest.raises(BadInput, match=r"amp#1.*amp#2.*--signal"):
        read_recording(tmp_path / "r.xdf")
    recording = read_recording(tmp_path / "r.xdf", signal="amp#2")
    assert recording.breaks == (800, 1600)
    np.testing.assert_array_equal(recording.signal, -SAMPLES[:2000])


def test_streams_on_different_clocks_are_not_misaligned(tmp_path, cli):
    times = np.arange(2000) / RATE
    streams = [
        ("amp", "EEG", RATE, LABELS, times, SAMPLES[:2000], 0),
        ("hand", "MoCap", RATE, "xyz", 1.8e9 + times, TARGET[:2000], 0),
    ]
    (tmp_path / "r.xdf").write_bytes(writers.xdf_bytes(*streams))
    assert "different clocks" in cli("replay", tmp_path / "r.xdf", "--target=hand/x", code=2).err


def test_a_discontinuous_edf_has_breaks_and_its_annotations(tmp_path):
    path = writers.edf(tmp_path, SAMPLES[:1600], TARGET[:1600])[0]
    content = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    path.write_bytes(content.replace(b"+3\x14\x14", b"+8\x14\x14").replace(b"+2\x14\x14", b"+7\x14\x14"))
    recording = read_recording(path)
    assert (recording.breaks, recording.stamps[800]) == ((800,), 7)
    assert recording.annotations == ((0.5, 1.5, "Ruhe ü"),)


def test_a_bids_sidecar_is_honoured_and_missed(tmp_path, cli):
    header = writers.brainvision(tmp_path / "sub-1" / "ieeg", SAMPLES, TARGET, "sub-1_task-a_run-1_ieeg")[0]
    assert "channels.tsv is missing" in read_recording(tmp_path).notes[0]
    rows = ["Name\t type \tstatus", *(f"{n}\tECOG\tgood" for n in LABELS[:6]), "e7\tECOG\tBAD", "E8\tEMG\tgood"]
    sidecar = "\r\n".join([*rows, *(f"{axis}\tMISC\tn/a" for axis in "xyz")])
    (tmp_path / "sub-1" / "sub-1_task-a_channels.tsv").write_text(sidecar, "utf-16")
    assert cli("replay", tmp_path, "--target=x", *SET, "--json").json["channels"] == list(LABELS[:6])
    header.with_suffix(".eeg").unlink()
    assert re.search(r"ieeg\.eeg.*companion", cli("inspect", header, code=2).err)


def test_the_papers_three_by_three_output(tmp_path, cli):
    writers.neurotycho(tmp_path, SAMPLES, TARGET)
    pearson = cli("replay", tmp_path, "--target=right_arm", *SET, "--json").json["pearson"]
    assert len(pearson) == 9
    assert min(pearson) > 0.7


@pytest.mark.parametrize(
    ("arrays", "message", "settled"),
    [
        ({"a": SAMPLES, "b": TARGET, "fs": RATE}, "--signal", {"signal": "a"}),
        ({"signal": SAMPLES}, "--rate", {"rate": RATE}),
        ({"signal": SAMPLES, "clock": np.arange(len(SAMPLES)) / RATE}, "--rate", {"time": "clock"}),
        ({"signal": SAMPLES[:20].T, "rate": RATE}, "--time-axis", {"time_axis": 1}),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(tmp_path, arrays, message, settled):
    np.savez(tmp_path / "r.npz", **arrays)
    with pytest.raises(BadInput, match=message):
        read_recording(tmp_path / "r.npz")
    recording = read_recording(tmp_path / "r.npz", **settled)
    assert recording.rate == RATE
    np.testing.assert_array_equal(recording.signal[:20], SAMPLES[:20])


def test_several_files_are_one_calibration_matched_by_label_and_no_epoch_spans_two(tmp_path, cli):
    for name, order in (("a", slice(None)), ("b", slice(None, None, -1))):
        np.savez(tmp_path / name, signal=SAMPLES[:, order], rate=RATE, channels=LABELS[order], move=TARGET)
    result = cli("replay", tmp_path / "a.npz", tmp_path / "b.npz", "--target=move", "--train=0.5", *SET, "--json").json
    assert (result["ticks"], result["ticks_scored"]) == (280, 140 - 11)
    assert min(result["pearson"]) > 0.9


def test_stretches_without_a_label_or_marked_bad_are_neither_learned_nor_scored(tmp_path, cli):
    import mne

    target = TARGET.copy()
    target[1200:1600] = np.nan
    raw = mne.io.read_raw(writers.fif(tmp_path, SAMPLES, target)[0], verbose="error")
    raw.set_annotations(mne.Annotations([8.0], [0.99], ["BAD_chewing"])).save(tmp_path / "b_raw.fif", verbose="error")
    calibrated()[1].save(tmp_path / "m.npz")
    arguments = ["replay", tmp_path / "b_raw.fif", "--target=x,y,z", *SET, "--json"]
    usable = 140 - 11 - 10 - (10 + 11)
    assert cli(*arguments, "--model", tmp_path / "m.npz").json["ticks_scored"] == usable
    assert cli(*arguments, "--train=1").json["seconds_learned"] == usable / 10


def test_inspect_gives_no_length_to_a_join(tmp_path, cli):
    from scipy.io import savemat

    epochs = {
        "data": SAMPLES[:1500, :2].T.reshape(2, 500, 3),
        "srate": 500.0,
        "nbchan": 2.0,
        "pnts": 500.0,
        "trials": 3.0,
    }
    savemat(tmp_path / "r.set", {"EEG": epochs}, appendmat=False)
    assert "a join at 1.0 s, a join at 2.0 s" in cli("inspect", tmp_path / "r.set").out


def test_inspect_shows_gaps_suspects_and_names(tmp_path, cli):
    samples = SAMPLES * [1, 0, 1, 50, 1, 1, 1, 1]
    times = np.arange(len(samples)) / RATE + 2 * (np.arange(len(samples)) >= 800)
    np.savez(tmp_path / "r.npz", signal=samples, time=times, move=TARGET)
    found = cli("inspect", tmp_path / "r.npz", "--json").json
    assert (found["rate"], found["duration"], found["names"][:2]) == (RATE, 14, ["move", "ch1"])
    assert found["gaps"] == [{"at": pytest.approx(799 / RATE), "seconds": pytest.approx(2)}]
    assert found["suspect_channels"].keys() == {"ch2", "ch4"}
    assert "ch2 (flat 100% of the time)" in cli("inspect", tmp_path / "r.npz").out
