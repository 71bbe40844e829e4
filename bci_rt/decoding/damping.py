"""Slowing a limb while its direction changes (after Golub et al. 2014, J Neurophysiol 112:411)."""

import math
from collections import deque

_SECONDS = 0.8  # the direction over this time is compared with that over the time before
_STRAIGHT = 0.7  # the cosine between the two at which the limb keeps its speed
_SLOWEST, _FASTEST = 0.3, 1.3  # times that speed
_SLOW = 0.08  # of the longest label. An output this short cannot overshoot much, and is not slowed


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
        earlier, later = (
            [*map(sum, zip(*part, strict=True))] for part in (outputs[: -self._half], outputs[-self._half :])
        )
        length, earlier_length = math.hypot(*later), math.hypot(*earlier)
        if not length * earlier_length:
            return 1.0
        cosine = sum(a * b for a, b in zip(earlier, later, strict=True)) / (length * earlier_length)
        speed = sum(math.hypot(*each) for each in outputs) / len(outputs)
        return min(_FASTEST, max(_SLOWEST, cosine / _STRAIGHT, min(1.0, _SLOW * longest_label / speed)))
