"""Loop, replay and studies."""

import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from bci_rt import Loop, read_recording
from bci_rt.offline.replay import replay
from bci_rt.recordings.playlist import Playlist, Wanted
from bci_rt.settings import load_settings
from bci_rt.study.run import Plan, run_study, workers
from bci_rt.study.sweep import PAPER_GRIDS, grid
from scripts.bench.common import Rows
from tests import writers
from tests.amplifier import RATE, ecog, intention
from tests.lab import CLI
from tests.signals import calibrated, tuned


def loop() -> Rows:
    """Three minutes of 64 channels through `Loop` with default settings, learning from feedback at every tick."""
    seconds = np.arange(180 * RATE) / RATE
    samples, wishes = ecog(np.random.default_rng(0), seconds, 64), intention(seconds)
    for _ in range(2):  # the first compiles the kernels
        decoder, started = Loop(RATE, [f"E{number}" for number in range(64)]), time.process_time()
        decoder.ctl("arm")
        for start in range(0, len(samples), 59):
            decoder.send_feedback("hand", [0, 0, 0], wishes[start])
            decoder.push(samples[start : start + 59])
    yield "Loop at 64 channels, learning", f"{180 / (time.process_time() - started):.1f} times real time"


def study() -> Rows:
    """Every twelfth of the grid is replayed alone, and their mean time stands for each of the 78."""
    seconds, choices = np.arange(100 * RATE) / RATE, grid(list(PAPER_GRIDS), ["channel"], None)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "r.npz"
        np.savez(path, signal=ecog(np.random.default_rng(0), seconds, 64), rate=RATE, move=intention(seconds))

        def timed(work, *overrides: str) -> float:
            started, settings = time.perf_counter(), load_settings(None, ["model.prior=none", *overrides])
            work(Playlist([read_recording(path)], settings, Wanted(["move"])), settings)
            return time.perf_counter() - started

        def alone(choices) -> list[float]:
            overrides = ((f"model.penalty={choice.penalty}", f"model.strength={choice.strength}") for choice in choices)
            return [timed(lambda *given: replay(*given, 0.7, []), *each) for each in overrides]

        before = alone([choices[0], *choices[::24]])[1:]
        with workers(1, None):
            whole = timed(
                lambda *given: run_study(*given, Plan(choices, methods=()), Path(folder) / "s", lambda *_: None)
            )
        separate = 78 * np.mean(before + alone(choices[12::24]))
    yield "The 78-model grid on 100 s of signal, one core", f"{whole:.0f} s: {whole / separate:.2f} of {separate:.0f} s"


def streaming() -> Rows:
    """A frozen model over 20 and 200 minutes of 8 channels. The time is that beyond a replay of 2 seconds."""
    for write in (writers.edf, writers.brainvision, writers.npz, writers.xdf):
        costs = []
        for seconds in (2, 1200, 12000):
            with tempfile.TemporaryDirectory() as folder:
                calibrated()[1].save(Path(folder) / "m.npz")
                command = [*CLI, "replay", *write(Path(folder), *tuned(seconds)), "--model", Path(folder) / "m.npz"]
                costs.append(min(_cost(command) for _ in range(1 if seconds > 1200 else 3)))
        (base, _), (short, small), (long, large) = costs
        ratio = (long - base) / (short - base)
        yield (
            f"Replay of {write.__name__}, 10 times the length",
            f"{short - base:.1f} to {long - base:.1f} s: {ratio:.1f} times as long; {small:.0f} to {large:.0f} MB",
        )


def _cost(command: list) -> tuple[float, float]:
    """Return a command's CPU seconds and peak resident megabytes."""
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        peak = 0.0
        while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
            for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
                peak = float(line.split()[1]) / 1e3 if line.startswith("VmHWM") else peak
            time.sleep(0.02)
    if ended[1]:
        raise RuntimeError(f"{command} failed")
    return ended[2].ru_utime + ended[2].ru_stime, peak
