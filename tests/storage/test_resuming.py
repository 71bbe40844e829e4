"""Which calibration `--resume` takes, and what `sessions` lists."""

import json
import os
import shutil
from dataclasses import replace

import pytest

from bci_rt.errors import BadInput
from bci_rt.learning.checkpoint import save_checkpoint
from bci_rt.learning.learner import Learner
from bci_rt.settings import load_settings
from bci_rt.storage.resuming import calibration_at, forget_old_histories, last_calibration
from bci_rt.storage.session import create_session, model_path, read_manifest, write_manifest
from tests.lab import ROOT
from tests.signals import calibrated


@pytest.fixture
def make(tmp_path):
    """Make a session in which so many seconds were learned, each an hour after the last."""
    settings, hours = load_settings(None, [f"storage.directory='{tmp_path}'"]), iter(range(10, 24))
    own, model = calibrated()

    def session(seconds, who="P1", resumed=None, given=None, version=None, **facts):
        folder = create_session(settings, resumed and resumed / "checkpoint.npz", who)
        started = f"2026-03-02T{next(hours)}:00:00+00:00"
        manifest = read_manifest(folder) | {"started": started, "source": "WIMAGINE", "pid": os.getpid()} | facts
        write_manifest(folder, manifest)
        if given:
            replace(model, seconds=given).save(model_path(folder, model.version, "0"))
        if seconds:
            learner = Learner(replace(model, seconds=seconds, version=version or seconds), own.model)
            save_checkpoint(folder / "checkpoint.npz", learner, participant=who, origin=manifest["origin"])
        (folder / "history").mkdir(exist_ok=True)
        return folder

    return session


def taken(root, who="P1", origin="live", told=None):
    return last_calibration(root, who, lambda: origin, (told if told is not None else []).append)


@pytest.mark.parametrize(
    ("later", "why"),
    [
        ({"seconds": 0}, "nothing was learned"),
        ({"seconds": 20}, "ended after 20 s"),
        ({"seconds": 90, "given": 600}, "learned only 90 s"),
        ({"seconds": 900, "origin": "simulated"}, None),
        ({"seconds": 900, "who": "P2"}, None),
        ({"seconds": 900, "who": None}, None),
        ({"seconds": 900, "started": "2026-03-02T18:00:00+09:00"}, None),  # later by its name, and by the wall clock
    ],
)
def test_resume_passes_over_all_but_the_participants_last_proper_calibration(make, tmp_path, later, why):
    proper, told = make(600), []
    make(**later)
    found = taken(tmp_path, told=told)
    assert found.checkpoint == proper / "checkpoint.npz"
    assert "participant P1, source WIMAGINE (live), 600 s learned" in found.description
    assert "2026-03-0" in found.description
    assert (why in told[0]) if why else not told


def test_what_counts_as_proper(make, tmp_path):
    older, newer = make(900), make(70)
    assert taken(tmp_path).checkpoint.parent == newer
    make(0, resumed=older)  # an aborted start from the older one
    assert taken(tmp_path).checkpoint.parent == newer
    rewound = make(10, resumed=newer)
    assert taken(tmp_path).checkpoint.parent == rewound
    rehearsal = make(5, origin="simulated")
    assert taken(tmp_path, origin="simulated").checkpoint.parent == rehearsal


def test_it_never_crosses_between_people_or_origins_and_says_what_there_is(make, tmp_path):
    folder = make(600, origin="simulated")
    with pytest.raises(BadInput, match=r"no live calibration of P1\. There are simulated ones"):
        taken(tmp_path)
    with pytest.raises(BadInput, match="are of P1; check --participant"):
        taken(tmp_path, who="p1")
    for path in (folder, folder / "checkpoint.npz"):
        assert calibration_at(path, None).participant == "P1"
        with pytest.raises(BadInput, match="a calibration of P1, not of P2"):
            calibration_at(path, "P2")


def test_a_damaged_checkpoint_is_never_passed_over_in_silence(make, tmp_path, cli):
    make(600)
    (make(700) / "checkpoint.npz").write_bytes(b"half")
    with pytest.raises(BadInput, match=r"damaged.*bci-rt rebuild"):
        taken(tmp_path)
    listed = cli("sessions", tmp_path, "--json")
    assert [row["seconds_learned"] for row in listed.json["sessions"]] == [600, 0]
    assert "damaged" in listed.err


def test_only_the_histories_that_can_be_resumed_stay(make):
    folders = [make(600), make(700), make(100, origin="simulated"), make(500, who="P2"), make(10)]
    forget_old_histories(make(0))
    assert [(folder / "history").exists() for folder in folders] == [False, True, True, True, False]
    assert all((folder / "checkpoint.npz").exists() for folder in folders)


def test_sessions_lists_old_and_new_and_keeps_ids_as_text(make, tmp_path, cli):
    make(600, who="007", trials={"test": [7, 9]})
    make(0, who="\x1b[2J[bold]")
    shutil.copytree(ROOT / "tests" / "released" / "58b7ba0" / "session", tmp_path / "first-format")
    first, _, old = cli("sessions", f"--set=storage.directory='{tmp_path}'", "--json").json["sessions"]
    assert (first["participant"], first["trials"]["test"]) == ("007", {"hits": 7, "trials": 9})
    expected = json.loads((ROOT / "tests" / "released" / "58b7ba0" / "expected.json").read_text())["session"]
    assert (old["origin"], old["seconds_learned"]) == ("simulated", pytest.approx(expected["seconds_learned"]))
    shown = cli("sessions", tmp_path).out
    assert "7/9" in shown
    assert "[bold]" in shown
    assert "\x1b" not in shown
    assert len(cli("sessions", tmp_path, "--participant", " 007", "--json").json["sessions"]) == 1


def test_what_the_operator_discarded_never_comes_back(make, tmp_path):
    own, model = calibrated()
    started_over = make(0, resumed=make(600))
    save_checkpoint(started_over / "checkpoint.npz", Learner(replace(model, version=0), own.model), rewound=True)
    assert taken(tmp_path).checkpoint.parent == started_over
    (tmp_path / "rebuilt").mkdir()
    save_checkpoint(tmp_path / "rebuilt" / "checkpoint.npz", Learner(model, own.model))
    only_tested = make(0, resumed=tmp_path / "rebuilt")
    assert taken(tmp_path).checkpoint == only_tested / "resumed.npz"
