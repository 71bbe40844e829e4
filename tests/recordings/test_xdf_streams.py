"""XDF as the apps of amplifiers and tasks write it."""

import struct

import numpy as np
import pytest

from bci_rt import read_recording
from bci_rt.errors import BadInput
from bci_rt.recordings.labels import read_columns

TIMES = 100 + np.arange(4000) / 500
FORMS = {"f": "double64", "i": "int16", "U": "string"}


def chunk(tag, content):
    return struct.pack("<BIH", 4, len(content) + 2, tag) + content


def stream(number, name, kind, rate, stamps, values, *channels, host="", source_id=""):
    values, own = np.asarray(values).reshape(len(stamps), -1), struct.pack("<I", number)
    described = "".join(
        "<channel>" + "".join(f"<{key}>{text}</{key}>" for key, text in facts.items()) + "</channel>"
        for facts in channels
    )
    header = (
        f"<info><name>{name}</name><type>{kind}</type><channel_count>{values.shape[1]}</channel_count>"
        f"<nominal_srate>{rate}</nominal_srate><channel_format>{FORMS[values.dtype.kind]}</channel_format>"
        f"<hostname>{host}</hostname><source_id>{source_id}</source_id><desc><channels>{described}</channels></desc></info>"
    )
    rows = [bytes([1, len(row[0])]) + row[0].encode() if values.dtype.kind == "U" else row.tobytes() for row in values]
    samples = b"".join(struct.pack("<Bd", 8, stamp) + row for stamp, row in zip(stamps, rows, strict=True))
    return chunk(2, own + header.encode()) + chunk(3, own + struct.pack("<BI", 4, len(stamps)) + samples)


def write(path, *streams):
    path.write_bytes(b"XDF:" + chunk(1, b"<info><version>1.0</version></info>") + b"".join(streams))
    return path


AMPLIFIER = stream(1, "amp", "ECoG", 500, TIMES, np.zeros((4000, 2)))


def sampled(nothing, dtype):
    values = np.full(4000, nothing, dtype)
    values[[10, 1000, 3000]] = [1, 2, 1]
    return TIMES, values


@pytest.mark.parametrize(
    ("stamps", "values"),
    [sampled("", "U1"), sampled(-1, "i2"), sampled(0, "f8"), (TIMES[[10, 1000, 3000]], np.array([1.0, 2, 1]))],
)
def test_markers_at_a_nominal_rate_last_until_the_next(tmp_path, stamps, values):
    recording = read_recording(write(tmp_path / "r.xdf", AMPLIFIER, stream(2, "cues", "Markers", 500, stamps, values)))
    assert read_columns(recording, np.array([5, 900, 2900, 3900]), [], "cues").states.tolist() == ["", "1", "2", "1"]


def test_a_code_that_is_held_keeps_its_zero(tmp_path):
    held = stream(2, "cues", "Markers", 500, TIMES, np.repeat([0, 0, 0, 3, 0, 0, 0, 0], 500).astype("i2"))
    recording = read_recording(write(tmp_path / "r.xdf", AMPLIFIER, held))
    assert read_columns(recording, np.array([900, 1700, 3000]), [], "cues").states.tolist() == ["0", "3", "0"]


def test_a_target_whose_stamps_come_in_bunches_has_a_value_at_every_tick(tmp_path):
    number = np.arange(800)
    stamps, truth = 100 + (number // 4 * 4 + 3) / 100 + number % 4 * 2e-5, 100 + number / 100
    recording = read_recording(write(tmp_path / "r.xdf", AMPLIFIER, stream(2, "glove", "MoCap", 100, stamps, truth)))
    ticks = np.arange(50, 3950, 50)
    np.testing.assert_allclose(read_columns(recording, ticks, ["glove"], None).targets[:, 0], TIMES[ticks], atol=0.031)


def test_scaling_factors_apply_and_the_unit_0_is_volts_only_for_a_voltage(tmp_path):
    channels = [
        {"label": "G1", "unit": "microvolts", "scaling_factor": "0.1"},
        {"label": "G2", "type": "ecog", "unit": "0"},
        {"label": "x", "type": "misc", "unit": "0"},
        {"label": "STI", "type": "stim", "unit": "0"},
    ]
    path = write(tmp_path / "r.xdf", stream(1, "amp", "EEG", 500, TIMES, np.full((4000, 4), 2, "i2"), *channels))
    assert read_recording(path).signal[0].tolist() == pytest.approx([0.2, 2e6, 2, 2])


def test_an_accelerometer_is_the_signal_only_if_it_is_named(tmp_path):
    path = write(tmp_path / "r.xdf", stream(1, "wrist", "Accelerometer", 500, TIMES, np.zeros((4000, 3))))
    with pytest.raises(BadInput, match=r"wrist \(Accelerometer\).*--signal"):
        read_recording(path)
    assert read_recording(path, signal="wrist").length == 4000


def test_labels_come_from_a_second_recording_on_the_same_clock(tmp_path):
    second = write(tmp_path / "b.xdf", stream(1, "glove", "", 100, TIMES[500::5], TIMES[500::5], {"label": "bend"}))
    recording = read_recording(write(tmp_path / "a.xdf", AMPLIFIER), labels=second)
    assert read_columns(recording, np.array([2000]), ["glove"], None).targets[0, 0] == pytest.approx(TIMES[2000])
