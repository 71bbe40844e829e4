"""Slowing a limb while its direction changes (after Golub et al. 2014, J Neurophysiol 112:411)."""

import math
from collections import deque
from itertools import starmap
from operator import mul

_SECONDS = 0.8  # the direction over this time is compared with that over the time before
_SLOWEST, _FASTEST = 0.25, 1.25  # times the limb's speed
# The cosine between the two at which the limb keeps its speed. A long output overshoots more; a short one is noisier.
_STRAIGHT_IF_SHORT, _STRAIGHT_IF_LONG = 0.5, 0.85
_LONG = 0.2  # of the longest label


class Damping:
    """A user who sees the limb late overshoots the target and circles it. Slowing in the turns lets the limb settle."""

    def __init__(self, step: float) -> None:
        self._half = max(1, round(_SECONDS / step))
        self._outputs: deque[list[float]] = deque(maxlen=2 * self._half)

    def restart(self) -> None:
        self._outputs.clear()

    def share(self, output: list[float], longest_label: float) -> float:
        """Take one more output, and return the share of it that the limb gets."""
        self._outputs.append(output)
        outputs = list(self._outputs)
        if len(outputs) <= self._half:
            return 1.0
        earlier = [*map(sum, zip(*outputs[: -self._half], strict=True))]
        later = [*map(sum, zip(*outputs[-self._half :], strict=True))]
        length, earlier_length = math.hypot(*later), math.hypot(*earlier)
        if not length * earlier_length * longest_label:
            return 1.0
        cosine = sum(map(mul, earlier, later)) / (length * earlier_length)
        mean_length = sum(starmap(math.hypot, outputs)) / len(outputs)
        straight = min(_STRAIGHT_IF_LONG, max(_STRAIGHT_IF_SHORT, mean_length / (_LONG * longest_label)))
        return min(_FASTEST, max(_SLOWEST, cosine / straight))
