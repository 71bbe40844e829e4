"""Replay: learn block by block on the first part of some recordings, and score the rest frozen."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bci_rt.decoding.pipeline import Tick
from bci_rt.decoding.scores import Scorer
from bci_rt.effector.status import LearnerStatus
from bci_rt.errors import BadInput
from bci_rt.loop.core import Core
from bci_rt.loop.orders import Orders
from bci_rt.loop.start import Start
from bci_rt.model.model import Model
from bci_rt.model.provenance import Provenance
from bci_rt.model.values import FILLING, Label
from bci_rt.recordings.playlist import Playlist, RecordedTick, Wanted
from bci_rt.settings import Settings

_MARKED_BAD = "a stretch that the recording marks as bad"
Progress = Callable[[str, float, float], None]  # what is being done, how much of it is done, and of how much
Watcher = Callable[[Tick, Label | None, bool], None]  # a tick, its label, and whether it is in the scored part


def recorded_labels(settings: Settings) -> Wanted:
    """Return the names of the labels that a session with these settings learned from."""
    return Wanted(["target"], "state" if settings.task.gated else None)


def offline_core(
    playlist: Playlist, settings: Settings, session: Provenance | None = None, checkpoint: Path | None = None
) -> Core:
    """Return a core for a playlist's model, armed and unattended."""
    model = playlist.model
    orders = Orders(stopped=None, adapting=True)
    start = Start(settings.with_task(model.limbs, model.gated), orders, model, checkpoint)
    return Core(start, model, "replay", session, unattended=True)


def play(core: Core, recorded: RecordedTick, adapting: bool) -> Tick:
    """Decode one tick of a recording."""
    decoding, orders = core.decoding, core.operator.orders
    if (adapting, recorded.excluded) != (orders.adapting, orders.excluded):
        core.operator.order(adapting=adapting, excluded=recorded.excluded)
    if recorded.starts_run:
        decoding.apply("restart", cause="the start of a recording, or a gap in it")
    decoding.prepare(recorded.label, _MARKED_BAD if recorded.marked_bad else None)
    (tick,) = decoding.push(recorded.samples, recorded.stamps)
    if recorded.marked_bad:
        decoding.pipeline.discard(_MARKED_BAD)
    return tick


def replay(
    playlist: Playlist, settings: Settings, train: float, watchers: Sequence[Watcher] = (), core: Core | None = None
) -> tuple[Model, dict[str, Any]]:
    """Return the final model and the scores. A playlist's trained model is scored as it is, and learns nothing."""
    core = core or offline_core(playlist, settings)
    scorer = Scorer(core.model.limbs, core.model.gated, core.model.layout.step)
    boundary = round(train * len(playlist))
    tick_seconds, update_seconds = np.zeros(len(playlist)), []
    held: Counter[str] = Counter()
    for number, recorded in enumerate(playlist):
        scored = number >= boundary
        if scored and not core.model.version:
            break
        learning = not scored and not playlist.model.version
        started = time.perf_counter()
        tick = play(core, recorded, learning)
        tick_seconds[number] = time.perf_counter() - started
        if learning and core.learn(tick.observations, flush=number + 1 == boundary):
            update_seconds.append(core.learner_status.update_seconds or 0.0)
        if tick.command.status != "active":
            held[tick.command.reason.removeprefix(FILLING)] += 1
        elif scored and recorded.label:
            scorer.add(tick.command, recorded.label, core.decoding.pipeline.decoder.gate_scores)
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
    return model, {
        "ticks": len(playlist),
        "held": dict(held.most_common()),
        "lost_share": core.decoding.pipeline.preprocessor.conditioner.bridge.lost_share,
        **learner.model_dump(include={"updates", "failed_updates", "labels_dropped", "models_refused"}),
        **model.summary(),
        **scorer.scores(),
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
