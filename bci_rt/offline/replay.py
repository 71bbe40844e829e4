"""Replay: learn block by block on the first part of some recordings, and score the rest frozen."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bci_rt.decoding.pipeline import Tick
from bci_rt.decoding.scores import Scorer
from bci_rt.decoding.switch_scores import SwitchScorer
from bci_rt.effector.messages import Request
from bci_rt.effector.status import LearnerStatus
from bci_rt.errors import BadInput
from bci_rt.loop.core import Core
from bci_rt.loop.orders import Orders
from bci_rt.loop.start import Start
from bci_rt.model.model import Model
from bci_rt.model.provenance import Provenance
from bci_rt.model.values import FILLING, Label
from bci_rt.offline.baseline import Where, take_baseline
from bci_rt.offline.starts import StartCounter
from bci_rt.recordings.playlist import Playlist, RecordedTick, Wanted
from bci_rt.settings import Settings
from bci_rt.storage.packing import pack_scale
from bci_rt.storage.session import read_manifest

_MARKED_BAD = "a stretch that the recording marks as bad"
Progress = Callable[[str, float, float], None]  # what is being done, how much of it is done, and of how much
Watcher = Callable[[Tick, Label | None, bool], None]  # a tick, its label, and whether it is in the scored part


def recorded_labels(settings: Settings) -> Wanted:
    """Return the names of the labels that a session with these settings learned from."""
    return Wanted(["target"], "state" if settings.task.gated else None)


def offline_core(
    playlist: Playlist,
    settings: Settings,
    session: Provenance | None = None,
    checkpoint: Path | None = None,
    like: Path | None = None,
) -> Core:
    """Return a core for a playlist's model, armed and unattended.

    It learns by the methods of the session that it is `like`, so that it comes to the same models.
    """
    model = playlist.model
    orders = Orders(stopped=None, adapting=True)
    first_methods = like is not None and read_manifest(like)["format_version"] < 4
    start = Start(settings.with_task(model.limbs, model.gated), orders, model, checkpoint, first_methods)
    return Core(start, model, "replay", session, unattended=True)


def play(core: Core, recorded: RecordedTick, adapting: bool) -> Tick:
    """Decode one tick of a recording."""
    decoding, orders = core.decoding, core.operator.orders
    adapting = adapting and not recorded.in_use  # only the true labels teach
    phase = "use" if recorded.in_use and core.model.tells_effort else None
    if (adapting, recorded.excluded, phase) != (orders.adapting, orders.excluded, orders.phase):
        core.operator.order(adapting=adapting, excluded=recorded.excluded, phase=phase)
    for entry in recorded.scaling:
        _follow_scaling(core, entry)
    if recorded.starts_run:
        decoding.apply("restart", cause="the start of a recording, or a gap in it")
    decoding.prepare(recorded.label, _MARKED_BAD if recorded.marked_bad else None)
    (tick,) = decoding.push(recorded.samples, recorded.stamps)
    paused_for_baseline = recorded.paused and decoding.pipeline.band_scale.measuring
    if recorded.marked_bad and not paused_for_baseline:
        decoding.pipeline.discard(_MARKED_BAD)
    return tick


def _follow_scaling(core: Core, entry: dict[str, Any]) -> None:
    """A session's baseline is measured again, for the model in use. A scale for other features is passed over."""
    if entry["op"] == "baseline":
        core.decoding.apply("baseline", on=entry["on"])
        return
    scale = entry["scale"] if entry["op"] == "scale" else pack_scale(core.model.band_scale)
    if scale is None or np.shape(scale) == core.model.layout.shape[1:]:
        core.decoding.apply("scale", scale=scale, taken=entry.get("taken", False))


def replay(
    playlist: Playlist,
    settings: Settings,
    train: float,
    watchers: Sequence[Watcher] = (),
    core: Core | None = None,
    baseline: Where | None = None,
    use: bool = False,
) -> tuple[Model, dict[str, Any]]:
    """Return the final model and the scores. A playlist's trained model is scored as it is, and learns nothing.

    A `baseline` takes the place of a session's own. With `use`, the scored part runs in the phase "use".
    """
    core = core or offline_core(playlist, settings)
    if baseline is not None:
        take_baseline(core, playlist, baseline)
    starts = StartCounter(core.model.layout.step)
    scorer = Scorer(core.model.limbs, core.model.gated, core.model.layout.step)
    switch_scorer = SwitchScorer(core.model.switches, core.model.layout.step)
    boundary = round(train * len(playlist))
    tick_seconds, update_seconds = np.zeros(len(playlist)), []
    held: Counter[str] = Counter()
    for number, recorded in enumerate(playlist):
        scored = number >= boundary
        if scored and not core.model.version:
            break
        if use and number == boundary:  # refuses a model that cannot tell use from rest
            core.operator.handle(Request(op="phase", phase="use"), lambda: core.model)
        learning = not scored and not playlist.model.version
        started = time.perf_counter()
        scaling = recorded.scaling if baseline is None else []
        tick = play(core, replace(recorded, in_use=recorded.in_use or (use and scored), scaling=scaling), learning)
        tick_seconds[number] = time.perf_counter() - started
        if learning and core.learn(tick.observations, flush=number + 1 == boundary):
            update_seconds.append(core.learner_status.update_seconds or 0.0)
        if tick.command.status != "active":
            held[tick.command.reason.removeprefix(FILLING)] += 1
        elif scored and recorded.label:
            scorer.add(tick.command, recorded.label, core.decoding.pipeline.decoder.gate_scores)
        switch_scorer.add(tick.command, recorded.label if scored else None)
        if use and scored:
            starts.add(tick.command, recorded.label)
        for watcher in watchers:
            watcher(tick, recorded.label, scored)
    model, learner = core.model, core.learner_status
    if not model.version:
        cause = f" Most were held after: {held.most_common(1)[0][0]}." if held.total() > 20 else ""
        require_updates(learner)
        raise BadInput(
            f"None of the {boundary} ticks to learn from has both a label and a whole epoch of clean signal."
            f"{cause} Check the target, raise --train, leave out bad channels with source.exclude, or give --model."
        )
    pipeline = core.decoding.pipeline
    band_scale = pipeline.band_scale
    return replace(model, band_scale=band_scale.scale), {
        "ticks": len(playlist),
        "held": dict(held.most_common()),
        "lost_share": pipeline.preprocessor.conditioner.lost_share,
        **learner.model_dump(include={"updates", "failed_updates", "labels_dropped", "models_refused"}),
        **model.summary(),
        **scorer.scores(),
        "switches": switch_scorer.scores(),
        "baseline": {"state": band_scale.state, "reason": band_scale.reason, "left_out": band_scale.left_out},
        "health": pipeline.health().model_dump(),
        "use": starts.counts() if use else None,
        "channels": list(model.layout.channels),
        "channels_used": model.channels_used,
        "update_seconds": float(np.median(update_seconds)) if update_seconds else 0.0,
        "tick_ms": 1000 * float(np.median(tick_seconds)) if len(playlist) else 0.0,
    }


def require_updates(learner: LearnerStatus) -> None:
    if learner.failed_updates and not learner.updates:
        raise BadInput(
            f"All {learner.failed_updates} updates failed. Check the labels for huge values, and the memory."
        )
