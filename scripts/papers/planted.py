"""Replay, and the 2017 and 2023 comparisons, on a signal planted in the NeuroTycho ECoG."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from sklearn.model_selection import KFold

from bci_rt import NPLS, REWNPLS, UnfoldedPLS, read_recording
from bci_rt.decoding.scores import pearson
from bci_rt.offline.replay import replay
from bci_rt.recordings.playlist import Playlist, Wanted
from bci_rt.settings import Settings, load_settings
from bci_rt.simulation.planted import plant
from bci_rt.study.epochs import extract_epochs, split_epochs
from bci_rt.study.methods import AUTOMATIC
from bci_rt.study.run import Plan, run_study
from bci_rt.study.sweep import grid

STRONG, WEAK, SEEDS = 0.25, 0.1, range(5)
STRENGTHS = [0.06, 0.1, 0.12, 0.14, 0.16, 0.18, 0.22]


def playlists(data: Path, settings: Settings, depth: float, seeds: range) -> Iterator[Playlist]:
    recording = read_recording(data / "neurotycho")
    for seed in seeds:
        signal, movement, _ = plant(recording.signal, recording.rate, depth, seed)
        parts = {"read": lambda a, b, x=signal: x[a:b], "columns": {"move": lambda a, b, y=movement: y[a:b]}}
        yield Playlist([replace(recording, **parts)], settings, Wanted(["move"]))


def quietly(*_: object) -> None:
    """Show no progress."""


def replays(data: Path) -> Iterator[str]:
    """With nothing planted, any skill would show that a label or a future sample reaches a prediction."""
    settings = Settings()
    for depth in (STRONG, 0):
        for playlist in playlists(data, settings, depth, SEEDS[:1]):
            _, scores = replay(playlist, settings, 0.7, [])
            yield f"Depth {depth}: mean cosine {scores['cosine']['mean']:.3f}, {scores['sparsity']:.0%} dropped"


def penalties(data: Path) -> Iterator[str]:
    settings = load_settings(None, ["model.max_factors=60"])
    plan = Plan(grid(["l1"], ["channel"], STRENGTHS), methods=(AUTOMATIC,))  # all without the prior
    yield "Planted in real ECoG. Mean cosine (share of the channels dropped)"
    for depth in (STRONG, WEAK):
        for seed, playlist in zip(SEEDS, playlists(data, settings, depth, SEEDS), strict=True):
            with tempfile.TemporaryDirectory() as folder:
                *fixed, automatic = run_study(playlist, settings, plan, Path(folder), quietly).summary["models"]
            best = max(fixed, key=lambda row: row["cosine_mean"])
            close = (row for row in fixed if row["cosine_mean"] >= best["cosine_mean"] - 0.02)
            shown = {
                "none": fixed[0],
                "best": best,
                "sparsest within 0.02": max(close, key=lambda row: row["sparsity"]),
            }
            cells = (
                f"{name} {row['cosine_mean']:.3f} ({row['sparsity']:.0%}, at {row['strength']:.3g})"
                for name, row in (shown | {"automatic": automatic}).items()
            )
            yield f"depth {depth}, seed {seed}: " + "; ".join(cells)


def recursive_validation(data: Path) -> Iterator[str]:
    settings = Settings()
    for depth in (STRONG, WEAK):
        rows = [_validations(playlist, settings) for playlist in playlists(data, settings, depth, SEEDS[:3])]
        yield f"Planted in real ECoG at depth {depth}, 40 blocks; the mean of {len(rows)} seeds"
        for key in rows[0]:
            yield f"  {key:32} " + "{:5.1f} factors, r {:.3f}, RMSE {:.3f}".format(*np.mean([r[key] for r in rows], 0))


def _validations(playlist: Playlist, settings: Settings) -> dict[str, tuple[int, float, float]]:
    """Return the factor count that each way of choosing one gives, and its r and RMSE on the test epochs."""
    train, test = split_epochs(extract_epochs(playlist, settings, "hand", quietly), playlist.ticks_per_file, 0.7)
    (x, y), (test_x, test_y) = train[:4000].arrays(), test.arrays()

    def scores(model: NPLS | REWNPLS, count: int) -> tuple[int, float, float]:
        predicted = model.predict(test_x, count)
        return count, np.mean(pearson(predicted, test_y)), np.sqrt(np.mean((predicted - test_y) ** 2))

    online, row = REWNPLS(100, sliding=True), {}
    for number, block in enumerate(train[:4000].blocks(100), 1):
        online.partial_fit(*block)
        if number in (5, 10, 20, 40):
            row[f"{number} blocks, validated"] = scores(online, online.n_factors_)
            row[f"{number} blocks, fixed"] = scores(online, 100)
    folds = (
        ((NPLS(100).fit(x[a], y[a]).predict_all(x[b]) - y[b]) ** 2).sum(axis=(1, 2)) for a, b in KFold(10).split(x)
    )
    tensor = NPLS(100).fit(x, y)
    row["10-fold cross-validation"] = scores(tensor, max(1, int(sum(folds).argmin())))
    for name, model in {"tensor": tensor, "unfolded": UnfoldedPLS(100).fit(x, y)}.items():
        curve = [scores(model, count) for count in (1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100)]
        row |= {f"{name}, best r": max(curve, key=lambda each: each[1]), f"{name}, all factors": curve[-1]}
    return row
