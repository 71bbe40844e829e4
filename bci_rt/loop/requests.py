"""What a request changes in the orders, or why it is refused."""

from typing import Any

from bci_rt.effector.messages import Request
from bci_rt.errors import BadInput, suggestion
from bci_rt.loop.limits import one_if_alike
from bci_rt.loop.orders import Orders
from bci_rt.settings import Settings
from bci_rt.sources.channels import find


def switched(request: Request) -> bool:
    if request.on is None:
        raise BadInput(f"{request.op} needs on = true or false.")
    return request.on


def phase_changes(request: Request) -> dict[str, Any]:
    """The test is the model frozen. Learning that is turned on after it goes on as if left alone."""
    if request.phase is None:
        raise BadInput("phase needs phase = watch, assist or test.")
    if request.phase == "test":
        return {"adapting": False, "phase": None}
    return {"adapting": True, "phase": request.phase}


def exclusions(request: Request, orders: Orders, labels: tuple[str, ...]) -> list[str]:
    named = {labels[index] for index in find(request.channels, labels, request.op)}
    before = set(orders.excluded)
    after = before | named if request.op == "exclude" else before - named
    if after >= set(labels):
        raise BadInput("That would leave no channel. To halt the effector, use stop.")
    return sorted(after)


def limits(request: Request, orders: Orders, settings: Settings) -> dict[str, Any]:
    """Return the speed limit and gain that are asked for. No limit may be above that of the settings."""
    if (request.max_speed is None) == (request.speed_share is None) and (request.max_speed or not request.gain):
        raise BadInput("limit needs gain, or one of max_speed and speed_share.")
    ceiling = {limb: settings.safety.speed_limit(limb) for limb in settings.task.limbs}
    in_force = settings.safety.model_copy(update=orders.limits)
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
    return {"max_speed": one_if_alike(speeds), "gain": request.gain or in_force.gain}
