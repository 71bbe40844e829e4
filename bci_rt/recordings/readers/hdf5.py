"""What MATLAB 7.3 and NWB have in common."""

from typing import Any

import h5py

from bci_rt.errors import BadInput
from bci_rt.recordings.readers.common import BEST_COMPRESSION


def require_stored(dataset: h5py.Dataset) -> None:
    """HDF5 fills in what a dataset claims and does not hold, so an absurd claim would be read for ever."""
    if dataset.nbytes > BEST_COMPRESSION * max(1000, dataset.id.get_storage_size()):
        raise BadInput(
            f"{dataset.name} in {dataset.file.filename} claims the shape {dataset.shape}, more than it holds. "
            "Use another copy."
        )


def attribute(node: Any, name: str) -> str:
    value = node.attrs.get(name, "")
    return value.decode() if isinstance(value, bytes) else str(value)
