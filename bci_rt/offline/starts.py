"""Counting how often a limb starts in the phase "use", and how often it does so while the user rests."""

from typing import Any

from bci_rt.model.values import Command, Label
from bci_rt.settings import IDLE

_LATE_SECONDS = 2  # a start this soon after a movement is a late answer to it, and not a false start


class StartCounter:
    def __init__(self, step: float) -> None:
        self._step = step
        self._state = IDLE
        self._rested_ticks = 0  # in a row
        self._starts = self._false_starts = self._rest_ticks = 0

    def add(self, command: Command, label: Label | None) -> None:
        started = command.state not in (IDLE, self._state)
        self._state = command.state
        self._starts += started
        self._rested_ticks = self._rested_ticks + 1 if label and label.state == IDLE else 0
        if command.status == "active" and self._rested_ticks * self._step > _LATE_SECONDS:
            self._rest_ticks += 1
            self._false_starts += started

    def counts(self) -> dict[str, Any]:
        seconds = self._rest_ticks * self._step
        return {
            "starts": self._starts,
            "false_starts": self._false_starts,
            "rest_seconds": round(seconds, 1),
            "false_starts_per_hour": 3600 * self._false_starts / seconds if seconds else None,
        }
