"""Faults that are provoked from inside: the real parts and real shared memory, in this process."""

import errno
import os
import threading
import time
from contextlib import closing

import numpy as np
import pytest
import pyxdf
import structlog
import zmq

from bci_rt import Model
from bci_rt.decoding.observation import Observation
from bci_rt.effector.control import request
from bci_rt.effector.sockets import Server, free_endpoints
from bci_rt.effector.status import Status
from bci_rt.learning.checkpoint import checkpoint_model
from bci_rt.loop.orders import Orders
from bci_rt.model.layout import Layout
from bci_rt.pls.penalised import PREWNPLS
from bci_rt.service import adaptation
from bci_rt.service.control import Control
from bci_rt.service.logs import Events, log_to
from bci_rt.service.recorder import Recorder
from bci_rt.service.shared import MAX_BACKLOG, Shared
from bci_rt.settings import FeatureSettings, load_settings
from bci_rt.storage.packing import pack_observation, unpack_observation
from bci_rt.storage.session import create_session, read_manifest
from tests.lab import wait_for
from tests.signals import QUICK, armed, calibrated, play, tuned, untrained


@pytest.fixture
def shared(tmp_path):
    settings = load_settings(None, [*QUICK, f"storage.directory='{tmp_path}'"])
    shared = Shared(settings, create_session(settings, None), None)
    shared.in_use.put(untrained(settings).to_bytes())
    log_to(shared.logs["adaptation"], "adaptation")
    yield shared
    structlog.reset_defaults()


def feed(shared, seconds):
    for tick in play(armed(untrained(shared.settings), shared.settings), *tuned(seconds))[2:]:
        shared.frames.put(pack_observation(tick.observation))


def logged(shared):
    return " ".join(event["event"] for event in Events(shared.logs))


def no_space(*_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_the_shared_memory_makes_room_for_a_thousand_channels(shared):
    layout = Layout.of(tuple(map(str, range(1024))), 586, FeatureSettings())
    shared.make_room(Model.untrained(layout, {"left": 3, "right": 3}, True))
    shared.learned.put(bytes(4 * 9 * 10 * 15 * 1024))
    shared.logs["application"].put({f"{name:>80}": "unlike its calibration" for name in layout.channels})
    for seq in range(MAX_BACKLOG):
        shared.frames.put(pack_observation(Observation(seq, np.zeros((15, 1024), "f4"), np.ones(1024), None)))
    assert len(shared.learned.latest()) > 5e6
    assert unpack_observation(shared.frames.get(0)).seq == 0


def test_a_learner_that_is_behind_merges_blocks_and_past_the_bound_drops_the_oldest(shared):
    feed(shared, 200)
    assert adaptation.Adaptation(shared).step()
    assert len(shared.learned) == 1
    assert shared.progress.latest()["frames_dropped"] == 1998 - MAX_BACKLOG
    assert Model.from_bytes(shared.learned.latest()).seconds == pytest.approx(179.1)
    assert "dropped the oldest" in logged(shared)


@pytest.mark.parametrize("fault", ["raises", "not finite"])
def test_a_failed_update_publishes_nothing_and_the_next_succeeds(shared, monkeypatch, fault):
    learner, publish = adaptation.Adaptation(shared), PREWNPLS._publish

    def broken(self, *choice):
        publish(self, *choice)
        self.coef_ = self.coef_ + (float("nan") if fault == "not finite" else None)

    feed(shared, 7)
    with monkeypatch.context() as patch:
        patch.setattr(PREWNPLS, "_publish", broken)
        learner.step()
    learner.leave()
    assert not (shared.folder / "checkpoint.npz").exists()
    assert (len(shared.learned), shared.progress.latest()["failed_updates"]) == (0, 1)
    feed(shared, 7)
    learner.step()
    assert Model.from_bytes(shared.learned.latest()).experts


def test_a_model_that_is_clearly_worse_takes_over_neither_now_nor_on_resuming(shared):
    shared.in_use.put(calibrated()[1].to_bytes())
    learner = adaptation.Adaptation(shared)
    feed(shared, 7)
    learner.step()
    assert (len(shared.learned), shared.progress.latest()["models_refused"]) == (0, 1)
    assert checkpoint_model(shared.folder / "checkpoint.npz", shared.settings.model)[0].seconds > 20


def test_the_last_update_is_checkpointed_although_no_other_follows(shared, monkeypatch):
    learner = adaptation.Adaptation(shared)
    for _ in range(2):
        feed(shared, 7)
        learner.step()
    assert checkpoint_model(shared.folder / "checkpoint.npz", shared.settings.model)[0].version == 1
    later = time.monotonic() + 31
    monkeypatch.setattr(time, "monotonic", lambda: later)
    assert not learner.step()
    assert checkpoint_model(shared.folder / "checkpoint.npz", shared.settings.model)[0].version == 2


def test_a_full_disk_is_reported_and_learning_goes_on(shared, monkeypatch):
    monkeypatch.setattr(os, "fsync", no_space)
    feed(shared, 7)
    adaptation.Adaptation(shared).step()
    assert len(shared.learned) == 1
    assert "No space" in shared.progress.latest()["checkpoint_error"]


def test_the_recording_waits_out_a_full_disk_and_says_what_it_could_not_keep(shared, monkeypatch):
    recorder, samples = Recorder(shared), tuned(1)[0].astype("float32")
    entry = ["samples", time.monotonic() - 5, samples.tobytes(), (np.arange(400) / 400).tobytes()]
    for count, lost in ((3, False), (1000, True)):
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", no_space)
            shared.journal.put(entry)
            recorder.step()
            for number in range(count):
                shared.journal.put([entry[0], entry[1] + 1e-6 * number, *entry[2:]])
            recorder.step()
            assert "No space" in recorder.status().problem
        recorder.step()
        status = recorder.status()
        assert (status.problem, bool(status.entries_lost)) == (None, lost)
        (stream,), _ = pyxdf.load_xdf(shared.folder / "recording.xdf", select_streams=2, dejitter_timestamps=False)
        assert len(stream["time_series"]) == 400 * (len(shared.journal) - status.entries_lost)


def test_the_recording_goes_on_after_the_disk_was_away_as_a_trial_ended(shared):
    recorder, away = Recorder(shared), shared.folder.with_name("away")
    recorder.step()
    last = {"state": "hand", "kind": "assisted", "hit": True, "first_seq": 0, "last_seq": 5}
    shared.journal.put(["feedback", 1.0, {"state": "idle", "reaching": {"phase": "assist", "last": last}}])
    shared.folder.rename(away)
    recorder.step()
    assert "No such file" in recorder.status().problem
    away.rename(shared.folder)
    recorder.step()
    assert recorder.status().problem is None
    assert read_manifest(shared.folder)["trials"] == {"assisted": [1, 1]}


def test_a_save_to_a_hung_disk_does_not_hold_up_stop(shared, monkeypatch, tmp_path):
    (endpoint,), reached, released, replies = free_endpoints(1), threading.Event(), threading.Event(), []
    monkeypatch.setattr(os, "fsync", lambda _: (reached.set(), released.wait(60)))
    shared.in_use.put(calibrated()[1].to_bytes())

    def ask(op, **arguments):
        threading.Thread(target=lambda: replies.append((op, request(op, endpoint, None, 30, **arguments)))).start()

    with closing(Server(None)) as server:
        control = Control(server.bind(zmq.ROUTER, endpoint, ""), shared, Orders(None, True, [], 0), Status)
        ask("save", path=str(tmp_path / "m.npz"))
        wait_for(lambda: control.step(0.01) or reached.is_set())
        ask("stop")
        wait_for(lambda: control.step(0.01) or replies)
        assert shared.orders.latest()["stopped"]
        released.set()
        wait_for(lambda: control.step(0.01) or len(replies) == 2)
    assert [op for op, _ in replies] == ["stop", "save"]
