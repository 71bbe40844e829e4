"""Replay: learn block by block on the first part of some recordings, and score the rest frozen."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from bci_rt.decoding.learner import Learner
from bci_rt.decoding.model import Model
from bci_rt.decoding.pipeline import Pipeline, Tick
from bci_rt.decoding.scores import Scorer
from bci_rt.decoding.values import Label
from bci_rt.effector.publisher import Publisher
from bci_rt.effector.sockets import Server
from bci_rt.errors import BadInput
from bci_rt.settings import Settings
from bci_rt.sources.playlist import Playlist

Watcher = Callable[[Tick, Label | None, bool], None]  # a tick, its label, and whether it is in the scored part


def replay(
    playlist: Playlist, settings: Settings, train: float, watchers: list[Watcher]
) -> tuple[Model, dict[str, Any]]:
    """Return the final model and the scores. A playlist's trained model is scored as it is."""
    model = playlist.model
    learner = None if model.version else Learner(model, settings.model)
    settings = settings.with_task(model.limbs, model.gated)
    unassisted = settings.task.model_copy(update={"assistance": 0.0})
    pipeline = Pipeline(model, settings.model_copy(update={"task": unassisted}))
    scorer = Scorer(model.limbs, model.gated, model.layout.step)
    pipeline.safety.arm()
    boundary = round(train * len(playlist))
    tick_seconds, update_seconds = np.zeros(len(playlist)), []
    held: Counter[str] = Counter()
    plan = None
    for number, cue in enumerate(playlist):
        learning = learner is not None and number < boundary
        if plan != (plan := (model, learning, playlist.excluded[cue.file])):
            pipeline.configure(*plan)
        started = time.perf_counter()
        tick = cue.play(pipeline)
        tick_seconds[number] = time.perf_counter() - started
        if learner and learning:
            if tick.observation:
                learner.add(tick.observation)
            last = number + 1 == boundary
            if learner.ready or (last and learner.unlearned):
                started = time.perf_counter()
                model = learner.update(flush=last)
                update_seconds.append(time.perf_counter() - started)
        elif number >= boundary and not model.version:
            break
        if tick.command.status != "active":
            held[tick.command.reason.removeprefix("filling the window after: ")] += 1
        elif number >= boundary and cue.label:
            scorer.add(tick.command, cue.label, pipeline.decoder.gate_scores)
        for watcher in watchers:
            watcher(tick, cue.label, number >= boundary)
    if not model.version:
        cause = f" Most were held after: {held.most_common(1)[0][0]}." if held.total() > 20 else ""
        raise BadInput(
            f"None of the {boundary} ticks to learn from has both a label and a whole epoch of clean signal."
            f"{cause} Check the target, raise --train, leave out bad channels with source.exclude, or give --model."
        )
    return model, {
        "ticks": len(playlist),
        "held": dict(held.most_common()),
        "updates": len(update_seconds),
        **model.summary(),
        **scorer.scores(),
        "channels": list(model.layout.channels),
        "channels_used": model.channels_used,
        "update_seconds": float(np.median(update_seconds)) if update_seconds else 0.0,
        "tick_ms": 1000 * float(np.median(tick_seconds)) if len(playlist) else 0.0,
    }


@contextmanager
def paced_publisher(settings: Settings, model: Model, speed: float) -> Iterator[Watcher]:
    """Publish each command at `speed` times real time. Time lost to an update is not made up in a burst."""
    with closing(Server(settings.effector.keys)) as server:
        publisher = Publisher(server, settings, f"replay-{time.time_ns()}", model.limbs)
        due = time.monotonic()

        def publish(tick: Tick, *_: object) -> None:
            nonlocal due
            due = max(due + model.layout.step / speed, time.monotonic())
            time.sleep(max(0.0, due - time.monotonic()))
            publisher.send(tick.command, model.layout.features.step_ms)

        yield publish
