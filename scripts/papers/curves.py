"""Learning curves of the default learner, the papers' learner and ridge, tested frozen on the last 30 %."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bci_rt.reports.page import plot_style
from bci_rt.reports.study_report import draw_curves
from bci_rt.settings import Settings
from bci_rt.study.curves import LEARNERS, learning_curve
from bci_rt.study.epochs import Epochs, extract_epochs, split_epochs
from bci_rt.study.outcome import Point
from scripts.papers.planted import SEEDS, WEAK, playlists, quietly

BINS, BLOCK, STEP, TRAIN = 10, 100, 0.1, 0.7
COUNTS = [round(seconds / STEP) for seconds in (10, 20, 30, 60, 90, 120, 150, 190)]
REAL = {"finger1": "Finger flexion, patient 1", "finger2": "Finger flexion, patient 2", "grip": "Grip force"}


def real(data: Path, plot: Path | None = None) -> Iterator[str]:
    yield "Stored features of real recordings. Mean Pearson r (share of the channels dropped)"
    curves = {}
    for name in REAL:
        with np.load(data / "features" / f"{name}.npz") as stored:
            frames, target = stored["frames"], stored["target"]
        epochs = Epochs(frames, np.arange(BINS - 1, len(frames)), target[BINS - 1 :], BINS)
        boundary = int(TRAIN * len(epochs))
        curves[name] = _curves(epochs[:boundary], epochs[boundary:], COUNTS)
        yield ""
        yield _line(name, list(LEARNERS.values()))
        for points in zip(*curves[name], strict=True):
            cells = [f"{point.correlation:.3f} ({point.sparsity:.0%})" for point in points]
            yield _line(f"{points[0].seconds:g} s", cells)
    if plot:
        with plot_style():
            _figure(curves).savefig(plot, dpi=150, metadata={"Software": None})
        yield f"\nThe plot is in {plot}"


def planted(data: Path, seeds: range = SEEDS) -> Iterator[str]:
    yield f"Planted in real ECoG at depth {WEAK}. The mean of {len(seeds)} seeds, and in brackets the worst seed"
    settings, by_seed = Settings(), []
    for playlist in playlists(data, settings, WEAK, seeds):
        epochs = extract_epochs(playlist, settings, "hand", quietly)
        train, test = split_epochs(epochs, playlist.ticks_per_file, TRAIN)
        by_seed.append(_curves(train, test, [*COUNTS, round(300 / STEP), len(train)]))
    for title, curves in zip(LEARNERS.values(), zip(*by_seed, strict=True), strict=True):
        yield ""
        yield _line(title, ["Pearson r", "Cosine", "Dropped"])
        for points in zip(*curves, strict=True):
            cells = [
                _mean_and_worst([point.correlation for point in points], ".3f"),
                _mean_and_worst([point.cosine_mean for point in points], ".3f"),
                _mean_and_worst([point.sparsity for point in points], ".0%"),
            ]
            yield _line(f"{points[0].seconds:.0f} s", cells)


def _curves(train: Epochs, test: Epochs, counts: list[int]) -> list[list[Point]]:
    return [learning_curve(learner, train, test, Settings().model, BLOCK, counts, STEP)[0] for learner in LEARNERS]


def _mean_and_worst(values: list[float], form: str) -> str:
    return f"{np.mean(values):{form}} ({min(values):{form}})"


def _line(heading: str, cells: Sequence[str]) -> str:
    return f"{heading:16}" + "".join(f"{cell:>18}" for cell in cells)


def _figure(curves: dict[str, list[list[Point]]]) -> Figure:
    figure = Figure((9.5, 3.6), layout="constrained")
    axes = figure.subplots(1, len(curves), sharey=True)
    for plot, (name, own) in zip(axes, curves.items(), strict=True):
        draw_curves(plot, [point for curve in own for point in curve], "correlation")
        plot.set_title(REAL[name], fontsize=10)
        plot.set_xticks([0, 30, 60, 120, 190])
    axes[0].set_ylabel("Mean Pearson r")
    figure.suptitle("Stored features of real human recordings, tested frozen on the last 30 %", fontsize=11)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=len(LEARNERS))
    return figure
