"""The status, put together from the core's three parts."""

from typing import Any

from bci_rt.effector.status import DecodingStatus, LearnerStatus, Status
from bci_rt.errors import listing
from bci_rt.loop.orders import Orders
from bci_rt.model.model import Model
from bci_rt.model.provenance import Provenance
from bci_rt.settings import SafetySettings, Settings


def status_of(
    settings: Settings,
    orders: Orders,
    model: Model | None,
    session: Provenance,
    decoding: DecodingStatus,
    learner: LearnerStatus,
    /,
    resumed: bool,
    **more: Any,
) -> Status:
    """`model` is the one in use, if a source or the operator has given one. `more` are the driver's own keys."""
    safety = orders.safety(settings)
    status = Status(
        **((model.summary() if model else {}) | dict(decoding)),
        adapting=orders.adapting,
        excluded=orders.excluded,
        phase=orders.phase,
        paused=orders.paused,
        safety=safety,
        speed_ceiling=settings.safety.max_speed,
        task=settings.task,
        step_ms=settings.features.step_ms,
        participant=session.participant,
        learner=learner,
        **more,
    )
    if orders.stopped is not None:
        status.status, status.reason = "stopped", orders.stopped
    if model:
        layout = model.layout
        status.channels, status.rate, status.step_ms = len(layout.channels), layout.rate, layout.features.step_ms
        status.provenance = model.provenance
        status.notices = [*notices(model, session, settings, safety), *decoding.notices]
        if decoding.baseline.state == "refused":
            status.notices.append(f"the baseline was refused: {decoding.baseline.reason}")
        if left_out := decoding.baseline.left_out:
            status.notices.append(f"the baseline did not fit {listing(left_out)}, which may have failed")
        if model.version and (orders.in_use or not orders.adapting):
            unlearned = [name for name in model.switches if name not in model.working_switches]
            status.notices += [
                f"the model cannot find attempts at {name}; calibrate it for longer" for name in unlearned
            ]
        if orders.in_use and orders.adapting and learner.published == 0 and not resumed:
            status.notices.append("learning in use needs the calibration, not only its model; start with --resume")
    return status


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
