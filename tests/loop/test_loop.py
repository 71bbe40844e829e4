"""`Loop`, as a lab's own program uses it."""

import errno
import runpy
import tempfile

import numpy as np
import pytest

from bci_rt import Loop, Model
from bci_rt.pls.penalised import PREWNPLS
from bci_rt.storage.stores import Scratch
from tests.lab import ROOT
from tests.signals import LABELS, QUICK, RATE, calibrated, teach_loop, tuned

WIRE_KEYS = "v session origin seq t sent ttl_ms step_ms status reason model adapting state probabilities output delta"


def new(*settings, **arguments):
    loop = Loop(RATE, LABELS, set=[*QUICK, *settings], **arguments)
    loop.ctl("arm")
    return loop


def test_it_starts_stopped_and_not_live_and_its_commands_have_the_keys_of_the_wire():
    loop = Loop(RATE, LABELS, model=calibrated()[1])
    stopped = loop.push(tuned(3)[0])
    assert {(each["status"], each["origin"], *each["delta"]["hand"]) for each in stopped} == {
        ("stopped", "replay", 0, 0, 0)
    }
    assert set(stopped[0]) == {*WIRE_KEYS.split(), "assistance", "switches", "released"}
    assert [each["seq"] for each in stopped] == list(range(30))
    assert stopped[-1]["t"] == pytest.approx(3 - 1 / RATE)
    assert loop.ctl("arm")["status"] == "active"
    assert any(loop.push(tuned(1)[0])[-1]["delta"]["hand"])
    assert Loop(RATE, LABELS, origin="live").push(tuned(1)[0])[0]["origin"] == "live"


def test_chunks_of_any_size_give_the_same_commands_and_models():
    samples, target = tuned(30)
    results = []
    for size in (1, 59, 10_000):
        loop, commands = Loop(586, LABELS, set=[*QUICK, "model.block_seconds=2", "task.assistance=0.3"]), []
        loop.ctl("arm")
        for start in range(0, 4500, 150):  # feedback comes at the same samples
            loop.send_feedback("hand", [0, 0, 0], target[start])
            for first in range(start, start + 150, size):
                commands += loop.push(samples[first : min(first + size, start + 150)])
        for first in range(4500, len(samples), size):
            commands += loop.push(samples[first : first + size])
        results.append((commands, loop.model.to_bytes()))
    assert results[0][0][-1]["model"] >= 3
    assert results[0] == results[1] == results[2]


@pytest.mark.parametrize("rate", [400, 586, 1000])
def test_feedback_serves_the_ticks_of_the_next_300_ms(rate):
    loop, noise = Loop(rate, LABELS, set=QUICK), np.random.default_rng(0).normal(0, 20, (5 * rate, 8))
    loop.push(noise[: 3 * rate])
    loop.send_feedback("idle")
    loop.push(noise[3 * rate :])
    assert loop.ctl("status")["learner"]["epochs_waiting"] == 3


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda loop: loop.push(np.zeros((8, 40))), r"shape \(8, 40\)"),
        (lambda loop: loop.push(np.zeros(8)), "shape"),
        (lambda loop: loop.push([[0] * 8, [0] * 7]), "differ in length"),
        (lambda loop: loop.push(np.zeros((4, 8), complex)), "complex"),
        (lambda loop: loop.push([["1"] * 8]), "real numbers"),
        (lambda loop: loop.push(None), "real numbers"),
        (lambda loop: loop.send_feedback("foot", [0], [1]), "'foot' is none of idle, hand"),
        (lambda loop: loop.send_feedback("hand", [0, 0], [1, 1]), "3 numbers"),
        (lambda loop: loop.send_feedback("hand"), "3 numbers"),
        (lambda loop: loop.send_feedback("hand", [0, 0, np.nan], [1, 1, 1]), "position.*finite"),
        (lambda loop: loop.send_feedback("hand", 0, "abc"), "position"),
        (lambda loop: loop.send_feedback(1), "state"),
        (lambda loop: loop.ctl("fly"), "op must be one of"),
        (lambda loop: loop.ctl("adapt", on="yes"), "on"),
        (lambda loop: loop.ctl("exclude", channels=["E77"]), "no channel E77"),
        (lambda loop: loop.ctl("limit", max_speed=9), "beyond that"),
        (lambda loop: loop.ctl("load", path="absent.npz"), "Cannot read"),
        (lambda loop: loop.ctl("rewind", version=7), "no model 7"),
        (lambda loop: loop.save_checkpoint(__file__), "exists"),
        (lambda loop: loop.save_checkpoint(3), "path"),
    ],
)
def test_bad_input_names_its_cause_and_leaves_the_loop_as_it_was(call, cause):
    samples, (tried, spared) = tuned(2)[0], (new("task.assistance=0.5") for _ in range(2))
    for loop in (tried, spared):
        loop.push(samples[:650])
        loop.send_feedback("hand", (0, 0, 0), np.ones(3))
    with pytest.raises(ValueError, match=cause):
        call(tried)
    assert tried.ctl("status") == spared.ctl("status")
    assert tried.push(samples[650:]) == spared.push(samples[650:])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"rate": "400"}, "rate must be a number"),
        ({"rate": float("nan")}, "rate"),
        ({"rate": 0}, "rate"),
        ({"channels": 8}, "channels must be a list"),
        ({"channels": "E1,E2"}, "channels must be a list"),
        ({"channels": ["E1", 2]}, "channels must be a list"),
        ({"channels": []}, "No channel"),
        ({"channels": ["E1", "E2", "E1"]}, "labelled E1"),
        ({"set": "task.idle=true"}, "set must be a list"),
        ({"set": ["task.idel=true"]}, "task.idle"),
        ({"origin": "real"}, "origin"),
        ({"model": "a.npz", "resume": "b.npz"}, "one of them"),
        ({"resume": "absent.npz"}, "no checkpoint"),
    ],
)
def test_a_loop_that_cannot_work_is_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        Loop(**({"rate": RATE, "channels": LABELS} | arguments))


def test_a_model_finds_its_channels_by_label_and_refuses_others():
    model, samples = calibrated()[1], tuned(3)[0]
    backwards = Loop(RATE, ["trigger", *LABELS[::-1]], model=model).push(np.hstack([samples[:, :1], samples[:, ::-1]]))
    assert backwards == Loop(RATE, LABELS, model=model).push(samples)
    with pytest.raises(ValueError, match="needs the channels E8"):
        Loop(RATE, LABELS[:-1], model=model)


def test_rewind_and_load_go_back_to_the_bit_and_no_file_is_left(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    loop, (samples, target) = new(), tuned(24)
    teach_loop(loop, samples[: 12 * RATE], target)
    good = loop.model
    teach_loop(loop, samples[12 * RATE :], -target[12 * RATE :])
    spoilt = loop.model
    assert spoilt.version > good.version == 2
    status = loop.ctl("rewind", version=2)
    assert (status["model"], status["learner"]["version"], status["adapting"]) == (2, 2, True)
    assert loop.model.to_bytes() == good.to_bytes()
    assert not loop.ctl("load", path=str(spoilt.version))["adapting"]
    assert loop.model.to_bytes() == spoilt.to_bytes()
    assert loop.ctl("rewind", version=0)["model"] == 0
    assert not list(tmp_path.iterdir())


def test_a_checkpoint_carries_the_calibration_on_with_its_limit_and_participant(tmp_path):
    loop, (samples, target) = new("safety.max_speed=0.1", participant="P1"), tuned(12)
    teach_loop(loop, samples, target)
    loop.save_checkpoint(tmp_path / "monday.npz")
    loop.ctl("save", path=tmp_path / "model.npz")
    again = new(resume=tmp_path / "monday.npz")
    assert again.model.to_bytes() == Model.load(tmp_path / "model.npz").to_bytes() == loop.model.to_bytes()
    teach_loop(again, samples, target)
    status = again.ctl("status")
    assert (status["participant"], status["safety"]["max_speed"], status["model"]) == ("P1", 0.1, 4)
    with pytest.raises(ValueError, match="of P1, not of P2"):
        new(resume=tmp_path / "monday.npz", participant="P2")


def test_a_resumed_loop_does_not_reuse_the_versions_that_a_rewind_undid(tmp_path):
    loop, (samples, target) = new(), tuned(12)
    teach_loop(loop, samples, target)
    undone = loop.model.version
    loop.ctl("rewind", version=1)
    loop.save_checkpoint(tmp_path / "c.npz")
    commands = teach_loop(new(resume=tmp_path / "c.npz"), samples[: 8 * RATE], target)
    assert sorted({command["model"] for command in commands}) == [1, undone + 1]


def test_masked_samples_count_as_lost():
    masked = np.ma.array(tuned(3)[0].astype(int))
    masked[2 * RATE :] = np.ma.masked
    assert "gap in the signal" in new().push(masked)[-1]["reason"]


def test_a_full_disk_costs_no_command_and_no_model(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    loop = new()
    monkeypatch.setattr(Scratch, "write", refuse)
    commands = teach_loop(loop, *tuned(7))
    assert (len(commands), commands[-1]["model"]) == (70, 1)


def test_the_checkpoint_of_a_frozen_loop_keeps_its_model(tmp_path):
    model = calibrated()[1]
    new(model=model).save_checkpoint(tmp_path / "c.npz")
    assert new(resume=tmp_path / "c.npz").model.seconds == model.seconds


def test_a_failed_update_is_counted_and_the_last_good_model_goes_on(monkeypatch, tmp_path):
    loop, (samples, target) = new(), tuned(7)
    teach_loop(loop, samples, target)
    with monkeypatch.context() as patch:
        patch.setattr(PREWNPLS, "_publish", lambda *_: 1 / 0)
        commands = teach_loop(loop, samples[: 5 * RATE], target)
    assert (loop.ctl("status")["learner"]["failed_updates"], commands[-1]["model"]) == (1, 1)
    with pytest.raises(ValueError, match="update failed"):
        loop.save_checkpoint(tmp_path / "c.npz")
    assert teach_loop(loop, samples, target)[-1]["model"] > 1


def test_the_example_learns(capsys):
    runpy.run_path(ROOT / "examples" / "loop.py")
    assert float(capsys.readouterr().out.split("r = ")[1].rstrip(".\n")) > 0.8
