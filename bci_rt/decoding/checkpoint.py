"""The file that holds a learner's whole state."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bci_rt.arrays import Array
from bci_rt.decoding.archive import read_archive, write_archive
from bci_rt.decoding.model import Model
from bci_rt.errors import BadInput
from bci_rt.files import atomic_write
from bci_rt.settings import ModelSettings

if TYPE_CHECKING:
    from bci_rt.decoding.learner import Learner

FORMAT, FORMAT_VERSION = "bci-rt checkpoint", 1
_FREE_TO_CHANGE = {"forgetting", "block_seconds", "max_channels"}


def save_checkpoint(path: Path, learner: "Learner", **notes: Any) -> None:
    """Replace the checkpoint at `path`. `notes` are kept beside it, as JSON."""
    header = {"settings": learner.settings.model_dump(mode="json"), "notes": notes}
    arrays = {"model": np.frombuffer(learner.model.to_bytes(), np.uint8), **learner.get_state()}
    with atomic_write(path) as file:
        write_archive(file, FORMAT, FORMAT_VERSION, header, arrays)


def load_checkpoint(path: Path, settings: ModelSettings) -> tuple["Learner", dict[str, Any]]:
    """Return the learner as it was saved, and the notes."""
    from bci_rt.decoding.learner import Learner  # brings in scikit-learn, which `checkpoint_model` can spare

    with _opened(path, settings) as (model, notes, arrays):
        learner = Learner(model, settings)
        learner.set_state(arrays)
        return learner, notes


def checkpoint_model(path: Path, settings: ModelSettings) -> Model:
    """Check that a calibration can go on with these settings, and return its latest model."""
    with _opened(path, settings) as (model, _, _):
        return model


@contextmanager
def _opened(path: Path, settings: ModelSettings) -> Iterator[tuple[Model, dict[str, Any], dict[str, Array]]]:
    try:
        file = path.open("rb")
    except OSError as error:
        raise BadInput(f"Cannot read the checkpoint {path}: {error.strerror}. Check the path.") from None
    with file, read_archive(file, FORMAT, FORMAT_VERSION, str(path)) as (header, arrays):
        for key, value in ModelSettings.model_validate(header["settings"]):
            if key not in _FREE_TO_CHANGE and value != getattr(settings, key):
                raise BadInput(
                    f"{path} was calibrated with model.{key} = {value}, not {getattr(settings, key)}. "
                    f"Resume it with --set model.{key}={value}."
                )
        yield Model.from_bytes(arrays["model"].tobytes(), str(path)), header["notes"], arrays
