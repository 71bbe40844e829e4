"""A session's folder: settings, versions, log, models, checkpoint and recording."""

import json
import os
import platform
import secrets
import shutil
from collections.abc import Collection
from contextlib import suppress
from datetime import datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

from bci_rt.errors import BadInput
from bci_rt.files import atomic_write, make_folder, sync, sync_tree
from bci_rt.model.archive import digest
from bci_rt.model.values import Origin
from bci_rt.settings import Settings, dump_settings, load_settings
from bci_rt.text import canonical

FORMAT_VERSION = 4
MANIFEST, SETTINGS, LOG, RECORDING, MODELS = "session.json", "settings.toml", "log.jsonl", "recording.xdf", "models"
CHECKPOINT = "checkpoint.npz"
RESUMED = "resumed.npz"  # the checkpoint that the session began with
REWOUND = "rewound-{}.npz"  # one from before the session, that a rewind went back to
HISTORY = "history"
END = "end"  # the last of the inputs in a whole recording
END_IS_MISSING = "The recording's end is missing: the daemon was killed, still runs, or had a full disk."
_LIBRARIES = ("bci-rt", "numpy", "scipy", "numba", "scikit-learn", "pylsl", "pyzmq")


def versions() -> dict[str, str]:
    machine = {"python": platform.python_version(), "platform": platform.platform()}
    return machine | {name: metadata.version(name) for name in _LIBRARIES}


def declared_origin(settings: Settings) -> Origin:
    """Return what a session is until its source says otherwise."""
    return "simulated" if settings.source.kind == "simulated" else "live"


def sessions_root(settings: Settings) -> Path:
    return Path(settings.storage.directory).expanduser().resolve()


def create_session(settings: Settings, resumed: Path | None, participant: str | None = None) -> Path:
    root = sessions_root(settings)
    folder = root / f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{secrets.token_hex(2)}"
    manifest = {"format": "bci-rt session", "format_version": FORMAT_VERSION, "versions": versions()}
    manifest |= {"started": datetime.now().astimezone().isoformat(), "origin": declared_origin(settings)}
    manifest |= {"participant": participant, "pid": os.getpid()}
    manifest |= {"imported": True} if resumed and not is_session(resumed.parent) else {}
    try:
        make_folder(folder / MODELS)
        (folder / SETTINGS).write_text(dump_settings(settings), "utf-8")
        if resumed:
            try:
                os.link(resumed, folder / RESUMED)  # checkpoints are replaced, never changed in place
            except OSError:
                shutil.copyfile(resumed, folder / RESUMED)
        sync_tree(folder)
        write_manifest(folder, manifest)  # last, since it makes the folder a session
    except OSError as error:
        shutil.rmtree(folder, ignore_errors=True)
        raise BadInput(
            f"Cannot create a session in {root}: {error.strerror}. Set storage.directory to a writable folder."
        ) from None
    if resumed and is_session(resumed.parent):
        with suppress(OSError):  # a history that cannot be shared begins afresh
            _share_history(resumed.parent / HISTORY, folder / HISTORY)
    _remove_drafts(root)
    return folder


def _share_history(old: Path, new: Path) -> None:
    for path in sorted(old.glob("[0-9]*.npz")):
        make_folder(new)
        os.link(path, new / path.name)
    sync(new)


def _remove_drafts(root: Path) -> None:
    """Delete the half-written files that killed processes left in earlier sessions."""
    for manifest in root.glob(f"*/{MANIFEST}"):
        for draft in manifest.parent.rglob(".*.part"):
            with suppress(OSError, ValueError):
                if not psutil.pid_exists(int(draft.name.split(".")[-2])):
                    draft.unlink()


def is_session(path: Path) -> bool:
    return (path / MANIFEST).is_file()


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_text("utf-8"))
        version = manifest["format_version"]
    except (OSError, ValueError, KeyError, TypeError):
        raise BadInput(f"{folder} is not a session folder: it has no readable {MANIFEST}. Check the path.") from None
    if version not in range(1, FORMAT_VERSION + 1):
        raise BadInput(f"{folder} is in session format {version}, newer than this bci-rt. Upgrade bci-rt.")
    return manifest


def write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    with atomic_write(folder / MANIFEST) as file:
        file.write(json.dumps(manifest, indent=1).encode())


def session_settings(folder: Path) -> Settings:
    """Return the settings that a session ran with. It stored every key, so one that is missing did not exist yet."""
    return load_settings(folder / SETTINGS, defaults=["model.prior=none"])


def for_recording(settings: Settings, folder: Path, recorded: Collection[str]) -> Settings:
    """Return settings that fit a session's recording, which lacks the channels that it was started without."""
    source, own = settings.source, session_settings(folder).source
    absent = set(map(canonical, own.exclude)) - set(map(canonical, recorded))
    exclude = tuple(name for name in source.exclude if canonical(name) not in absent)
    channels = source.channels and tuple(name for name in source.channels if canonical(name) not in absent)
    if channels and source.channels == own.channels:  # a model that it was given had the last word on its inputs
        channels = tuple(recorded)
    source, features = source.model_copy(update={"exclude": exclude, "channels": channels}), settings.features
    if read_manifest(folder)["format_version"] < 4:  # such a session did not decimate, and keeps its features
        features = features.model_copy(update={"decimation": features.factor})
    return settings.model_copy(update={"source": source, "features": features})


def model_path(folder: Path, version: int, name: str) -> Path:
    return folder / MODELS / f"model-{version:05d}-{name}.npz"


def stored_model(folder: Path, name: str) -> bytes | None:
    """Return the file of the model with this digest, if the session has it unchanged."""
    contents = (path.read_bytes() for path in (folder / MODELS).glob(f"model-*-{name}.npz"))
    return next((content for content in contents if digest(content) == name), None)
