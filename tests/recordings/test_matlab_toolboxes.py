"""The structs of FieldTrip, EEGLAB, TDT and Blackrock, in versions 5 and 7.3 alike."""

import tracemalloc

import hdf5storage
import mne
import numpy as np
import pytest
import scipy.io

from bci_rt import read_recording
from bci_rt.errors import BadInput
from bci_rt.recordings.labels import read_columns

X = np.random.default_rng(0).normal(0, 10, (3, 1200)).astype("f4")
LABELS = ["G1", "G2", "EMG1"]
PLAIN = hdf5storage.Options(store_python_metadata=False, compress=False)


def cell(*items):
    row = np.empty((1, len(items)), object)
    for index, item in enumerate(items):
        row[0, index] = item
    return row


def structs(**fields):
    array = np.empty((1, len(next(iter(fields.values())))), [(name, "O") for name in fields])
    for name, values in fields.items():
        array[name] = cell(*values)
    return array


def values(recording, name, samples):
    return read_columns(recording, np.array(samples), [name], None).targets


@pytest.fixture(params=["5", "7.3"])
def save(request, tmp_path):
    def write(content, name="r.mat"):
        path = tmp_path / name
        path.unlink(missing_ok=True)
        if request.param == "5":
            scipy.io.savemat(path, content, appendmat=False)
        else:
            hdf5storage.writes(content, filename=str(path), options=PLAIN)
        return path

    return write


def fieldtrip(trials, rate=100.0, labels=LABELS, **more):
    times = (np.arange(trial.shape[1])[None] / rate - 0.5 for trial in trials)
    return {"label": cell(*labels).T, "fsample": rate, "trial": cell(*trials), "time": cell(*times), **more}


def test_continuous_fieldtrip_takes_types_and_units_by_label_and_nothing_from_its_history(save):
    header = {"Fs": 2000.0, "label": cell("EMG1", "X", "G2", "G1")}
    header |= {"chantype": cell("emg", "trigger", "unknown", "ecog"), "chanunit": cell("uV", "V", "unknown", "mV")}
    history = {"previous": {"data": np.ones((5, 3000)), "fsample": 2000.0}, "event": structs(sample=[1.0, 2.0])}
    data = fieldtrip([X], hdr=header, cfg=history, elec={"chanpos": np.ones((3, 3))}, grip=X[:1])
    path = save({"data": data})
    for options in ({}, {"signal": "data"}, {"signal": "data.trial", "time": "data.time"}):
        recording = read_recording(path, **options)
        assert (recording.rate, recording.channels, recording.breaks) == (100, LABELS, ())
        np.testing.assert_allclose(recording.signal, X.T * [1000, 1, 1])
    assert [channel.kind for channel in recording.details] == ["ecog", "", "emg"]
    assert list(recording.columns) == ["data.grip"]


def test_fieldtrip_trials_are_joined_on_their_original_clock_with_trialinfo(save):
    trials = [X[:, :300], X[:, 300:700], X[:, 700:]]
    spans = np.array([[101.0, 400], [1001, 1400], [1401, 1900]])
    data = fieldtrip(trials, sampleinfo=spans, trialinfo=np.array([[1.0, 7], [2, 8], [1, 9]]))
    del data["fsample"]
    recording = read_recording(save({"data": data}))
    np.testing.assert_array_equal(recording.signal, X.T)
    np.testing.assert_array_equal(recording.read(299, 701), X.T[299:701])
    assert (recording.rate, recording.breaks) == (100, (300, 700))
    np.testing.assert_allclose(recording.stamps[[0, 300, 700]], [1, 10, 14])
    assert values(recording, "data.trialinfo", [299, 300, 700]).tolist() == [[1, 7], [2, 8], [1, 9]]
    assert values(recording, "data.trialinfo/2", [0]).tolist() == [[7]]


def test_a_continuous_target_keeps_the_clock_from_which_trials_were_cut(save):
    data = fieldtrip([X[:, :300], X[:, 300:600]], sampleinfo=np.array([[101.0, 400], [1001, 1300]]))
    glove = {"angle": np.arange(500)[:, None] / 25, "fs": 25.0}
    second = save(glove, "glove.mat")
    recording = read_recording(save({"data": data, "glove": glove}), labels=second)
    for name in ("glove.angle", "angle"):
        np.testing.assert_allclose(values(recording, name, [0, 302])[:, 0], [1, 10.02])

    del data["sampleinfo"]
    with pytest.raises(BadInput, match="Cut both alike"):
        values(read_recording(save({"data": data}), labels=second), "angle", [0])


def test_two_fieldtrip_structs_are_paired_by_trial(save):
    ecog = fieldtrip([X[:, :400], X[:, 400:800]], sampleinfo=np.array([[1.0, 400], [901, 1300]]))
    hand = fieldtrip([np.arange(100.0)[None], np.arange(100.0, 200)[None]], 25.0, ["x"])
    path = save({"first": ecog, "hand": hand})
    with pytest.raises(BadInput, match=r"first\.trial.*hand\.trial.*--signal"):
        read_recording(path)
    np.testing.assert_allclose(values(read_recording(path, signal="first"), "hand.trial", [2, 404])[:, 0], [0.5, 101])


def test_fieldtrip_with_two_rates_and_with_trials_in_one_array(save):
    path = save({"data": fieldtrip([X]) | {"fsample": 400.0}})
    with pytest.raises(BadInput, match=r"400 Hz.*100 Hz.*--rate"):
        read_recording(path)
    assert read_recording(path, rate=100).rate == 100
    locked = fieldtrip([X[:, :600]]) | {"trial": np.stack([X[:, :600], X[:, 600:]])}
    recording = read_recording(save({"locked": locked}))
    assert recording.breaks == (600,)
    np.testing.assert_array_equal(recording.signal, X.T)


def eeglab(data=X, **more):
    places = structs(labels=LABELS, type=["ECOG", np.zeros((0, 0)), "EMG"], X=[1.0, 2.0, 3.0])
    events = structs(
        type=["boundary", "rest", "boundary", 7.0, "move"],
        latency=[0.5, 1.0, 400.5, 501.0, 601.0],
        duration=[9.0, 1.0, 250.0, np.zeros((0, 0)), 150.0],
    )
    sizes = {"nbchan": 3.0, "pnts": 1200.0, "trials": 1.0, "srate": 100.0, "times": 10.0 * np.arange(1200)[None]}
    return {"data": data, "chanlocs": places, "event": events, **sizes, **more}


@pytest.mark.parametrize("layout", ["struct", "flat", "fdt", "renamed", "dat"])
def test_eeglab_labels_events_and_boundaries(save, tmp_path, layout):
    X.T.tofile(tmp_path / "r.fdt")
    X.tofile(tmp_path / "r.dat")
    dataset = eeglab({"fdt": "r.fdt", "renamed": "old.fdt", "dat": "r.dat"}.get(layout, X))
    recording = read_recording(save({"EEG": dataset}) if layout == "struct" else save(dataset, "r.set"))
    np.testing.assert_array_equal(recording.signal, X.T)
    assert [(c.label, c.kind) for c in recording.details] == [("G1", "ecog"), ("G2", ""), ("EMG1", "emg")]
    assert (recording.rate, recording.breaks, recording.columns) == (100, (400,), {})
    assert recording.annotations == ((0, 0, "rest"), (5, 5, "7"), (6, 7.5, "move"))


def test_an_fdt_that_is_missing_or_cut_short(save, tmp_path):
    path = save({"EEG": eeglab("r.fdt")}, "r.set")
    with pytest.raises(BadInput, match=r"r\.fdt, which is missing"):
        read_recording(path)
    (tmp_path / "r.fdt").write_bytes(X.T.tobytes()[:6005])
    recording = read_recording(path)
    np.testing.assert_array_equal(recording.signal, X.T[:500])
    assert "cut short" in recording.notes[0]


def test_a_set_equals_mnes_reading(tmp_path):
    raw = mne.io.RawArray(1e-6 * X, mne.create_info(LABELS, 100, "ecog"), verbose="error")
    raw.set_annotations(mne.Annotations([1.5], [2], ["move"])).export(tmp_path / "r.set", verbose="error")
    recording, theirs = read_recording(tmp_path / "r.set"), mne.io.read_raw(tmp_path / "r.set", verbose="error")
    np.testing.assert_allclose(recording.signal, 1e6 * theirs.get_data().T, rtol=1e-6)
    assert (recording.channels, recording.annotations) == (LABELS, ((1.5, 3.5, "move"),))


@pytest.mark.parametrize("width", [1, 3])
def test_an_event_of_epoched_eeglab_ends_with_its_trial(save, width):
    events = structs(type=["left", "right", "left"], latency=[101.0, 501.0, 901.0])
    dataset = eeglab(X[:width].reshape(width, 400, 3, order="F"), pnts=400.0, trials=3.0, event=events)
    recording = read_recording(save(dataset | {"nbchan": float(width)}, "r.set"))
    np.testing.assert_array_equal(recording.signal, X[:width].T)
    assert recording.breaks == (400, 800)
    assert recording.annotations == ((1, 4, "left"), (5, 8, "right"), (9, 12, "left"))


def test_a_study_of_several_datasets(save):
    first, second = eeglab(), eeglab(-X, srate=200.0)
    path = save({"ALLEEG": structs(**{field: [first[field], second[field]] for field in first})})
    with pytest.raises(BadInput, match=r"ALLEEG\(2\)\.data.*--signal"):
        read_recording(path)
    recording = read_recording(path, signal="ALLEEG(2).data")
    assert (recording.rate, recording.signal[0].tolist()) == (200, (-X[:, 0]).tolist())


def test_tdt_stores_keep_their_own_rate_and_start(save):
    streams = {
        "ECoG": {"name": "ECoG", "fs": 100.0, "startTime": 20.0, "data": 1e-6 * X},
        "Glov": {"name": "Glov", "fs": 25.0, "startTime": 19.0, "data": np.arange(400.0) * [[1], [-1]]},
    }
    cues = {"onset": np.array([[21.0], [25]]), "offset": np.array([[23.0], [np.inf]]), "data": np.array([[1.0], [2]])}
    scalars = {"Posn": {"ts": np.array([[20.0, 26]]), "data": np.array([[1.0, 2], [3, 4], [5, 6]])}}
    snips = {"eNe1": {"ts": np.ones((900, 1)), "fs": 24414.0, "data": np.ones((900, 30))}}
    path = save({"data": {"streams": streams, "epocs": {"Cue_": cues}, "scalars": scalars, "snips": snips}})
    recording = read_recording(path)
    np.testing.assert_allclose(recording.signal, X.T, rtol=1e-6)
    assert (recording.rate, len(recording.streams)) == (100, 2)
    np.testing.assert_allclose(values(recording, "data.streams.Glov.data", [2]), [[25.5, -25.5]])
    np.testing.assert_array_equal(
        recording.series["data.epocs.Cue_"]().at(np.array([2, 4, 9]), False).T, [[1, np.nan, 2]]
    )
    assert values(recording, "data.scalars.Posn.data", [700]).tolist() == [[2, 4, 6]]
    glove = read_recording(path, signal="Glov")
    assert (glove.rate, glove.signal[1].tolist()) == (25, [1, -1])


def blackrock(data, **info):
    electrodes = structs(
        Label=["G1\0\0", "G2\0\0", "ainp1"],
        MaxDigiValue=[np.int16(32764)] * 3,
        MaxAnalogValue=[np.int16(8191), np.int16(8191), np.int16(5000)],
        AnalogUnits=["uV\0\0", "uV", "mV"],
        **info,
    )
    tags = {"SamplingFreq": 100.0, "TimeRes": 30000.0, "Timestamp": np.array([[0.0, 600_000]])}
    return {"NS2": {"MetaTags": tags, "Data": data, "ElectrodesInfo": electrodes}}


def test_blackrock_counts_are_scaled_once_and_pauses_are_breaks(save):
    counts, gains = X.astype("i2"), np.array([[0.25], [0.25], [5000 / 32764]])
    for content in (
        blackrock(counts),
        blackrock(counts.astype(float), Resolution=[0.25, 0.25, 0.1526]),
        blackrock(counts * gains),
        blackrock(counts * gains, Resolution=[1.0] * 3),
        blackrock(cell(counts[:, :2], counts[:, 2:])),
    ):
        recording = read_recording(save(content))
        np.testing.assert_allclose(recording.signal, (counts * gains).T * [1, 1, 1000])
        assert (recording.rate, recording.channels) == (100, ["G1", "G2", "ainp1"])
    assert (recording.breaks, recording.stamps[2]) == ((2,), 20)


def test_a_rate_that_is_given_stands_in_for_an_absurd_one(save):
    path = save({"EEG": eeglab(srate=0.0)})
    with pytest.raises(BadInput, match=r"EEG\.srate.*--rate"):
        read_recording(path)
    assert read_recording(path, rate=100).annotations[-1] == (6, 7.5, "move")


def test_trials_in_version_7_3_stay_on_the_disk(tmp_path):
    trials, path = [np.full((3, 100_000), float(index)) for index in range(4)], str(tmp_path / "r.mat")
    data = {"label": cell(*LABELS), "fsample": 100.0, "trial": cell(*trials)}
    hdf5storage.writes({"data": data}, filename=path, options=PLAIN)
    read_recording(path)  # imports
    tracemalloc.start()
    piece = read_recording(path).read(99_999, 100_001)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert piece[:, 0].tolist() == [0, 1]
    assert peak < trials[0].nbytes / 2
