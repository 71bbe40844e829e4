"""A baseline from a recording's rest, taken before the recording is replayed."""

from collections.abc import Iterator
from itertools import islice
from typing import Literal

from bci_rt.effector.messages import Request
from bci_rt.errors import BadInput
from bci_rt.guards.band_scale import BASELINE_SECONDS
from bci_rt.loop.core import Core
from bci_rt.recordings.playlist import Playlist, RecordedTick
from bci_rt.settings import IDLE

_REACTION_SECONDS = 0.6  # after a cue to rest, the signal still shows the movement before
Where = float | Literal["rest"]  # the second at which a rest begins, or the first stretches that are labelled as rest


def take_baseline(core: Core, playlist: Playlist, where: Where) -> None:
    """Fit the core's model to the rest, or raise the reason why that cannot be done."""
    core.operator.order(adapting=False)
    core.operator.handle(Request(op="baseline"), lambda: core.model)
    decoding, band_scale, step = core.decoding, core.decoding.pipeline.band_scale, core.model.layout.step
    ticks = _labelled_rest(playlist) if where == "rest" else islice(enumerate(playlist), round(where / step), None)
    following = None  # the number of the tick that would follow on from the last
    for number, recorded in ticks:
        if recorded.marked_bad:
            continue
        if recorded.starts_run or number != following:
            core.operator.order(excluded=recorded.excluded)
            decoding.apply("restart", cause="the start of a rest")
        following = number + 1
        decoding.prepare(recorded.label)
        decoding.push(recorded.samples, recorded.stamps)
        if not band_scale.measuring:
            break
    if band_scale.state == "refused":
        raise BadInput(f"The baseline was refused: {band_scale.reason}. --baseline can name another second.")
    if band_scale.state != "taken":
        found = f"A baseline needs {BASELINE_SECONDS} s, but only {BASELINE_SECONDS - band_scale.seconds_left:.0f} s"
        if where == "rest":
            raise BadInput(f"{found} are labelled as rest. Check --states, or give the second at which a rest begins.")
        raise BadInput(f"{found} follow second {where:g}. Give --baseline an earlier second, or the word rest.")
    decoding.pipeline.seq = 0  # the replay's commands are numbered by their ticks


def _labelled_rest(playlist: Playlist) -> Iterator[tuple[int, RecordedTick]]:
    """A model with no idle state rests where its target is zero."""
    model, rested = playlist.model, 0
    for number, recorded in enumerate(playlist):
        label = recorded.label
        resting = label is not None and (label.state == IDLE or not (model.gated or any(label.target)))
        rested = rested + 1 if resting else 0
        if rested * model.layout.step > _REACTION_SECONDS:
            yield number, recorded
