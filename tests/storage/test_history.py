"""Rewinding, with the real adaptation process's parts in this one."""

import threading
from contextlib import closing
from dataclasses import asdict, replace
from functools import cache

import numpy as np
import pytest
import structlog
import zmq

from bci_rt import Model
from bci_rt.effector.control import request
from bci_rt.effector.sockets import Server, free_endpoints
from bci_rt.effector.status import Status
from bci_rt.errors import BadInput
from bci_rt.learning.checkpoint import checkpoint_model
from bci_rt.learning.learner import Learner
from bci_rt.loop.orders import Orders
from bci_rt.model.values import Label
from bci_rt.service.adaptation import Adaptation
from bci_rt.service.control import Control
from bci_rt.service.logs import log_to
from bci_rt.service.model_files import ModelFiles
from bci_rt.service.recorder import Recorder
from bci_rt.service.shared import Shared
from bci_rt.settings import load_settings
from bci_rt.storage import history
from bci_rt.storage.packing import pack_observation
from bci_rt.storage.session import create_session
from tests.lab import wait_for
from tests.signals import QUICK, armed, calibrated, play, tuned, untrained

SETTINGS = [*QUICK, "model.block_seconds=2", "features.bins=2"]


@cache
def observations():
    settings = load_settings(None, SETTINGS)
    return [tick.observation for tick in play(armed(untrained(settings), settings), *tuned(90))[2:]]


class Lab:
    """A session in which each block of frames is learned as it comes."""

    def __init__(self, folder, *overrides, resumed=None):
        settings = load_settings(None, [*SETTINGS, f"storage.directory='{folder}'", *overrides])
        self.shared = Shared(settings, create_session(settings, resumed), None)
        self.shared.in_use.put(untrained(settings).to_bytes())
        log_to(self.shared.logs["adaptation"], "adaptation")
        self.adaptation, self.made = Adaptation(self.shared), {}

    def learn(self, blocks, spoilt=False):
        for block in blocks:
            for each in observations()[1 + 20 * block - (not block) : 21 + 20 * block]:
                label = Label("idle") if self.shared.settings.task.gated and each.seq % 30 < 10 else each.label
                label = Label(label.state, tuple(-np.array(label.target))) if spoilt else label
                self.shared.frames.put(pack_observation(replace(each, label=label)))
            while self.adaptation.step():
                self.made[self.shared.progress.latest()["published"]] = self.shared.learned.latest()

    def rewind(self, version):
        self.shared.orders.put(asdict(Orders(None, True, [], 0, rewind=[len(self.shared.orders) + 1, version])))
        self.adaptation.step()
        return self.shared.progress.latest()["rewind_error"] or self.shared.learned.latest()


@pytest.fixture(autouse=True)
def _plain_logging():
    yield
    structlog.reset_defaults()


def weights(content):
    return np.concatenate([readout.coefficients.ravel() for readout in Model.from_bytes(content).readouts])


@pytest.mark.parametrize("idle", ["false", "true"])
def test_after_a_rewind_the_learner_goes_on_as_if_the_rest_had_never_been(tmp_path, idle):
    spoilt, clean = Lab(tmp_path, f"task.idle={idle}"), Lab(tmp_path, f"task.idle={idle}")
    spoilt.learn(range(5))
    spoilt.learn(range(5, 9), spoilt=True)
    assert spoilt.rewind(5) == spoilt.made[5]
    spoilt.learn(range(9, 13))
    clean.learn([*range(5), *range(9, 13)])
    assert max(spoilt.made) == max(clean.made) + 4
    np.testing.assert_array_equal(weights(spoilt.made[max(spoilt.made)]), weights(clean.made[max(clean.made)]))
    for version in np.random.default_rng(0).permutation(list(spoilt.made)).tolist():  # the undone ones too
        assert spoilt.rewind(version) == spoilt.made[version]


def test_a_rewind_outlasts_the_learners_restart_and_the_night_with_other_settings(tmp_path):
    monday = Lab(tmp_path)
    monday.learn(range(6))
    monday.rewind(4)
    monday.adaptation = Adaptation(monday.shared)
    assert monday.shared.progress.latest()["version"] == 4
    checkpoint = monday.shared.folder / "checkpoint.npz"
    assert checkpoint_model(checkpoint, monday.shared.settings.model)[0].to_bytes() == monday.made[4]

    tuesday = Lab(tmp_path, "model.forgetting=0.9", "safety.max_speed=0.1", resumed=checkpoint)
    tuesday.learn(range(6, 9))
    assert min(tuesday.made) == 7
    assert tuesday.rewind(3) == monday.made[3]
    tuesday.learn(range(9, 11))
    assert Model.from_bytes(tuesday.shared.learned.latest()).safety.max_speed == 0.1
    assert tuesday.rewind(8) == tuesday.made[8]


def test_the_history_keeps_within_its_room_and_all_that_it_lists_is_exact(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "_REDO_SECONDS", 0)
    lab, largest = Lab(tmp_path, "storage.history_mb=0.62"), 0
    for block in range(44):
        lab.learn([block])
        largest = max(largest, sum(path.stat().st_size for path in (lab.shared.folder / "history").iterdir()))
        assert lab.shared.progress.latest()["oldest"] <= max(0, block - 6)  # a bad minute's blocks can be undone
    assert 0.5e6 < largest <= 0.62e6
    oldest = lab.shared.progress.latest()["oldest"]
    assert oldest > 1
    assert f"no model 1. It has the models {oldest} to 44" in lab.rewind(1)
    for version in (oldest, oldest + 3, 38, 44):
        assert lab.rewind(version) == lab.made[version]


def test_with_no_room_or_a_damaged_history_a_rewind_is_refused_and_nothing_changes(tmp_path):
    lab = Lab(tmp_path, "storage.history_mb=0")
    lab.learn(range(3))
    assert "storage.history_mb" in lab.rewind(2)
    lab = Lab(tmp_path)
    lab.learn(range(4))
    (lab.shared.folder / "history" / "00002.frames.npz").write_bytes(b"damaged")
    assert "damaged" in lab.rewind(3)
    assert lab.shared.progress.latest()["version"] == 4


def test_a_model_that_comes_out_differently_is_refused(tmp_path, monkeypatch):
    lab, update = Lab(tmp_path), Learner.update
    lab.learn(range(3))
    monkeypatch.setattr(Learner, "update", lambda *given, **more: replace(update(*given, **more), seconds=1))
    assert "Rewind to 1, which is stored whole" in lab.rewind(3)


def test_load_takes_the_sessions_own_model_after_another_days_of_that_version(tmp_path):
    lab = Lab(tmp_path)
    files, recorder = ModelFiles(lab.shared.folder), Recorder(lab.shared)
    lab.learn(range(2))
    lab.shared.in_use.put(lab.made[2])
    recorder.step()
    other = replace(calibrated("features.bins=2")[1], version=2)
    files.note_loaded(other)
    lab.shared.in_use.put(other.to_bytes())
    recorder.step()
    assert len(list((lab.shared.folder / "models").iterdir())) == 3
    assert files.of_version(2).to_bytes() == lab.made[2]


def test_a_rewind_under_way_holds_up_no_stop_and_a_refused_one_is_withdrawn(tmp_path):
    lab, (endpoint,), replies = Lab(tmp_path), free_endpoints(1), []

    def ask(op, **arguments):
        try:
            replies.append(request(op, endpoint, None, 30, **arguments)["ok"])
        except BadInput as error:
            replies.append(str(error))

    with closing(Server(None)) as server:
        control = Control(server.bind(zmq.ROUTER, endpoint, ""), lab.shared, Orders(None, True, [], 0), Status)
        threading.Thread(target=ask, args=["rewind"], kwargs={"version": 9}).start()
        wait_for(lambda: control.step(0.01) or control.orders.rewind)
        threading.Thread(target=ask, args=["stop"]).start()
        wait_for(lambda: control.step(0.01) or replies)
        lab.adaptation.step()
        wait_for(lambda: control.step(0.01) or len(replies) == 2)
    assert replies[0] is True
    assert "no model 9" in replies[1]
    assert control.orders.rewind is None
