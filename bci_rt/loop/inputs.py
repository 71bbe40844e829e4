"""Every call that changes a pipeline, other than its samples, as a plain value.

The daemon changes its pipeline only through `apply`, and records each value. Applying the same values at
the same samples therefore reproduces the session.
"""

from collections.abc import Callable
from typing import Any

from bci_rt.decoding.pipeline import Pipeline
from bci_rt.model.layout import Layout
from bci_rt.model.model import Model
from bci_rt.model.values import Command
from bci_rt.settings import Settings
from bci_rt.storage.packing import unpack_label, unpack_scale

SHUTTING_DOWN = "the daemon is shutting down"


def placeholder(settings: Settings) -> Model:
    """Return the model that holds the effector still until a source has shown its channels."""
    features = settings.features.model_copy(update=dict.fromkeys(["bands_hz", "reference", "notch_hz", "decimation"]))
    return Model.untrained(Layout.of(("",), 1000, features), settings.task.limbs, settings.task.gated)


class Driver:
    pipeline: Pipeline

    def __init__(
        self, settings: Settings, model_for: Callable[[str], Model], kind: Callable[..., Pipeline] = Pipeline
    ) -> None:
        self._settings, self._model_for, self._kind = settings, model_for, kind

    def apply(self, entry: dict[str, Any]) -> Command | None:
        match entry["op"]:
            case "start":
                self.pipeline = self._kind(self._model_for(entry["model"]), self._settings, entry["seq"])
            case "configure":
                model = self._model_for(entry["model"])
                self.pipeline.configure(model, entry["adapting"], entry["excluded"], entry.get("in_use", False))
            case "baseline":
                self.pipeline.baseline(entry["on"])
            case "scale":
                self.pipeline.band_scale.replace(unpack_scale(entry["scale"]), entry.get("taken", False))
            case "origin":
                self.pipeline.origin = entry["origin"]
            case "arm":
                self.pipeline.safety.arm()
            case "stop":
                self.pipeline.safety.stop(entry["reason"])
            case "limits":
                self.pipeline.safety.limit(self._settings.safety.model_copy(update=entry["limits"]))
            case "release":
                self.pipeline.switches.release(entry["switches"])
            case "switches":
                self.pipeline.switches.restore(entry["values"], entry["released"])
            case "restart":
                self.pipeline.restart(entry["cause"])
            case "conditions":
                self.pipeline.label, self.pipeline.hold = unpack_label(entry["label"]), entry["hold"]
                self.pipeline.positions = entry.get("positions", {})
            case "wait":
                return self.pipeline.wait(entry["reason"])
        return None
