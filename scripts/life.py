#!/usr/bin/env python3
"""Measure "Life after the calibration" in docs/measurements.md. Name tests to run only those.

A simulated user is planted in the real NeuroTycho recording. It reacts in 300 ms, and calibrates for five minutes.
Each figure is printed for every seed, and then as the mean and the range. All tests take about 45 minutes of one core.
"""

import argparse
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from joblib import Parallel, delayed

from bci_rt import Loop
from bci_rt.settings import load_settings
from bci_rt.simulation import brain
from bci_rt.simulation.user import Stretch, User
from bci_rt.task.switch_trials import ATTEMPT_SECONDS

COMMON = ["task.idle=true", "task.assistance=0.3", "storage.history_mb=0", "simulation.turn_degrees=0"]
COMMON += ["simulation.artefacts_per_minute=0"]  # the recording has its own
USERS = {
    "usual": ["simulation.tuning=0.15"],
    "strong": ["simulation.tuning=0.25"],
    "weak": ["simulation.tuning=0.1"],
    "lazy": ["simulation.tuning=0.15", "simulation.effort=0.5"],
    "two arms": ["simulation.tuning=0.15", "task.limbs={left=3,right=3}"],
}
LEARNING, CALIBRATION_SECONDS, DAY_SECONDS = "model.learn_in_use=true", 300, 180
Figures = dict[str, Any]


def after_calibration(
    settings: list[str],
    checkpoint: Path,
    overrides: Sequence[str] = (),
    phase: str = "use",
    attempt_seconds: tuple[float, float] = ATTEMPT_SECONDS,
) -> tuple[User, Loop]:
    """Return the user just after the calibration, and a loop that has resumed it. `checkpoint` keeps it."""
    brain.REACTION_SECONDS = 0.3

    def begin(settings: list[str], resume: Path | None) -> tuple[User, Loop]:
        user = User(load_settings(None, settings))
        user.attempt_seconds = attempt_seconds
        loop = Loop(user.brain.rate, user.brain.channels, set=settings, resume=resume)
        loop.ctl("arm")
        return user, loop

    if not checkpoint.exists():
        user, loop = begin(settings, None)
        user.calibrate(loop, CALIBRATION_SECONDS)
        loop.save_checkpoint(checkpoint)
    user, loop = begin([*settings, *overrides], checkpoint)
    for _ in range(CALIBRATION_SECONDS):  # the background goes on where the calibration ended
        user.brain.samples(round(user.brain.rate))
    loop.ctl("phase", phase=phase)
    user.rest(loop, 3)
    return user, loop


@dataclass(frozen=True)
class Lab:
    data: Path
    folder: Path  # keeps each user's calibration
    seed: int
    kind: str = "usual"

    def start(self, *overrides: str, phase: str = "use") -> tuple[User, Loop]:
        settings = [f"simulation.background='{self.data}'", f"simulation.seed={self.seed}", *COMMON, *USERS[self.kind]]
        return after_calibration(settings, self.folder / f"{self.kind}-{self.seed}.npz", overrides, phase)


class Watched:
    """Stands in for a loop, and notes its advice once a second, without interrupting the user's trials."""

    def __init__(self, loop: Loop) -> None:
        self._loop, self.send_feedback = loop, loop.send_feedback
        self.advice: list[str] = []

    def push(self, samples: np.ndarray) -> list[dict[str, Any]]:
        commands = self._loop.push(samples)
        self.advice += [self._loop.ctl("status")["health"]["advice"] for each in commands if each["seq"] % 10 == 0]
        return commands


def health(loop: Loop) -> float:
    return loop.ctl("status")["health"]["figure"]


def day(user: User, loop: Loop, baseline: bool = True) -> float:
    """Live through the next day, and return its hits."""
    user.brain.next_day()
    user.rest(loop, 1)
    if baseline:
        user.baseline(loop)
    return user.use(loop, DAY_SECONDS).hit_rate


def another_day(lab: Lab) -> Figures:
    figures = {}
    for spread in (0.1, 0.2):
        user, loop = lab.start(f"simulation.band_power_spread={spread}")
        user.brain.next_day()
        before, advice = user.use(loop, 60).hit_rate, loop.ctl("status")["health"]["advice"]
        user.rest(loop, 1)
        taken = user.baseline(loop)["state"] == "taken"
        own = {"hits before": before, "advised a baseline": advice == "take a baseline", "baseline taken": taken}
        own["hits"] = user.use(loop, DAY_SECONDS).hit_rate
        figures |= {f"SD {spread:.0%}: {name}": value for name, value in own.items()}
    return figures


def rest(lab: Lab) -> Figures:
    figures = {}
    for kind in ("weak", "lazy"):
        user, loop = replace(lab, kind=kind).start()
        figures[f"{kind}: hits"] = user.use(loop, DAY_SECONDS).hit_rate
        user.rest(loop, 5)
        first, second = user.rest(loop, 300), user.rest(loop, 300)
        figures[f"{kind}: path in 5 minutes, m"] = first.path("hand")
        figures[f"{kind}: false starts in 10 minutes"] = first.starts + second.starts
    return figures


def latencies(stretch: Stretch) -> Figures:
    wanted = np.array([wish.state == "hand" for wish in stretch.wishes], int)
    steps = np.linalg.norm([command.delta["hand"] for command in stretch.commands], axis=1)
    begins, ends = (1 + np.flatnonzero(np.diff(wanted[:-30]) == change) for change in (1, -1))
    rests = [steps[end : end + 30] for end in ends]
    values = {
        "to the first movement, s": [(1 + np.argmax(steps[begin:] > 0)) / 10 for begin in begins],
        "to stillness, s": [len(np.trim_zeros(each, "b")) / 10 for each in rests],
        "travel after letting go, m": [each.sum() for each in rests],
    }
    return {f"{name}, {how.__name__}": how(each) for name, each in values.items() for how in (np.median, max)}


def latency(lab: Lab) -> Figures:
    user, loop = replace(lab, kind="strong").start()
    return latencies(user.use(loop, DAY_SECONDS))


def one_arm(lab: Lab) -> Figures:
    figures = {}
    for phase in ("test", "use"):
        user, loop = replace(lab, kind="two arms").start(phase=phase)
        stretch = user.use(loop, DAY_SECONDS, ["left"])
        figures |= {f"{phase}: hits": stretch.hit_rate, f"{phase}: the other arm's path, m": stretch.path("right")}
    return figures


def turning(lab: Lab) -> Figures:
    """The days of three loops also show how well the health follows the hits."""
    figures, pairs = {}, []
    for name, settings, baseline in (("frozen", [], False), ("baseline", [], True), ("learning", [LEARNING], True)):
        user, loop = lab.start("simulation.turn_degrees=15", *settings)
        days = [(day(user, loop, baseline), health(loop)) for _ in range(6)]
        figures[f"{name}: hits on days 5 and 6"] = np.mean([hits for hits, _ in days[-2:]])
        pairs += days
    return figures | {"r of health and hits": np.corrcoef(np.transpose(pairs))[0, 1]}


def replaced(lab: Lab) -> Figures:
    figures = {}
    for name in ("directions", "electrodes"):
        user, loop = lab.start(LEARNING)
        user.use(loop, 90)
        advice, electrodes = loop.ctl("status")["health"]["advice"], user.brain.electrodes
        user.brain.tune()
        if name == "directions":
            user.brain.electrodes = electrodes
        learned, watched = loop.model.seconds_inferred, Watched(loop)
        user.use(watched, 120)
        noticed = [second for second, each in enumerate(watched.advice, 1) if each != "carry on"]
        figures[f"{name}: carry on before"] = advice == "carry on"
        figures[f"{name}: noticed after, s"] = min(noticed, default=np.inf)
        figures[f"{name}: seconds learned since"] = loop.model.seconds_inferred - learned
    return figures


def hour(lab: Lab) -> Figures:
    figures = {}
    for name, settings in (("frozen", []), ("learning", [LEARNING])):
        user, loop = lab.start(*settings)
        hits, starts = [], 0
        for _ in range(4):
            user.rest(loop, 5)
            starts += user.rest(loop, 595).starts
            hits += user.use(loop, 300).hits
        figures |= {f"{name}: hits": np.mean(hits), f"{name}: false starts": starts}
    return figures


def sixty_days(lab: Lab) -> Figures:
    drift = "simulation.tuning_correlation=0.97"
    user, loop = lab.start(drift, LEARNING)
    in_use = [day(user, loop) for _ in range(60)]
    supervised = []
    for number in range(51, 61):  # a new calibration does not depend on the days before it
        user = User(
            user.settings.model_copy(update={"simulation": user.settings.simulation.model_copy(update={"day": number})})
        )
        loop = Loop(user.brain.rate, user.brain.channels, set=COMMON)
        loop.ctl("arm")
        user.calibrate(loop, DAY_SECONDS)
        loop.ctl("phase", phase="use")
        supervised.append(user.use(loop, DAY_SECONDS).hit_rate)
    tens = {
        f"in use, days {first + 1} to {first + 10}": np.mean(in_use[first : first + 10]) for first in range(0, 60, 10)
    }
    return tens | {"calibrated each day, days 51 to 60": np.mean(supervised)}


def eight_hours(lab: Lab) -> Figures:
    user, loop = lab.start()
    figures = {}
    for number in range(1, 9):
        hits = [user.use(loop, 300).hit_rate for _ in range(12)]
        figures[f"hour {number}: MB"] = psutil.Process().memory_info().rss / 1e6
    return figures | {"hits in the last hour": np.mean(hits)}


TESTS: dict[str, tuple[Callable[[Lab], Figures], int]] = {  # and on how many seeds
    "another-day": (another_day, 5),
    "rest": (rest, 5),
    "latency": (latency, 5),
    "one-arm": (one_arm, 5),
    "turning": (turning, 5),
    "replaced": (replaced, 5),
    "hour": (hour, 2),
    "sixty-days": (sixty_days, 1),
    "eight-hours": (eight_hours, 1),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tests", nargs="*", metavar="TEST", help=", ".join(TESTS))
    parser.add_argument("--data", type=Path, required=True, help="the folder of the NeuroTycho recording")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the calibrations there, for the next run")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    if unknown := set(options.tests) - set(TESTS):
        parser.error(f"no test {', '.join(unknown)}; choose from {', '.join(TESTS)}")
    with tempfile.TemporaryDirectory() as scratch:
        for test_name in options.tests or TESTS:
            test, count = TESTS[test_name]
            labs = [
                Lab(options.data, options.keep or Path(scratch), options.first_seed + each) for each in range(count)
            ]
            results = Parallel(options.jobs)(map(delayed(test), labs))
            print(f"\n## {test_name} (planted)")
            for label in results[0]:
                values = np.array([result[label] for result in results], float)
                print(f"{label:44} mean {values.mean():.3f}  by seed {values.round(3).tolist()}", flush=True)
