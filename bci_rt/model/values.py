"""What goes into the pipeline and comes out of it. Plain values, light enough for an effector to import."""

import re
from dataclasses import dataclass
from typing import Literal

Status = Literal["active", "hold", "stopped"]
Origin = Literal["live", "simulated", "replay"]
Phase = Literal["watch", "assist", "test"]  # of the reaching task
PAUSED = "paused by the operator"
FILLING = "filling the window after: "  # how the reason for a hold begins, once its cause has passed


@dataclass(frozen=True, slots=True)
class Label:
    """What the user is trying to do: a state, and for a limb the vector from its position to its target."""

    state: str
    target: tuple[float, ...] = ()


@dataclass(slots=True)
class Command:
    """One tick's message to the effector. docs/protocol.md describes the fields."""

    seq: int
    t: float
    status: Status
    reason: str
    model: int
    state: str
    probabilities: dict[str, float]
    output: dict[str, list[float]]
    delta: dict[str, list[float]]
    assistance: float = 0.0
    adapting: bool = False
    origin: Origin | None = None  # None from older daemons


def cause_of(reason: str) -> str:
    """Return the reason for a hold without its details, so that holds can be counted."""
    return re.sub(r"\d+", "N", re.split(r" \(|: |; |\. ", reason.removeprefix(FILLING))[0])
