#!/usr/bin/env python3
"""Measure real signal from later days: the share of held ticks, r on the others, and the health at the end.

A model learns one recording of a person, and is tested frozen on two later ones. It takes about a minute.
"""

import argparse
from pathlib import Path

import numpy as np

from bci_rt import read_recording
from bci_rt.offline.replay import replay
from bci_rt.recordings.playlist import Playlist, Wanted
from bci_rt.settings import Settings, load_settings

TARGET = Wanted(["target"])
NO_REFERENCE = "features.reference=none"


def report(title: str, people: list[list[Path]], settings: Settings) -> None:
    """Print the figures of each later recording, and their means. A person's first recording is the calibration."""
    figures = []
    for first, *later in people:
        model, _ = replay(Playlist([read_recording(first)], settings, TARGET), settings, train=1)
        for path in later:
            _, result = replay(Playlist([read_recording(path)], settings, TARGET, model), settings, train=0)
            held = sum(result["held"].values()) / result["ticks"]
            correlation = np.mean([r for r in result["pearson"] if r is not None])
            health = result["health"]
            figure = np.nan if health["figure"] is None else health["figure"]
            figures.append((held, correlation, figure))
            print(f"{path.stem:20} {held:6.1%} held, r {correlation:.3f}, health {figure:.2f}: {health['advice']}")
    held, correlation, figure = np.nanmean(figures, axis=0)
    print(f"{title + ', mean':20} {held:6.1%} held, r {correlation:.3f}, health {figure:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds days/ and myo/")
    parser.add_argument("--bands", type=float, nargs="+", default=[9, 12, 15, 18, 21, 24, 28], help="of the EEG, in Hz")
    options = parser.parse_args()
    eeg = [[options.data / f"days/{name}-day{day}.npz" for day in (3, 4, 5)] for name in ("B01", "B04", "B07", "B08")]
    emg = [[options.data / f"myo/person{name}_session{number}.npz" for number in (1, 2, 3)] for name in (1, 2)]
    report("EEG", eeg, load_settings(None, [NO_REFERENCE, f"features.bands_hz={options.bands}"]))
    report("EMG", emg, load_settings(None, [NO_REFERENCE]))
