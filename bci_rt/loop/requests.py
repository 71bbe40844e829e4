"""The core's third part: what each of the operator's requests does, or why it is refused."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from bci_rt.effector.messages import NOTE, ORDER, Request
from bci_rt.errors import BadInput, suggestion
from bci_rt.files import require_new
from bci_rt.loop.logger import Logger
from bci_rt.loop.orders import Orders
from bci_rt.model.model import Model
from bci_rt.settings import SafetySettings, Settings
from bci_rt.sources.channels import find
from bci_rt.storage.model_facts import load_model

_NEEDED = {  # the argument that a request cannot do without
    "adapt": ("on", "on = true or false"),
    "pause": ("on", "on = true or false"),
    "phase": ("phase", "phase = watch, assist, test or use"),
    "save": ("path", "a path"),
    "load": ("path", "a path"),
    "rewind": ("version", "the version of a model"),
}


class Operator:
    """Owns the orders. It gives each change of them to `publish`, with the model that is to take over, if any.

    `save`, `load` and `rewind` wait for the disk or the learner. So `handle` only checks them, and the driver then
    calls `save`, or `read` and `loaded`, or `Learning.rewind` and `rewound`.
    """

    def __init__(
        self, settings: Settings, orders: Orders, publish: Callable[[Orders, bytes | None], None], log: Logger
    ) -> None:
        self.orders = orders
        self._settings, self._publish, self._log = settings, publish, log

    def order(self, model: bytes | None = None, **changes: Any) -> None:
        loaded = self.orders.loaded + 1 if model else self.orders.loaded
        self.orders = replace(self.orders, serial=self.orders.serial + 1, loaded=loaded, **changes)
        self._publish(self.orders, model)

    def handle(self, request: Request, in_use: Callable[[], Model]) -> None:
        argument, words = _NEEDED.get(request.op, ("op", ""))
        if getattr(request, argument) in (None, ""):
            raise BadInput(f"{request.op} needs {words}.")
        if request.op == "note":
            self._note(request)
        changes = self._changes(request, in_use)
        if any(getattr(self.orders, name) != value for name, value in changes.items()):
            self.order(**changes)
            logged = {"switches": self._switches(request)} if request.op == "release" else changes
            self._log.info(ORDER, op=request.op, **logged)

    def save(self, model: Model, path: str) -> None:
        if not model.version:
            raise BadInput("Nothing has been learned yet, so there is no model to save. Calibrate first.")
        require_new(Path(path))
        model.save(path)
        self._log.info(ORDER, op="save", path=path)

    def read(self, path: str, in_use: Model, of_version: Callable[[int], Model | None]) -> Model:
        """Read a model from a file, or by its version from this session, and check that it can take over."""
        model = of_version(int(path)) if path.isdecimal() else load_model(Path(path))
        if model is None:
            raise BadInput(f"This session has used no model {int(path)}. Give another version, or a file.")
        model.require_task(in_use.limbs, in_use.gated)
        if self.orders.in_use:
            _require_effort(model)
        if differing := model.layout.differences(in_use.layout):
            raise BadInput(
                f"{path} differs from this session in its {' and '.join(differing)}. "
                "To use it, restart the daemon with --model."
            )
        return model

    def loaded(self, model: Model, path: str) -> None:
        """Learning goes off, or its next model would undo the load."""
        limits = limits_after_loading(model, self._settings, self.orders.safety(self._settings))
        self.order(model.to_bytes(), adapting=False, limits=limits, from_file=not path.isdecimal())
        self._log.info(ORDER, op="load", path=path, limits=limits)

    def rewound(self, version: int | str, content: bytes) -> None:
        """The model goes the way of one that is loaded, so that it takes over with learning off too."""
        self.order(content, from_file=False)
        self._log.info(ORDER, op="rewind", version=version)

    def _changes(self, request: Request, in_use: Callable[[], Model]) -> dict[str, Any]:
        match request.op:
            case "arm":
                return {"stopped": None, "arms": self.orders.arms + 1}
            case "stop":
                return {"stopped": "stopped by the operator"}
            case "adapt":
                if request.on and self.orders.in_use and not self._settings.model.learn_in_use:
                    raise BadInput("The phase use learns only with model.learn_in_use = true. Choose the phase assist.")
                return {"adapting": request.on}
            case "pause":
                return {"paused": request.on}
            case "phase" if request.phase == "test":  # learning that is turned on after it goes on as if left alone
                return {"adapting": False, "phase": None}
            case "phase" if request.phase == "use":
                _require_effort(in_use())
                return {"adapting": self._settings.model.learn_in_use, "phase": "use"}
            case "baseline":
                if request.on is not False:
                    _require_rest(in_use())
                return {"baselines": self.orders.baselines + 1, "baseline_on": request.on is not False}
            case "phase":
                return {"adapting": True, "phase": request.phase}
            case "release":
                return {
                    "releases": self.orders.releases | dict.fromkeys(self._switches(request), self.orders.serial + 1)
                }
            case "limit":
                return {"limits": limits_asked_for(request, self._settings, self.orders.safety(self._settings))}
            case "exclude" | "include":
                return {"excluded": self._excluded(request, in_use().layout.channels)}
        return {}

    def _switches(self, request: Request) -> list[str]:
        """A request that names no switch means all."""
        known = self._settings.task.switches
        if not known:
            raise BadInput("There is no switch to release. A switch is a limb of 0 dimensions in task.limbs.")
        for name in request.switches:
            if name not in known:
                raise BadInput(f"The daemon has no switch {name}. {suggestion(name, known)}")
        return request.switches or known

    def _excluded(self, request: Request, labels: tuple[str, ...]) -> list[str]:
        named = {labels[index] for index in find(request.channels, labels, request.op)}
        before = set(self.orders.excluded)
        after = before | named if request.op == "exclude" else before - named
        if after >= set(labels):
            raise BadInput("That would leave no channel. To halt the effector, use stop.")
        return sorted(after)

    def _note(self, request: Request) -> None:
        if not (request.text.strip() or request.bad_seconds):
            raise BadInput("A note needs some text.")
        stretch = {"bad_seconds": request.bad_seconds} if request.bad_seconds else {}
        self._log.info(NOTE, text=request.text or "marked by the operator", **stretch)


def _require_rest(model: Model) -> None:
    if model.rest is None:
        raise BadInput(
            "The model does not know what rest looks like. Resume its calibration, and run the task with learning on "
            "for two minutes, with rests. Or learn its sessions again with `bci-rt rebuild --afresh`."
        )


def _require_effort(model: Model) -> None:
    if not model.gated:
        raise BadInput("The phase use needs a model that tells use from rest. Calibrate with task.idle = true.")
    _require_rest(model)
    if not model.tells_effort:
        raise BadInput("The model cannot yet tell use from rest. Calibrate for longer, with rests between the trials.")


def limits_asked_for(request: Request, settings: Settings, in_force: SafetySettings) -> dict[str, Any]:
    """Return the speed limit and gain that a request asks for. No limit may be above that of the settings."""
    if (request.max_speed and request.speed_share) or not (request.max_speed or request.speed_share or request.gain):
        raise BadInput("limit needs gain, or one of max_speed and speed_share.")
    ceiling = {limb: settings.safety.speed_limit(limb) for limb in settings.task.limbs}
    ceiling = {limb: most for limb, most in ceiling.items() if most}  # a switch may have no limit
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
    speeds = {limb: speed for limb, speed in speeds.items() if speed}
    gain = min(brought.gain, in_force.gain) if brought.gain != settings.safety.gain else in_force.gain
    return {"max_speed": _one_if_alike(speeds), "gain": gain}


def _one_if_alike(speeds: dict[str, float]) -> float | dict[str, float]:
    distinct = set(speeds.values())
    return distinct.pop() if len(distinct) == 1 else speeds
