"""Replay: learn block by block on the first part of some recordings, and score the rest frozen."""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from bci_rt.decoding.pipeline import Pipeline, Tick
from bci_rt.decoding.scores import Scorer
from bci_rt.errors import BadInput
from bci_rt.learning.trainer import Trainer
from bci_rt.model.model import Model
from bci_rt.model.values import FILLING, Label
from bci_rt.recordings.playlist import Playlist, Wanted
from bci_rt.settings import Settings

Watcher = Callable[[Tick, Label | None, bool], None]  # a tick, its label, and whether it is in the scored part


def recorded_labels(settings: Settings) -> Wanted:
    """Return the names of the labels that a session with these settings learned from."""
    return Wanted(["target"], "state" if settings.task.gated else None)


def replay(
    playlist: Playlist,
    settings: Settings,
    train: float,
    watchers: list[Watcher],
    trainer: Trainer | None = None,
    skip_frozen: bool = False,
) -> tuple[Model, dict[str, Any]]:
    """Return the final model and the scores. Without a `tutor`, a playlist's trained model is scored as it is.

    With `skip_frozen`, nothing is learned from where a session had its learning off.
    """
    model = playlist.model
    settings = settings.with_task(model.limbs, model.gated)
    if trainer is None and not model.version:
        trainer = Trainer.beginning(model, settings)
    unassisted = settings.task.model_copy(update={"assistance": 0.0})
    unending = settings.safety.model_copy(update={"stop_after_seconds": None})  # nobody is there to arm it again
    pipeline = Pipeline(model, settings.model_copy(update={"task": unassisted, "safety": unending}))
    scorer = Scorer(model.limbs, model.gated, model.layout.step)
    pipeline.origin = "replay"
    pipeline.safety.arm()
    boundary = round(train * len(playlist))
    tick_seconds, update_seconds = np.zeros(len(playlist)), []
    held: Counter[str] = Counter()
    last_plan = None
    for number, recorded in enumerate(playlist):
        learning = trainer is not None and number < boundary
        plan = model, learning, recorded.excluded
        if plan != last_plan:
            pipeline.configure(*plan)
        last_plan = plan
        started = time.perf_counter()
        tick = recorded.play(pipeline)
        tick_seconds[number] = time.perf_counter() - started
        if trainer and learning:
            trainer.add(None if skip_frozen and recorded.frozen else tick.observation)
            last = number + 1 == boundary
            if trainer.learner.ready or (last and trainer.learner.unlearned):
                started = time.perf_counter()
                model = trainer.update(model, flush=last)
                update_seconds.append(time.perf_counter() - started)
        elif number >= boundary and not model.version:
            break
        if tick.command.status != "active":
            held[tick.command.reason.removeprefix(FILLING)] += 1
        elif number >= boundary and recorded.label:
            scorer.add(tick.command, recorded.label, pipeline.decoder.gate_scores)
        for watcher in watchers:
            watcher(tick, recorded.label, number >= boundary)
    if not model.version:
        cause = f" Most were held after: {held.most_common(1)[0][0]}." if held.total() > 20 else ""
        raise BadInput(
            f"None of the {boundary} ticks to learn from has both a label and a whole epoch of clean signal."
            f"{cause} Check the target, raise --train, leave out bad channels with source.exclude, or give --model."
        )
    return model, {
        "ticks": len(playlist),
        "held": dict(held.most_common()),
        "lost_share": pipeline.preprocessor.conditioner.bridge.lost_share,
        "updates": len(update_seconds),
        "labels_dropped": trainer.learner.labels_dropped if trainer else 0,
        "models_refused": trainer.models_refused if trainer else 0,
        **model.summary(),
        **scorer.scores(),
        "channels": list(model.layout.channels),
        "channels_used": model.channels_used,
        "update_seconds": float(np.median(update_seconds)) if update_seconds else 0.0,
        "tick_ms": 1000 * float(np.median(tick_seconds)) if len(playlist) else 0.0,
    }
