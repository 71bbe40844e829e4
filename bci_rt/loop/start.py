"""What a session begins with, once its settings and its model or checkpoint have been checked against each other."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

from bci_rt.learning.checkpoint import checkpoint_model
from bci_rt.loop.orders import Orders
from bci_rt.model.model import Model
from bci_rt.settings import Settings
from bci_rt.sources.channels import excluded_from
from bci_rt.storage.model_facts import with_facts


@dataclass(frozen=True)
class Start:
    settings: Settings
    orders: Orders
    model: Model | None = None  # None until a source has shown its channels
    checkpoint: Path | None = None
    first_methods: bool = False  # of a new calibration: see `Learner`

    @classmethod
    def of(
        cls, settings: Settings, model: Model | None = None, checkpoint: Path | None = None, arm: bool = False
    ) -> Self:
        """With `model`, start frozen on it. With `checkpoint`, carry that calibration on."""
        adapting, excluded = model is None, []
        if checkpoint:
            model, learning = checkpoint_model(checkpoint, settings.model)
            model = with_facts(model, checkpoint)
            settings = settings.model_copy(update={"model": learning})
        if model:
            if not {"limbs", "idle"} & settings.task.model_fields_set:
                settings = settings.with_task(model.limbs, model.gated)
            model.require_task(settings.task.limbs, settings.task.gated)
            model.layout.require_features(settings.features)
            settings = settings.with_safety(model.safety)
            excluded = excluded_from(model.layout, settings.source.exclude)
        orders = Orders(None if arm else "not armed yet", adapting, excluded, loaded=1 if model else 0)
        return cls(settings, orders, model, checkpoint)
