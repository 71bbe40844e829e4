import shutil
from datetime import UTC, datetime

import h5py
import numpy as np
import pynwb
import pytest

from bci_rt import read_recording
from bci_rt.errors import BadInput
from bci_rt.recordings.labels import read_columns

STORED = np.arange(300, dtype="i2").reshape(100, 3)
MICROVOLTS = STORED * [2, 4, 8] + 1000
HAND = np.arange(40.0).reshape(20, 2)
TABLE, ECOG = "general/extracellular_ephys/electrodes", "acquisition/ecog"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    file = pynwb.NWBFile("test", "test", datetime(2020, 1, 1, tzinfo=UTC))
    group = file.create_electrode_group("grid", "", "M1", file.create_device("implant"))
    for _ in range(4):
        file.add_electrode(group=group, location="M1")

    def electrical(name, **facts):
        region = file.create_electrode_table_region([0, 1, 2], "")
        return pynwb.ecephys.ElectricalSeries(name=name, data=STORED, electrodes=region, starting_time=5.0, **facts)

    file.add_acquisition(
        electrical("ecog", rate=50.0, conversion=2e-6, offset=1e-3, channel_conversion=[1.0, 2.0, 4.0])
    )
    lfp = file.create_processing_module("ecephys", "").add(pynwb.ecephys.LFP())
    lfp.add_electrical_series(electrical("slow", rate=25.0))
    hand = pynwb.TimeSeries(name="hand", data=HAND, unit="m", timestamps=5 + np.arange(20) / 10)
    file.create_processing_module("behavior", "").add(hand)
    file.add_trial_column("is_bad", "")
    file.add_trial(5.0, 6.0, is_bad=False)
    file.add_trial(6.0, 7.0, is_bad=True)
    path = tmp_path_factory.mktemp("nwb") / "r.nwb"
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
    return path


@pytest.fixture
def changed(original, tmp_path):
    """Copy the file with some members replaced, or with None removed. Datasets keep their attributes."""

    def change(members):
        path = shutil.copy(original, tmp_path / "changed.nwb")
        with h5py.File(path, "r+") as file:
            for place, new in members.items():
                facts = dict(file[place].attrs) if place in file else {}
                file.pop(place, None)
                if isinstance(new, h5py.SoftLink | h5py.ExternalLink):
                    file[place] = new
                elif new is not None:
                    file.create_dataset(place, data=new).attrs.update(facts)
        return path

    return change


def hand_at(recording, name="hand"):
    return read_columns(recording, np.array([0, 50]), [name], None).targets.tolist()


def test_scale_origin_and_bad_trials(original):
    recording = read_recording(original)
    np.testing.assert_allclose(recording.signal, MICROVOLTS, rtol=1e-6)
    assert (recording.channels, recording.notes) == (["ch1", "ch2", "ch3"], ())
    assert hand_at(recording) == HAND[[0, 10]].tolist()
    assert recording.annotations == ((1, 2, "bad: in trials"),)


@pytest.mark.parametrize("name", ["slow", "LFP", "lfp/slow", "/processing/ecephys/LFP/slow"])
def test_a_series_is_named_by_itself_or_its_container(original, name):
    assert read_recording(original, signal=name).rate == 25


def test_without_an_acquired_series_the_processed_one_is_the_signal(changed):
    assert read_recording(changed({ECOG: None})).rate == 25


@pytest.mark.parametrize(
    ("members", "labels"),
    [
        ({f"{ECOG}/electrodes": [3, 0, 2]}, ["ch4", "ch1", "ch3"]),
        ({f"{TABLE}/id": [0, 2, 5, 6]}, ["ch1", "ch3", "ch6"]),
        ({f"{TABLE}/id": [1, 2, 3, 4]}, ["ch1", "ch2", "ch3"]),
        ({f"{TABLE}/id": [17, 18, 20, 21]}, ["id17", "id18", "id20"]),
        ({f"{TABLE}/label": ["G1", "", "Gü", "G4"]}, ["G1", "ch2", "Gü"]),
        ({f"{TABLE}/label": ["G"] * 4}, ["G ch1", "G ch2", "G ch3"]),
        ({f"{ECOG}/electrodes": None}, ["ch1", "ch2", "ch3"]),
        ({f"{ECOG}/electrodes": [2, 3]}, ["ch1", "ch2", "ch3"]),
    ],
)
def test_labels(changed, members, labels):
    assert read_recording(changed(members)).channels == labels


@pytest.mark.parametrize(
    ("column", "entries"),
    [
        ("bad", [False, True, False, False]),
        ("bad", ["False", "True", "n/a", ""]),
        ("isBad", [0, 1, np.nan, 0]),
        ("bad_channels", ["no", "yes", "no", "no"]),
        ("good", [True, False, True, True]),
        ("is_good", [1, 0, np.nan, 1]),
        ("status", ["good", "BAD", "n/a", "good"]),
        ("status", [True, False, True, True]),
        ("channel_quality", ["ok", "noisy", "good", "dead"]),
        ("type", ["ECOG", "EMG", "n/a", "ECOG"]),
        ("group_name", ["ECoG", "EKG", "ACC", "ECoG"]),
    ],
)
def test_columns_that_rule_an_electrode_out(changed, column, entries):
    details = read_recording(changed({f"{TABLE}/{column}": entries, f"{ECOG}/electrodes": [1, 2, 0]})).details
    assert [channel.neural and not channel.bad for channel in details] == [False, True, True]


@pytest.mark.parametrize(
    "more",
    [{}, {f"{ECOG}/electrodes": None}, {f"{ECOG}/starting_time": None, f"{ECOG}/timestamps": 5 + STORED[:, 0] / 150}],
)
def test_transposed_series(changed, more):
    path = changed({f"{ECOG}/data": STORED.T, "processing/behavior/hand/data": HAND.T} | more)
    recording = read_recording(path)
    np.testing.assert_allclose(recording.read(10, 20), MICROVOLTS[10:20], rtol=1e-6)
    assert hand_at(recording) == HAND[[0, 10]].tolist()
    assert "--time-axis" in recording.notes[0]
    with pytest.raises(BadInput, match="Leave --time-axis out"):
        read_recording(path, time_axis=0).read(0, 1)


def test_the_time_axis_settles_a_square_series(changed):
    recording = read_recording(changed({f"{ECOG}/data": STORED[:3].T}), time_axis=1)
    np.testing.assert_allclose(recording.signal, MICROVOLTS[:3], rtol=1e-6)


@pytest.mark.parametrize(
    "place",
    [ECOG, f"{ECOG}/data", "processing/behavior", "processing/behavior/hand/timestamps", "intervals/trials"],
)
def test_a_broken_link_is_a_note_until_its_file_is_put_back(original, changed, tmp_path, place):
    path = changed({place: h5py.ExternalLink("r.nwb", place)})
    assert any(place in note and "r.nwb" in note for note in read_recording(path).notes)
    shutil.copy(original, tmp_path)
    recording = read_recording(path)
    np.testing.assert_allclose(recording.signal, MICROVOLTS, rtol=1e-6)
    assert (hand_at(recording), recording.notes) == (HAND[[0, 10]].tolist(), ())
    assert "trials/is_bad" in recording.series


def test_a_signal_behind_a_broken_link_names_the_missing_file(changed):
    path = changed({f"{ECOG}/data": h5py.ExternalLink("raw.h5", "data"), "processing": None})
    for options in ({}, {"signal": "ecog"}):
        with pytest.raises(BadInput, match=r"lead nowhere.*raw\.h5"):
            read_recording(path, **options)


def test_soft_links_add_names_and_take_none_away(changed):
    links = {
        "acquisition/again": f"/{ECOG}",
        "acquisition/hand": "/processing/behavior/hand",
        "analysis/wrist": "/processing/behavior/hand",
        "analysis/circle": "/",
        "analysis/itself": "/analysis/itself",
    }
    recording = read_recording(changed({place: h5py.SoftLink(target) for place, target in links.items()}))
    assert hand_at(recording) == hand_at(recording, "wrist") == HAND[[0, 10]].tolist()


@pytest.mark.parametrize("stamps", [None, np.full(100, 5.0), [5.0, 6.0]])
def test_the_users_rate_stands_in_for_absurd_times(changed, stamps):
    path = changed({f"{ECOG}/timestamps": stamps})
    with h5py.File(path, "r+") as file:
        file[f"{ECOG}/starting_time"].attrs["rate"] = 0.0
    with pytest.raises(BadInput, match="--rate"):
        read_recording(path)
    recording = read_recording(path, rate=50)
    assert (recording.rate, hand_at(recording)) == (50, HAND[[0, 10]].tolist())
