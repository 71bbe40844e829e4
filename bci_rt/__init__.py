"""A real-time, closed-loop ECoG decoder that learns a sparse tensor model online."""

from importlib import import_module
from typing import Any

# Loaded on first use, so that the command line and an effector's client start without scikit-learn.
_HOMES = {
    "Effector": "bci_rt.effector.client",
    "Loop": "bci_rt.loop.loop",
    "Model": "bci_rt.model.model",
    "IterativeNPLS": "bci_rt.pls.batch",
    "NPLS": "bci_rt.pls.batch",
    "UnfoldedPLS": "bci_rt.pls.batch",
    "PREWNPLS": "bci_rt.pls.penalised",
    "REWNPLS": "bci_rt.pls.recursive",
    "REWPLS": "bci_rt.pls.recursive",
    "RNPLS": "bci_rt.pls.recursive",
    "read_recording": "bci_rt.recordings.readers",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bci_rt' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
