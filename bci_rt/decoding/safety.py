"""The rules between a decoded vector and a movement. No other code makes a `delta`."""

import math
from collections.abc import Sequence

from bci_rt.model.values import Label, Status
from bci_rt.settings import SafetySettings

Vectors = dict[str, list[float]]


class Safety:
    """Finite output, a speed limit per limb, optional smoothing, holds, and a latched stop. A long hold can stop."""

    def __init__(self, settings: SafetySettings, limbs: dict[str, int], step: float) -> None:
        self._limbs, self._step = limbs, step
        self._inertia = math.exp(-1000 * step / settings.smoothing_ms) if settings.smoothing_ms else 0.0
        self._stop_after, self._held_ticks = settings.stop_after_seconds or math.inf, 0
        self.limit(settings)
        self.stopped: str | None = "not armed yet"  # the reason, for as long as the stop lasts

    def limit(self, settings: SafetySettings) -> None:
        """Set the gain and the speed limits. Smoothing restarts, so that no earlier step can exceed the new limits."""
        self._scale = settings.gain * self._step
        self._longest = {limb: settings.speed_limit(limb) * self._step for limb in self._limbs}
        self._previous = self.still()

    def arm(self) -> None:
        self.stopped, self._held_ticks = None, 0

    def stop(self, reason: str) -> None:
        self.stopped = reason or "stopped"
        self._previous = self.still()

    def halt(self, limb: str) -> None:
        """Let smoothing carry none of a limb's movement on."""
        self._previous = self._previous | {limb: [0.0] * self._limbs[limb]}

    def still(self) -> Vectors:
        return {limb: [0.0] * size for limb, size in self._limbs.items()}

    def apply(
        self, output: Vectors, hold: str | None, ideal: Label | None = None, assistance: float = 0.0
    ) -> tuple[Status, str, Vectors]:
        """Return the status, its reason, and each limb's increment for one tick.

        `assistance` is the share of the increment that comes from `ideal` instead of from `output`.
        """
        if self.stopped is not None:
            return "stopped", self.stopped, self.still()
        if hold is None:
            delta = {}
            for limb, previous in self._previous.items():
                step = self._limited(limb, output[limb])
                if assistance and ideal is not None:
                    guide = self._limited(limb, ideal.target if ideal.state == limb else [0.0] * len(step))
                    step = _mix(step, guide, assistance)
                delta[limb] = _mix(step, previous, self._inertia) if self._inertia else step
            if math.isfinite(sum(map(sum, delta.values()))):
                self._previous, self._held_ticks = delta, 0
                return "active", "", delta
            hold = "the decoded output is not finite"
        self._previous, self._held_ticks = self.still(), self._held_ticks + 1
        if self._held_ticks * self._step > self._stop_after:  # after so long, nobody expects it to move by itself
            reason = f"held for over {self._stop_after:g} s: {hold}"
            self.stop(reason)
            return "stopped", reason, self.still()
        return "hold", hold, self.still()

    def _limited(self, limb: str, vector: Sequence[float]) -> list[float]:
        """Turn a vector into an increment in the same direction, no longer than the limb may go in a tick."""
        length = math.hypot(*vector)
        scale = self._scale
        if length * scale > self._longest[limb]:
            scale = self._longest[limb] / length * (1 - 1e-12)  # rounding must not carry it past the limit
        return [scale * entry for entry in vector]


def _mix(first: list[float], second: list[float], share: float) -> list[float]:
    """A weighted mean, which keeps within any speed limit that both keep."""
    return [(1 - share) * a + share * b for a, b in zip(first, second, strict=True)]
