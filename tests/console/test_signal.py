"""What the signal view measures, against signals whose answers are known."""

import base64

import numpy as np
import pytest
from scipy.signal import welch

from bci_rt.console.preflight import preflight
from bci_rt.console.scope import Scope
from bci_rt.decoding.health import Health
from bci_rt.effector.status import BaselineStatus, FeedbackStatus, RecordingStatus, Status
from bci_rt.model.layout import Layout
from bci_rt.model.values import BASELINE
from bci_rt.settings import FeatureSettings

RATE = 586
LAYOUT = Layout.of(tuple(f"E{number}" for number in range(1, 9)), RATE, FeatureSettings())
SOUND = Status(responding=True, adapting=True, source="amp", channels=8, rate=RATE, feedback=FeedbackStatus(age_ms=20))


def scope_of(signal):
    scope = Scope()
    scope.rate = RATE
    for piece in np.array_split(signal.astype(np.float32), 200):
        scope.add(piece.tobytes(), np.zeros(len(piece)).tobytes())
    return scope


def noise(hum=0, hertz=50):
    seconds = np.arange(8 * RATE)[:, None] / RATE
    return 5000 + 10 * np.random.default_rng(0).normal(size=(8 * RATE, 8)) + hum * np.sin(2 * np.pi * hertz * seconds)


@pytest.mark.parametrize("hertz", [50, 60])
def test_spectrum_line_noise_and_levels(hertz):
    signal = noise(30, hertz) * [1, 1, 1, 1, 1, 1, 1, 4]
    found = scope_of(signal).measures()
    assert found["line_hz"] == hertz
    assert found["line_uv"] == pytest.approx([30 / 2**0.5] * 7 + [120 / 2**0.5], rel=0.05)
    assert found["levels"] == pytest.approx([1] * 7 + [4], rel=0.05)
    density = welch(signal[:, :7], RATE, nperseg=RATE, axis=0)[1]
    assert np.mean(found["spectrum"]["middle"][80:]) == pytest.approx(10 * np.log10(density[81:].mean()), abs=0.7)


def test_traces_show_a_spike_and_a_gap_where_they_are():
    signal = noise()
    signal[-RATE, 2], signal[-2 * RATE : -2 * RATE + 24], signal[:, 7] = 1e4, np.nan, np.inf
    scope = scope_of(signal)
    found = scope.traces(slice(0, 64))
    levels = np.frombuffer(base64.b64decode(found["levels"]), np.int8).reshape(8, found["columns"], 2)
    assert levels[2, :, 1].argmax() == pytest.approx(0.75 * found["columns"], abs=2)
    assert np.flatnonzero(levels[0, :, 0] == -128).mean() == pytest.approx(found["columns"] / 2, abs=4)
    assert np.isfinite(scope.measures()["levels"]).all()


@pytest.mark.parametrize(
    ("changes", "hum", "fit", "words"),
    [
        ({}, 0, True, "Live signal from amp"),
        ({}, 100, True, "Check the ground"),
        ({"origin": "simulated"}, 0, True, "Keep motors off"),
        ({"levels": {"E2": 0.5}}, 0, True, "differ from the calibration: E2 ×0.5"),
        ({"health": Health(figure=0.2, advice="take a baseline")}, 0, True, "0.20 out of 1: take a baseline"),
        ({"feedback": FeedbackStatus()}, 0, True, "No feedback is arriving"),
        ({"recent_lost_share": 0.15}, 0, False, "15.0% of the samples were lost"),
        ({"recent_lost_share": 0.02, "recent_lost_by_stream": {"a": 0, "b": 0.02}}, 0, True, "0.0% of a, 2.0% of b"),
        ({"bad_channels": {"E3": "flat"}}, 0, False, "E3 is flat"),
        ({"hold": "2 streams fit"}, 0, False, "held still: 2 streams fit"),
        ({"recording": RecordingStatus(problem="no space")}, 0, False, "no space"),
        ({"source": None, "hold": "looking for the source"}, 0, False, "no signal: looking"),
    ],
)
def test_the_preflight_list_puts_the_worst_first(changes, hum, fit, words):
    found = preflight(SOUND.model_copy(update=changes), LAYOUT, scope_of(noise(hum)).measures(), 1e11)
    assert found["fit"] == fit
    assert words in found["checks"][0]["text"]
    assert (found["summary"] == "Ready to arm") == (not changes and not hum)


@pytest.mark.parametrize(
    "changes",
    [
        {"phase": "use", "feedback": FeedbackStatus()},
        {"hold": BASELINE, "baseline": BaselineStatus(state="measuring", seconds_left=12)},
        {"health": Health(figure=0.9, advice="carry on")},
    ],
)
def test_the_preflight_list_finds_no_fault_with_a_day_of_use(changes):
    found = preflight(SOUND.model_copy(update=changes), LAYOUT, scope_of(noise()).measures(), 1e11)
    assert found["summary"] == "Ready to arm"


@pytest.mark.parametrize(
    ("free", "verdict", "words"),
    [(1e9, "doubtful", "0.0 hours"), (3e9, "doubtful", "1.7 hours"), (14e9, "good", "20 hours")],
)
def test_the_preflight_list_gives_the_hours_that_the_disk_has_left(free, verdict, words):
    """The manual's 64 channels take 0.6 GB an hour, and 2 GB are kept for the history."""
    checks = preflight(SOUND.model_copy(update={"channels": 64}), None, None, free)["checks"]
    assert [check["verdict"] for check in checks if words in check["text"]] == [verdict]


def test_a_fast_signal_shows_its_hum_and_its_gaps_but_no_tone_from_above_the_spectrum():
    time, scope = np.arange(90_000)[:, None] / 30_000, Scope()
    signal = np.random.default_rng(0).normal(size=(len(time), 3)) + 100 * np.sin(2 * np.pi * 1260 * time)
    signal += 10 * np.sqrt(2) * np.sin(2 * np.pi * 50 * time)
    signal[:, 2], scope.rate = np.nan, 30_000
    for piece in np.split(signal.astype(np.float32), 300):
        scope.add(piece.tobytes(), np.zeros(len(piece)).tobytes())
    found = scope.measures()
    assert (found["line_hz"], found["line_uv"]) == (50, pytest.approx([10, 10, 0], abs=0.2))
    assert set(base64.b64decode(scope.traces(slice(2, 3))["levels"])) == {128}
