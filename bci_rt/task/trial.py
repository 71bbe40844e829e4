"""Where targets lie, and what makes a hit."""

import itertools
from dataclasses import dataclass, field

import numpy as np

from bci_rt.arrays import Array
from bci_rt.effector.messages import Kind

TIMEOUT_SECONDS, DWELL_SECONDS = 10.0, 0.5
_WORKSPACE = 1.5  # times a limb's reach: it cannot move further from its centre


def reach(dimensions: int) -> float:
    """How far targets lie from a limb's centre along each axis: radians for a rotation, else metres."""
    return 0.6 if dimensions == 1 else 0.15


def radius(dimensions: int) -> float:
    """A limb within this distance of a target is on it."""
    return reach(dimensions) / (12 if dimensions == 1 else 3)


def targets(dimensions: int) -> Array:
    """Four angles for a rotation. Otherwise a cube's corners, its centre, and the middle of two faces."""
    if dimensions == 1:
        return reach(1) * np.array([[-1.0], [-0.5], [0.5], [1.0]])
    corners = np.array(list(itertools.product((-1.0, 1.0), repeat=min(dimensions, 3))))
    corners = corners[:, np.arange(dimensions) % 3]
    return reach(dimensions) * np.vstack([corners, np.outer([0, -1, 1], np.eye(dimensions)[0])])


@dataclass
class Trial:
    """One limb's attempt at one target."""

    limb: str
    start: Array
    target: Array
    step: float
    kind: Kind = "test"
    moves: list[Array] = field(default_factory=list)
    path: float = 0.0
    dwell_ticks: int = 0  # on the target, in a row

    def __post_init__(self) -> None:
        self.position = self.start

    def advance(self, delta: Array) -> None:
        moved = clip_to_workspace(self.position + delta)
        self.path += float(np.linalg.norm(moved - self.position))
        self.position = moved
        self.moves.append(delta)
        on_target = np.linalg.norm(self.target - moved) <= radius(len(moved))
        self.dwell_ticks = self.dwell_ticks + 1 if on_target else 0

    @property
    def seconds(self) -> float:
        return len(self.moves) * self.step

    @property
    def dwell_share(self) -> float:
        return min(1.0, self.dwell_ticks / max(1, round(DWELL_SECONDS / self.step)))

    @property
    def hit(self) -> bool:
        return self.dwell_share == 1

    @property
    def finished(self) -> bool:
        return self.hit or self.seconds >= TIMEOUT_SECONDS


def clip_to_workspace(position: Array) -> Array:
    limit = _WORKSPACE * reach(len(position))
    return position.clip(-limit, limit)
