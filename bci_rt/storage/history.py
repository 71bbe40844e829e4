"""A calibration's history, from which the learner can be had again as it was at any model.

    00012.npz          a snapshot: the checkpoint just after model 12
    00013.frames.npz   the frames that took the learner from the model before to model 13

Versions only rise, also after a rewind, and whatever does not follow on from the version before has a snapshot.
"""

import math
from collections.abc import Callable
from typing import Any

import msgpack
import numpy as np

from bci_rt.arrays import runs
from bci_rt.decoding.observation import Observation
from bci_rt.errors import BadInput
from bci_rt.learning.checkpoint import load_checkpoint, write_checkpoint
from bci_rt.learning.learner import Learner
from bci_rt.model.archive import digest, read_archive, write_archive
from bci_rt.storage.packing import pack_observation, unpack_observation
from bci_rt.storage.stores import Store

FORMAT, FORMAT_VERSION = "bci-rt frames", 1
_SNAPSHOT, _FRAMES = ".npz", ".frames.npz"
_REDO_SECONDS = 4.0  # of updates between two snapshots, which is the most that a recent rewind takes
_FEWEST_SNAPSHOTS = 4  # that must fit, or the last minutes could not be undone
_REDONE_ALWAYS, _REDONE_PER_UNDONE = 12, 2  # updates, that a thinned history may cost a rewind
_LONGEST_DETOUR = 2 / 3  # of the history, since all between two snapshots is forgotten at once
_MOST_FRAMES = 6000  # in one step; without labels they could pile up for hours


class History:
    """Keeps within `megabytes`: first with fewer snapshots of the distant past, and then by forgetting it."""

    def __init__(self, store: Store, megabytes: float) -> None:
        self._store, self._room = store, megabytes * 1e6
        self._frames: list[Observation] | None = None  # since the last model; None if the next needs a snapshot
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

    def add_frame(self, observation: Observation) -> None:
        if self._frames is not None and len(self._frames) < _MOST_FRAMES:
            self._frames.append(observation)
        else:
            self.interrupt()

    def add_model(self, learner: Learner, model_digest: str, seconds: float, **notes: Any) -> None:
        """Keep the update that has just been made, in so many seconds. Raises `OSError` if the disk refuses."""
        frames, self._frames = self._frames, None
        if frames is not None:
            header = {"digest": model_digest, "notes": notes}
            content = np.frombuffer(msgpack.packb(list(map(pack_observation, frames))), np.uint8)
            with self._store.write(_name(learner.model.version, _FRAMES)) as file:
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
        learner, notes = load_checkpoint(self._store.open(_name(snapshot, _SNAPSHOT)), None)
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
        name = _name(version, _FRAMES)
        with self._store.open(name) as file, read_archive(file, FORMAT, FORMAT_VERSION, name) as (header, arrays):
            return header, msgpack.unpackb(arrays["frames"].tobytes())

    def _snapshot(self, learner: Learner, notes: dict[str, Any]) -> bool:
        """Return whether there was room for it."""
        if _FEWEST_SNAPSHOTS * sum(array.nbytes for array in learner.get_state().values()) >= self._room:
            return False
        with self._store.write(_name(learner.model.version, _SNAPSHOT)) as file:
            write_checkpoint(file, learner, **notes)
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
                self._store.delete(_name(min(detours, key=detours.__getitem__), _SNAPSHOT))
            elif len(order) > 1:
                self._forget_before(order[1])
            else:
                self._forget_before(math.inf)
                self.interrupt()

    def _forget_before(self, version: float) -> None:
        """The newest goes first, so that what a power cut leaves can still be followed."""
        for each in reversed([each for each in self.versions() if each < version]):
            for kind in (_FRAMES, _SNAPSHOT):
                self._store.delete(_name(each, kind))

    def _stored(self, kind: str) -> dict[int, int]:
        """Return each version's size in bytes, in order."""
        stems = {name.removesuffix(kind): size for name, size in self._store.sizes().items()}
        return dict(sorted((int(stem), size) for stem, size in stems.items() if stem.isdecimal()))


def _name(version: int, kind: str) -> str:
    return f"{version:05d}{kind}"


def _ranges(versions: list[int]) -> str:
    return ", ".join(f"{first} to {last}" if last > first else str(first) for first, last in runs(versions))
