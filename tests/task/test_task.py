"""The reaching task, tick by tick, against a decoder that is perfect or does nothing."""

from dataclasses import replace

import numpy as np
import pytest

from bci_rt.effector.client import plain_vectors
from bci_rt.effector.messages import Feedback, parse
from bci_rt.effector.status import BaselineStatus, Status
from bci_rt.model.values import BASELINE, PAUSED, Command
from bci_rt.settings import load_settings
from bci_rt.task.avatar import Avatar
from bci_rt.task.reaching import Task


def drive(task, ticks, skill=0.0, drift=0.0, **fields):
    for _ in range(ticks):
        label, delta = task.avatar.label(), {limb: [drift] * size for limb, size in task.limbs.items()}
        delta |= {label.state: (skill * np.array(label.target)).tolist()} if label.target else {}
        seq = task.command.seq + 1 if task.command else 0
        task.obey(replace(Command(seq, 0, "active", "", 1, label.state, {}, delta, delta, 0, True), **fields))


def sent(task):
    fields = task.feedback()
    return parse(Feedback, fields | {key: plain_vectors(fields[key]) for key in ("position", "target")})


@pytest.mark.parametrize("limbs", ["{a=1}", "{a=2}", "{a=3}", "{a=5}", "{a=2,b=1,c=3}"])
def test_any_task_is_watched_to_its_targets_with_rests_and_the_hits_are_no_success(limbs):
    settings = load_settings(None, [f"task.limbs={limbs}"])
    task = Task(settings, seed=0)
    task.hear(Status(task=settings.task))
    drive(task, 1200)
    assert {outcome.state for outcome in task.avatar.outcomes} == {"idle", *task.limbs}
    assert all(outcome.hit and outcome.kind == "watched" for outcome in task.avatar.outcomes)
    assert np.median([trial.seconds for trial in task.avatar.trials]) > 1.5
    reaching = sent(task).reaching
    assert (reaching.phase, reaching.assisted, reaching.unassisted) == ("watch", None, None)
    assert task.scores()["trials"] == 0


def test_left_alone_it_goes_from_watching_to_fading_assistance_and_never_freezes():
    task, seen = Task(load_settings(), seed=0), []
    for seconds in (0, 29, 30, 150, 300, 3000):
        task.hear(Status(seconds_learned=seconds))
        drive(task, 1)
        seen.append((task.phase, round(task.assistance, 2)))
    assert seen == [("watch", 1), ("watch", 1), ("assist", 0.45), ("assist", 0.25), ("assist", 0), ("assist", 0)]
    task.hear(Status(seconds_learned=3000, phase="watch"))
    drive(task, 1)
    assert (task.phase, task.assistance) == ("watch", 1)
    drive(task, 1, adapting=False)
    assert (task.phase, task.assistance) == ("test", 0)


def test_the_daemons_own_assistance_or_none_at_all_is_respected():
    helping = load_settings(None, ["task.assistance=0.3"])
    for own, daemons in ((load_settings(), helping), (load_settings(None, ["task.assistance=0"]), load_settings())):
        task = Task(own, seed=0)
        task.hear(Status(seconds_learned=40, task=daemons.task))
        drive(task, 1)
        assert task.assistance == 0


def test_assisted_and_unassisted_success_are_kept_apart():
    task = Task(load_settings(), seed=0)
    drive(task, 600, skill=0.2, assistance=0.5)
    drive(task, 1200, drift=0.002)
    reaching, kinds = sent(task).reaching, task.scores()["by_kind"]
    assert reaching.assisted > 0.8 > 0.2 > reaching.unassisted
    assert kinds["rest"]["hits"] < kinds["rest"]["trials"]
    assert "test" not in kinds


@pytest.mark.parametrize("fields", [{"status": "stopped"}, {"status": "hold", "reason": PAUSED}])
def test_nothing_is_taught_and_no_trial_ends_while_stopped_or_paused(fields):
    task = Task(load_settings(), seed=0)
    drive(task, 5, status="hold")
    assert not sent(task).learn
    drive(task, 1)
    assert sent(task).learn
    task.hear(Status(paused=fields["status"] == "hold"))
    drive(task, 300, **fields)
    assert not sent(task).learn
    assert not task.avatar.outcomes


def test_a_restarted_daemon_is_told_of_no_trial_from_before():
    task = Task(load_settings(), seed=0)
    drive(task, 200, skill=0.2)
    assert sent(task).reaching.last
    drive(task, 1, seq=3)
    assert sent(task).reaching.last is None
    drive(task, 110, skill=0.2)
    assert 3 <= sent(task).reaching.last.first_seq < 113


def test_trials_wait_for_a_baseline_even_while_it_holds_for_another_reason():
    task = Task(load_settings(), seed=0)
    task.hear(Status())  # watching, which goes on during other holds
    drive(task, 5)
    place = task.avatar.positions["hand"]
    drive(task, 150, status="hold", reason=BASELINE)
    assert not sent(task).learn
    task.hear(Status(baseline=BaselineStatus(state="measuring", seconds_left=15)))
    drive(task, 150, status="hold", reason="an artefact")
    assert not sent(task).learn
    assert not task.avatar.outcomes
    np.testing.assert_array_equal(task.avatar.positions["hand"], place)
    task.hear(Status(baseline=BaselineStatus(state="taken")))
    drive(task, 1)
    assert sent(task).learn


@pytest.mark.parametrize(("adapting", "kind"), [(True, "unassisted"), (False, "test")])
def test_the_phase_use_gives_no_assistance(adapting, kind):
    task = Task(load_settings(), seed=0)
    task.hear(Status(phase="use", seconds_learned=10))
    drive(task, 400, adapting=adapting)
    assert (task.phase, task.assistance) == ("use", 0)
    assert {(trial.kind, trial.path) for trial in task.avatar.trials} == {(kind, 0)}


def grasping(phase):
    task = Task(load_settings(None, ["task.limbs={hand=3,grasp=0}"]), seed=0)
    task.hear(Status(phase=phase, seconds_learned=1000))
    return task


def drive_with_grasp(task, ticks, flip_at=(5,), drop=False, **fields):
    """A perfect reach, and a grasp that flips at these ticks of each cue. With `drop`, it opens on the way too."""
    closed, cued = False, 0
    for _ in range(ticks):
        cued = cued + 1 if task.avatar.state == "grasp" else 0
        item = sent(task).reaching.item
        closed ^= cued in flip_at or bool(drop and item and item.carried and task.avatar.state == "hand")
        drive(task, 1, skill=0.2, switches={"grasp": closed}, **fields)
    return task.scores()["by_kind"]


@pytest.mark.parametrize(("flip_at", "share"), [((5,), 1), ((), 0), ((5, 9), 0)])
def test_an_attempt_is_a_hit_if_it_flips_its_switch_once(flip_at, share):
    kinds = drive_with_grasp(grasping("assist"), 1000, flip_at)
    assert kinds["attempt"]["hits"] == share * kinds["attempt"]["trials"]
    assert kinds["attempt"]["trials"] >= 5
    assert "delivery" not in kinds


def test_an_object_that_the_operator_releases_on_its_goal_is_not_delivered():
    task = grasping("test")
    task.avatar = Avatar(
        load_settings(None, ["task.limbs={hand=3,grasp=0}"]).task, 0.1, 0, states=["grasp"], delivers=True
    )
    for closed in (False, True):
        drive(task, 1, switches={"grasp": closed}, adapting=False)
        while task.avatar.state != "grasp":
            drive(task, 1, skill=0.2, switches={"grasp": closed}, adapting=False)
    assert sent(task).reaching.item.carried
    drive(task, 1, switches={"grasp": False}, released=["grasp"], adapting=False)
    assert task.scores()["by_kind"] == {"delivery": {"hits": 0, "trials": 1}}


def test_a_watched_grasp_flips_by_itself():
    task = grasping("watch")
    attempts = drive_with_grasp(task, 600, flip_at=())["assisted attempt"]
    assert attempts["hits"] == attempts["trials"] >= 2
    assert sent(task).label(task.limbs) == task.avatar.label()


@pytest.mark.parametrize(("options", "share"), [({}, 1), ({"flip_at": ()}, 0), ({"drop": True}, 0)])
def test_an_object_is_delivered_only_if_it_is_grasped_carried_and_released_on_its_goal(options, share):
    task = grasping("test")
    deliveries = drive_with_grasp(task, 1500, adapting=False, **options)["delivery"]
    assert deliveries["hits"] == share * deliveries["trials"]
    assert deliveries["trials"] >= 3
    flips = task.scores()["switches"]["grasp"]
    assert (flips["false_flips"] > 0, flips["latency"]) == ("drop" in options, None if "flip_at" in options else 0.5)
