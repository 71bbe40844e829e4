"""The limits that a model brings into a session that is already running, and what does not fit."""

from typing import Any

from bci_rt.model.model import Model
from bci_rt.model.provenance import Provenance
from bci_rt.settings import SafetySettings, Settings


def limits_after_loading(model: Model, settings: Settings, in_force: SafetySettings) -> dict[str, Any]:
    """Return the speed limit and gain that starting with this model would give, where they are lower."""
    brought = settings.with_safety(model.safety).safety
    speeds = {limb: min(brought.speed_limit(limb), in_force.speed_limit(limb)) for limb in model.limbs}
    gain = min(brought.gain, in_force.gain) if brought.gain != settings.safety.gain else in_force.gain
    return {"max_speed": one_if_alike(speeds), "gain": gain}


def one_if_alike(speeds: dict[str, float]) -> float | dict[str, float]:
    distinct = set(speeds.values())
    return distinct.pop() if len(distinct) == 1 else speeds


def notices(model: Model, session: Provenance, settings: Settings, in_force: SafetySettings) -> list[str]:
    """Return all that the operator should know before a model moves anything in a session."""
    if not model.version:
        return model.notices()
    mismatches = (model.provenance or Provenance()).mismatches(session)
    return [*mismatches, *_on_limits(model, settings, in_force), *model.notices()]


def _on_limits(model: Model, settings: Settings, in_force: SafetySettings) -> list[str]:
    if model.safety is None:
        if "max_speed" in settings.safety.model_fields_set:
            return []
        return ["this calibration kept no speed limit, so the default applies; set safety.max_speed"]
    found = []
    for limb in model.limbs:
        own, present = model.safety.speed_limit(limb), in_force.speed_limit(limb)
        if model.limbs[limb] and present > own:
            found.append(f"the model was calibrated with {limb} limited to {own:g}, but the limit is {present:g}")
    for key, value in settings.with_safety(model.safety).safety:
        if key not in ("max_speed", "gain") and value != getattr(in_force, key):
            found.append(f"the model was calibrated with safety.{key} = {value}; to have that, restart with --model")
    return found
