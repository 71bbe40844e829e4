"""NumPy archives."""

from functools import partial
from pathlib import Path

import numpy as np

from bci_rt.sources.channels import Channel
from bci_rt.sources.readers.options import Options
from bci_rt.sources.recording import Recording, numbered, per_sample


def read(path: Path, options: Options) -> Recording:
    with np.load(path) as archive:
        arrays = dict(archive)
    signal, rate = arrays.pop("signal"), float(arrays.pop("rate"))
    labels = arrays.pop("channels", numbered(signal.shape[1]))
    series = {
        name: partial(per_sample, a, rate) for name, a in arrays.items() if a.shape[:1] == signal.shape[:1]
    }
    details = tuple(Channel(str(label)) for label in labels)
    return Recording(path, "NumPy", rate, details, len(signal), lambda a, b: signal[a:b], series=series)
