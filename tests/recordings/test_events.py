from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bci_rt import read_recording
from bci_rt.errors import BadInput
from bci_rt.recordings.labels import read_columns
from bci_rt.recordings.playlist import Playlist, Wanted
from bci_rt.recordings.recording import Annotation, Recording, Series
from bci_rt.settings import Settings
from bci_rt.sources.channels import Channel

RATE, SECONDS = 500, 20
SIGNAL = np.zeros((RATE * SECONDS, 2))
PLAIN = Recording(Path("r"), "test", RATE, (Channel("a"), Channel("b")), len(SIGNAL), lambda a, b: SIGNAL[a:b])


def annotated(*marks):
    return replace(PLAIN, annotations=tuple(Annotation(*mark) for mark in marks))


def with_codes(codes):
    return replace(PLAIN, columns={"code": lambda start, stop: codes[start:stop]})


def played(recording, states="annotations", idle=None, targets=(), settings=None):
    """Return the state in the middle of each second, where "!" is bad and "-" unknown, and the notes."""
    playlist = Playlist([recording], settings or Settings(), Wanted(targets, states, idle))
    ticks = list(playlist)[4::10]
    found = ["!" if tick.marked_bad else tick.label.state if tick.label else "-" for tick in ticks]
    return found, " ".join(playlist.notes)


@given(st.lists(st.tuples(st.integers(0, 20), st.integers(1, 12)), min_size=1, max_size=8, unique=True))
def test_of_events_that_overlap_the_one_that_began_last_holds(events):
    starts, lengths = np.array(events, float).T
    series = Series.of_intervals(starts, starts + lengths, np.arange(len(events)))
    for time in np.arange(0, 33, 0.5):
        running = [(start, -length, n) for n, (start, length) in enumerate(events) if start <= time < start + length]
        np.testing.assert_equal(series.at(np.array([time]), False)[0, 0], max(running)[2] if running else np.nan)


def test_an_instant_does_not_end_an_event_that_lasts():
    found, notes = played(annotated((0, 0, "rest"), (5, 10, "move"), (6, 6, "button"), (15, 15, "rest")))
    assert found == ["idle"] * 5 + ["move"] * 5 + ["-"] * 5 + ["idle"] * 5
    assert "1 events with no duration" in notes


def test_an_annotation_of_the_whole_run_does_not_hide_its_cues():
    cues = [(5 * n, 5 * n, ("rest", "move")[n % 2]) for n in range(4)]
    assert played(annotated((0, 20, "run 1"), *cues))[0] == (["idle"] * 5 + ["move"] * 5) * 2


@pytest.mark.parametrize("bad", ["BAD_cough", "Comment/bad_cough", "Bad Interval/", "Bad Interval/Userdefined"])
@pytest.mark.parametrize("source", ["annotations", "table", "markers in a table", "stream", "trials/cue"])
def test_what_is_marked_bad_is_no_state_and_is_left_out_of_any_target(tmp_path, source, bad):
    starts, stops, words = np.array([0.0, 5, 8, 10]), np.array([5.0, 8, 10, 20]), np.array(["rest", "go", bad, "go"])
    name = source
    if source == "annotations":
        recording = annotated(*zip(starts, stops, words.tolist(), strict=True))
    elif "table" in source:
        name, duration = "cue", "duration" if source == "table" else "other"
        rows = (f"{start},{stop - start},{word}\n" for start, stop, word in zip(starts, stops, words, strict=True))
        (tmp_path / "l.csv").write_text(f"time,{duration},cue\n" + "".join(rows))
        np.savez(tmp_path / "r.npz", signal=SIGNAL, rate=RATE, channels=["a", "b"])
        recording = read_recording(tmp_path / "r.npz", tmp_path / "l.csv")
    else:
        series = Series.of(starts, words) if source == "stream" else Series.of_intervals(starts, stops, words)
        streams = ({"name": "stream", "type": "Markers", "rate": 0},)
        recording = replace(PLAIN, series={source: lambda: series}, streams=streams)
    found, notes = played(recording, name)
    assert found == ["idle"] * 5 + ["go"] * 3 + ["!"] * 2 + ["go"] * 10
    assert "marked as bad" in notes
    assert played(recording, None, targets=["b"])[0] == ["hand"] * 8 + ["!"] * 2 + ["hand"] * 10


@pytest.mark.parametrize(
    ("resting", "idle"),
    [
        ("Comment/REST", None),
        ("Stimulus/T0", None),
        ("Stimulus/S  1", "s 1"),
        ("Stimulus/S  1", "S1"),
        ("Stimulus/S  1", "stimulus/S  1"),
        ("pause", "Comment/pause"),
        ("between", "between"),
    ],
)
def test_idle_is_known_with_or_without_a_markers_type(resting, idle):
    found, notes = played(annotated((0, 5, resting), (10, 20, "left/0")), idle=idle)
    assert found == ["idle"] * 5 + ["-"] * 5 + ["left/0"] * 10
    assert "--idle" not in notes


def test_the_tasks_limbs_are_known_after_a_markers_type():
    marks = annotated((0, 5, "Comment/rest"), (5, 10, "Comment/Left"), (10, 20, "Comment/right"))
    found, _ = played(marks, settings=Settings().with_task({"left": 1, "right": 1}, True))
    assert found == ["idle"] * 5 + ["left"] * 5 + ["right"] * 10


def test_rest_between_cues_gets_a_notice_whose_remedy_works():
    cues = annotated((2, 5, "hand"), (7, 8, "BAD_cough"), (10, 15, "tongue"))
    assert "--idle between" in played(cues)[1]
    found, notes = played(cues, idle="between")
    assert found == ["idle"] * 2 + ["hand"] * 3 + ["idle", "idle", "!", "idle", "idle"] + ["tongue"] * 5 + ["idle"] * 5
    assert "--idle" not in notes


def test_a_lone_cue_needs_rest_between_and_instants_leave_no_time_for_it():
    lone = annotated((5, 10, "hand"))
    with pytest.raises(BadInput, match="--idle between"):
        played(lone)
    assert played(lone, idle="between")[0] == ["idle"] * 5 + ["hand"] * 5 + ["idle"] * 10
    instants = annotated((5, 5, "hand"), (10, 10, "tongue"))
    assert "--idle between" not in played(instants)[1]
    with pytest.raises(BadInput, match="no time between"):
        played(instants, idle="between")


@pytest.mark.parametrize("first", [1835018, 2**40, 2**60])
def test_large_codes_are_kept_whole(first):
    codes = np.repeat([0, first, first + 1, 0], 5 * RATE)
    series = Series.of(np.arange(0.0, 20, 5), codes[:: 5 * RATE])
    for recording in (with_codes(codes), replace(PLAIN, series={"code": lambda: series})):
        found = read_columns(recording, np.array([0, 3000, 6000]), [], "code").states
        assert found.tolist() == ["0", str(first), str(first + 1)]


@pytest.mark.parametrize(("quiet", "width"), [(0, 1), (0, 5), (255, 50), (np.nan, 1)])
def test_each_pulse_of_a_trigger_lasts_until_the_next(quiet, width):
    codes = np.full(len(SIGNAL), float(quiet))
    for second, code in [(2, 3), (5, 9), (10, 3), (15, 9)]:
        codes[second * RATE + 7 :][:width] = code
    found, notes = played(with_codes(codes), "code")
    assert "4 pulses" in notes
    assert "Name the resting state with --idle" in notes
    found, _ = played(with_codes(codes), "code", idle="9")
    assert found == ["-"] * 2 + ["3"] * 3 + ["idle"] * 5 + ["3"] * 5 + ["idle"] * 5


def test_held_codes_are_no_pulses_however_rare():
    codes = np.repeat([0] * 5 + [1] + [0] * 8 + [2] + [0] * 5, RATE)
    found, notes = played(with_codes(codes), "code")
    assert found == ["idle"] * 5 + ["1"] + ["idle"] * 8 + ["2"] + ["idle"] * 5
    assert "pulses" not in notes


def test_brief_events_inside_a_named_state_are_no_pulses():
    found, _ = played(annotated((0, 20, "rest"), (5, 5.2, "twitch"), (9, 9.2, "twitch")))
    assert found == ["idle"] * 20
