"""Changing the speed limit and the gain while a session runs."""

from typing import Any

from bci_rt.effector.messages import Request
from bci_rt.errors import BadInput, suggestion
from bci_rt.model.model import Model
from bci_rt.settings import SafetySettings, Settings


def limits_asked_for(request: Request, settings: Settings, in_force: SafetySettings) -> dict[str, Any]:
    """Return the speed limit and gain that a request asks for. No limit may be above that of the settings."""
    if (request.max_speed and request.speed_share) or not (request.max_speed or request.speed_share or request.gain):
        raise BadInput("limit needs gain, or one of max_speed and speed_share.")
    ceiling = {limb: settings.safety.speed_limit(limb) for limb in settings.task.limbs}
    speeds = {limb: in_force.speed_limit(limb) for limb in ceiling}
    if request.speed_share:
        speeds = {limb: request.speed_share * most for limb, most in ceiling.items()}
    elif isinstance(request.max_speed, dict):
        speeds |= request.max_speed
    elif request.max_speed:
        speeds = dict.fromkeys(ceiling, request.max_speed)
    for limb, speed in speeds.items():
        if limb not in ceiling:
            raise BadInput(f"The daemon drives no limb {limb}. {suggestion(limb, ceiling)}")
        if speed > ceiling[limb]:
            raise BadInput(
                f"The settings limit {limb} to {ceiling[limb]:g} a second, and {speed:g} is beyond that. "
                "Give less, or raise safety.max_speed and restart the daemon."
            )
    return {"max_speed": _one_if_alike(speeds), "gain": request.gain or in_force.gain}


def limits_after_loading(model: Model, settings: Settings, in_force: SafetySettings) -> dict[str, Any]:
    """Return the speed limit and gain that starting with this model would give, where they are lower."""
    brought = settings.with_safety(model.safety).safety
    speeds = {limb: min(brought.speed_limit(limb), in_force.speed_limit(limb)) for limb in model.limbs}
    gain = min(brought.gain, in_force.gain) if brought.gain != settings.safety.gain else in_force.gain
    return {"max_speed": _one_if_alike(speeds), "gain": gain}


def _one_if_alike(speeds: dict[str, float]) -> float | dict[str, float]:
    distinct = set(speeds.values())
    return distinct.pop() if len(distinct) == 1 else speeds
