"""From the path that the user gave to the file to read, and the module that reads it."""

from pathlib import Path

from bci_rt.errors import BadInput, listing

_MODULES = {
    ".xdf": "xdf", ".edf": "edf", ".bdf": "edf", ".vhdr": "mne_raw", ".fif": "mne_raw", ".fif.gz": "mne_raw",
    ".dat": "bci2000", ".nwb": "nwb", ".mat": "matlab", ".set": "eeglab",
    ".npz": "numpy_archive", ".csv": "table", ".tsv": "table",
    ".txt": "table",
}  # fmt: skip
_SIDECARS = (".tsv", ".csv", ".txt")  # in a folder, these accompany a recording


def locate(path: Path) -> tuple[Path, str]:
    """Return the file to read, and the module that reads it."""
    if not path.exists():
        raise BadInput(f"{path} does not exist. Check the path.")
    if path.is_dir():
        if (path / "session.json").is_file():
            return path / "recording.xdf", "session"
        if any(path.glob("ECoG_ch*.mat")):
            return path, "neurotycho"
        found = sorted(file for file in path.rglob("*") if _module(file) and file.suffix.lower() not in _SIDECARS)
        if len(found) != 1:
            names = listing(str(file.relative_to(path)) for file in found)
            raise BadInput(
                f"{path} holds {len(found)} recordings{(found and f' ({names})') or ''}. Name the files to read."
            )
        return locate(found[0])
    if path.stat().st_size == 0:
        raise BadInput(f"{path} is empty. Check that it was written or copied to its end.")
    if path.name == "recording.xdf" and path.with_name("session.json").is_file():
        return path, "session"
    if path.suffix.lower() in (".eeg", ".vmrk"):
        return locate(path.with_suffix(".vhdr"))
    if not (module := _module(path)):
        raise BadInput(f"{path} is not a recording by its name. The formats are: {', '.join(_MODULES)}.")
    return path, module


def _module(path: Path) -> str | None:
    return next((module for ending, module in _MODULES.items() if path.name.lower().endswith(ending)), None)
