#!/usr/bin/env python3
"""Measure the figures in docs/measurements.md: a signal planted in real ECoG, under an ordinary day's faults.

Each seed calibrates on the first five minutes of the NeuroTycho recording, and is tested frozen on its last 30 %.
It prints each figure's mean, and its range over the seeds. It takes about two minutes a seed.
"""

import argparse
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from numpy.lib.stride_tricks import sliding_window_view

from bci_rt import Loop, Model, read_recording
from bci_rt.arrays import Array
from bci_rt.decoding.first_pipeline import FirstPipeline
from bci_rt.decoding.scores import cosines, pearson
from bci_rt.effector.publisher import as_fields
from bci_rt.offline.replay import replay
from bci_rt.recordings.playlist import Playlist, Wanted
from bci_rt.settings import Settings, SimulationSettings
from bci_rt.simulation.faults import Faults
from bci_rt.simulation.planted import plant

RATE, TICK, CALIBRATION, ONSET, WINDOW = 1000, 100, 3000, 600, 50  # the last three in ticks
SETTINGS = Settings()
LIMIT = SETTINGS.safety.speed_limit("hand") * TICK / RATE
FAILURES = ("floor", "fading", "halved", "noisy", "hum", "stimulation", "spikes")
Figures = Iterator[tuple[str, float]]


@dataclass
class Run:
    active: Array
    outputs: Array
    deltas: Array

    def cosine(self, movement: Array) -> float:
        return float(cosines(self.outputs[self.active], movement[: len(self.active)][self.active]).mean())

    def pull(self, sound: "Run") -> float:
        """The largest mean difference from a sound run over 5 s, in speed limits. A hold is no difference."""
        count = len(self.active)
        difference = (self.deltas - sound.deltas[:count]) * (self.active & sound.active[:count])[:, None]
        return float(
            np.linalg.norm(sliding_window_view(difference, WINDOW, axis=0).mean(axis=-1), axis=1).max() / LIMIT
        )


def run_of(commands: list[dict]) -> Run:
    vectors = (np.array([command[name]["hand"] for command in commands]) for name in ("output", "delta"))
    return Run(np.array([command["status"] == "active" for command in commands]), *vectors)


def play(loop: Loop, signal: Array, labels: Array | None = None) -> Run:
    loop.ctl("arm")
    commands = []
    for number in range(len(signal) // TICK):
        if labels is not None:
            loop.send_feedback("hand", [0, 0, 0], labels[number])
        commands += loop.push(signal[number * TICK : (number + 1) * TICK])
    return run_of(commands)


def calibrate(signal: Array, labels: Array, channels: Array) -> Loop:
    loop = Loop(RATE, [f"E{channel}" for channel in channels], set=["storage.history_mb=0"])
    play(loop, signal[: CALIBRATION * TICK, channels], labels)
    return loop


def frozen(model: Model, signal: Array, *settings: str) -> Run:
    return play(Loop(RATE, model.layout.channels, model=model, set=settings), signal)


def unconditioned(model: Model, signal: Array) -> Run:
    """The baseline: the pipeline of version 1 sessions, which has no guards."""
    pipeline = FirstPipeline(model, SETTINGS)
    pipeline.configure(model, adapting=False)
    pipeline.safety.arm()
    return run_of([as_fields(tick.command) for tick in pipeline.push(signal, np.zeros(len(signal)))])


def replayed(model: Model, signal: Array, labels: Array) -> float:
    with tempfile.TemporaryDirectory() as folder:
        move = np.repeat(labels, TICK, axis=0)
        arrays = {"signal": signal[: len(move)], "channels": model.layout.channels, "move": move}
        np.savez(Path(folder) / "r.npz", rate=RATE, **arrays)
        playlist = Playlist([read_recording(Path(folder) / "r.npz")], SETTINGS, Wanted(["move"]), model)
        return replay(playlist, SETTINGS, 0, [])[1]["cosine"]["mean"]


def resumed(loop: Loop, signal: Array, labels: Array) -> float:
    with tempfile.TemporaryDirectory() as folder:
        loop.save_checkpoint(Path(folder) / "c.npz")
        again = Loop(RATE, loop.model.layout.channels, resume=Path(folder) / "c.npz", set=["storage.history_mb=0"])
    return play(again, signal[: 100 * RATE], labels).cosine(labels)


def figures(data: Path, depth: float, seed: int) -> Figures:
    recording = read_recording(data).signal.astype(np.float32)
    signal, movement, _ = plant(recording, RATE, depth, seed)
    labels, start, everything = movement[TICK - 1 :: TICK], int(0.7 * len(signal) / TICK), np.arange(signal.shape[1])
    loop = calibrate(signal, labels, everything)
    model, test, truth = loop.model, signal[start * TICK :], labels[start:]
    ranking = np.argsort(-model.experts["hand"].influence()[-1])

    def spoilt(ticks: int | None = None, **faults: object) -> Array:
        spoil = Faults(SimulationSettings.model_validate({"seed": seed, **faults}), RATE, ranking)
        part = test[: ticks and ticks * TICK]
        return np.concatenate([spoil(piece) for piece in np.array_split(part, len(part) // RATE)])

    sound, unguarded = frozen(model, test), unconditioned(model, test)
    yield "Clean: cosine", sound.cosine(truth)
    yield "  with no conditioning", unguarded.cosine(truth)
    yield "  ticks held, %", 100 * (1 - sound.active.mean())
    yield "  with no conditioning, %", 100 * (1 - unguarded.active.mean())
    on_resuming = resumed(loop, test, truth)
    for name, faults in (("Gains differ by 20 %", {"gain_spread": 0.2}), ("All gains at 0.6", {"gain": 0.6})):
        run = frozen(model, changed := spoilt(**faults))
        yield f"{name}: cosine, less the clean one", run.cosine(truth) - sound.cosine(truth)
        yield (
            f"  {name}: with no conditioning",
            unconditioned(model, changed).cosine(truth) - sound.cosine(truth),
        )
        yield (
            f"  {name}: 5 s of movement begin at, s",
            sliding_window_view(run.active, WINDOW).all(axis=1).argmax() / 10,
        )
        yield f"  {name}: through replay --model", replayed(model, changed, truth) - replayed(model, test, truth)
        yield f"  {name}: over 100 s after resuming", resumed(loop, changed, truth) - on_resuming
    for share in (0.01, 0.05):
        run = frozen(model, spoilt(packet_loss=share))
        yield f"{share:.0%} of the packets lost: ticks active, %", 100 * run.active.mean()
        yield f"  {share:.0%}: cosine, less the clean one", run.cosine(truth) - sound.cosine(truth)

    cases = {f"{kind} on {n}": {"failure": kind, "failing_electrodes": n} for kind in FAILURES for n in (1, 3)}
    cases |= {"floor on 32": {"failing_electrodes": 32}, "all halved": {"gain": 0.5}, "hum on all": {"hum_uv": 100}}
    for name, faults in cases.items():
        run = frozen(model, spoilt(3 * ONSET, faults_seconds=ONSET / 10, **faults))
        yield f"Pull, {name}", run.pull(sound)
        yield f"  held, %, {name}", 100 * (1 - run.active[ONSET:].mean())

    without = np.delete(everything, ranking[0])
    run = frozen(model, test, f"source.exclude=E{ranking[0]}")
    yield "The most influential electrode excluded: ticks active, %", 100 * run.active.mean()
    if run.active.any():
        yield "  cosine", run.cosine(truth)
    yield "  calibrated without it", frozen(calibrate(signal, labels, without).model, test[:, without]).cosine(truth)

    for name, ticks, held_at in (("Five minutes of rest", 3000, 0.0), ("A minute of pushing", 600, 1.5)):
        course = movement.copy()
        course[(start - ticks) * TICK : start * TICK] = [held_at, 0, 0]
        part = plant(recording, RATE, depth, seed, movement=course)[0][(start - ticks - 100) * TICK :][
            : (ticks + 400) * TICK
        ]
        run, plain = frozen(model, part), unconditioned(model, part)
        after = slice(ticks + 100, ticks + 200)
        shift = (run.deltas - plain.deltas)[after][(run.active & plain.active)[after]].mean(axis=0)
        yield f"{name}: shift over the next 10 s against no conditioning", float(np.linalg.norm(shift) / LIMIT)
        yield f"  {name}: ticks held beyond that", float((plain.active & ~run.active).sum())

    wild = labels.copy()
    wild[[40, 1500]] = 9999, 0, 0
    runs = sound, frozen(calibrate(signal, wild, everything).model, test)
    clean, poisoned = (np.mean(pearson(run.outputs[run.active], truth[run.active])) for run in runs)
    yield "Two wild labels: r, less the clean one", float(poisoned - clean)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the NeuroTycho recording")
    parser.add_argument("--depth", type=float, default=0.25)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    work = delayed(lambda seed: dict(figures(options.data, options.depth, seed)))
    results = Parallel(options.jobs)(map(work, options.seeds))
    for name in dict.fromkeys(name for result in results for name in result):
        values = [result[name] for result in results if name in result]
        print(f"{name:72} {np.mean(values):7.3f}  ({min(values):.3f} to {max(values):.3f})")
