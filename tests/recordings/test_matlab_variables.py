"""Plain variables: which is the signal, what belongs to it, and labels in a second file."""

import numpy as np
import pytest

from bci_rt import read_recording
from bci_rt.errors import BadInput
from tests.recordings.test_matlab_toolboxes import X, cell, eeglab, fieldtrip, save, structs, values

__all__ = ["save"]

SIGNAL = np.tile(X.T, 2)
POSITIONS = np.random.default_rng(1).normal(0, 30, (64, 3))
INDICES = 1.0 + 10 * np.arange(600)[:, None] + [0, 9]
RAMP = np.arange(300.0)[:, None]


@pytest.mark.parametrize("table", [{"locs": POSITIONS}, {"P": POSITIONS}, {"cuts": INDICES}, {"trial": INDICES[:30]}])
def test_positions_and_indices_are_never_the_signal(save, table):
    np.testing.assert_array_equal(read_recording(save({"volts": SIGNAL, "fs": 100.0, **table})).signal, SIGNAL)
    for trials in (SIGNAL.reshape(4, 300, 6), cell(SIGNAL[:600], SIGNAL[600:])):
        path = save({"volts": trials, "fs": 100.0, **table})
        with pytest.raises(BadInput, match=r"volts.*--signal.*FieldTrip"):
            read_recording(path)
    np.testing.assert_array_equal(read_recording(path, signal="volts{2}").signal, SIGNAL[600:])


def test_another_structs_rate_and_labels_are_not_the_signals(save):
    other = {"values": RAMP * [1, -1], "fs": 25.0, "label": cell("x", "y")}
    path = save({"ecog": SIGNAL, "hand": other})
    with pytest.raises(BadInput, match=r"hand\.fs, but none that belongs to ecog.*--rate"):
        read_recording(path)
    recording = read_recording(path, rate=100)
    assert recording.channels[0] == "ch1"
    np.testing.assert_allclose(values(recording, "hand.values/y", [402]), [[-100.5]])


@pytest.mark.parametrize(
    "content",
    [
        {"ecog": SIGNAL, "params": {"fs": 100.0}, "video": {"rate": 30.0}},
        {"run": {"ecog": SIGNAL, "fs": 100.0}, "fs": 30.0},
        {"run": {"ecog": SIGNAL}, "fs": 100.0, "hand": {"values": RAMP, "fs": 25.0}},
        {"ecog": SIGNAL, "ecog_fs": 100.0, "hand": RAMP, "hand_fs": 25.0},
        {"runs": cell({"ecog": SIGNAL, "fs": 100.0})},
        {"ecog": SIGNAL[None], "time": 1.7e12 + 10.0 * np.arange(1200)[:, None]},
    ],
)
def test_the_rate_that_belongs_to_the_signal(save, content):
    recording = read_recording(save(content))
    assert (recording.rate, recording.signal.shape) == (100, SIGNAL.shape)


@pytest.mark.parametrize("timing", [{"fs": 0.0}, {"fs": 1.0, "srate": 2.0}, {"time": np.zeros((1200, 1))}, {}])
def test_a_rate_that_is_given_settles_any_other(save, timing):
    path = save({"ecog": SIGNAL, **timing})
    with pytest.raises(BadInput, match="--rate"):
        read_recording(path)
    assert read_recording(path, rate=100).rate == 100


@pytest.fixture
def first(tmp_path):
    np.savez(tmp_path / "first.npz", signal=SIGNAL, rate=100, stim=np.zeros(1200))
    return tmp_path / "first.npz"


@pytest.mark.parametrize(
    "content",
    [
        {"stim": np.arange(1200.0)[None] / 4},
        {"stim": RAMP, "fs": 25.0},
        {"stim": RAMP[10:], "time": RAMP[10:] / 25},
        {"stim": np.arange(1200.0)[:, None] / 2, "fs": 50.0},
    ],
)
def test_labels_in_a_second_file_replace_those_of_the_first(save, first, tmp_path, content):
    np.savez(tmp_path / "second.npz", **content)
    for second in (save(content), tmp_path / "second.npz"):
        recording = read_recording(first, labels=second)
        for name in ("stim", "labels"):
            np.testing.assert_allclose(values(recording, name, [402]), [[100.5]])


def test_labels_that_do_not_fit_say_what_they_need(save, first):
    with pytest.raises(BadInput, match=r"1200 samples.*stim \(300.*`rate`"):
        read_recording(first, labels=save({"stim": RAMP}))
    assert values(read_recording(first, labels=save({"stim": RAMP, "rate": 25.0})), "stim", [4]) == 1
    with pytest.raises(BadInput, match="as seconds"):
        values(read_recording(first, labels=save({"stim": RAMP, "time": 40 * RAMP})), "stim", [4])


def test_labels_as_events_or_in_a_toolboxs_struct(save, first):
    events = structs(onset=[1.0, 5.0], duration=[2.0, 1.0], kind=["left", "right"])
    series = read_recording(first, labels=save({"events": events})).series["events.kind"]()
    assert series.at(np.array([2, 4, 5.5]), False)[:, 0].tolist() == ["left", "", "right"]
    recording = read_recording(first, labels=save(eeglab(), "r.set"))
    assert recording.annotations[-1] == (6, 7.5, "move")
    assert values(recording, "EMG1", [450]) == X[2, 450]
    recording = read_recording(first, labels=save(eeglab(X[:, :800]), "r.set"))
    assert (recording.annotations, "not cut as the signal" in recording.notes[0]) == ((), True)
    hand = fieldtrip([RAMP.T * [[1], [-1]]], 25.0, ["x", "y"])
    np.testing.assert_allclose(values(read_recording(first, labels=save({"hand": hand})), "y", [402]), [[-100.5]])
