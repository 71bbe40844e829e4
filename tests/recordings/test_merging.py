"""Several streams of an XDF file as one signal, and the models that are learned from them."""

import numpy as np
import pytest

from bci_rt import Loop, Model, read_recording
from bci_rt.errors import BadInput
from bci_rt.recordings.playlist import Playlist, Wanted
from bci_rt.recordings.survey import survey
from bci_rt.settings import load_settings
from tests.amplifier import ecog, intention
from tests.recordings.test_xdf_streams import stream, write
from tests.signals import QUICK, RATE
from tests.sources.stamping import STYLES, stamped

BOTH = 'source.name=["left", "right"]'
LABELS = [f"E{number}" for number in range(1, 9)]


def implant(number, name, labels=LABELS, seconds=3, rate=RATE, start=100, depth=0.6, **facts):
    random = np.random.default_rng(number)
    times = start + np.arange(seconds * rate) / (rate * (1 + 0.0002 * number))
    times = times[np.repeat(random.random(len(times) // 10) >= 0.01, 10)]
    values = (ecog(random, times, 8, depth) + 300 * random.normal(size=(len(times), 1)))[:, : len(labels)]
    return stream(number, name, "ECoG", rate, times, values, *({"label": label} for label in labels), **facts)


def task(seconds=3):
    times = 100 + np.arange(50 * seconds) / 50
    return stream(9, "move", "MoCap", 50, times, intention(times))


def playlist(path, *streams, names=("left", "right"), model=None, overrides=()):
    recording = read_recording(write(path / "r.xdf", *streams, task()), streams=names)
    return Playlist([recording], load_settings(None, [*QUICK, *overrides]), Wanted(["move"]), model)


@pytest.mark.parametrize("style", STYLES)
def test_samples_that_were_taken_together_stand_together(tmp_path, style):
    random = np.random.default_rng(0)
    left = stamped(random, style, 586, 12, 0.0005, 0.01, seconds=40)
    right = stamped(random, style, 586, 20, 0.0005, 0.01, 586.3, seconds=40, origin=1002.3)
    kept = np.abs(right.taken - 1020) > 3
    streams = (
        stream(1, "left", "ECoG", 586, left.stamps, left.taken),
        stream(2, "right", "ECoG", 586, right.stamps[kept], right.taken[kept]),
    )
    recording = read_recording(write(tmp_path / "r.xdf", *streams), signal="left, right")
    signal, (after,) = recording.signal, recording.breaks
    assert recording.channels == ["left/ch1", "right/ch1"]
    assert np.nanmax(np.abs(signal[:, 1] - signal[:, 0])) < 2 / 586
    assert np.nanmax(np.abs(recording.stamps - signal[:, 0])) < 1 / 586
    assert recording.stamps[[0, after - 1, after, -1]] == pytest.approx([1002.3, 1017, 1023, 1040], abs=0.05)
    assert 0 < np.isnan(signal).mean() < 0.025
    assert "8 s of the stream left are left out, since another has no signal then." in recording.notes
    np.testing.assert_array_equal(recording.read(after - 5, after + 5), signal[after - 5 : after + 5])


def test_a_model_decodes_both_in_either_order_and_in_a_loop(tmp_path, cli):
    path = write(
        tmp_path / "r.xdf", implant(1, "left", seconds=40), implant(2, "right", seconds=40, depth=-0.6), task(40)
    )
    options = [path, "--target=move", *(f"--set={each}" for each in QUICK), "--json"]
    learned = cli("replay", *options, "--set", BOTH, "--save-model", tmp_path / "m.npz").json
    assert learned["channels"] == [f"{name}/{label}" for name in ("left", "right") for label in LABELS]
    assert learned["cosine"]["mean"] > 0.85
    scores = [
        cli("replay", *options, "--signal", names, "--model", tmp_path / "m.npz").json["cosine"]["mean"]
        for names in ("left,right", "right,left")
    ]
    assert scores[0] == pytest.approx(scores[1], abs=0.01)
    recording = read_recording(path, signal="right,left")
    assert survey(recording)["suspect_channels"] == {}
    loop = Loop(RATE, recording.channels, model=Model.load(tmp_path / "m.npz"))
    output = np.array([command["output"]["hand"] for command in loop.push(recording.signal)[20:]])
    truth = intention(recording.stamps[RATE // 10 - 1 :: RATE // 10])[20:]
    assert np.corrcoef(output.ravel(), truth.ravel())[0, 1] > 0.85


def test_only_labels_that_clash_get_a_prefix_and_a_model_keeps_its_own(tmp_path):
    streams = implant(1, "left", ["A", "B", "C", "ECG"]), implant(2, "right", ["c", "D", "E", "ECG"])
    model = playlist(tmp_path, *streams, overrides=["source.channels=D,A,left/C,B"]).model
    assert (model.layout.channels, model.layout.streams) == (("A", "left/C", "B", "D"), ("left",) * 3 + ("right",))
    assert playlist(tmp_path, *streams).model.layout.channels == ("A", "B", "left/C", "right/c", "D", "E")
    fewer = playlist(tmp_path, implant(1, "left", ["C", "B", "A"]), implant(2, "right", ["D", "A"]), model=model)
    assert fewer.recordings[0].channels == ["left/C", "B", "A", "D", "right/A"]
    np.testing.assert_allclose(next(iter(fewer)).samples, fewer.recordings[0].read(0, 40)[:, [2, 0, 1, 3]], rtol=1e-6)


@pytest.mark.parametrize(
    ("left", "right", "names", "words"),
    [
        ({}, {}, ["left"], "is for the streams left, right, but the signal has one stream"),
        ({}, {"name": "other"}, ["left", "other"], "but the signal has the streams left, other"),
        ({"labels": "CD"}, {"labels": "AB"}, ["left", "right"], "The stream left: The model needs the channels A, B"),
        ({"source_id": "2"}, {"source_id": "1"}, ["left", "right"], "which another stream had at calibration"),
        ({}, {"rate": 500}, ["left", "right"], "different rates: left at 400 Hz, right at 500 Hz"),
        ({}, {"start": 1.8e9}, ["left", "right"], "never run at the same time"),
        ({}, {}, ["left", "left@1"], "name one stream"),
    ],
)
def test_a_model_never_meets_the_wrong_stream(tmp_path, left, right, names, words):
    usual = {"name": "left", "labels": "AB", "source_id": "1"}, {"name": "right", "labels": "CD", "source_id": "2"}
    model = playlist(tmp_path, implant(1, **usual[0]), implant(2, **usual[1])).model
    with pytest.raises(BadInput, match=words):
        playlist(tmp_path, implant(1, **usual[0] | left), implant(2, **usual[1] | right), names=names, model=model)


def test_a_model_of_one_stream_refuses_two_and_a_new_device_gets_a_notice(tmp_path):
    left, right = implant(1, "left", "ABC"), implant(2, "right", "DEF", source_id="old")
    with pytest.raises(BadInput, match="is for one stream, but the signal has the streams left, right"):
        playlist(tmp_path, left, right, model=playlist(tmp_path, left, names=()).model)
    model = playlist(tmp_path, left, right).model
    notes = playlist(tmp_path, left, implant(2, "right", "DEF", source_id="new"), model=model).notes
    assert any("right (source id new), but the model is for right (source id old)" in note for note in notes)


def test_twins_are_known_by_the_names_that_tell_them_apart(tmp_path):
    twins = implant(1, "amp", "ABC", host="one"), implant(2, "amp", "ABC", host="two")
    layout = playlist(tmp_path, *twins, names=["amp@two", "amp@one"]).model.layout
    assert [(name, source.host) for name, source in layout.sources.items()] == [("amp@two", "two"), ("amp@one", "one")]


def test_a_loop_tells_streams_by_the_names_before_its_labels():
    labels = [f"{name}/{label}" for label in "ABC" for name in ("left", "right")]
    assert Loop(RATE, labels, set=[BOTH]).model.layout.groups == {"left": slice(0, 3), "right": slice(3, 6)}
    with pytest.raises(BadInput, match="D belong to no stream"):
        Loop(RATE, [*labels, "D"], set=[BOTH])
    with pytest.raises(BadInput, match="No channel of the stream right"):
        Loop(RATE, labels, set=[BOTH, "source.channels=left/A,left/B"])
    with pytest.raises(BadInput, match="each stream once"):
        Loop(RATE, labels, set=['source.name=["left", "left"]'])


def test_electrodes_are_chosen_in_each_stream_from_recordings_whose_labels_clash_differently(tmp_path, cli):
    halves = {"a.xdf": ("ABCD", "ABCD"), "b.xdf": ("CDEF", "GHAB")}
    for name, (left, right) in halves.items():
        write(tmp_path / name, implant(1, "left", left, 25), implant(2, "right", right, 25), task(25))
    options = ["--target=move", "--set", BOTH, *(f"--set={each}" for each in QUICK), "--train=1", "--json"]
    found = cli("replay", *(tmp_path / name for name in halves), "--electrodes=6", *options).json
    assert sorted(found["channels"]) == sorted(
        ["E", "F", "G", "H", *(f"{s}/{e}" for s in ("left", "right") for e in "ABCD")]
    )
