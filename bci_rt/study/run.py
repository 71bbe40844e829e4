"""A pseudo-online study: calibrate block by block as the daemon would, then test frozen on what follows."""

import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed, parallel_config
from threadpoolctl import threadpool_limits

from bci_rt.errors import BadInput, suggestion
from bci_rt.offline.electrodes.ranking import require_count
from bci_rt.offline.replay import Progress
from bci_rt.recordings.playlist import Playlist
from bci_rt.settings import Settings
from bci_rt.study.electrodes import study_electrodes
from bci_rt.study.epochs import Epochs, extract_epochs, split_epochs
from bci_rt.study.methods import AUTOMATIC, BASELINES, DEFAULT, RIDGE, WITH_CURVE, Data, run_method
from bci_rt.study.outcome import POINT_KEYS, Outcome, Point, compare, recommend
from bci_rt.study.sweep import Choice, Sweep
from bci_rt.study.workspace import Workspace

_STRETCH_SECONDS, _FEWEST_STRETCHES = 10, 10


@dataclass(frozen=True)
class Plan:
    choices: list[Choice]
    train: float = 0.7
    limb: str | None = None
    methods: tuple[str, ...] = (AUTOMATIC, *BASELINES, DEFAULT, RIDGE)  # that the grid is compared with
    electrode_curve: bool = False  # it needs the default among the methods
    electrodes: int | None = None  # a count that the curve must have, and whose choice is shown


@dataclass(frozen=True)
class Results:
    summary: dict[str, Any]  # plain values, with a row per model under "models"
    outcomes: list[Outcome]
    test: Epochs
    learning: list[Point]


@contextmanager
def workers(jobs: int, dask: str | None) -> Iterator[None]:
    """Have joblib use local processes, or the Dask cluster at an address."""
    if dask is None:
        with parallel_config("loky", n_jobs=jobs):
            yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise BadInput("--dask needs Dask. Install it with: pip install 'dask[distributed]'") from None
    try:
        client = Client(dask, timeout=10)
    except (OSError, ValueError):
        raise BadInput(
            f"No Dask scheduler answered at {dask}. Check the address, such as tcp://127.0.0.1:8786."
        ) from None
    with client, parallel_config("dask", n_jobs=-1):
        yield


def run_study(playlist: Playlist, settings: Settings, plan: Plan, folder: Path, progress: Progress) -> Results:
    model, layout = playlist.model, playlist.model.layout
    limbs = [limb for limb, size in model.limbs.items() if size]
    if not limbs:
        raise BadInput("A study needs a continuous target. Give one with --target, or score a switch with `replay`.")
    if (limb := plan.limb or limbs[0]) not in limbs:
        raise BadInput(f"--limb: there is no limb {limb}. {suggestion(limb, limbs)}")
    if plan.electrodes:
        require_count(layout, plan.electrodes)
    workspace = Workspace(folder, _identity(playlist, settings, plan, limb))
    saved = workspace.load("epochs")
    if saved:
        epochs = Epochs(saved.arrays["frames"], saved.arrays["ends"], saved.arrays["targets"], layout.features.bins)
    else:
        epochs = extract_epochs(playlist, settings, limb, progress)
    train, test = split_epochs(epochs, playlist.ticks_per_file, plan.train)
    if not test.targets.any() or not np.ptp(train.targets, axis=0).any():
        raise BadInput("The target is constant in the calibration or zero in the test. Choose another --target.")
    if not saved:
        workspace.save("epochs", {}, {"frames": epochs.frames, "ends": epochs.ends, "targets": epochs.targets})
    block = settings.model.block(layout.step)
    data = Data(train, test, settings.model, block, layout.step, workspace.first_prior)
    outcomes = _sweep(workspace, plan.choices, data, progress) + _other_methods(workspace, plan.methods, data, progress)
    by_method = {outcome.facts["method"]: outcome for outcome in outcomes}
    learning = [point for method in WITH_CURVE if method in by_method for point in by_method[method].learning]
    stretches = max(_FEWEST_STRETCHES, round(len(test) * layout.step / _STRETCH_SECONDS))
    rows = compare(outcomes, test.targets, stretches)
    best = recommend(rows, model.limbs[limb])
    electrodes = None
    if plan.electrode_curve:
        with_all = by_method[DEFAULT].learning[-1]
        with threadpool_limits(1):
            electrodes = study_electrodes(
                playlist, settings, limb, plan.train, plan.electrodes, with_all, workspace, progress
            )
    summary = {
        "format": "bci-rt study",
        "format_version": 1,
        "recordings": [each.path.name for each in playlist.recordings],
        "limb": limb,
        "channels": len(layout.channels),
        "step": layout.step,
        "calibration_seconds": round(len(train) * layout.step, 1),
        "test_seconds": round(len(test) * layout.step, 1),
        "stretches": stretches,
        "recommended": best["name"],
        "settings": _pasteable(best, settings),
        "models": rows,
        "curves": [point.stored() for point in learning],
        "electrodes": electrodes,
    }
    return Results(summary, outcomes, test, learning)


def _identity(playlist: Playlist, settings: Settings, plan: Plan, limb: str) -> dict[str, Any]:
    """Return all that the results depend on. A study resumes only if none of it has changed."""
    recordings = []
    for each in playlist.recordings:
        check = zlib.crc32(each.read(0, min(1000, each.length)).tobytes())
        recordings.append({"name": each.path.name, "seconds": each.length / each.rate, "check": check})
    layout = playlist.model.layout.model_dump(mode="json", exclude={"source", "targets"})
    model_settings = settings.model.model_dump(
        mode="json", exclude={"prior", "learn_in_use"}
    )  # each method has its own prior
    methods = [method for method in plan.methods if method not in (DEFAULT, RIDGE)]  # older folders lack these two
    return {
        "recordings": recordings,
        "labels": playlist.label_checksum(),
        "channels or features": [layout, playlist.excluded],
        "settings": [model_settings, settings.safety.artefact_ratio, settings.source.unit],
        "candidates": [plan.choices, methods],
        "parts": [plan.train, limb],
    }


def _sweep(workspace: Workspace, choices: list[Choice], data: Data, progress: Progress) -> list[Outcome]:
    sweep = Sweep(choices, data.settings.max_factors, data.settings.forgetting)
    done = 0
    if saved := workspace.load("sweep"):
        done = saved.header["blocks"]
        sweep.set_state(saved.arrays)
    with threadpool_limits(1):
        for number, (x, y) in enumerate(data.train[done * data.block :].blocks(data.block), done):
            progress("calibrating the grid", number, math.ceil(len(data.train) / data.block))
            workspace.save("sweep", {"blocks": number + 1}, sweep.partial_fit(x, y).get_state())
    outcomes: list[Outcome] = []
    for penalty, mode, strength in sweep.each():
        progress("testing the grid", len(outcomes), len(choices))
        facts: dict[str, Any] = {"name": "No penalty", "method": "REW-NPLS"}
        if strength:
            name = f"{penalty.upper()} {strength:g} by {mode}"
            facts = {"name": name, "method": "PREW-NPLS", "penalty": penalty, "mode": mode, "strength": strength}
        outcomes.append(Outcome.of(sweep, data.test, sweep.n_factors_, **facts))
    return outcomes


def _other_methods(workspace: Workspace, methods: tuple[str, ...], data: Data, progress: Progress) -> list[Outcome]:
    outcomes = {method: outcome for method in methods if (outcome := _load_outcome(workspace, method))}
    tasks = [delayed(run_method)(method, data) for method in methods if method not in outcomes]
    progress("other methods", len(outcomes), len(methods))
    for outcome in Parallel(return_as="generator_unordered")(tasks):
        method = outcome.facts["method"]
        outcomes[method] = outcome
        header = outcome.facts | {"learning": [point.stored() for point in outcome.learning]}
        workspace.save(method, header, {"predicted": outcome.predicted, "curves": outcome.curves})
        progress("other methods", len(outcomes), len(methods))
    return [outcomes[method] for method in methods]


def _load_outcome(workspace: Workspace, method: str) -> Outcome | None:
    """Return a finished step. One that was stored without its learning curve is not finished."""
    saved = workspace.load(method)
    if not saved:
        return None
    facts, arrays = saved
    learning = tuple(Point(*(point[key] for key in POINT_KEYS)) for point in facts.pop("learning", []))
    if method in WITH_CURVE and not learning:
        return None
    return Outcome(facts, arrays["predicted"], arrays["curves"], learning)


def _pasteable(row: dict[str, Any], settings: Settings) -> str:
    prior = "auto" if row["method"] == DEFAULT else "none"
    lines = ["[model]", f'prior = "{prior}"', f'penalty = "{row["penalty"]}"']
    if row["mode"]:
        strength = '"auto"' if row["method"] in (DEFAULT, AUTOMATIC) else row["strength"]
        lines += [f"strength = {strength}", f'penalised = "{row["mode"]}"']
    lines += [f"{key} = {getattr(settings.model, key)}" for key in ("max_factors", "forgetting", "block_seconds")]
    return "\n".join(lines)
