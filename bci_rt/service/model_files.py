"""The models that a session has used, as they lie in its folder."""

from pathlib import Path

from bci_rt.model.archive import digest
from bci_rt.model.model import Model
from bci_rt.storage.model_facts import load_model
from bci_rt.storage.session import MODELS, model_path


class ModelFiles:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._foreign: set[Path] = set()  # those that came from a file

    def note_loaded(self, model: Model) -> None:
        if not (stored := model_path(self._folder, model.version, digest(model.to_bytes()))).exists():
            self._foreign.add(stored)

    def of_version(self, version: int) -> Model | None:
        """Another day's file can have the same version. The session's own model goes first, and then the latest."""
        found = (self._folder / MODELS).glob(f"model-{version:05d}-*.npz")
        path = max(found, key=lambda path: (path not in self._foreign, path.stat().st_mtime), default=None)
        return load_model(path) if path else None
