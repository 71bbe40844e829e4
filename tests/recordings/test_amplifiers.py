"""The amplifiers' own files give known values. Where we read the samples ourselves, Neo or MNE must agree."""

import sys
import tracemalloc

import mne
import neo.rawio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bci_rt import read_recording
from bci_rt.errors import BadInput
from bci_rt.recordings.labels import read_columns
from tests import amplifier_writers as write

COUNTS = np.random.default_rng(0).integers(-2000, 2000, (2560, 3))
RAMP = np.arange(len(COUNTS))
GRID = [("G1", 8191, "uV"), ("G2", 8191, "uV"), ("G3", 8191, "uV")]
LEVER = [("lever", 5000, "mV")]
LEVER_STEP = 5e6 / 32764


def target(recording, name, samples):
    return read_columns(recording, np.array(samples), [name], None).targets.squeeze()


def states(recording, name, samples):
    return read_columns(recording, np.array(samples), [], name).states.tolist()


def inputs(recording):
    return [channel.label for channel in recording.details if channel.neural]


def cut(path, size):
    path.write_bytes(path.read_bytes()[:-size])


@pytest.mark.parametrize("version", [(2, 2), (2, 3), (3, 0)])
def test_blackrock_with_a_pause_events_and_a_slower_stream(tmp_path, version):
    write.nsx(tmp_path / "r.ns2", GRID, 30, [(3000, COUNTS[:1000]), (93_000, COUNTS[1000:])], version)
    write.nsx(tmp_path / "r.ns1", LEVER, 60, [(3000, RAMP[:500, None]), (93_000, RAMP[500:1280, None])], version)
    write.nev(tmp_path / "r.nev", [(6000, (1, 7)), (9000, (129, 65)), (96_000, (1, 40_000))], version)
    for path in (tmp_path, tmp_path / "r.nev", tmp_path / "r.ns2"):
        recording = read_recording(path)
        assert (recording.rate, recording.breaks, recording.notes) == (1000, (1000,), ())
        assert_allclose(recording.signal, COUNTS / 4)
    assert_allclose(recording.read(990, 1010), COUNTS[990:1010] / 4)
    assert_allclose(recording.times(np.array([0, 999, 1000])), [0, 0.999, 3])
    assert_allclose(target(recording, "lever", [101, 1200]), np.array([50.5, 600]) * LEVER_STEP)
    assert states(recording, "digital_input_port", [100, 1099, 1100]) == ["7", "7", "40000"]
    assert states(recording, "serial_input_port", [200]) == ["65"]


def test_blackrock_streams_are_chosen_by_the_user(tmp_path):
    write.nsx(tmp_path / "r.ns2", GRID, 30, [(0, COUNTS)])
    write.nsx(tmp_path / "r.ns3", GRID[:2] + LEVER, 15, [(0, COUNTS[:1000]), (15_000, COUNTS[1000:])])
    with pytest.raises(BadInput, match=r"ns2 \(3 channels at 1000 Hz\), ns3 .* --signal"):
        read_recording(tmp_path)
    for recording in (read_recording(tmp_path, signal="ns3"), read_recording(tmp_path / "r.ns3")):
        assert (recording.rate, recording.breaks, inputs(recording)) == (2000, (), ["G1", "G2"])
        assert "ns2/G1" in recording.series
        assert recording.series["ns2"]().labels == ("G1", "G2", "G3")
    with pytest.raises(BadInput, match="no stream ns5"):
        read_recording(tmp_path, signal="ns5")


def test_blackrock_clock_that_restarts(tmp_path):
    write.nsx(tmp_path / "r.ns2", GRID, 30, [(0, COUNTS[:100]), (60, COUNTS[100:])])
    write.nev(tmp_path / "r.nev", [(60 + 30 * 500, "été"), (60 + 30 * 900, "rest")])
    recording = read_recording(tmp_path)
    assert recording.breaks == (100,)
    assert [mark.text for mark in recording.annotations] == ["été", "rest"]
    assert_allclose([mark.start for mark in recording.annotations], recording.times(np.array([600, 1000])))


def test_blackrock_ptp_clock_that_drifts(tmp_path):
    stamps = 1_700_000_000 * 10**9 + 1_002_000 * RAMP
    write.nsx(tmp_path / "r.ns2", GRID, 30, zip(stamps, COUNTS[:, None], strict=True), (3, 0), 10**9)
    write.nev(tmp_path / "r.nev", [(stamps[2500], "move")], (3, 0), 10**9)
    recording = read_recording(tmp_path)
    assert_allclose(recording.signal, COUNTS / 4)
    assert recording.annotations[0].start == pytest.approx(2.5, abs=1e-4)


def test_ripple_inputs_and_files_that_cannot_be_read(tmp_path):
    path = write.nsx(tmp_path / "r.ns2", GRID, 30, [(0, COUNTS)], (2, 2))
    write.nev(tmp_path / "r.nev", [(3000, (4, 0, 0, 1)), (6000, (4, 0, 0, 0))], (2, 2))
    (tmp_path / "r.nf3").write_bytes(b"NEUCDFLT")
    (tmp_path / "r.ns5").write_bytes(b"NEURALCD")
    with pytest.raises(BadInput, match=r"reads Ripple's r.nf3. Name .*r.ns2"):
        read_recording(tmp_path / "r.nf3")
    with pytest.raises(BadInput, match=r"r\.ns5.* name another"):
        read_recording(tmp_path)
    cut(path, 7)
    recording = read_recording(path)
    assert_allclose(recording.signal, COUNTS[:-2] / 4)
    assert [note.split()[0] for note in recording.notes] == ["r.nf3", "r.ns2", "r.ns5"]
    assert states(recording, "digital_input_2", [150, 250]) == ["1", "0"]


@pytest.mark.parametrize("first", [1, 7])  # a packet too begins with 1
@pytest.mark.parametrize("version", [(2, 3), (3, 0)])
def test_blackrock_count_that_was_left_at_zero(tmp_path, version, first):
    counts = np.vstack([COUNTS[:100], [first, 0, 0], COUNTS[100:]])
    path = write.nsx(tmp_path / "r.ns2", GRID, 30, [(0, counts[:100]), (90_000, counts[:0])], version)
    path.write_bytes(path.read_bytes() + counts[100:].astype("<i2").tobytes())
    recording = read_recording(path)
    assert_allclose(recording.signal, counts / 4)
    assert recording.breaks == (100,) and "not closed properly" in recording.notes[0]


def test_blackrock_packets_that_are_truly_empty(tmp_path):
    packets = [(0, COUNTS[:0]), (0, COUNTS[:0]), (30, COUNTS), (900_000, COUNTS[:0])]
    recording = read_recording(write.nsx(tmp_path / "r.ns2", GRID, 30, packets))
    assert_allclose(recording.signal, COUNTS / 4)
    assert recording.notes == ()
    with pytest.raises(BadInput, match="no samples"):
        read_recording(write.nsx(tmp_path / "r.ns2", GRID, 30, packets[:1]))


def test_blackrock_2_1_has_its_gains_in_the_nev(tmp_path):
    header = b"NEURALSG" + bytes(16) + np.array([30, 1, 1], "<u4").tobytes()  # period, channels, electrode
    (tmp_path / "r.ns2").write_bytes(header + COUNTS[:, 0].astype("<i2").tobytes())
    assert "converter's own units" in read_recording(tmp_path).notes[0]
    write.nev(tmp_path / "r.nev", [(3000, (1, 7))], (2, 1))
    recording = read_recording(tmp_path)
    assert_allclose(recording.read(0, 2000), COUNTS[:2000, :1] / 4)
    assert states(recording, "digital_input_port", [99, 100]) == ["", "7"]


@pytest.mark.parametrize("spare", [0, 1, 3])
def test_blackrock_2_1_says_when_its_size_does_not_fit_its_header(tmp_path, spare):
    header = b"NEURALSG" + bytes(16) + np.array([30, 2, 1, 2], "<u4").tobytes()
    (tmp_path / "r.ns2").write_bytes(header + bytes(spare) + COUNTS[:, :2].astype("<i2").tobytes())
    assert (f"{spare} bytes are left over" in read_recording(tmp_path).notes[-1]) == (spare > 0)


def test_blackrock_remedies(tmp_path):
    write.nev(tmp_path / "r.nev", [])
    for path in (tmp_path, tmp_path / "r.nev"):
        with pytest.raises(BadInput, match="events only"):
            read_recording(path)
    path = write.nsx(tmp_path / "r.NS2", GRID, 30, [(0, COUNTS)])
    if not (tmp_path / "r.ns2").exists():
        with pytest.raises(BadInput, match=r"Rename it to r\.ns2"):
            read_recording(path)
    assert read_recording(path.rename(tmp_path / "r.ns2")).notes == ()


def test_micromed(tmp_path):
    channels = [("G1", 0), ("G2", 1), ("G3", 2), ("MKR+", 0), ("BEAT+", 101)]
    counts, pieces = COUNTS[:, [0, 1, 2, 0, 0]], [(5120, 0), (5120 + 2048, 1024)]
    write.trc(tmp_path / "r.TRC", channels, counts, 512, pieces, [(256, 1), (1536, 300)], [(1280, "répos")])
    recording = read_recording(tmp_path)
    assert (recording.rate, recording.breaks, inputs(recording)) == (512, (1024,), ["G1", "G2", "G3"])
    assert_allclose(recording.signal[:, :3], COUNTS * 3200 / 32768 * [1, 1e3, 1e6])
    assert recording.annotations == ((4.5, 4.5, "répos"),)
    assert states(recording, "Trigger", [256, 1535, 1536]) == ["1", "1", "300"]
    with pytest.raises(BadInput, match="System 98"):
        read_recording(write.trc(tmp_path / "old.trc", channels, counts, 512, version=3))


def test_nihon_kohden_agrees_with_mne(tmp_path):
    counts = np.column_stack([COUNTS, RAMP // 1000])[:2500]
    log = [(1.25, "rest"), (3.5, "a note of more than twenty letters")]
    path = write.nihon_kohden(tmp_path / "r.EEG", {0: "LZ1", 100: "X2", 42: "grip"}, np.split(counts, [1000]), 500, log)
    raw = mne.io.read_raw_nihon(path, verbose="error")
    for given in (path, tmp_path, tmp_path / "r.21E"):
        recording = read_recording(given)
        assert (recording.rate, recording.breaks, inputs(recording)) == (500, (1000,), ["LZ1", "X2"])
    assert_allclose(recording.signal, counts[:, :3] * [0.09765625, 0.09765625, 366.3], rtol=1e-5)
    assert_allclose(recording.signal[:1000], 1e6 * raw.get_data(stop=1000).T, rtol=1e-4, atol=20)
    assert [(mark.start, mark.text) for mark in recording.annotations] == log
    assert [(mark["onset"], mark["description"]) for mark in raw.annotations if mark["onset"] in (1.25, 3.5)] == log
    assert states(recording, "Events", [999, 1000, 2000]) == ["0", "1", "2"]


@pytest.mark.parametrize("extended", [False, True])
def test_nihon_kohden_in_lower_case_with_repeated_labels_and_cut_short(tmp_path, extended):
    electrodes = {0: "G", 1: "G", 300 if extended else 200: "H"}
    path = write.nihon_kohden(tmp_path / "r.eeg", electrodes, [COUNTS[:2500, [0, 1, 2, 2]]], 500, extended=extended)
    cut(path, 9)
    recording = read_recording(path)
    assert recording.channels == ["G", "G", "H"]
    assert_allclose(recording.signal, COUNTS[:2498] * 0.09765625)
    assert extended or "cut short" in recording.notes[0]
    path.with_suffix(".21e").unlink()
    assert read_recording(path).channels[:2] == ["FP1", "FP2"]


def test_nihon_kohden_references_have_their_names_and_are_no_inputs(tmp_path):
    path = write.nihon_kohden(tmp_path / "r.EEG", {0: "G1", 76: "", 90: ""}, [COUNTS[:500, [0, 1, 2, 2]]], 500)
    path.with_suffix(".21E").write_bytes(b"[ELECTRODE]\r\n0000=G1\r\n[REFERENCE]\r\n0076=$A2\r\n0090=Z\r\n")
    recording = read_recording(path)
    assert (recording.channels, inputs(recording)) == (["G1", "$A2", "Z"], ["G1"])


@pytest.mark.parametrize("end", ["\r", "\n", "\r\n"])
def test_nihon_kohden_names_with_any_line_ends(tmp_path, end):
    path = write.nihon_kohden(tmp_path / "r.EEG", {0: "", 1: ""}, [COUNTS[:500]], 500)
    path.with_suffix(".21E").write_text("[ELECTRODE]\n0000=G1\n0001=G2\n[SD_DEF]\n0000=4,0\n", newline=end)
    assert read_recording(path).channels == ["G1", "G2"]
    path.with_suffix(".21E").write_text("[SD_DEF]\n0000=4,0\n", newline=end)
    assert "r.21E names no electrodes" in read_recording(path).notes[0]


VOLTS, FAST = (COUNTS * 1e-7).astype("f4"), 24414.0625 / 24
POSITION = RAMP[:640, None].astype("f4")


@pytest.mark.filterwarnings("ignore:The tbk file")
@pytest.mark.parametrize("in_sev", [(), ("Wav1",)])
def test_tdt_stores_and_epocs(tmp_path, in_sev):
    stores = {"Wav1": (FAST, VOLTS), "Hand": (FAST / 4, POSITION)}
    block = write.tdt(tmp_path / "tank" / "block", stores, [(0.5, 1.0, 3), (1.5, None, 70_000)], in_sev)
    with pytest.raises(BadInput, match=r"Hand \(1 channels at 254.313 Hz\), Wav1 .* --signal"):
        read_recording(block)
    for path in (tmp_path, block / "tank_block.tsq", block / "tank_block.tev", block / "tank_block.Tbk"):
        recording = read_recording(path, signal="wav1")
        assert (recording.rate, recording.breaks) == (pytest.approx(FAST), ())
        assert_allclose(recording.signal, COUNTS / 10, rtol=1e-6)
    assert_allclose(recording.read(63, 130), COUNTS[63:130] / 10, rtol=1e-6)
    assert_allclose(target(recording, "Hand", [402, 2000]), [100.5, 500], rtol=1e-5)
    during, after, last = states(recording, "Cue/", [600, 1200, 2000])
    assert (during, last) == ("3", "70000") and after != "3"
    reader = neo.rawio.TdtRawIO(tmp_path / "tank")
    reader.parse_header()
    assert_array_equal(reader.get_analogsignal_chunk(stream_index=0), VOLTS)


def test_tdt_pause_cut_and_scaled_store(tmp_path):
    stores = {"EMG1": (1000, VOLTS), "Raw1": (1000, COUNTS.astype("i2"))}
    write.tdt(tmp_path, stores, pause=(1.28, 2))
    cut(tmp_path / "tank_block.tev", 10)
    recording = read_recording(tmp_path)
    assert (recording.channels[0], recording.details[0].unit, recording.breaks) == ("Raw1_1", "", (1280,))
    assert recording.times(np.array([1280])) == pytest.approx(3.28)
    assert_array_equal(recording.signal, COUNTS[:-64])
    assert "cut short" in recording.notes[0] and "not in µV" in recording.notes[1]


def test_tdt_takes_no_other_store_for_one_that_is_missing(tmp_path):
    write.tdt(tmp_path, {"ECoG": (FAST, VOLTS), "Hand": (FAST / 4, POSITION)}, in_sev=["ECoG"])
    saved = {file: file.read_bytes() for file in tmp_path.glob("*.sev")}
    for file in saved:
        file.unlink()
    with pytest.raises(BadInput, match=r"Copy its \.sev files"):
        read_recording(tmp_path)
    for file, content in saved.items():
        file.write_bytes(content)
    assert read_recording(tmp_path).channels[0] == "ECoG_1"


def test_tdt_streamer_files_without_an_index(tmp_path):
    for channel in (1, 2, 10):
        for hour, values in zip(("", "-1h"), np.split(VOLTS[:, channel % 10], 2), strict=True):
            write.sev(tmp_path / f"t_b_RSn1_ch{channel}{hour}.sev", "RSn1", channel, values)
    write.sev(tmp_path / "t_b_RSn2_ch1.sev", "RSn2", 1, VOLTS[:, 0], decimation=1)
    recording = read_recording(tmp_path / "t_b_RSn1_ch2.sev")
    assert (recording.rate, recording.breaks) == (FAST, ())
    assert_allclose(recording.signal, COUNTS[:, [1, 2, 0]] / 10, rtol=1e-6)
    assert read_recording(tmp_path, signal="RSn2").rate == 24414.0625


def test_tdt_rate_that_only_the_tbk_file_holds(tmp_path):
    write.tdt(tmp_path, {"RSn1": (FAST, VOLTS[:0])})
    write.sev(tmp_path / "tank_block_RSn1_ch1.sev", "RSn1", 1, VOLTS[:, 0], decimation=16)
    assert read_recording(tmp_path).rate == pytest.approx(FAST)


@pytest.mark.parametrize("indexed", [False, True])
def test_tdt_store_that_begins_late_and_has_gaps(tmp_path, indexed):
    write.tdt(tmp_path, {"RSn1": (FAST, VOLTS[: 64 * indexed, :1])}, [(1.0, 2.0, 3)], in_sev=["RSn1"])
    write.sev(tmp_path / "tank_block_RSn1_Ch1.sev", "RSn1", 1, VOLTS[:2000, 0])
    write.sev(tmp_path / "tank_block_RSn1_Ch1-1h.sev", "RSn1", 1, VOLTS[2000:, 0])
    gap = "gap detected. last saved sample: {}, new saved sample: {}\n".format
    (tmp_path / "RSn1_log.txt").write_text("recording started at sample: 501\n" + gap(1500, 1801))
    (tmp_path / "RSn1-1h_log.txt").write_text("recording started at sample: 2801\n" + gap(2900, 3001))
    recording = read_recording(tmp_path)
    assert_allclose(recording.signal, COUNTS[:, :1] / 10, rtol=1e-6)
    assert recording.breaks == (1000, 2100)
    assert_allclose(FAST * recording.times(np.array([999, 1000, 2100])), [999, 1300, 2500], atol=0.01)
    assert states(recording, "Cue/", [517, 518, 1234, 1235]) == ["", "3", "3", ""]  # 1017.25 and 2034.5 of the block


@pytest.mark.parametrize("suffix", [".rhd", ".rhs"])
@pytest.mark.parametrize("layout", ["file", "types", "channels"])
def test_intan(tmp_path, suffix, layout):
    stamps = RAMP - 500 + 2000 * (RAMP >= 1280)
    path = write.intan(tmp_path, suffix, layout, stamps, COUNTS, RAMP, RAMP // 400 & 5)
    for given in (tmp_path, *sorted(tmp_path.iterdir())[:1]):
        recording = read_recording(given)
        assert (recording.rate, recording.breaks, recording.channels) == (2000, (1280,), ["G1", "G2", "G3"])
    assert_allclose(recording.signal, 0.195 * COUNTS, atol=1e-9)
    assert_allclose(recording.read(1270, 1300), 0.195 * COUNTS[1270:1300], atol=1e-9)
    assert recording.times(np.array([1280])) == pytest.approx(1.64)
    assert_allclose(target(recording, "lever", [5, 2000]), 312.5 * (np.array([5, 2000]) - 32768))
    assert states(recording, "line2", [500, 1700]) == ["0", "1"]
    assert states(recording, "digitalin_code", [0, 500, 1700, 2100]) == ["0", "1", "4", "5"]
    if suffix == ".rhd":
        assert_allclose(target(recording, "A-AUX1", [8, 2000]), [37.4 * 8, 37.4 * 2000])
    else:
        assert_allclose(target(recording, "G2_DC", [513]), -19_230)
        assert_allclose(target(recording, "G2_STIM", [3, 256 + 3]), [3e-6, -3e-6])
    assert read_recording(path, signal="analogin").channels == ["lever"]
    reader = neo.rawio.IntanRawIO(path, ignore_integrity_checks=True)
    reader.parse_header()
    theirs = reader.rescale_signal_raw_to_float(reader.get_analogsignal_chunk(stream_index=0), "float64", 0)
    assert_allclose(recording.signal, theirs, atol=1e-9)


def test_intan_with_a_thermometer_and_cut_short(tmp_path):
    path = write.intan(tmp_path, ".rhd", "file", RAMP, COUNTS, RAMP, RAMP & 5, thermometers=1)
    cut(path, 3)
    recording = read_recording(path)
    assert_allclose(recording.signal, 0.195 * COUNTS[:-128], atol=1e-9)
    assert "cut short" in recording.notes[0]


def test_intan_folder_that_lacks_files(tmp_path):
    path = write.intan(tmp_path, ".rhs", "types", RAMP, COUNTS, RAMP, RAMP & 5)
    (tmp_path / "stim.dat").unlink()
    for name in ("amplifier.dat", "time.dat"):
        (tmp_path / name).rename(tmp_path / "elsewhere")
        with pytest.raises(BadInput, match=name):
            read_recording(path)
        (tmp_path / "elsewhere").rename(tmp_path / name)
    assert read_recording(path).length == len(COUNTS)


@pytest.mark.parametrize("name", ["r.ns2", "r.trc", "r.rhd"])
def test_the_extra_is_named_where_it_is_missing(tmp_path, monkeypatch, name):
    (tmp_path / name).write_bytes(b"anything")
    monkeypatch.setitem(sys.modules, "neo", None)
    with pytest.raises(BadInput, match=r"needs Neo.*pip install '\.\[amplifiers\]'"):
        read_recording(tmp_path / name)


def test_a_folder_with_two_recordings_names_a_file_of_each(tmp_path):
    for name in ("a.ns2", "a.ns3", "b.ns2"):
        write.nsx(tmp_path / name, GRID, 30, [(0, COUNTS)])
    with pytest.raises(BadInput, match=r"holds 2 recordings \(a.ns3, b.ns2\)"):
        read_recording(tmp_path)


def test_samples_stay_on_the_disk(tmp_path):
    counts = np.tile(COUNTS, (25, 4))
    channels = [(f"G{n}", 8191, "uV") for n in range(12)]
    paths = [
        write.nsx(tmp_path / "r.ns2", channels, 30, [(0, counts)]),
        write.trc(tmp_path / "r.trc", [(f"G{n}", 0) for n in range(12)], counts, 512),
        write.nihon_kohden(tmp_path / "r.EEG", {n: f"G{n}" for n in range(11)}, [counts], 1000),
    ]
    for path in paths:
        read_recording(path)  # imports
        tracemalloc.start()
        read_recording(path).read(50_000, 50_100)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert peak < path.stat().st_size / 4
