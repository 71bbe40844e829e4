"""Frozen, validated settings."""

from bci_rt.settings.loading import dump_settings, load_settings
from bci_rt.settings.schema import (
    DEFAULT_BANDS_HZ,
    IDLE,
    MODES,
    PASSBAND,
    EffectorSettings,
    FeatureSettings,
    ModelSettings,
    SafetySettings,
    Settings,
    SimulationSettings,
    SourceSettings,
    TaskSettings,
)

__all__ = [
    "DEFAULT_BANDS_HZ",
    "IDLE",
    "MODES",
    "PASSBAND",
    "EffectorSettings",
    "FeatureSettings",
    "ModelSettings",
    "SafetySettings",
    "Settings",
    "SimulationSettings",
    "SourceSettings",
    "TaskSettings",
    "dump_settings",
    "load_settings",
]
