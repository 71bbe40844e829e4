import edfio
import mne
import numpy as np
import pytest

from bci_rt import read_recording
from bci_rt.errors import BadInput
from bci_rt.sources.channels import unfit

CODES = np.repeat([0, 1, 0, 2, 0, 4, 0, 128], 10)
NOISE = np.random.default_rng(0).integers(-900, 900, 80)
BIOSEMI = (-8388608, 8388607)


def write(path, signals, records=4, seconds=1, form=""):
    """Each signal is (label, unit, physical range, integers), or (label, the annotations of each record)."""
    size = 3 if path.suffix == ".bdf" else 2
    rows, blocks = [], []
    for label, *rest in signals:
        if len(rest) == 1:
            unit, physical, block = "", (-1, 1), [text.ljust(120, b"\0") for text in rest[0]]
        else:
            unit, physical, integers = rest
            stored = np.array(integers, "<i4").view("u1").reshape(records, -1, 4)[:, :, :size]
            block = [record.tobytes() for record in stored]
        top = 1 << 8 * size - 1
        rows.append([label, "", unit, *physical, -top, top - 1, "", len(block[0]) // size, ""])
        blocks.append(block)
    count = len(rows)
    fixed = [
        "\xffBIOSEMI" if size == 3 else 0,
        "",
        "01.01.2000.00.00",
        256 * (count + 1),
        form,
        records,
        seconds,
        count,
    ]
    fields = list(zip(fixed, [8, 160, 16, 8, 44, 8, 8, 4], strict=True))
    fields += [(row[n], width) for n, width in enumerate([16, 80, 8, 8, 8, 8, 8, 80, 8, 32]) for row in rows]
    header = "".join(str(value).ljust(width) for value, width in fields).encode("latin-1")
    path.write_bytes(header + b"".join(block[record] for record in range(records) for block in blocks))
    return path


def electrode(label="C3", unit="uV", integers=NOISE):
    return label, unit, (-32768, 32767), integers


@pytest.mark.parametrize("label", ["Status", "TRIGGER"])
@pytest.mark.parametrize("flags", [0, 0x1C, 0x98, np.arange(80) // 7 % 2 + 0x90])
@pytest.mark.parametrize(("unit", "physical"), [("Boolean", BIOSEMI), ("uV", (-187470, 187470)), ("mV", (-262, 262))])
def test_codes_are_the_low_bits_of_the_stored_integers(tmp_path, label, flags, unit, physical):
    path = write(tmp_path / "r.bdf", [electrode(), (label, unit, physical, CODES + (flags << 16))])
    assert read_recording(path).signal[:, 1].tolist() == CODES.tolist()


def test_codes_that_an_amplifiers_calibration_would_make_whole_stay_as_stored(tmp_path):
    path = write(tmp_path / "r.bdf", [electrode(), ("Status", "uV", (-262144, 262143), 64 * (CODES > 0))])
    assert set(read_recording(path).signal[:, 1]) == {0, 64}


def test_codes_at_another_rate_are_not_interpolated(tmp_path):
    path = write(tmp_path / "r.bdf", [electrode(), ("Status", "uV", (-187470, 187470), CODES[::10] + (0x9C << 16))])
    series = read_recording(path).series["Status"]()
    assert series.at(np.arange(80) / 20, interpolate=True)[:, 0].tolist() == CODES.tolist()


def test_an_edf_trigger_with_the_electrodes_calibration(tmp_path):
    recording = read_recording(write(tmp_path / "r.edf", [electrode(), ("Trigger", "uV", (-3200, 3200), CODES)]))
    assert recording.signal[:, 1].tolist() == CODES.tolist()
    assert "stored integers" in recording.notes[0]


def test_large_codes_are_kept_whole(tmp_path):
    codes = np.where(CODES, CODES + 1_000_000, 0)
    path = write(tmp_path / "r.bdf", [electrode(), ("Trigger", "", BIOSEMI, codes)])
    assert read_recording(path).signal[:, 1].tolist() == codes.tolist()


@pytest.mark.parametrize("physical", [None, (-200, 200), (0, 65535)])
@pytest.mark.parametrize(("signal", "file"), [(edfio.EdfSignal, edfio.Edf), (edfio.BdfSignal, edfio.Bdf)])
def test_codes_that_a_library_calibrated_come_back(tmp_path, signal, file, physical):
    path = tmp_path / f"r.{file.__name__.lower()}"
    file([signal(CODES.astype(float), 20, label="Status", physical_range=physical)]).write(path)
    assert read_recording(path).signal[:, 0].tolist() == CODES.tolist()


@pytest.mark.parametrize("values", [NOISE / 7, 3.3 * (CODES > 0)])
def test_an_analogue_trigger_keeps_its_calibration(tmp_path, values):
    edfio.Edf([edfio.EdfSignal(values, 20, label="Trigger", physical_dimension="mV")]).write(tmp_path / "r.edf")
    np.testing.assert_allclose(read_recording(tmp_path / "r.edf").signal[:, 0], 1000 * values, atol=3)


def test_a_real_status_channel_equals_mnes_reading(public_data):
    path = public_data / "formats" / "edf-bdf-mne" / "test.bdf"
    expected = mne.io.read_raw(path, verbose="error").get_data("Status")[0].astype(int) & 0xFFFF
    assert read_recording(path).signal[:, -1].tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"+1.000000\x14\x14+1.500000\x14go\x14", [(1.5, 1.5, "go")]),
        (b"+1\x14\x14+1.5\x14a\x14b\x14+2\x150.5\x14c", [(1.5, 1.5, "a"), (1.5, 1.5, "b"), (2, 2.5, "c")]),
        (b"+1\x14\x14\0+1.500\x14a\x14+1.750\x14b\x14", [(1.5, 1.5, "a"), (1.75, 1.75, "b")]),
        (b"+1\x14\x14+1.5\x14-1\x14", [(1.5, 1.5, "-1")]),
        (b"+1\x14\x14+5\x14\0", [(1, 1, "+5")]),
        (b"+1\x14\x14\0+2\x14+1\x14-1\x14a\x14\0", [(2, 2, "+1"), (2, 2, "-1"), (2, 2, "a")]),
    ],
)
def test_annotations_that_run_on_and_texts_that_look_like_times(tmp_path, content, expected):
    lists = [b"+0\x14\x14", content, b"+2\x14\x14", b"+3\x14\x14"]
    recording = read_recording(write(tmp_path / "r.edf", [electrode(), ("EDF Annotations", lists)], form="EDF+D"))
    assert (list(recording.annotations), recording.breaks) == (expected, ())


@pytest.mark.parametrize("name", ["r.edf", "r.bdf"])
def test_only_the_first_annotation_channel_keeps_time(tmp_path, name):
    first = ("EDF Annotations", [b"+0.5\x14\x14", b"+1.5\x14\x14", b"", b"+7.5\x14\x14\0+8\x14b\x14"])
    second = ("BDF Annotations", [b"", b"", b"+2.75\x14a\x14", b""])
    recording = read_recording(write(tmp_path / name, [first, electrode(), second], form="EDF+D"))
    assert (recording.channels, recording.series, recording.breaks) == (["C3"], {}, (60,))
    assert recording.annotations == ((2.25, 2.25, "a"), (7.5, 7.5, "b"))


def test_which_channels_are_inputs(tmp_path):
    microvolts = ["\xb5V", "\xc2\xb5V", "\x83\xcaV", "\xe6V", "?V", "\xef\xbf\xbdV", "uV\0\0"]
    inputs = [electrode(f"G{n}", unit) for n, unit in enumerate([*microvolts, "a.u.", "n/a", ""])]
    inputs += [electrode("EEG Fpz-Cz"), electrode("Temp 1")]
    others = ["ECG V2", "EOG left", "ERG", "EMG Chin", "MCG 1", "Resp chest", "SaO2 finger", "Sound", "Event", "-", "-"]
    signals = [*inputs, *map(electrode, others), electrode("Temp 2", ""), electrode("grip", "N")]
    details = read_recording(write(tmp_path / "r.edf", signals)).details
    assert [c.label for c, why in zip(details, unfit(details), strict=True) if not why] == [s[0] for s in inputs]
    assert {channel.unit for channel in details[: len(microvolts)]} == {"µV"}


def test_repeated_labels_neither_choose_the_rate_nor_hide_each_other(tmp_path):
    path = write(tmp_path / "r.edf", [electrode(), *(electrode("X", integers=[n] * 8) for n in (1, 2))])
    recording = read_recording(path)
    assert recording.channels == ["C3"]
    assert {name: load().values[0, 0] for name, load in recording.series.items()} == {"X#1": 1, "X#2": 2}
    assert read_recording(path, signal="X#1").rate == 2


def test_a_file_without_labels_is_numbered(tmp_path):
    assert read_recording(write(tmp_path / "r.edf", [electrode("")] * 2)).channels == ["ch1", "ch2"]


@pytest.mark.parametrize("seconds", [0, "", -1, "1e-9"])
def test_the_users_rate_stands_in_for_an_absurd_one(tmp_path, seconds):
    path = write(tmp_path / "r.edf", [electrode()], seconds=seconds)
    with pytest.raises(BadInput, match="with --rate"):
        read_recording(path)
    recording = read_recording(path, rate=500)
    assert (recording.rate, recording.signal[:, 0].tolist()) == (500, NOISE.tolist())
    assert "--rate" in recording.notes[0]
