"""Opening a recording. Each format has a module, which is imported when it is needed."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from bci_rt.errors import BadInput, listing
from bci_rt.sources.readers.options import Options
from bci_rt.sources.recording import Recording

_MODULES = {
    ".xdf": "xdf", ".edf": "edf", ".bdf": "edf", ".vhdr": "mne_raw", ".fif": "mne_raw", ".fif.gz": "mne_raw",
    ".dat": "bci2000", ".nwb": "nwb", ".mat": "matlab", ".npz": "numpy_archive", ".csv": "table", ".tsv": "table",
    ".txt": "table",
}  # fmt: skip
_SIDECARS = (".tsv", ".csv", ".txt")  # in a folder, these accompany a recording


def read_recording(path: str | Path, labels: str | Path | None = None, **options: Any) -> Recording:
    """Open a file or folder. Where the format allows, its samples stay on the disk until they are asked for.

    `labels` is a table of targets or states with a time column. `options` settle a file that is ambiguous:
    `signal`, `rate`, `time`, `time_axis`, `names` and `decimal`, as in docs/recordings.md.
    """
    from bci_rt.sources.readers.bids import with_sidecars
    from bci_rt.sources.readers.table import label_series

    chosen = Options(**options)
    file, module = _locate(Path(path))
    with _explained(file):
        recording = with_sidecars(import_module(f"{__name__}.{module}").read(file, chosen))
    if chosen.rate and abs(chosen.rate / recording.rate - 1) > 0.002:
        raise BadInput(f"{file} gives its own rate, {recording.rate:g} Hz, not {chosen.rate:g}. Leave --rate out.")
    series = recording.series
    if labels is not None:
        with _explained(Path(labels)):
            series = series | label_series(Path(labels), chosen)
    return replace(
        recording,
        read=_guarded(recording.read, file),
        columns={name: _guarded(read, file) for name, read in recording.columns.items()},
        series={name: _guarded(load, file) for name, load in series.items()},
    )


def _locate(path: Path) -> tuple[Path, str]:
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
        return _locate(found[0])
    if path.stat().st_size == 0:
        raise BadInput(f"{path} is empty. Check that it was written or copied to its end.")
    if path.name == "recording.xdf" and path.with_name("session.json").is_file():
        return path, "session"
    if path.suffix.lower() in (".eeg", ".vmrk"):
        return _locate(path.with_suffix(".vhdr"))
    if not (module := _module(path)):
        raise BadInput(f"{path} is not a recording by its name. The formats are: {', '.join(_MODULES)}.")
    return path, module


def _module(path: Path) -> str | None:
    return next((module for ending, module in _MODULES.items() if path.name.lower().endswith(ending)), None)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    """A damaged file can make a library raise nearly anything. The user gets one message."""
    try:
        yield
    except BadInput:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        cause = f"{error.strerror}: {error.filename}" if error.filename else error
        raise BadInput(
            f"Cannot read {path} ({cause}). Check the path, and keep its companion files beside it."
        ) from None
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:200] or type(error).__name__
        raise BadInput(f"{path} is damaged, or not what its name says ({cause}). Use another copy.") from None


def _guarded(function: Callable[..., Any], path: Path) -> Callable[..., Any]:
    def call(*arguments: int) -> Any:
        with _explained(path):
            return function(*arguments)

    return call
