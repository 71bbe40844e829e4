"""Opening a recording by its file name. Each format has a module, imported when it is needed."""

from importlib import import_module
from pathlib import Path

from bci_rt.errors import BadInput
from bci_rt.sources.readers.options import Options
from bci_rt.sources.recording import Recording

_MODULES = {".npz": "npz", ".vhdr": "mne_raw", ".edf": "mne_raw"}


def read_recording(path: str | Path) -> Recording:
    """Open a recording. Its samples stay on the disk until they are asked for."""
    path = Path(path)
    if not path.exists():
        raise BadInput(f"{path} does not exist. Check the path.")
    if (path / "recording.xdf").exists():
        return import_module(f"{__name__}.session").read(path / "recording.xdf", Options())
    if path.is_dir():
        (path,) = path.rglob("*.vhdr")
    return import_module(f"{__name__}.{_MODULES[path.suffix.lower()]}").read(path, Options())
