"""What goes into the pipeline and comes out of it. Plain values, light enough for an effector to import."""

from dataclasses import dataclass
from typing import Literal

Status = Literal["active", "hold", "stopped"]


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
