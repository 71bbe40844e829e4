"""Which channels and streams are brain signal."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.io

from bci_rt.errors import BadInput
from bci_rt.settings import load_settings
from bci_rt.sources.channels import Channel, ChannelMap, choose_layout
from bci_rt.sources.kinds import may_be_source
from tests.signals import LABELS, RATE, calibrated, tuned, write_npz

ELECTRODES = (
    "Cz|Fp1|EEG Fpz-Cz|EEG FP1-REF|POL G12|POL LAT3|ECoG_07|LTemp1|Temp3|ACC1|LACC2|LOC4|AIN2|STI1|E|E12|O2|PO2|A1"
    "|ch1|1|EXG Channel 0|LFP_RIGHT_0|elec12|chan3|A-000|H'3|MEG 0113|Gr16|AMY2|PosT4|Canal 5|電極1"
    "|PreCG1|PreCG_L|ECoG_index_finger|LFP_Stim_L|G1-GND|Gyrus3|AngGyr1|Fz-CMS|POW1"
)
OTHERS = (
    "POL EMG1|POL EKG1|POL DC01|POL $A1|POL E|EEG EKG1-REF|EEG LOC-REF|ECGL|HEOG|REOG|ChinEMG|EMG-flexor|Resp chest"
    "|Temp body|Sound|Event|Light|SaO2 finger|SpO2|OSAT|Pleth|PR|TRIG|Status|STI 014|HardwareMarker|Marker0|Timestamp"
    "|TimeStamp_s|Counter|Sample Index|Interpolate|Battery Level|Validation Indicator|Accel Channel 0|ACC_X|AccY"
    "|Gyroscope Z|Right AUX|ainp1|DC12|-|--|unused|N/A|Photic"
    "|VEO|TRG|x_dir|Biceps|MKR1+|PULS+|RAW_CQ|EEG.CQ.AF3"
    "|Ergo-Left|A-VDD1|DIN-00|UPPT001|DC4-DC|LOC-A2|EEG RLeg1|POL BP1|ACC1_X|CursorPosX"
)


@pytest.mark.parametrize("kind", ["", "eeg"])
def test_labels(kind):
    assert [label for label in ELECTRODES.split("|") if not Channel(label, kind, "µV").neural] == []
    assert [label for label in OTHERS.split("|") if Channel(label, kind, "µV").neural] == []


def test_the_types_of_bids_and_mne_and_units():
    brain = [
        "ecog",
        "seeg",
        "dbs",
        "eeg",
        "megmag",
        "meggradaxial",
        "meggradplanar",
        "mag",
        "grad",
        "n/a",
        "uecog",
        "grid",
    ]
    rest = "ppg megrefmag megrefgradaxial megrefgradplanar megother hlu fiterr gyro magn accel veog audio pd trig misc"
    rest += " sysclock adc dac ref other eyegaze pupil gsr temp resp stim ref_meg chpi bio eyetrack hbo nirscwamplitude"
    assert [kind for kind in [*brain, *rest.split()] if Channel("x", kind).neural] == brain
    units = ["µV", "", "a.u.", "counts", "T", "0", "n/a"]
    assert [u for u in [*units, "N", "seconds", "m/s²", "°C", "mA", "µV²/Hz"] if Channel("x", "eeg", u).neural] == units
    assert all(Channel(label, "seeg").neural for label in ("DC1", "MCG1", "ERG1", "Cue1", "FrontalEyeField1"))
    assert not Channel("Time", "ecog").neural
    assert not Channel("Trigger", "ecog").neural


def test_only_a_stream_of_brain_signal_or_of_no_stated_kind_is_picked():
    kinds = ["ECoG", "EEG", "sEEG", "LFP", "", "signal"]
    others = [
        "Accelerometer",
        "ACC",
        "EMG",
        "Markers",
        "MoCap",
        "Gaze",
        "EEG-Quality",
        "EEG_FFT",
        "Force",
        "Kinect",
        "MAG",
    ]
    assert [kind for kind in [*kinds, *others] if may_be_source("amp", kind)] == kinds
    assert not any(may_be_source(name, kind) for name in ("Wrist accelerometer", "Muse-ACC") for kind in ("", "EEG"))
    assert may_be_source("EEG and ACC", "EEG")


def test_repeated_labels_are_no_inputs_and_the_remedy_for_having_none_works():
    channels = [Channel(label) for label in ("G1", "X", "X", "G2", "EMG1")]
    assert choose_layout(channels, RATE, load_settings(None, ["source.exclude=X"])).channels == ("G1", "G2")
    with pytest.raises(BadInput, match=r"EMG1 \(labelled as a muscle\)\. Set source\.channels"):
        choose_layout(channels[4:], RATE, load_settings())
    assert choose_layout(channels[4:], RATE, load_settings(None, ["source.channels=EMG1"])).channels == ("EMG1",)


def test_a_streams_scaling_factor_is_applied():
    facts = {"type": "EEG", "unit": "microvolts", "scaling_factor": "0,5"}
    channels = [Channel.described(1, (facts | {"label": label}).get) for label in LABELS]
    mapped = ChannelMap(channels, RATE, calibrated()[1], load_settings().source, ())(np.full((1, 8), 30, "i2"))
    assert mapped.tolist() == [[15] * 8]


def test_inspect_and_replay_say_which_channels_are_inputs_and_why_and_the_users_rate_wins(tmp_path, cli):
    path = write_npz(tmp_path / "r.npz", 8, channels=[*LABELS[:5], "POL EMG1", "-", "-"])
    assert "POL EMG1 (labelled as a muscle)" in cli("inspect", path).out
    told = cli("replay", path, "--target=move", "--set=model.max_factors=2", "--set=source.exclude=E5").err
    assert "4 inputs: E1, E2, E3, E4. Not inputs: E5 (in source.exclude); POL EMG1 (labelled as a muscle); -, -" in told
    found = cli("inspect", path, "--rate=800", "--json").json
    assert (found["rate"], found["duration"]) == (800, 4)
    assert "gives its rate as 400 Hz" in found["notes"][0]


def test_a_model_of_the_first_format_still_finds_channels_whose_labels_were_not_read(tmp_path, cli):
    samples, target = tuned(10)
    chanlocs = np.array([(label,) for label in LABELS], [("labels", "O")])
    eeg = {"data": samples.T, "srate": float(RATE), "nbchan": 8.0, "trials": 1.0, "pnts": 4000.0, "chanlocs": chanlocs}
    scipy.io.savemat(tmp_path / "r.mat", {"EEG": eeg, "move": target})
    model = calibrated()[1]
    layout = model.layout.model_copy(update={"channels": tuple(f"ch{number}" for number in range(1, 9))})
    replace(model, layout=layout, profile=None).save(tmp_path / "m.npz")
    result = cli("replay", tmp_path / "r.mat", "--target=move", "--model", tmp_path / "m.npz", "--json")
    assert result.json["cosine"]["mean"] > 0.8
    assert "matched by their order" in result.err
