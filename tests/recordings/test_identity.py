"""Who is who, from one day to the next: channels, streams and the columns of a target."""

import itertools
import re
import shutil
import socket
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from bci_rt import read_recording
from bci_rt.errors import BadInput
from bci_rt.model.layout import Layout, Source
from bci_rt.model.model import Model
from bci_rt.recordings.labels import read_columns
from bci_rt.recordings.playlist import Playlist, Wanted
from bci_rt.settings import load_settings
from bci_rt.sources.channels import Channel, ChannelMap, choose_layout, coming_from, inputs_in_words
from bci_rt.sources.lsl import open_lsl
from tests.recordings.test_xdf_streams import stream, write

TIMES = 100 + np.arange(600) / 200
PLAIN = load_settings()


def channels(labels):
    """A dot is a channel with no label."""
    facts = [{"label": label.strip(".")} for label in labels]
    return [Channel.described(n, lambda key, own=own: own.get(key, "")) for n, own in enumerate(facts, 1)]


def model_of(found, *overrides, released=False):
    layout = choose_layout(found, 200, load_settings(None, list(overrides)))
    layout = Layout.of(layout.channels, 200, layout.features) if released else layout
    return Model.from_bytes(Model.untrained(layout, {"hand": 1}, False).to_bytes())


def mapped(found, model, *overrides, earlier=None):
    source = load_settings(None, list(overrides)).source
    return ChannelMap(found, 200, model, source, source.exclude, earlier)


@pytest.mark.parametrize("count", [3, 5])
@pytest.mark.parametrize("override", ["source.exclude=ch4", "source.exclude=ch5", "source.channels=ch1,ch2,ch3"])
def test_no_setting_lets_another_count_of_unlabelled_channels_through(count, override):
    with pytest.raises(BadInput, match=f"has {count} channels, where the model had 4"):
        mapped(channels("." * count), model_of(channels("....")), override)


def test_the_count_includes_channels_that_are_no_inputs():
    model = model_of(channels("....."), "source.exclude=ch5")
    assert mapped(channels("....."), model)(np.arange(5.0)[None]).tolist() == [[0, 1, 2, 3]]
    with pytest.raises(BadInput, match="has 4 channels, where the model had 5"):
        mapped(channels("...."), model)


def test_a_trigger_that_moves_among_unlabelled_channels_is_refused():
    with pytest.raises(BadInput, match="knows ch1 only by place"):
        mapped(channels(["TRG", *"..."]), model_of(channels([*"...", "TRG"])), "source.exclude=ch1")


def test_labelled_inputs_do_not_mind_the_count():
    model = model_of(channels("AB."), "source.exclude=ch3")
    assert mapped(channels("..BA"), model)(np.arange(4.0)[None]).tolist() == [[3, 2]]


def test_a_model_that_states_no_count_is_held_to_its_last_channel_and_to_the_first_connection():
    model = model_of(channels("...."), released=True)
    for count, overrides in [(5, []), (3, ["source.exclude=ch4"])]:
        with pytest.raises(BadInput, match=f"has {count} channels, where the model had 4"):
            mapped(channels("." * count), model, *overrides)
    first = mapped(channels("....."), model, "source.exclude=ch5")
    with pytest.raises(BadInput, match="has 4 channels, where the model had 5"):
        mapped(channels("...."), model, "source.exclude=ch5", earlier=first)


def test_an_older_model_that_left_out_its_last_channel_names_the_setting_that_it_needs():
    model = model_of(channels("." * 9), "source.exclude=ch9", released=True)
    with pytest.raises(BadInput, match=r"Only if there were 9 at calibration too, give source\.exclude"):
        mapped(channels("." * 9), model)
    assert mapped(channels("." * 9), model, "source.exclude=ch9")(np.arange(9.0)[None]).tolist() == [list(range(8))]


def test_labels_that_look_like_places_mind_the_count_only_once_they_are_gone():
    model = model_of(channels(["Ch1", "Ch2"]))
    assert mapped(channels(["Ch2", "Ch1", "."]), model)(np.arange(3.0)[None]).tolist() == [[1, 0]]
    with pytest.raises(BadInput, match="has 3 channels, where the model had 2"):
        mapped(channels("..."), model)


def test_a_live_twin_is_taken_only_by_the_name_that_the_refusal_gives():
    def on(host, source_id="bridge"):
        return coming_from(Source(name="amp", host=host, source_id=source_id, known_by=("host",)), channels("AB"))

    model = model_of(on("left"))
    assert mapped(on("left"), model).notice is None
    assert "source id new" in mapped(on("left", "new"), model).notice
    assert model.layout.differences(model_of(on("right")).layout)
    for name in ("amp", "bridge", "amp@bridge"):
        with pytest.raises(BadInput, match=r"Choose amp@left.*source.name to amp@right"):
            mapped(on("right"), model, f"source.name={name}")
    assert "same electrodes" in mapped(on("right"), model, "source.name=amp@right").notice


def test_a_live_stream_is_found_by_its_host_and_gives_the_model_its_source(lsl):
    host = socket.gethostname()
    outlet = lsl.StreamOutlet(lsl.StreamInfo("who", "EEG", 3, 200, "float32", "serial-7"))
    with closing(open_lsl(load_settings(None, [f"source.name=who@{host}"]))) as live:
        source = model_of(live.channels).layout.source
    del outlet
    assert source == Source(name="who", host=host, source_id="serial-7", channels=3, known_by=("host",))


def test_a_session_keeps_the_count_of_its_source_though_it_records_only_the_inputs(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "released/60e5184/session", tmp_path / "session")
    model = model_of(channels("....."), "source.exclude=ch5")
    (folder / "models/a.npz").write_bytes(model.to_bytes())
    source = read_recording(folder).details[0].source
    recorded = [Channel.recorded(label, source) for label in model.layout.channels]
    assert mapped(recorded, model).notice is None
    with pytest.raises(BadInput, match="has 5 channels, where the model had 4"):
        mapped(recorded, model_of(channels("....")))


def under_name(*names):
    return [Channel.described(1, lambda key, name=name: name * (key == "name")) for name in names]


def test_a_model_that_knew_labels_under_name_by_their_place_still_fits():
    model = model_of(channels("..."), "source.exclude=ch3", released=True)
    assert mapped(under_name(*"ABC"), model, "source.exclude=ch3")(np.arange(3.0)[None]).tolist() == [[0, 1]]
    assert model_of(under_name(*"ABC"), "source.exclude=ch3").layout.channels == ("A", "B")
    with pytest.raises(BadInput, match="has 4 channels"):
        mapped(under_name(*"DABC"), model, "source.exclude=ch3")


def test_a_label_under_name_that_looks_like_a_place_is_a_label():
    model = model_of(coming_from(Source(name="amp"), under_name("ch1", "ch2", "ch3")))
    with pytest.raises(BadInput, match="needs the channels ch2,"):
        mapped(under_name("ch1", "ch3", "X"), model)


def test_labels_under_name_and_in_another_case():
    found = under_name("CZ", "FZ", "TRG")
    words = inputs_in_words(found, {"Cz", "Fz"}, PLAIN.source)
    assert words == "2 inputs: CZ, FZ. Not inputs: TRG (labelled as codes)."


def labelled(labels):
    return [{"label": label.strip(".")} for label in labels]


def amplifier(number=1, value=0.0, times=TIMES, labels="AB", **facts):
    return stream(
        number, "amp", "EEG", 200, times, np.full((len(times), len(labels)), value), *labelled(labels), **facts
    )


def tracker(labels, number=9, **facts):
    """Each column holds the code of its label."""
    values = np.tile([float(ord(label)) for label in labels], (60, 1))
    return stream(number, "hand", "MoCap", 20, TIMES[::10], values, *labelled(labels), **facts)


@pytest.fixture
def day(tmp_path):
    numbers = itertools.count()
    return lambda *streams, **options: read_recording(write(tmp_path / f"{next(numbers)}.xdf", *streams), **options)


def targets_of(recordings, names="hand", model=None):
    playlist = Playlist(recordings, PLAIN, Wanted(names.split(",")), model)
    return {"".join(chr(round(value)) for value in tick.label.target) for tick in playlist if tick.label}


@pytest.mark.parametrize("labels", ["yx", "zyx", "YX"])
def test_target_columns_are_matched_by_label_across_files_and_with_a_model(day, labels):
    monday, tuesday = day(amplifier(), tracker("xy")), day(amplifier(), tracker(labels))
    assert {each.lower() for each in targets_of([monday, tuesday])} == {"xy"}
    model = Model.from_bytes(Playlist([monday], PLAIN, Wanted(["hand"])).model.to_bytes())
    assert {each.lower() for each in targets_of([tuesday], model=model)} == {"xy"}
    assert targets_of([monday], "hand/y,hand/x", model) == {"xy"}


@pytest.mark.parametrize(
    ("first", "second", "names", "message"),
    [
        ("xy", "xz", "hand", "hand/x, hand/z, but the calibration has hand/x, hand/y"),
        ("..", "...", "hand", "3 unlabelled columns here, but from 2"),
        ("..", "...", "hand/ch2", "3 unlabelled columns here, but from 2"),
    ],
)
def test_target_columns_that_cannot_be_matched_are_refused(day, first, second, names, message):
    with pytest.raises(BadInput, match=message):
        targets_of([day(amplifier(), tracker(first)), day(amplifier(), tracker(second))], names)


@pytest.mark.parametrize("form", ["csv", "npz"])
def test_the_columns_of_label_files_are_matched_by_name(day, tmp_path, form):
    def labels(order):
        path, columns = tmp_path / f"{order}.{form}", {name: np.full(len(TIMES), float(ord(name))) for name in order}
        if form == "npz":
            np.savez(path, **columns)
        else:
            np.savetxt(path, np.transpose([*columns.values()]), delimiter=",", header=",".join(order), comments="")
        return path

    assert targets_of([day(amplifier(), labels=labels(order)) for order in ("xy", "yx")], "labels") == {"xy"}


def test_a_target_with_other_labels_is_taken_in_order_with_a_notice(day):
    playlist = Playlist([day(amplifier(), tracker("xy")), day(amplifier(), tracker("uv"))], PLAIN, Wanted(["hand"]))
    assert any("hand/u, hand/v are taken, in this order" in note for note in playlist.notes)


@pytest.mark.parametrize("fact", ["host", "source_id"])
def test_twin_amplifiers_that_swap_numbers_are_refused_and_the_remedy_works(day, fact):
    def days(signal):
        orders = [(1.0, 2.0), (2.0, 1.0)]
        files = [[amplifier(n, side, **{fact: f"s{side:g}"}) for n, side in enumerate(each, 1)] for each in orders]
        return [day(*twins, tracker("x"), signal=signal) for twins in files]

    with pytest.raises(BadInput, match=r"amp@s1.*amp@s2.*--signal"):
        days(None)
    with pytest.raises(BadInput, match="Choose amp@") as refusal:
        targets_of(days("amp#1"))
    assert "same electrodes" not in str(refusal.value)
    playlist = Playlist(days(re.search(r"Choose (\S+)", str(refusal.value))[1]), PLAIN, Wanted(["hand"]))
    assert {float(tick.samples.mean()) for tick in playlist} == {1.0}
    with pytest.raises(BadInput, match="Choose amp@s1"):
        targets_of([day(amplifier(**{fact: "s2"}), tracker("x"))], model=playlist.model)


def test_a_lone_amplifier_on_a_new_computer_gives_a_notice(day):
    playlist = Playlist([day(amplifier(host=host), tracker("x")) for host in "ab"], PLAIN, Wanted(["hand"]))
    assert any("is amp on b, but the model is for amp on a" in note for note in playlist.notes)


def test_twin_trackers_are_named_by_host_even_where_one_is_missing(day):
    monday = day(amplifier(), tracker("l", 2, host="left"), tracker("r", 3, host="right"))
    tuesday = day(amplifier(), tracker("r", 2, host="right"), tracker("l", 3, host="left"))
    with pytest.raises(BadInput, match="Name it as hand@left"):
        targets_of([monday, tuesday], "hand#2")
    assert targets_of([monday, tuesday, day(amplifier(), tracker("l", host="left"))], "hand@left") == {"l"}


def states_at(recording, name, *seconds):
    return read_columns(recording, np.round(200 * np.array(seconds)).astype(int), [], name).states.tolist()


def test_a_marker_stream_that_restarts_is_one_stream_and_its_outage_has_no_state(day):
    before = stream(2, "cues", "Markers", 0, [100.0, 100.5], ["a", "b"], source_id="1")
    after = stream(3, "cues", "Markers", 0, [102.0, 102.5], ["c", "d"], source_id="2")
    recording = day(amplifier(), after, before)
    assert states_at(recording, "cues", 0.2, 0.7, 1.5, 2.2, 2.7) == ["a", "b", "", "c", "d"]
    assert states_at(recording, "cues#3", 0.2, 2.2) == ["", "c"]


def test_an_amplifier_that_restarts_is_joined_by_label_but_not_at_another_count(day):
    first = amplifier(1, [1.0, 2.0], TIMES[:200])
    recording = day(first, amplifier(2, [2.0, 1.0], TIMES[400:], "BA"))
    assert recording.breaks == (200,)
    assert recording.read(150, 250).tolist() == [[1, 2]] * 100
    with pytest.raises(BadInput, match="2 signal streams"):
        day(amplifier(1, 0.0, TIMES[:200], ".."), amplifier(2, 0.0, TIMES[400:], "..."))


@pytest.mark.parametrize(("kind", "between"), [("annotations", ""), ("Markers", "rest")])
def test_a_channel_for_each_state(day, kind, between):
    cues = stream(2, "cues", kind, 0, [100.0, 101, 102], [[0.5, 0], [0, -1], [1, 0]], *labelled(["rest", "move"]))
    assert states_at(day(amplifier(), cues), "cues", 0.2, 0.7, 1.9, 2.5) == ["rest", between, "move", "rest"]
