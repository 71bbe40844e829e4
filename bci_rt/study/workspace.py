"""A study's folder, in which finished steps are kept so that an interrupted study can go on."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.files import atomic_write
from bci_rt.model.archive import read_archive, write_archive

FORMAT, FORMAT_VERSION = "bci-rt study step", 1
Step = tuple[dict[str, Any], dict[str, Array]]


class Workspace:
    def __init__(self, folder: Path, plan: dict[str, Any]) -> None:
        """`plan` is all that the results depend on. A folder holds one plan, and is never taken over."""
        self.folder, self._work = folder, folder / "work"
        plan = json.loads(json.dumps(plan))
        earlier = self.load("plan")
        if earlier and (changed := [key for key in plan if earlier[0].get(key) != plan[key]]):
            raise BadInput(f"{folder} holds a study with other {' and '.join(changed)}. Choose another --out.")
        if not earlier:
            if folder.is_file() or (folder.exists() and any(path != self._work for path in folder.iterdir())):
                raise BadInput(f"{folder} exists and is not a study. Choose another --out.")
            self._plan = plan

    def load(self, name: str) -> Step | None:
        return _load(self.folder, name)

    def save(self, name: str, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
        if name != "plan" and not (self._work / "plan.npz").exists():  # a study that is refused leaves no folder
            self._work.mkdir(parents=True, exist_ok=True)
            self.save("plan", self._plan, {})
        with atomic_write(self._work / f"{name}.npz") as file:
            write_archive(file, FORMAT, FORMAT_VERSION, header, arrays)


def settings_kept(folder: Path) -> list[str]:
    """Return the overrides that a study goes on with: one that began without decimation stays without."""
    plan = _load(folder, "plan")
    if plan and "decimation" not in plan[0]["channels or features"][0]["features"]:
        return ["features.decimation=1"]
    return []


def _load(folder: Path, name: str) -> Step | None:
    path = folder / "work" / f"{name}.npz"
    if not path.exists():
        return None
    with path.open("rb") as file, read_archive(file, FORMAT, FORMAT_VERSION, str(path)) as step:
        return step
