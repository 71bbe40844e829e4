#!/usr/bin/env python3
"""Measure "Switches" in docs/measurements.md. Name tests to run only those.

A simulated user is planted in the real NeuroTycho recording. It reacts in 300 ms, and calibrates for five minutes.
Real grips and gestures are then found by a switch, and by a threshold on the best channel.
All tests take about ten minutes of one core.
"""

import argparse
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy.signal import lfilter

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from bci_rt import Loop
from bci_rt.arrays import Array
from bci_rt.decoding.decoder import Decoder
from bci_rt.decoding.observation import Observation
from bci_rt.decoding.switch_scores import flip_scores
from bci_rt.decoding.switches import Switches
from bci_rt.learning.learner import Learner
from bci_rt.model.layout import Layout
from bci_rt.model.model import Model
from bci_rt.model.values import Label
from bci_rt.recordings.recording import numbered
from bci_rt.settings import IDLE, load_settings
from bci_rt.simulation.user import User
from scripts.life import after_calibration

STEP, USE_SECONDS = 0.1, 720
COMMON = ["task.limbs={hand=3,grasp=0}", "task.assistance=0.3", "storage.history_mb=0"]
COMMON += ["simulation.artefacts_per_minute=0"]  # the recording has its own
ROUND = ["hand", "grasp", "hand", IDLE, "grasp"]  # one attempt straight after a reach, and one after a rest
EMG_RATE, EMG_TICK = 200, 20
Figures = dict[str, Any]


@dataclass(frozen=True)
class Lab:
    data: Path
    folder: Path  # keeps each user's calibration
    seed: int

    def start(self, tuning: float, attempt_seconds: tuple[float, float] = (1.5, 2.5)) -> tuple[User, Loop]:
        """Return the user just after the calibration, and a loop in the phase "use"."""
        background = f"simulation.background='{self.data / 'neurotycho'}'"
        settings = [*COMMON, background, f"simulation.seed={self.seed}", f"simulation.tuning={tuning}"]
        checkpoint = self.folder / f"{tuning}-{attempt_seconds[1]}-{self.seed}.npz"
        return after_calibration(settings, checkpoint, attempt_seconds=attempt_seconds)


def attempts(user: User, loop: Loop) -> Figures:
    stretch = user.use(loop, USE_SECONDS, ROUND)
    scores = stretch.flips("grasp", STEP)
    return {
        "attempts": scores["attempts"],
        "flipped once": scores["flipped_once"] / scores["attempts"],
        "false flips a minute": scores["false_flips_per_minute"],
        "latency, s": scores["latency"],
        "ticks held": np.mean([command.status != "active" for command in stretch.commands]),
    }


def deliveries(lab: Lab) -> Figures:
    user, loop = lab.start(0.15)
    stretch = user.deliver(loop, USE_SECONDS)
    return {"objects": len(stretch.hits), "delivered": stretch.hit_rate}


PLANTED: dict[str, Callable[[Lab], Figures]] = {
    "usual": lambda lab: attempts(*lab.start(0.15)),
    "weak": lambda lab: attempts(*lab.start(0.1)),
    "short": lambda lab: attempts(*lab.start(0.15, (1.0, 1.0))),
    "deliveries": deliveries,
}


def threshold_flips(power: Array, on: float, off: float) -> Array:
    """Flip when the power passes `on`, and be ready again once it is under `off`."""
    flips, ready = np.zeros(len(power), bool), False
    for tick, value in enumerate(power):
        flips[tick] = ready and value > on
        ready = value < off or (ready and not flips[tick])
    return flips


def best_threshold(powers: Array, attempting: Array) -> Callable[[Array], Array]:
    """Choose the column, its sign, the smoothing and the threshold that make the fewest errors on the calibration."""

    def flips(columns: Array, column: int, ticks: int, on: float, off: float) -> Array:
        signed = np.hstack([columns, -columns])[:, column]
        return threshold_flips(lfilter(np.ones(ticks) / ticks, 1, signed), on, off)

    def errors(choice: tuple[int, int, float, float]) -> tuple[int, float]:
        scores = flip_scores(attempting, flips(powers, *choice), STEP)
        return scores["attempts"] - scores["found"] + scores["false_flips"], scores["latency"] or np.inf

    choices = []
    for column, values in enumerate(np.hstack([powers, -powers]).T):
        low, high = np.median(values[~attempting]), np.median(values[attempting])
        for on in np.linspace(low, high, 11)[3:] if high > low else ():
            choices += [(column, ticks, on, (low + on) / 2) for ticks in (1, 3, 5)]
    best = min(choices, key=errors)
    return lambda columns: flips(columns, *best)


def flips_on_frames(taught: Array, attempting: Array, frames: Array, per_hour: float) -> Array:
    """Stored features pass no filter and no guard, so they go straight to the learner and the decoder."""
    _, bands, channels = frames.shape
    settings = load_settings(None, [f"features.bands_hz={[10 * (1 + band) for band in range(bands)]}"])
    layout = Layout.of(tuple(numbered(channels)), 1000, settings.features)
    learner = Learner(Model.untrained(layout, {"grip": 0}, gated=True), settings.model)
    learner.learn_rest()
    for seq, (frame, wanted) in enumerate(zip(taught, attempting, strict=True)):
        learner.add(Observation(seq, frame, np.ones(channels), Label("grip" if wanted else IDLE)))
        if learner.ready:
            learner.update()
    model = learner.update(flush=True)
    decoder, switches = Decoder(model), Switches(model, per_hour)
    live = np.ones(channels, bool)
    decoder.use(model, model.used, live)
    values = []
    for frame in frames:
        decoder.add(frame)
        switches.follow(decoder.switch_efforts(), live, model)
        values.append(switches.values["grip"])
    return np.diff(values, prepend=False)


def grips(data: Path) -> Iterator[tuple[str, Array, Array]]:
    """Each half of the recording is scored by what the other half taught. A grip lasts while there is any force."""
    with np.load(data / "features" / "grip.npz") as stored:
        frames, gripping = np.ascontiguousarray(stored["frames"]), stored["target"][:, 0] > 0.02
    powers, middle = frames.reshape(len(frames), -1), 1500  # in a pause
    first, second = slice(None, middle), slice(middle, None)
    folds = (second, first), (first, second)
    for per_hour in (1, 60):  # task.false_starts_per_hour
        own = [flips_on_frames(frames[taught], gripping[taught], frames[scored], per_hour) for taught, scored in folds]
        yield f"switch, {per_hour} an hour", gripping, np.concatenate(own)
    plain = [best_threshold(powers[taught], gripping[taught])(powers[scored]) for taught, scored in folds]
    yield "threshold", gripping, np.concatenate(plain)


def emg_session(path: Path, gesture: int) -> tuple[Array, Array]:
    """Return the samples by tick, and whether the gesture is cued in each. The six others count as no attempt."""
    with np.load(path) as stored:
        count = len(stored["signal"]) // EMG_TICK * EMG_TICK
        cue = stored["target"][EMG_TICK - 1 : count : EMG_TICK]
        return stored["signal"][:count].reshape(len(cue), EMG_TICK, -1).astype(float), cue[:, gesture] > 0


def gestures(data: Path, gesture: int = 3) -> Iterator[tuple[str, Array, Array]]:
    """Each person's first session teaches, and the two later ones are scored."""
    settings = ["task.limbs={gesture=0}", "features.reference=none", "storage.history_mb=0"]
    for person in (1, 2):
        paths = [data / "myo" / f"person{person}_session{number}.npz" for number in (1, 2, 3)]
        (taught, cued), *later = (emg_session(path, gesture) for path in paths)
        teacher = Loop(EMG_RATE, numbered(8), set=settings)
        for samples, wanted in zip(taught, cued, strict=True):
            teacher.send_feedback("gesture" if wanted else IDLE)
            teacher.push(samples)
        threshold = best_threshold(taught.std(axis=1), cued)
        own, plain = [], []
        for ticks, _ in later:
            loop = Loop(EMG_RATE, numbered(8), set=settings, model=teacher.model)
            loop.ctl("arm")
            loop.ctl("phase", phase="use")
            own.append(np.diff([each["switches"]["gesture"] for each in loop.push(np.vstack(ticks))], prepend=False))
            plain.append(threshold(ticks.std(axis=1)))
        attempting = np.concatenate([cue for _, cue in later])
        yield f"person {person}, switch", attempting, np.concatenate(own)
        yield f"person {person}, threshold", attempting, np.concatenate(plain)


REAL = {"grips": grips, "gestures": gestures}

if __name__ == "__main__":
    known = [*PLANTED, *REAL]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tests", nargs="*", metavar="TEST", help=", ".join(known))
    parser.add_argument("--data", type=Path, required=True, help="the folder with neurotycho/, features/ and myo/")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the calibrations there, for the next run")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    if unknown := set(options.tests) - set(known):
        parser.error(f"no test {', '.join(unknown)}; choose from {', '.join(known)}")
    with tempfile.TemporaryDirectory() as scratch:
        labs = [Lab(options.data, options.keep or Path(scratch), seed) for seed in options.seeds]
        for test in options.tests or known:
            print(f"\n## {test} ({'real' if test in REAL else 'planted'})")
            if test in REAL:
                for title, attempting, flipped in REAL[test](options.data):
                    print(f"{title:22} {flip_scores(attempting, flipped, STEP)}", flush=True)
                continue
            results = Parallel(options.jobs)(map(delayed(PLANTED[test]), labs))
            for label in results[0]:
                values = np.array([result[label] for result in results], float)
                print(f"{label:22} mean {values.mean():.3f}  by seed {values.round(3).tolist()}", flush=True)
