"""EEGLAB's .set, which is a MATLAB file by another name."""

from bci_rt.sources.readers.matlab import read, with_labels

__all__ = ["read", "with_labels"]
