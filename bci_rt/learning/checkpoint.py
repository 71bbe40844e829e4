"""The file that holds a learner's whole state."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.files import atomic_write
from bci_rt.model.archive import read_archive, write_archive
from bci_rt.model.model import Model
from bci_rt.settings import ModelSettings

if TYPE_CHECKING:
    from bci_rt.learning.learner import Learner

FORMAT, FORMAT_VERSION = "bci-rt checkpoint", 3
_FREE_TO_CHANGE = {"forgetting", "block_seconds", "max_channels", "learn_in_use"}


def save_checkpoint(path: Path, learner: "Learner", **notes: Any) -> None:
    with atomic_write(path) as file:
        write_checkpoint(file, learner, **notes)


def write_checkpoint(file: BinaryIO, learner: "Learner", **notes: Any) -> None:
    """`notes` are kept in its header, as JSON."""
    header = {"settings": learner.settings.model_dump(mode="json"), "notes": notes}
    arrays = {"model": np.frombuffer(learner.model.to_bytes(), np.uint8), **learner.get_state()}
    if learner.fallback_model:
        arrays["better"] = np.frombuffer(learner.fallback_model.to_bytes(), np.uint8)
    write_archive(file, FORMAT, FORMAT_VERSION, header, arrays)


def load_checkpoint(
    source: Path | BinaryIO, settings: ModelSettings | None, guarded: bool = True
) -> tuple["Learner", dict[str, Any]]:
    """Return the learner as it was saved, and the notes. Without `settings`, it goes on with its own."""
    from bci_rt.learning.learner import Learner  # brings in scikit-learn, which `checkpoint_model` can spare

    with _opened(source, settings) as saved:
        learner = Learner.from_state(saved.model, saved.settings, guarded, saved.arrays)
        learner.fallback_model = saved.fallback_model
        return learner, saved.notes


def checkpoint_model(path: Path, settings: ModelSettings | None) -> tuple[Model, ModelSettings]:
    """Check that a calibration can go on with these settings. Return its model to use, and what it goes on with."""
    with _opened(path, settings) as saved:
        model = saved.fallback_model or saved.model
        return replace(model, band_scale=saved.arrays.get("baseline/band_scale", model.band_scale)), saved.settings


class _Saved(NamedTuple):
    model: Model
    fallback_model: Model | None
    settings: ModelSettings
    notes: dict[str, Any]
    arrays: dict[str, Array]


@contextmanager
def _opened(source: Path | BinaryIO, settings: ModelSettings | None) -> Iterator[_Saved]:
    path = source if isinstance(source, Path) else getattr(source, "name", "The checkpoint")
    try:
        file = source.open("rb") if isinstance(source, Path) else source
    except OSError as error:
        raise BadInput(f"Cannot read the checkpoint {path}: {error.strerror}. Check the path.") from None
    with file, read_archive(file, FORMAT, FORMAT_VERSION, str(path)) as (header, arrays):
        own = ModelSettings.model_validate({"prior": "none"} | header["settings"])  # version 1 had no prior
        settings = settings or own
        if "prior" not in settings.model_fields_set:  # a calibration stays with the learner that began it
            settings = settings.model_copy(update={"prior": own.prior})
        for key, value in own:
            if key not in _FREE_TO_CHANGE and value != getattr(settings, key):
                raise BadInput(
                    f"{path} was calibrated with model.{key} = {value}, not {getattr(settings, key)}. "
                    f"Resume it with --set model.{key}={value}."
                )
        stored = arrays.keys() & {"model", "better"}
        models = {key: Model.from_bytes(arrays[key].tobytes(), str(path)) for key in stored}
        yield _Saved(models["model"], models.get("better"), settings, header["notes"], arrays)
