"""Saving the model in use, and reading one that is to take over. Both wait for the disk."""

from pathlib import Path

from bci_rt.errors import BadInput
from bci_rt.files import require_new
from bci_rt.model.archive import digest
from bci_rt.model.model import Model
from bci_rt.service.shared import Shared
from bci_rt.storage.model_facts import load_model
from bci_rt.storage.session import MODELS, model_path


class ModelFiles:
    def __init__(self, shared: Shared) -> None:
        self._shared = shared
        self._foreign: set[Path] = set()  # among the session's models, those that came from a file

    def in_use(self) -> Model:
        if not (content := self._shared.in_use.latest()):
            raise BadInput("No source has been connected yet. Start it, or start the daemon with --model.")
        return Model.from_bytes(content)

    def save(self, path: str) -> None:
        model = self.in_use()
        if not model.version:
            raise BadInput("Nothing has been learned yet, so there is no model to save. Calibrate first.")
        require_new(Path(path))
        model.save(path)

    def read(self, path: str) -> Model:
        """Read a model from a file, or by its version from this session, and check that it can take over."""
        model, present = load_model(self._of_version(int(path)) if path.isdecimal() else Path(path)), self.in_use()
        model.require_task(present.limbs, present.gated)
        if differing := model.layout.differences(present.layout):
            raise BadInput(
                f"{path} differs from this session in its {' and '.join(differing)}. "
                "To use it, restart the daemon with --model."
            )
        if not (stored := model_path(self._shared.folder, model.version, digest(model.to_bytes()))).exists():
            self._foreign.add(stored)
        return model

    def _of_version(self, version: int) -> Path:
        """Another day's file can have the same version. The session's own model goes first, and then the latest."""
        found = list((self._shared.folder / MODELS).glob(f"model-{version:05d}-*.npz"))
        if not found:
            raise BadInput(f"This session has used no model {version}. Give another version, or a file.")
        return max(found, key=lambda path: (path not in self._foreign, path.stat().st_mtime))
