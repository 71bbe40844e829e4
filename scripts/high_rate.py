#!/usr/bin/env python3
"""Decode one planted signal at 1 kHz and at 30 kHz, for the table in docs/measurements.md.

The fast copy is the NeuroTycho recording upsampled, with noise and tones added above 500 Hz.
Each seed takes another three minutes of the recording: two to calibrate on, and one to test the frozen model.
"""

import argparse
from collections.abc import Iterable, Iterator
from itertools import cycle
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import resample_poly
from threadpoolctl import threadpool_limits

from bci_rt import Model, read_recording
from bci_rt.arrays import Array
from bci_rt.decoding.pipeline import Pipeline
from bci_rt.decoding.scores import cosines
from bci_rt.learning.learner import Learner
from bci_rt.model.layout import Layout
from bci_rt.model.values import Label
from bci_rt.settings import Settings
from bci_rt.simulation.planted import plant
from bci_rt.sources.channels import numbered

RATE, FACTOR, TICKS_A_SECOND = 1000, 30, 10
SECONDS, CALIBRATION_SECONDS, SEEDS = 180, 120, 5
DEPTHS = {"strong": 0.25, "weak": 0.1}
TONES_HZ, TONE_UV, NOISE_UV = (920, 2110, 7065), 100, 50  # without a filter, the tones would fold into high gamma


def upsampled(signal: Array, seed: int) -> Iterator[Array]:
    """Yield each second at the high rate. Each channel has its own noise, and its own size of each tone."""
    random, size, channels = np.random.default_rng(seed), RATE * FACTOR, signal.shape[1]
    spectrum = np.fft.rfft(random.standard_normal((3 * size, channels), np.float32), axis=0)
    spectrum[: 3 * RATE // 2] = 0
    tones = np.sin(2 * np.pi * np.outer(np.arange(3 * size) / size, TONES_HZ))
    added = NOISE_UV * np.fft.irfft(spectrum, axis=0) + tones @ random.normal(0, TONE_UV, (len(TONES_HZ), channels))
    additions = cycle(np.split(added.astype(np.float32), 3))  # its end joins its start, so there is no click
    # Interpolation is linear, so one matrix turns 21 samples into the fast ones that follow the middle sample.
    weights = resample_poly(np.eye(21, dtype=np.float32), FACTOR, 1, window=("kaiser", 10))[10 * FACTOR : 11 * FACTOR]
    windows = sliding_window_view(np.pad(signal, ((10, 10), (0, 0)), "edge"), 21, axis=0).swapaxes(1, 2)
    for start in range(0, len(signal), RATE):
        yield (weights @ windows[start : start + RATE]).reshape(size, channels) + next(additions)


def score(seconds: Iterable[Array], rate: int, labels: Array, channels: int) -> Array:
    """Return the frozen model's cosine at each tick, with NaN where it was held."""
    settings = Settings()
    model = Model.untrained(Layout.of(tuple(numbered(channels)), rate, settings.features), {"hand": 3}, False)
    pipeline, learner, commands = Pipeline(model, settings), Learner(model, settings.model), []
    pipeline.safety.arm()
    first_test = CALIBRATION_SECONDS * TICKS_A_SECOND
    for number, samples in enumerate(part for second in seconds for part in np.split(second, TICKS_A_SECOND)):
        pipeline.label = Label("hand", tuple(labels[number].tolist())) if number < first_test else None
        (tick,) = pipeline.push(samples, np.zeros(len(samples)))
        commands.append(tick.command)
        if pipeline.label and tick.observation:
            learner.add(tick.observation)
            if learner.ready:
                pipeline.configure(learner.update(), adapting=True)
    active = np.array([command.status == "active" for command in commands[first_test:]])
    outputs = np.array([command.output["hand"] for command in commands[first_test:]])
    return np.where(active, cosines(outputs, labels[first_test:]), np.nan)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the NeuroTycho recording")
    parser.add_argument("--signal", choices=DEPTHS, default="strong")
    options = parser.parse_args()
    recording, length, tick = read_recording(options.data), SECONDS * RATE, RATE // TICKS_A_SECOND
    print("| Seed | Cosine at 1 kHz | At 30 kHz | Difference on the same ticks | Held |\n|---|---|---|---|---|")
    for seed in range(SEEDS):
        background = recording.read(seed * length, (seed + 1) * length)
        signal, movement, _ = plant(background, RATE, DEPTHS[options.signal], seed)
        labels, channels = movement[tick - 1 :: tick], signal.shape[1]
        slow = score(np.split(signal, SECONDS), RATE, labels, channels)
        fast = score(upsampled(signal, seed), RATE * FACTOR, labels, channels)
        means = " | ".join(f"{np.nanmean(each):.3f}" for each in (slow, fast, fast - slow))
        print(f"| {seed} | {means} | {np.isnan(slow).mean():.1%}, {np.isnan(fast).mean():.1%} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
