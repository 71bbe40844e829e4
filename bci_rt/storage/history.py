"""A calibration's history, from which the learner can be had again as it was at any model.

    00012.npz          a snapshot: the checkpoint just after model 12
    00013.frames.npz   the frames that took the learner from the model before to model 13

Versions only rise, also after a rewind, and whatever does not follow on from the version before has a snapshot.
"""

import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgpack
import numpy as np

from bci_rt.errors import BadInput
from bci_rt.files import atomic_write, sync
from bci_rt.learning.checkpoint import load_checkpoint, save_checkpoint
from bci_rt.learning.learner import Learner
from bci_rt.model.archive import digest, read_archive, write_archive
from bci_rt.model.model import Model
from bci_rt.settings import Settings
from bci_rt.storage.packing import unpack_observation

FORMAT, FORMAT_VERSION = "bci-rt frames", 1
_SNAPSHOT, _FRAMES = ".npz", ".frames.npz"
_REDO_SECONDS = 4.0  # of updates between two snapshots, which is the most that a recent rewind takes
_FEWEST_SNAPSHOTS = 4  # that must fit, or the last minutes could not be undone
_REDONE_ALWAYS, _REDONE_PER_UNDONE = 12, 2  # updates, that a thinned history may cost a rewind
_LONGEST_DETOUR = 2 / 3  # of the history, since all between two snapshots is forgotten at once
_MOST_FRAMES = 6000  # in one step; without labels they could pile up for hours


def first_learner(checkpoint: Path, model: Model, settings: Settings, guarded: bool = True) -> Learner:
    """Return the learner that a session begins with: that of a checkpoint if it exists, or a new one like `model`."""
    if checkpoint.exists():
        learner, _ = load_checkpoint(checkpoint, settings.model, guarded)
    else:
        learner = Learner(Model.untrained(model.layout, model.limbs, model.gated), settings.model, guarded)
    if guarded:
        learner.model = learner.model.under(settings.safety)
    return learner


class History:
    """Keeps within `megabytes`: first with fewer snapshots of the distant past, and then by forgetting it."""

    def __init__(self, folder: Path, megabytes: float) -> None:
        self._folder, self._room = folder, megabytes * 1e6
        self._frames: list[Any] | None = None  # since the last model; None if the next needs a snapshot
        self._redo_seconds = self._redo_bytes = 0.0

    def versions(self) -> list[int]:
        return sorted({*self._stored(_SNAPSHOT), *self._stored(_FRAMES)})

    def interrupt(self) -> None:
        """The next model will not follow from the last one and the frames since."""
        self._frames = None

    def begin(self, learner: Learner) -> None:
        """Make sure that the model which a learner starts from can be gone back to."""
        self.interrupt()
        if learner.model.version not in self.versions():
            self._snapshot(learner, {})

    def add_frame(self, packed: list[Any]) -> None:
        if self._frames is not None and len(self._frames) < _MOST_FRAMES:
            self._frames.append(packed)
        else:
            self.interrupt()

    def add_model(self, learner: Learner, seconds: float, **notes: Any) -> None:
        """Keep the update that has just been made, in so many seconds. Raises `OSError` if the disk refuses."""
        frames, self._frames = self._frames, None
        if frames is not None:
            header = {"digest": digest(learner.model.to_bytes()), "notes": notes}
            content = np.frombuffer(msgpack.packb(frames), np.uint8)
            with atomic_write(self._path(learner.model.version, _FRAMES)) as file:
                write_archive(file, FORMAT, FORMAT_VERSION, header, {"frames": content})
            self._redo_seconds += seconds
            self._redo_bytes += len(content)
        due = frames is None or self._redo_seconds > _REDO_SECONDS or self._redo_bytes > self._room / 8
        if not due or self._snapshot(learner, notes):
            self._frames = []
        self._prune()

    def recall(self, version: int, working: Callable[[], None]) -> tuple[Learner, dict[str, Any]]:
        """Return the learner just after it made a model, and the notes on that."""
        versions = self.versions()
        snapshot = max((each for each in self._stored(_SNAPSHOT) if each <= version), default=None)
        if version not in versions or snapshot is None:
            held = f"It has the models {_ranges(versions)}" if versions else "It is empty"
            raise BadInput(
                f"The calibration's history has no model {version}. {held}; storage.history_mb sets how far it reaches."
            )
        learner, notes = load_checkpoint(self._path(snapshot, _SNAPSHOT), None)
        for each in versions[versions.index(snapshot) + 1 : versions.index(version) + 1]:
            working()
            header, frames = self._read_frames(each)
            for packed in frames:
                learner.add(unpack_observation(packed))
            if digest(learner.update(version=each).to_bytes()) != header["digest"]:
                raise BadInput(
                    f"Model {each} does not come out as it did, perhaps on another machine or with other libraries. "
                    f"Rewind to {snapshot}, which is stored whole."
                )
            notes = header["notes"]
        learner.fallback_model = None
        return learner, notes

    def _read_frames(self, version: int) -> tuple[dict[str, Any], list[Any]]:
        path = self._path(version, _FRAMES)
        with path.open("rb") as file, read_archive(file, FORMAT, FORMAT_VERSION, str(path)) as (header, arrays):
            return header, msgpack.unpackb(arrays["frames"].tobytes())

    def _snapshot(self, learner: Learner, notes: dict[str, Any]) -> bool:
        """Return whether there was room for it."""
        if _FEWEST_SNAPSHOTS * sum(array.nbytes for array in learner.get_state().values()) >= self._room:
            return False
        self._folder.mkdir(exist_ok=True)
        sync(self._folder.parent)
        save_checkpoint(self._path(learner.model.version, _SNAPSHOT), learner, **notes)
        self._redo_seconds = self._redo_bytes = 0.0
        return True

    def _prune(self) -> None:
        while True:
            snapshots, frames = self._stored(_SNAPSHOT), self._stored(_FRAMES)
            if sum(snapshots.values()) + sum(frames.values()) <= self._room:
                return
            order = list(snapshots)
            # Without a snapshot, the way from the one before gets longer. That matters less the older it is.
            detours = {
                version: (after - before) / (_REDONE_ALWAYS + _REDONE_PER_UNDONE * (order[-1] - after))
                for before, version, after in zip(order, order[1:], order[2:], strict=False)
                if version in frames and after - before <= _LONGEST_DETOUR * (order[-1] - order[0])
            }
            if min(detours.values(), default=2) <= 1:
                self._path(min(detours, key=detours.__getitem__), _SNAPSHOT).unlink()
            elif len(order) > 1:
                self._forget_before(order[1])
            else:
                shutil.rmtree(self._folder)
                self.interrupt()

    def _forget_before(self, version: int) -> None:
        """The newest goes first, so that what a power cut leaves can still be followed."""
        for each in reversed([each for each in self.versions() if each < version]):
            for kind in (_FRAMES, _SNAPSHOT):
                self._path(each, kind).unlink(missing_ok=True)

    def _stored(self, kind: str) -> dict[int, int]:
        """Return each version's size in bytes, in order."""
        sizes = {}
        for path in self._folder.glob(f"*{kind}"):
            with suppress(ValueError):
                sizes[int(path.name.removesuffix(kind))] = path.stat().st_size
        return dict(sorted(sizes.items()))

    def _path(self, version: int, kind: str) -> Path:
        return self._folder / f"{version:05d}{kind}"


def _ranges(versions: list[int]) -> str:
    runs = np.split(versions, 1 + np.flatnonzero(np.diff(versions) > 1))
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
