"""The formats that MNE-Python reads."""

from pathlib import Path

import mne

from bci_rt.sources.channels import Channel
from bci_rt.sources.readers.options import Options
from bci_rt.sources.recording import Annotation, Recording


def read(path: Path, options: Options) -> Recording:
    raw = mne.io.read_raw(path, verbose="error")
    details = tuple(Channel(n, k, "µV") for n, k in zip(raw.ch_names, raw.get_channel_types(), strict=True))
    marks = tuple(
        Annotation(a["onset"], a["onset"] + a["duration"], a["description"]) for a in raw.annotations
    )
    return Recording(
        path,
        "MNE",
        raw.info["sfreq"],
        details,
        raw.n_times,
        lambda a, b: raw.get_data(None, a, b).T * 1e6,
        annotations=marks,
    )
