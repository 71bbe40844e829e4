"""A NeuroTycho folder: ECoG_ch1.mat and so on, ECoG_time.mat, and Motion.mat."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.recordings.readers.common import Loaders, extended
from bci_rt.recordings.readers.options import Options
from bci_rt.recordings.recording import Recording, Series, numbered, timing_of
from bci_rt.recordings.spool import Spool
from bci_rt.sources.channels import Channel

MARKERS = ("LSHO", "LELB", "LWRI", "RSHO", "RELB", "RWRI")


def read(path: Path, options: Options) -> Recording:
    stamps = _variable(path / "ECoG_time.mat", "ECoGTime").ravel().astype(float)
    rate, breaks = timing_of(stamps, path / "ECoG_time.mat")
    labels = numbered(len(list(path.glob("ECoG_ch*.mat"))))
    length = len(stamps)
    spool = Spool(1, np.float32)
    for label in labels:
        channel = _variable(path / f"ECoG_{label}.mat", f"ECoGData_{label}").ravel()
        if len(channel) != length:
            raise BadInput(f"ECoG_{label}.mat has {len(channel)} samples, not {length}. Download {path} again.")
        spool.append(channel)

    def samples(start: int, stop: int) -> Array:
        return np.hstack([spool.read(n * length + start, n * length + stop) for n in range(len(labels))]).astype(float)

    details = tuple(Channel(label, "ecog", "µV") for label in labels)
    recording = Recording(path, "NeuroTycho", rate, details, length, samples, stamps, breaks)
    if (path / "Motion.mat").exists():
        return extended(recording, _motion(path / "Motion.mat"))
    return extended(recording, notes=["Motion.mat is missing, so the folder holds no movement to decode."])


def _variable(path: Path, name: str) -> Any:
    with path.open("rb") as file:
        content = scipy.io.loadmat(file, variable_names=[name])
    if name not in content:
        raise BadInput(f"{path} has no variable {name}. Download it again.")
    return content[name]


def _motion(path: Path) -> Loaders:
    """MotionData is a cell with a (time x 3) matrix per marker, or all of them in one array."""
    times = _variable(path, "MotionTime").ravel().astype(float)
    data = _variable(path, "MotionData")
    if data.dtype.kind == "O":
        data = np.stack([each if len(each) == len(times) else each.T for each in data.flat], axis=1)
    if data.shape[0] != len(times) or data.shape[1:] not in ((len(MARKERS), 3), (3 * len(MARKERS),)):
        raise BadInput(f"MotionData in {path} is {data.shape}, not {len(times)} times of 6 markers in 3-D.")
    markers = data.reshape(len(times), len(MARKERS), 3)
    parts = {name: markers[:, index] for index, name in enumerate(MARKERS)}
    parts |= {"left_arm": markers[:, :3], "right_arm": markers[:, 3:], "Motion": markers}
    return {name: partial(Series.of, times, values) for name, values in parts.items()}
