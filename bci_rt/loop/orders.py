"""What the operator has asked for so far."""

from dataclasses import dataclass, field
from typing import Any

from bci_rt.model.values import Phase
from bci_rt.settings import SafetySettings, Settings


@dataclass(frozen=True)
class Orders:
    """The state that the operator wants the decoder to be in."""

    stopped: str | None  # the reason; None is armed
    adapting: bool
    excluded: list[str] = field(default_factory=list)
    loaded: int = 0  # how many models the operator has loaded
    serial: int = 0
    arms: int = 0  # how often the operator has armed. Only a new one lifts a stop that the pipeline made itself
    limits: dict[str, Any] = field(default_factory=dict)  # `max_speed` and `gain`, where they differ from the settings
    paused: bool = False
    phase: Phase | None = None
    rewind: list[Any] | None = None  # a number that no other rewind has, and the version
    baselines: int = 0  # how often the operator has begun or undone one
    baseline_on: bool = False  # whether the last of those began one
    from_file: bool = False  # whether the last model loaded is from a file, and so brings its own baseline
    releases: dict[str, int] = field(default_factory=dict)  # by switch: the `serial` of its last release

    @property
    def in_use(self) -> bool:
        return self.phase == "use"

    def safety(self, settings: Settings) -> SafetySettings:
        """Return the limits in force."""
        return settings.safety.model_copy(update=self.limits)
