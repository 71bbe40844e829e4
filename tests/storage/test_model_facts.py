"""What a model or checkpoint brings with it, by each command that takes one."""

import shutil
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bci_rt import Model
from bci_rt.console.preflight import preflight
from bci_rt.effector.status import Status
from bci_rt.learning.checkpoint import checkpoint_model
from bci_rt.loop.requests import limits_after_loading
from bci_rt.loop.status import notices
from bci_rt.model.provenance import Provenance
from bci_rt.settings import SafetySettings, Settings, dump_settings, load_settings
from bci_rt.storage.model_facts import load_model, with_facts
from bci_rt.storage.session import read_manifest, session_settings, write_manifest
from tests.lab import ROOT
from tests.signals import calibrated

REHEARSAL = Provenance(participant="practice", origin="simulated", date="2026-03-02")
SPEEDS = st.floats(0.01, 2)


def model_made_with(**safety):
    return replace(calibrated()[1], safety=SafetySettings(**safety), provenance=REHEARSAL)


@pytest.fixture(params=["58b7ba0", "60e5184"])
def released(request, tmp_path):
    """A released session, whose models say nothing of their participant."""
    folder = shutil.copytree(ROOT / "tests" / "released" / request.param / "session", tmp_path / "monday")
    write_manifest(folder, read_manifest(folder) | {"participant": "P7", "started": "2026-03-02T12:00:00"})
    return folder


def test_a_released_model_takes_its_facts_from_the_session_that_it_lies_in(released, tmp_path):
    path = max((released / "models").iterdir())
    model = load_model(path)
    assert model.provenance == Provenance(participant="P7", origin="simulated", date="2026-03-02")
    assert model.safety.max_speed == session_settings(released).safety.max_speed
    checkpoint = released / "checkpoint.npz"
    assert with_facts(checkpoint_model(checkpoint, None)[0], checkpoint).provenance.origin == "simulated"
    assert load_model(tmp_path / shutil.copy(path, tmp_path)).provenance is None


def test_replay_and_rebuild_pass_on_the_facts_of_their_sessions(released, tmp_path, cli):
    settings = released / "settings.toml"
    limited = load_settings(settings, ["safety.max_speed=0.07"])
    settings.write_text(dump_settings(limited))
    (tmp_path / "other.toml").write_text(dump_settings(limited).replace("max_speed = 0.07", ""))
    cli("replay", released, "--config", tmp_path / "other.toml", "--save-model", tmp_path / "model.npz")
    cli("rebuild", released, "--afresh", "--config", tmp_path / "other.toml", "--out", tmp_path / "rebuilt.npz")
    for model in (Model.load(tmp_path / "model.npz"), checkpoint_model(tmp_path / "rebuilt.npz", None)[0]):
        assert model.provenance == Provenance(participant="P7", origin="simulated", date="2026-03-02")
        assert model.safety.max_speed == 0.07
    write_manifest(released, read_manifest(released) | {"participant": "P8"})
    assert "of participant P7, not of P8" in cli("replay", released, "--model", tmp_path / "model.npz").err


@given(SPEEDS, SPEEDS, st.floats(0.1, 10), st.floats(0.1, 10))
def test_loading_never_raises_a_limit_and_never_leaves_it_above_the_models(own, present, own_gain, present_gain):
    in_force = SafetySettings(max_speed=present, gain=present_gain)
    limits = limits_after_loading(model_made_with(max_speed=own, gain=own_gain), Settings(), in_force)
    assert limits["max_speed"] == min(own, present)
    assert limits["gain"] <= present_gain


def test_a_limit_in_the_settings_wins_over_the_models_and_is_pointed_out():
    settings, model = load_settings(None, ["safety.max_speed=0.3"]), model_made_with(max_speed=0.1, smoothing_ms=200)
    assert limits_after_loading(model, settings, settings.safety)["max_speed"] == 0.3
    told = " ".join(notices(model, REHEARSAL, settings, settings.safety))
    assert "hand limited to 0.1, but the limit is 0.3" in told
    assert "safety.smoothing_ms = 200" in told
    started = settings.with_safety(model.safety)
    assert "smoothing" not in " ".join(notices(model, REHEARSAL, started, started.safety))


def test_a_second_model_brings_its_limit_although_the_first_brought_one():
    settings = Settings().with_safety(SafetySettings(max_speed=0.3))
    assert limits_after_loading(model_made_with(max_speed=0.1), settings, settings.safety)["max_speed"] == 0.1


@pytest.mark.parametrize(
    ("own", "session", "words"),
    [
        (REHEARSAL, {"participant": "P02", "origin": "simulated"}, "participant practice, not of P02"),
        (REHEARSAL, {"origin": "simulated"}, "this session names none"),
        (REHEARSAL, {"participant": "practice", "origin": "live"}, "learned from simulated signal"),
        (None, {"participant": "P02", "origin": "live"}, "does not say whose it is"),
    ],
)
def test_a_mismatch_is_on_the_preflight_list(own, session, words):
    model = replace(model_made_with(), provenance=own)
    status = Status(notices=notices(model, Provenance(**session), Settings(), SafetySettings()))
    assert [check["verdict"] for check in preflight(status, None, None, 1e12)["checks"] if words in check["text"]] == [
        "doubtful"
    ]


def test_a_calibration_that_began_as_a_rehearsal_never_becomes_live():
    later = Provenance(participant="practice", origin="live", date="2026-03-09")
    assert REHEARSAL.followed_by(later) == Provenance(participant="practice", origin="simulated", date="2026-03-09")
    assert later.followed_by(Provenance(participant="P02")).participant == "practice and P02"
