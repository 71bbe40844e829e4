"""Every real recording that has a target, as epochs to learn from and epochs to test on."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.io import loadmat

from bci_rt import read_recording
from bci_rt.arrays import Array
from bci_rt.recordings.playlist import Playlist, Wanted
from bci_rt.recordings.recording import Recording
from bci_rt.settings import load_settings
from bci_rt.study.epochs import Epochs, extract_epochs
from scripts.papers.planted import quietly

BINS, MINUTE = 10, 600  # ticks
EEG_BANDS = "features.bands_hz=[9, 12, 15, 18, 21, 24, 28]"
NO_REFERENCE = "features.reference=none"
FISTS = {"T0": 0.0, "T1": -1.0, "T2": 1.0}  # rest, left and right


class Task(NamedTuple):
    name: str
    train: Epochs
    test: Epochs
    ordered: bool  # whether the second mode is a ladder of bands


def stored(data: Path, name: str) -> Iterator[Task]:
    with np.load(data / "features" / f"{name}.npz") as file:
        yield from _minutes(name, _every_epoch(file["frames"], file["target"]), ordered=name == "grip")


def days(data: Path) -> Iterator[Task]:
    for path in sorted((data / "days").glob("*-day[345].npz")):
        yield from _minutes(path.stem, _epochs_of(read_recording(path), EEG_BANDS, NO_REFERENCE), every=2)


def myo(data: Path) -> Iterator[Task]:
    """A session has one gesture a minute. So each minute is tested on the same gesture in the next session."""
    for person in (1, 2):
        paths = sorted((data / "myo").glob(f"person{person}_*.npz"))
        sessions = [_epochs_of(read_recording(path), NO_REFERENCE) for path in paths]
        for number, own in enumerate(sessions):
            other = sessions[(number + 1) % len(sessions)]
            for start in range(0, len(own) - MINUTE + 1, MINUTE):
                part = slice(start, start + MINUTE)
                yield Task(f"person{person} session{number + 1} from {start}", own[part], other[part], True)


def physionet(data: Path) -> Iterator[Task]:
    """Each minute of a run is tested on the subject's next run."""
    for subject in ("S001", "S004"):
        runs = [_fists(path) for path in sorted((data / "physionet").glob(f"{subject}*.edf"))]
        for number, own in enumerate(runs):
            for start in (0, MINUTE):
                test = runs[(number + 1) % len(runs)]
                yield Task(f"{subject} run{number + 1} from {start}", own[start : start + MINUTE], test, True)


def cursor(data: Path) -> Iterator[Task]:
    """Spike counts in pairs of bins, and the vector to the target."""
    trials = loadmat(data / "cursor/20160325.mat", simplify_cells=True)["trialData"]
    sound = [trial for trial in trials if trial["type"] == "baselineEvaluation" and np.ndim(trial["binCounts"]) == 2]
    counts = np.concatenate([trial["binCounts"] for trial in sound])
    vectors = np.nan_to_num(np.concatenate([trial["tgtPos"] - trial["refPos"][:-1] for trial in sound]))
    frames = np.sqrt(counts[:-1:2] + counts[1::2], dtype=np.float32)[:, None]
    yield from _minutes("cursor", _every_epoch(frames, vectors[1::2]), ordered=False)


def _minutes(name: str, epochs: Epochs, ordered: bool = True, every: float = 0.5) -> Iterator[Task]:
    """A minute that starts `every` so many minutes is tested on the first or the last 30 %, if it lies outside it."""
    tested = int(0.3 * len(epochs))
    for start in range(0, len(epochs) - MINUTE + 1, round(every * MINUTE)):
        train = epochs[start : start + MINUTE]
        if start + MINUTE <= len(epochs) - tested - BINS:
            yield Task(f"{name} from {start}, end", train, epochs[-tested:], ordered)
        if start >= tested + BINS:
            yield Task(f"{name} from {start}, start", train, epochs[:tested], ordered)


def _every_epoch(frames: Array, targets: Array) -> Epochs:
    return Epochs(frames, np.arange(BINS - 1, len(frames)), targets[BINS - 1 :], BINS)


def _epochs_of(recording: Recording, *changes: str) -> Epochs:
    settings = load_settings(None, changes)
    return extract_epochs(Playlist([recording], settings, Wanted(["target"])), settings, "hand", quietly)


def _fists(path: Path) -> Epochs:
    recording = read_recording(path)
    fist = np.zeros((recording.length, 1))
    for start, stop, text in recording.annotations:
        fist[round(start * recording.rate) : round(stop * recording.rate)] = FISTS[text]
    return _epochs_of(replace(recording, columns={"target": lambda start, stop: fist[start:stop]}))
