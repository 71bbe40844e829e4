"""Encryption, and the LSL ends of the loop."""

import time
from contextlib import closing

import numpy as np
import pytest
import zmq

from bci_rt import Effector
from bci_rt.effector.control import NoAnswer, request
from bci_rt.effector.keys import add_client
from bci_rt.effector.sockets import Server, connect
from bci_rt.errors import BadInput
from bci_rt.sources.live import SourceUnavailable
from bci_rt.sources.lsl import only_stream
from tests.lab import Daemon, Tap, wait_for
from tests.signals import LABELS, RATE, calibrated, tuned


@pytest.mark.parametrize("endpoint", ["tcp://*:5550", "tcp://0.0.0.0:5550", "tcp://eth0:5550", "tcp://[::]:5550"])
def test_other_addresses_are_refused_without_keys(endpoint):
    server = Server(keys=None)
    with pytest.raises(BadInput, match="bci-rt keys"):
        server.bind(zmq.PUB, endpoint, "effector.commands")
    server.close()


def test_a_second_daemon_cannot_take_an_ipc_address(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    server = Server(keys=None)
    with server.bind(zmq.ROUTER, "ipc://control", ""), pytest.raises(BadInput, match="in use"):
        server.bind(zmq.ROUTER, "ipc://control", "")
    server.close()


@pytest.mark.parametrize("name", ["keys [lab]", "k*", "k???"])
def test_a_key_folders_path_is_no_pattern(tmp_path, name):
    own, neighbour = add_client(tmp_path / name, "exo"), add_client(tmp_path / "keys", "exo")
    (neighbour / "daemon.key").write_bytes((own / "daemon.key").read_bytes())
    with closing(Server(str(tmp_path / name))) as server, server.bind(zmq.PULL, "tcp://127.0.0.1:*", "") as pull:
        for keys, heard in ((own, True), (neighbour, False)):
            with connect(zmq.PUSH, pull.last_endpoint.decode(), keys) as push:
                push.send(b"x")
                assert bool(pull.poll(10_000 if heard else 200) and pull.recv()) == heard


def test_the_tasks_stream_is_not_taken_for_the_signal(lsl):
    task, amplifier = lsl.StreamInfo("task", "Control", 7, 60), lsl.StreamInfo("amplifier", "", 8, 586)
    assert only_stream([task, amplifier], None, "source.name") is amplifier
    with pytest.raises(SourceUnavailable, match="found task"):
        only_stream([task], None, "source.name")


def test_without_an_authorised_key_a_client_can_neither_listen_nor_train_nor_control(tmp_path, cli):
    clients = cli("keys", tmp_path / "keys", "--client=exo", "--client=revoked", "--json").json["clients"]
    assert "already has keys" in cli("keys", tmp_path / "keys", code=2).err
    assert not (tmp_path / "keys" / "daemon.key_secret").stat().st_mode & 0o077
    (tmp_path / "keys" / "authorised" / "revoked.key").unlink()
    options = {"source__kind": "simulated", "simulation__channels": 8, "effector__keys": str(tmp_path / "keys")}
    with Daemon(tmp_path, tap_keys=clients["operator"], **options) as daemon:
        daemon.tap.next()
        for keys in (None, clients["revoked"]):
            tap = Tap(daemon.commands, keys)
            with Effector(daemon.commands, daemon.feedback, keys) as stranger:
                for _ in range(5):
                    stranger.send_feedback("idle")
                    daemon.tap.next()
            with pytest.raises(NoAnswer):
                request("arm", daemon.control, keys, timeout=0.5)
            tap.close()
            assert not tap.commands
        status = daemon.ctl("status")
        assert (status["status"], status["feedback"]["accepted"]) == ("stopped", 0)
        with Effector(daemon.commands, daemon.feedback, clients["exo"]) as exo:
            wait_for(lambda: exo.send_feedback("idle") or daemon.ctl("status")["feedback"]["accepted"])
            assert exo.receive(5).status == "stopped"


def test_feedback_and_commands_over_lsl(lsl, tmp_path):
    names = {"effector__lsl_feedback": f"task-{tmp_path}", "effector__lsl_commands": f"out-{tmp_path}"}
    options = {
        "source__kind": "simulated",
        "simulation__channels": 8,
        "model__block_seconds": 1,
        "model__max_factors": 2,
        "model__prior": "none",  # which predicts a constant label, where the default stays still
    }
    outlet = lsl.StreamOutlet(lsl.StreamInfo(names["effector__lsl_feedback"], "Position", 7, 0, "float32", "task"))
    with Daemon(tmp_path, "--arm", **names, **options) as daemon:
        inlet = lsl.StreamInlet(lsl.resolve_byprop("name", names["effector__lsl_commands"], timeout=60)[0])
        assert inlet.info(5).get_channel_labels() == ["hand_1", "hand_2", "hand_3", "active"]
        wait_for(lambda: outlet.push_sample([1, 1, 1, 1, 1.125, 1, 0.875]) or daemon.tap.next()["model"])
        inlet.open_stream(5)
        assert inlet.pull_sample(5)[0] == pytest.approx([0.025, 0, -0.025, 1])


def test_a_sparse_model_runs_on_a_stream_of_only_its_electrodes_played_by_mne_lsl(lsl, tmp_path):
    import mne
    from mne_lsl.player import PlayerLSL

    _, model = calibrated("features.reference=none", "model.max_channels=4")
    model.save(tmp_path / "m.npz")
    raw = mne.io.RawArray(1e-6 * tuned(30)[0].T, mne.create_info(list(LABELS), RATE, "ecog"), verbose="error")
    with (
        Daemon(tmp_path, "--arm", "--model", tmp_path / "m.npz") as daemon,
        PlayerLSL(raw.pick(model.channels_used), name=daemon.name),
    ):
        command = daemon.tap.next(status="active")
    assert (command["model"], command["adapting"]) == (model.version, False)
    assert 0 < np.linalg.norm(command["output"]["hand"]) < 3


def test_mne_lsl_playing_a_real_recording_is_decoded(lsl, public_data, tmp_path, cli):
    import mne
    from mne_lsl.player import PlayerLSL

    (header,) = (public_data / "gripforce").rglob("*.vhdr")
    arguments = ["--target=MOV_RIGHT", "--set=model.block_seconds=2", "--save-model", tmp_path / "m.npz"]
    cli("replay", header, *arguments)
    raw = mne.io.read_raw(header, preload=True, verbose="error")
    with Daemon(tmp_path, "--arm", "--model", tmp_path / "m.npz") as daemon:
        daemon.tap.next()
        player = PlayerLSL(raw.crop(8).copy(), name=daemon.name).start()
        started = time.monotonic()  # which is LSL's clock too
        try:
            wait_for(lambda: sum(command["status"] == "active" for command in daemon.tap.commands) >= 110)
        finally:
            player.stop()
    active = [command for command in daemon.tap.commands if command["status"] == "active"]
    force = raw.get_data("MOV_RIGHT")[0].take([round(1000 * (c["t"] - started)) for c in active], mode="wrap")
    assert np.corrcoef([command["output"]["hand"][0] for command in active], force)[0, 1] > 0.4
