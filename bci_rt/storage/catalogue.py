"""The sessions in a folder, read from their manifests and headers, so that a listing is quick."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property, reduce
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, Self

from bci_rt.errors import BadInput, listing
from bci_rt.model.archive import peek
from bci_rt.model.provenance import Provenance
from bci_rt.model.readout import mean_cosine
from bci_rt.storage.session import CHECKPOINT, LOG, MANIFEST, MODELS, RESUMED, read_manifest

CONNECTED = "source connected"  # the event that names the source
_SIMULATORS = ("simulated", "bci-rt simulated")  # the names that their streams have unless given another


class Learned(NamedTuple):
    """How far a model had come."""

    version: int = 0
    seconds: float = 0.0
    cosine: float | None = None

    @classmethod
    def of(cls, path: Path, inner: str | None = None) -> Self:
        header = peek(path, inner)
        cosine = mean_cosine(fit["cosine"] for fit in header["experts"].values())
        return cls(header["version"], round(header["seconds"], 1), cosine)


@dataclass(frozen=True)
class Session:
    folder: Path
    started: datetime
    participant: str | None
    origin: str
    source: str | None
    trials: dict[str, list[int]]  # hits and trials, by kind
    pid: int | None  # of its daemon
    imported: bool  # it began with a checkpoint that lay in no session

    @classmethod
    def at(cls, folder: Path) -> Self:
        manifest = read_manifest(folder)
        try:
            started = datetime.fromisoformat(manifest["started"]).astimezone()
        except (KeyError, TypeError, ValueError):
            raise BadInput(f"{folder / MANIFEST} does not say when the session started. Use another copy.") from None
        source = manifest.get("source") or _source_in_log(folder)
        origin = manifest.get("origin") or ("simulated" if source in _SIMULATORS else "live")  # version 1 had none
        participant, trials, pid = manifest.get("participant"), manifest.get("trials", {}), manifest.get("pid")
        return cls(folder, started, participant, origin, source, trials, pid, manifest.get("imported", False))

    @property
    def provenance(self) -> Provenance:
        return Provenance(participant=self.participant, origin=self.origin, date=self.started.date().isoformat())

    @property
    def checkpoint(self) -> Path | None:
        return next((self.folder / name for name in (CHECKPOINT, RESUMED) if (self.folder / name).is_file()), None)

    @property
    def resumed(self) -> bool:
        return (self.folder / RESUMED).is_file()

    @property
    def rewound(self) -> bool:
        return (self.folder / CHECKPOINT).is_file() and peek(self.folder / CHECKPOINT)["notes"].get("rewound", False)

    @cached_property
    def learned(self) -> Learned:
        """What its calibration had come to at the end."""
        return Learned.of(self.checkpoint, "model") if self.checkpoint else Learned()

    @cached_property
    def began_with(self) -> Learned:
        """The calibration that it resumed, or the model that it was given."""
        if self.resumed:
            return Learned.of(self.folder / RESUMED, "model")
        first = min((self.folder / MODELS).glob("model-*.npz"), default=None)
        return Learned.of(first) if first else Learned()

    def row(self) -> dict[str, Any]:
        """Return it as plain values. A frozen session counts with the model that it was given."""
        try:
            learned, problem = self.learned if self.learned.version else self.began_with, None
        except BadInput as error:
            learned, problem = Learned(), str(error)
        return {
            "session": self.folder.name,
            "folder": str(self.folder),
            "date": self.started.isoformat(timespec="seconds"),
            "participant": self.participant,
            "origin": self.origin,
            "source": self.source,
            "model": learned.version,
            "seconds_learned": learned.seconds,
            "cosine": learned.cosine,
            "trials": {kind: {"hits": hits, "trials": count} for kind, (hits, count) in self.trials.items()},
            "problem": problem,
        }


def list_sessions(root: Path) -> tuple[list[Session], list[str]]:
    """Return the sessions, oldest first whatever the time zone was, and what is wrong with any others."""
    sessions, problems = [], []
    for manifest in root.glob(f"*/{MANIFEST}"):
        try:
            sessions.append(Session.at(manifest.parent))
        except BadInput as error:
            problems.append(str(error))
    return sorted(sessions, key=lambda session: (session.started, session.folder.name)), problems


def provenance_of(sessions: Sequence[Session]) -> Provenance | None:
    """Return that of a calibration which learned from all of these sessions."""
    in_order = sorted(sessions, key=lambda session: session.started)
    return reduce(Provenance.followed_by, (session.provenance for session in in_order)) if sessions else None


def require_alike(sessions: Sequence[Session]) -> None:
    """Refuse to mix two participants, or a rehearsal and live signal, in one calibration."""
    participants = {session.participant for session in sessions} - {None}
    origins = {session.origin for session in sessions}
    for what, found in (("participants", participants), ("origins", origins)):
        if len(found) > 1:
            names = listing(sorted(map(str, found)))
            raise BadInput(f"These sessions have different {what} ({names}). Give those of one.")


def _source_in_log(folder: Path) -> str | None:
    with suppress(OSError, ValueError, KeyError), (folder / LOG).open(encoding="utf-8") as log:
        for line in islice(log, 200):
            if f'"event": "{CONNECTED}"' in line:
                return json.loads(line)["name"]
    return None
