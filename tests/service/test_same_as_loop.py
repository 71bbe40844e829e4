"""One script of requests and feedback, run against the real daemon and then against `Loop` on the same samples."""

from pathlib import Path

import numpy as np

from bci_rt import Effector, Loop, read_recording
from bci_rt.recordings.readers.session_file import SessionFile
from bci_rt.settings import SafetySettings, load_settings
from bci_rt.simulation.rehearsal import SimulatedLoop
from tests.lab import Daemon

SETTINGS = {"source.kind": "simulated", "simulation.channels": 12, "model.max_factors": 4, "task.assistance": 0.4}
SHOWN = """adapting excluded safety speed_ceiling task phase paused participant provenance step_ms notices model origin
    seconds_learned factors strength sparsity cosine channels rate responding""".split()  # noqa: SIM905
DECODED = ("status", "reason", "model", "state", "probabilities", "output", "delta", "assistance", "adapting", "origin")
WISH = ("hand", [0.0, 0.0, 0.0], [0.1, 0.0, -0.1])


def script(folder, channel):
    return [
        ("arm", {}),
        ("limit", {"speed_share": 0.5, "gain": 3}),
        ("limit", {"max_speed": 7}),
        ("limit", {"max_speed": {"foot": 0.1}}),
        ("exclude", {"channels": [channel]}),
        ("exclude", {"channels": ["nowhere"]}),
        ("include", {"channels": [channel]}),
        ("pause", {"on": True}),
        ("pause", {}),
        ("pause", {"on": False}),
        ("phase", {"phase": "assist"}),
        ("phase", {"phase": "sleep"}),
        ("note", {"text": " "}),
        ("note", {"text": "coughed"}),
        ("save", {"path": str(folder / "model.npz")}),
        ("load", {"path": "99"}),
        ("load", {"path": str(folder / "slow.npz")}),
        ("describe", {}),
        ("rewind", {"version": 99}),
        ("rewind", {"version": 0}),
        ("save", {"path": str(folder / "empty.npz")}),
        ("stop", {}),
        ("fly", {}),
    ]


def reply(ctl, op, arguments):
    try:
        answer = ctl(op, **arguments)
    except ValueError as error:
        return str(error)
    if op == "describe":
        return answer
    return {key: answer[key] for key in SHOWN} | {"stopped": answer["status"] == "stopped", "keys": sorted(answer)}


def test_the_daemon_and_loop_give_the_same_replies_and_commands(tmp_path):
    overrides = [f"{key}={value}" for key, value in SETTINGS.items()]
    calibration = SimulatedLoop(load_settings(None, overrides))
    calibration.run(22, adapting=True)
    model = calibration.core.model
    model.save(tmp_path / "model.npz")
    model.under(SafetySettings(max_speed=0.05)).save(tmp_path / "slow.npz")
    steps, replies = script(tmp_path, model.layout.channels[0]), []

    settings = {key.replace(".", "__"): value for key, value in SETTINGS.items()} | {"model__block_seconds": 120}
    with Daemon(tmp_path, "--model", tmp_path / "model.npz", **settings) as daemon:
        folder = Path(daemon.until(lambda status: status["source"] and not status["hold"])["folder"])
        with Effector(daemon.commands, daemon.feedback) as effector:
            for op, arguments in steps:
                replies.append(reply(daemon.ctl, op, arguments))
                if op == "phase":  # learning needs more features, so the window fills again
                    daemon.tap.next(status="active")
                effector.send_feedback(*WISH)
                daemon.tap.next()
        assert daemon.stop() == 0

    # The recording says at which sample each order and each label took effect.
    file, signal = SessionFile(folder / "recording.xdf"), read_recording(folder).signal
    inputs = file.entries("inputs")
    orders = iter([entry["sample"] for entry in inputs if entry["op"] == "configure"][1:])
    conditions = [entry for entry in inputs if entry["op"] == "conditions"]
    loop = Loop(
        model.layout.rate, model.layout.channels, model=tmp_path / "model.npz", set=overrides, origin="simulated"
    )
    made, position = [], 0
    for (op, arguments), expected in zip(steps, replies, strict=True):
        changes_orders = op not in ("note", "describe") and not isinstance(expected, str)
        if op == "rewind":  # the daemon gives one order to begin it, and one to end or withdraw it
            next(orders)
            changes_orders = True
        for sample in range(position, position := next(orders) if changes_orders else position):
            before = [entry for entry in conditions if entry["sample"] <= sample]
            loop.send_feedback(*WISH, learn=bool(before and before[-1]["label"]))
            made += loop.push(signal[sample : sample + 1])
        assert reply(loop.ctl, op, arguments) == expected, op

    recorded = file.entries("commands")
    with_samples = [new for old, new in zip([{"t": 0}, *recorded], recorded, strict=False) if new["t"] != old["t"]]
    late = {entry["hold"] for entry in conditions} - {None, "paused by the operator"}  # only a clock can tell
    pairs = [(ours, theirs) for ours, theirs in zip(made, with_samples, strict=False) if theirs["reason"] not in late]
    assert np.count_nonzero([any(ours["delta"]["hand"]) for ours, _ in pairs]) > 10
    assert any(ours["assistance"] for ours, _ in pairs)
    for ours, theirs in pairs:
        assert {key: ours[key] for key in DECODED} == {key: theirs[key] for key in DECODED}
