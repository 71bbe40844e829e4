"""What goes into the pipeline and comes out of it. Plain values, light enough for an effector to import."""

import re
from dataclasses import dataclass, field
from typing import Literal

Status = Literal["active", "hold", "stopped"]
Origin = Literal["live", "simulated", "replay"]
Phase = Literal["watch", "assist", "test", "use"]  # the first three are those of the reaching task
BaselineState = Literal["none", "measuring", "taken", "refused"]
PAUSED = "paused by the operator"
BASELINE = "taking a baseline"
FILLING = "filling the window after: "  # how the reason for a hold begins, once its cause has passed


@dataclass(frozen=True, slots=True)
class Label:
    """What the user is trying to do: a state, and for a limb the vector from its position to its target."""

    state: str
    target: tuple[float, ...] = ()
    inferred: bool = False  # from how a reach ended, and not told by a task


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
    switches: dict[str, bool] = field(default_factory=dict)
    released: list[str] = field(default_factory=list)  # the switches that are false by the operator's order

    def flipped_since(self, earlier: "Command | None") -> list[str]:
        """Return the switches that the user has flipped. A release by the operator is no flip."""
        before = earlier.switches if earlier else {}
        return [name for name, on in self.switches.items() if on != before.get(name, on) and name not in self.released]


def cause_of(reason: str) -> str:
    """Return the reason for a hold without its details, so that holds can be counted."""
    return re.sub(r"\d+", "N", re.split(r" \(|: |; |\. ", reason.removeprefix(FILLING))[0])
