"""Where targets lie, and what makes a hit."""

import itertools
from dataclasses import dataclass, field

import numpy as np

from bci_rt.arrays import Array
from bci_rt.effector.messages import Kind

TIMEOUT_SECONDS, DWELL_SECONDS = 10.0, 0.5
_WORKSPACE = 1.5  # of the reach: joints go no further


def reach(dimensions: int) -> float:
    """How far targets lie from a limb's centre along each axis: radians for a rotation, else metres."""
    return 0.6 if dimensions == 1 else 0.15


def radius(dimensions: int) -> float:
    """How near a target counts as on it."""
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
    dwelt: int = 0

    def __post_init__(self) -> None:
        self.position = self.start

    def advance(self, delta: Array) -> None:
        moved = confined(self.position + delta)
        self.path += float(np.linalg.norm(moved - self.position))
        self.position = moved
        self.moves.append(delta)
        self.dwelt = self.dwelt + 1 if np.linalg.norm(self.target - moved) <= radius(len(moved)) else 0

    @property
    def seconds(self) -> float:
        return len(self.moves) * self.step

    @property
    def dwelt_share(self) -> float:
        return min(1.0, self.dwelt / max(1, round(DWELL_SECONDS / self.step)))

    @property
    def hit(self) -> bool:
        return self.dwelt_share == 1

    @property
    def over(self) -> bool:
        return self.hit or self.seconds >= TIMEOUT_SECONDS


def confined(position: Array) -> Array:
    limit = _WORKSPACE * reach(len(position))
    return position.clip(-limit, limit)
