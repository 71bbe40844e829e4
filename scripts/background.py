#!/usr/bin/env python3
"""Compare the simulator's backgrounds with a real recording, for the table in docs/measurements.md.

The realistic background was fitted to the first half of the NeuroTycho recording, so this measures the second.
The synthetic ones take the recording's rate, channels and length, and give the mean of three seeds.
"""

import argparse
import math
from pathlib import Path

import numpy as np
from scipy.signal import welch
from scipy.stats import kurtosis

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.features.morlet import FilterBank
from bci_rt.features.quality import Inspector
from bci_rt.features.ticks import Ticker
from bci_rt.recordings.readers import read_recording
from bci_rt.settings import DEFAULT_BANDS_HZ, FeatureSettings, SafetySettings, Settings, SimulationSettings
from bci_rt.simulation.background import BETA_HZ, GAMMA_HZ, Background, band

SEEDS = 3
TICKS_A_SECOND = 10
STRETCH_SECONDS = 60  # figures of the raw signal are medians over stretches, so that no one artefact sets them
Figures = dict[str, float]


def synthetic(realism: float, seed: int, rate: float, length: int, channels: int) -> Array:
    simulation = SimulationSettings(realism=realism, rate=rate, channels=channels)
    background = Background(Settings(simulation=simulation), np.random.default_rng(seed))
    segments = [next(background.segments)[0].astype(np.float32)]
    while len(segments) * len(segments[0]) < length:
        segments.append(next(background.segments)[0].astype(np.float32))
    return np.vstack(segments)[:length]


def in_band(frames: Array, limits: tuple[float, float]) -> Array:
    bands = np.array(DEFAULT_BANDS_HZ[: frames.shape[1]])
    return frames[:, (bands >= limits[0]) & (bands <= limits[1])]


def shares(columns: Array) -> Array:
    """The share of the variance that each principal component of the standardised columns takes."""
    return np.linalg.eigvalsh(np.corrcoef(columns.T))[::-1] / columns.shape[1]


def time_constant(course: Array) -> float:
    """Seconds until the autocorrelation of one value a second, joined by lines, has fallen to 1 / e."""
    before = 1.0
    for lag in range(1, len(course) // 2):
        now = np.corrcoef(course[lag:], course[:-lag])[0, 1]
        if now < 1 / math.e:
            return lag - (1 / math.e - now) / (before - now)
        before = now
    return math.inf


def feature_figures(frames: Array) -> Figures:
    """Swings, tails and levels of frames (ticks, bands, channels), which are square roots of amplitudes."""
    whole = len(frames) // TICKS_A_SECOND * TICKS_A_SECOND
    seconds = frames[:whole].reshape(-1, TICKS_A_SECOND, *frames.shape[1:]).mean(axis=1)
    components = shares(seconds.reshape(len(seconds), -1))
    figures = {
        "Variance of one-second features in their first component, %": 100 * components[0],
        "The same in the next four, %": 100 * components[1:5].sum(),
        "Components that hold 80 % of it": np.searchsorted(components.cumsum(), 0.8) + 1,
    }
    for name, limits in (("beta", BETA_HZ), ("high gamma", GAMMA_HZ)):
        shared = 2 * np.log(in_band(seconds, limits)).mean(axis=(1, 2))
        figures[f"Shared swing of {name}, SD of log amplitude"] = shared.std()
        figures[f"Time constant of that swing of {name}, s"] = time_constant(shared)
    gamma = in_band(frames, GAMMA_HZ)
    figures["Excess kurtosis of high gamma features"] = np.median(kurtosis(gamma))
    figures["Spread of the channels' high gamma, SD of log amplitude"] = 2 * np.log(gamma.mean(axis=(0, 1))).std()
    return figures


def signal_figures(signal: Array, rate: float) -> Figures:
    gamma = band(signal, rate, GAMMA_HZ)
    common = gamma.mean(axis=1)
    local = gamma - common[:, None]
    correlations = np.corrcoef(np.column_stack([local, common]).T)
    between = correlations[:-1, :-1][np.triu_indices(signal.shape[1], 1)]
    figures = {
        "Common mode over what the reference leaves, RMS": common.std() / np.median(local.std(axis=0)),
        "Common mode in what it leaves, % of variance": 100 * np.mean(correlations[-1, :-1] ** 2),
        "Mean absolute correlation of two channels": np.abs(between).mean(),
    }
    frequencies, density = welch(signal - signal.mean(axis=1, keepdims=True), rate, nperseg=round(rate), axis=0)
    for frequency in (4, 20, 70, 140):
        figures[f"Power at {frequency} Hz, µV²/Hz"] = np.interp(frequency, frequencies, np.median(density, axis=1))
    return figures


def faulty_share(ticks: list[Array], rate: float) -> float:
    """The share of ticks with a bad channel, when the inspector is given the usual levels as a model gives them."""
    inspector = Inspector(rate, ticks[0].shape[1], SafetySettings().artefact_ratio)
    levels = [np.sqrt(np.mean(np.diff(tick, axis=0) ** 2, axis=0)) for tick in ticks]
    inspector.expect(np.exp(np.log(levels).mean(axis=0, dtype=float)))
    return float(np.mean([inspector.inspect(tick) > 0 for tick in ticks]))


def measure(signal: Array, rate: float) -> Figures:
    features = FeatureSettings()
    cuts = Ticker(rate, features.step_ms).cut(np.ascontiguousarray(signal, np.float32))
    ticks = [samples.copy() for _, samples in cuts]
    bank = FilterBank(features, rate, signal.shape[1])
    frames = np.array([bank.frame(tick - tick.mean(axis=1, dtype=float)[:, None]) for tick in ticks])
    frames = frames[bank.settling_ticks() :]
    figures = feature_figures(frames)
    size = round(STRETCH_SECONDS * rate)
    stretches = [signal_figures(signal[end - size : end], rate) for end in range(size, len(signal) + 1, size)]
    for name in stretches[0]:
        figures[name] = float(np.median([stretch[name] for stretch in stretches]))
    figures["Ticks refused as bad signal, %"] = 100 * faulty_share(ticks, rate)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the NeuroTycho recording")
    parser.add_argument("--half", choices=["first", "second"], default="second")
    options = parser.parse_args()
    try:
        recording = read_recording(options.data)
    except BadInput as error:
        parser.error(str(error))
    rate, length, channels = recording.rate, recording.length // 2, len(recording.channels)
    if length < STRETCH_SECONDS * rate:
        parser.error(f"the recording is shorter than {2 * STRETCH_SECONDS} s; give a longer one")
    start = length if options.half == "second" else 0
    columns = [[measure(recording.read(start, start + length), rate)]]
    for realism in (0, 1):
        columns.append([measure(synthetic(realism, seed, rate, length, channels), rate) for seed in range(SEEDS)])
    print("| | Recording | Realism 0 | Realism 1 |\n|---|---|---|---|")
    for name in columns[0][0]:
        means = [np.mean([run[name] for run in runs]) for runs in columns]
        cells = [f"{mean:.0f}" if mean >= 10 else f"{mean:.1f}" if mean >= 1 else f"{mean:.2f}" for mean in means]
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
