"""A study's folder, in which finished steps are kept so that an interrupted study can go on."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.files import atomic_write
from bci_rt.model.archive import read_archive, write_archive

FORMAT, FORMAT_VERSION = "bci-rt study step", 1


class Step(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, Array]


class Workspace:
    def __init__(self, folder: Path, plan: dict[str, Any]) -> None:
        """`plan` is all that the results depend on. A folder that holds another plan, or other files, is refused."""
        self.folder, self._work = folder, folder / "work"
        self._plan = plan = json.loads(json.dumps(plan))
        earlier = self.load("plan")
        if earlier and (changed := [key for key in plan if earlier.header.get(key) != plan[key]]):
            raise BadInput(f"{folder} holds a study with other {' and '.join(changed)}. Choose another --out.")
        self.first_prior = earlier is not None and "revision" not in earlier.header  # it goes on as it began
        in_use = folder.is_file() or (folder.exists() and any(path != self._work for path in folder.iterdir()))
        if in_use and not earlier:
            raise BadInput(f"{folder} exists and is not a study. Choose another --out.")

    def load(self, name: str) -> Step | None:
        return _load(self.folder, name)

    def save(self, name: str, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
        if name != "plan" and not (self._work / "plan.npz").exists():  # a study that is refused leaves no folder
            self._work.mkdir(parents=True, exist_ok=True)
            self.save("plan", self._plan | {"revision": 2}, {})
        with atomic_write(self._work / f"{name}.npz") as file:
            write_archive(file, FORMAT, FORMAT_VERSION, header, arrays)


def settings_kept(folder: Path) -> list[str]:
    """Return the overrides that a resumed study needs: one that began without decimation goes on without it."""
    plan = _load(folder, "plan")
    if plan and "decimation" not in plan.header["channels or features"][0]["features"]:
        return ["features.decimation=1"]
    return []


def _load(folder: Path, name: str) -> Step | None:
    path = folder / "work" / f"{name}.npz"
    if not path.exists():
        return None
    with path.open("rb") as file, read_archive(file, FORMAT, FORMAT_VERSION, str(path)) as step:
        return Step(*step)
